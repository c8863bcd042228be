"""manifest.csv: the recordings that a run was trained and tested on, with a row for each."""

import re
from pathlib import Path
from typing import Any

import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.infer.spellings import OCCASION_COLUMNS, normalize_token
from szdl.data.store.spreadsheet import to_csv
from szdl.design.target import BinaryTarget, Target
from szdl.errors import SzdlError, first_line
from szdl.files import write_text

MANIFEST_FILE = "manifest.csv"

# The covariates stand between these two sets of columns.
_LEADING_COLUMNS = ["file", "subject", "label", "session"]
_TRAILING_TYPES = {"segments": pl.Int64, "seconds_read": pl.Float64, "seconds_kept": pl.Float64}
_BIDS_SESSION = r"(?:^|[/_])ses-([a-zA-Z0-9]+)"


def tabulate_recordings(cohort: Cohort) -> pl.DataFrame:
    """Make the manifest of a cohort.

    Args:
        cohort: A cohort to which the design has been applied.

    Returns:
        A row for each recording, with the columns ``file``, ``subject``, ``label`` (as in predictions.csv),
        ``session``, the covariates, ``segments``, ``seconds_read`` and ``seconds_kept``. A cohort that was
        built by hand has no recording logs, so both durations are then the total length of the segments.
    """
    table = cohort.table.with_columns(pl.col("subject", "recording").cast(pl.String))
    recording_key = pl.struct("subject", "recording")
    is_first = table.select(recording_key.is_first_distinct()).to_series()
    n_segments = table.select(pl.len().over(recording_key)).to_series().filter(is_first).to_list()
    recordings = table.filter(is_first)

    logs = {log.recording: log for log in cohort.accounts}
    segment_seconds = cohort.signals.shape[-1] / cohort.sfreq
    seconds_read, seconds_kept = [], []
    for name, count in zip(recordings["recording"], n_segments, strict=True):
        log, total = logs.get(name), count * segment_seconds
        seconds_read.append(round(log.seconds if log else total, 3))
        # Segments may overlap, and a user may have dropped some of those that the log counts.
        seconds_kept.append(round(min(log.seconds_used, total) if log else total, 3))

    covariates = {name: _to_text(recordings[name]) for name in cohort.covariates}
    sessions = recordings["recording"].str.extract(_BIDS_SESSION)
    session_columns = [name for name in covariates if normalize_token(name) in OCCASION_COLUMNS["session"]]
    if "session" in covariates:
        sessions = covariates.pop("session").fill_null(sessions)
    elif session_columns:
        sessions = covariates[session_columns[0]].fill_null(sessions)

    columns: dict[str, Any] = {
        "file": recordings["recording"],
        "subject": recordings["subject"],
        "label": format_labels(recordings["label"].to_list(), cohort.target),
        "session": sessions,
    }
    for name, values in covariates.items():
        while name in columns or name in _TRAILING_TYPES:
            name += " (table)"
        columns[name] = values
    columns |= {"segments": n_segments, "seconds_read": seconds_read, "seconds_kept": seconds_kept}
    return assign_manifest_types(pl.DataFrame(columns, strict=False), cohort.target)


def format_labels(labels: list[Any], target: Target) -> list[Any]:
    """Convert labels to their form in predictions.csv: group names if multiclass, and otherwise unchanged."""
    if target.has_groups and not isinstance(target, BinaryTarget):
        return [target.names[label] for label in labels]
    return labels


def list_manifest_covariates(manifest: pl.DataFrame) -> list[str]:
    """Return the names of the covariates among a manifest's columns."""
    return [name for name in manifest.columns if name not in (*_LEADING_COLUMNS, *_TRAILING_TYPES)]


def assign_manifest_types(manifest: pl.DataFrame, target: Target) -> pl.DataFrame:
    """Give each column of a manifest its type.

    Args:
        manifest: A manifest whose covariates are text.
        target: The run's target, which decides the type of ``label``.

    Returns:
        The manifest. A covariate becomes numeric only if that loses nothing, so that ``007`` stays text.
    """
    label_type: type[pl.DataType] = pl.String if target.has_groups else pl.Float64
    if isinstance(target, BinaryTarget):
        label_type = pl.Int64
    types = dict.fromkeys(_LEADING_COLUMNS, pl.String) | {"label": label_type} | _TRAILING_TYPES
    return pl.DataFrame(
        [
            column.cast(types[column.name]) if column.name in types else _parse_if_lossless(column)
            for column in manifest
        ]
    )


def write_manifest(folder: Path, cohort: Cohort) -> None:
    """Write a cohort's manifest into a run's folder, unless the folder holds that manifest already."""
    path, text = folder / MANIFEST_FILE, to_csv(tabulate_recordings(cohort))
    if not (path.exists() and path.read_bytes() == text.encode()):
        write_text(path, text)


def read_manifest(folder: Path, target: Target, n_segments: int) -> pl.DataFrame:
    """Read a run's manifest.

    Args:
        folder: The run's folder.
        target: The run's target.
        n_segments: The number of segments in the run's cohort, by which a file that is cut short is noticed.

    Returns:
        The table that ``tabulate_recordings`` made.
    """
    path = folder / MANIFEST_FILE
    advice = "Restore it, or run the same szdl train command again."
    try:
        cells = pl.read_csv(path.read_bytes(), infer_schema=False)
        manifest = assign_manifest_types(cells.with_columns(pl.all().str.strip_prefix("'")), target)
        counts = manifest.select(*_LEADING_COLUMNS, *_TRAILING_TYPES)["segments"]
    except (OSError, pl.exceptions.PolarsError) as error:
        raise SzdlError(f"{path} is missing or damaged ({first_line(error)}). {advice}") from error
    if counts.sum() != n_segments:
        raise SzdlError(f"{path} is damaged: it lists {counts.sum()} of {n_segments} segments. {advice}")
    return manifest


def _to_text(column: pl.Series) -> pl.Series:
    """Convert a column of any type to text, with null for an empty cell or NaN."""
    cells = [None if value is None or value != value else str(value) or None for value in column.to_list()]
    return pl.Series(column.name, cells, pl.String)


def _parse_if_lossless(text: pl.Series) -> pl.Series:
    """Convert a text column to integers or floats, if every cell can be restored exactly.

    For example, a column that holds ``007`` or ``1.50`` stays text.
    """
    cells = text.drop_nulls().unique().to_list()
    if not cells:
        return text.cast(pl.String)
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", cell) for cell in cells):
        return text.cast(pl.Int64)
    is_decimal = all(re.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.0|\.[0-9]*[1-9])?", cell) for cell in cells)
    return text.cast(pl.Float64) if is_decimal and len(set(map(float, cells))) == len(cells) else text
