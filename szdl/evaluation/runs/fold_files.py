"""Tells a finished fold from one whose files are damaged, for example by an interrupted copy."""

import logging
from functools import lru_cache
from pathlib import Path

import polars as pl

from szdl.data.store.spreadsheet import read_csv
from szdl.errors import SzdlError
from szdl.files import read_json

log = logging.getLogger(__name__)

_COVARIATE_TABLES = ("columns.csv", "both.csv")


def is_fold_finished(fold_dir: Path, has_covariates: bool = False) -> bool:
    """Tell whether a fold of a run has its record, and a prediction for every test segment of its split.

    Args:
        fold_dir: The fold's folder. It need not exist.
        has_covariates: Whether the run adjusts for covariates, and so has two more tables of predictions.

    Returns:
        The answer, which is remembered until one of the files changes.
    """
    tables = ("predictions.csv", *(_COVARIATE_TABLES if has_covariates else ()))
    try:
        statuses = [(fold_dir / name).stat() for name in (*tables, "split.csv", "fold.json")]
    except OSError:
        return False
    versions = tuple((status.st_ino, status.st_size, status.st_mtime_ns) for status in statuses)
    return _check_fold(fold_dir.absolute(), tables, versions)


@lru_cache(2**14)
def _check_fold(fold_dir: Path, tables: tuple[str, ...], versions: object) -> bool:
    """Do the check of ``is_fold_finished``, with the result cached.

    ``versions`` holds the files' inodes, sizes and modification times, so that a changed file invalidates the
    cache.
    """
    try:
        record = read_json(fold_dir / "fold.json")
    except SzdlError:
        return False
    if fold_dir.name != f"repeat{record.get('repeat')}_fold{record.get('fold')}":
        return False
    # The test segments come last. Counting them is much faster than parsing a row for every segment.
    split = (fold_dir / "split.csv").read_bytes()
    n_test = split.count(b",test\n") + split.count(b",test\r\n")
    predicted = [read_predicted_segments(fold_dir / name) for name in tables]
    return n_test > 0 and all(len(segments) == len(set(segments)) == n_test for segments in predicted)


def read_predicted_segments(path: Path) -> list[int]:
    """Return the segment indices in a predictions file, or an empty list if it is missing or truncated."""
    try:
        if not path.read_bytes().endswith(b"\n"):
            return []
        table = read_csv(path)
        return [] if table[:, -1].null_count() else table["segment"].to_list()
    except (OSError, SzdlError, pl.exceptions.PolarsError):
        return []


def measure_model_files(fold_dir: Path) -> dict[str, int]:
    """Return the size in bytes of each file of a fold's model, which fold.json stores as ``model_files``."""
    files = sorted(path for path in (fold_dir / "model").rglob("*") if path.is_file())
    return {path.relative_to(fold_dir).as_posix(): path.stat().st_size for path in files}


def has_intact_model(fold_dir: Path) -> bool:
    """Tell whether a fold's model files still have the sizes in fold.json. True if it records no sizes."""
    recorded = read_json(fold_dir / "fold.json").get("model_files", {})
    return recorded.items() <= measure_model_files(fold_dir).items()


def discard_damaged_fold(fold_dir: Path) -> None:
    """Delete a fold's predictions, if it has any, so that it counts as not yet fitted."""
    if (fold_dir / "predictions.csv").exists():
        log.warning("The files of %s are damaged or incomplete, so that fold must be fitted again.", fold_dir)
        (fold_dir / "predictions.csv").unlink()
