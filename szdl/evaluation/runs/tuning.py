"""Collects the trials of a tuned run's folds into tuning.csv."""

import json
from typing import TYPE_CHECKING, Any

import polars as pl

from szdl.files import read_json

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run


def find_search(model_spec: dict[str, Any]) -> dict[str, Any] | None:
    """Return the spec of the hyperparameter search (``Tuned``) in a model's spec, or None if it has none."""
    inner_spec = model_spec.get("model")
    if not isinstance(inner_spec, dict):
        return None
    return model_spec if "space" in model_spec else find_search(inner_spec)


def read_trials(run: "Run") -> pl.DataFrame | None:
    """Read the trials of all finished folds, without loading a model.

    Args:
        run: Any run.

    Returns:
        The content of tuning.csv, with a row per fold and trial. None if the run was not tuned.
    """
    search = find_search(run.record["model"])
    if search is None or not run.finished:
        return None
    rows = []
    for fold_dir, fold in zip(run.finished, run.fold_records, strict=True):
        model_dir = fold_dir / "model"
        # A wrapper, such as the calibration, keeps the tuned model in a subfolder.
        path = next(model_dir.rglob("tuning.json"), model_dir / "tuning.json")
        rows += [{"repeat": fold["repeat"], "fold": fold["fold"], **trial} for trial in read_json(path)]
    for key, values in search["space"].items():
        if isinstance(values, list) and not _fit_one_column(values):
            for row in rows:
                row[key] = format_tuned_value(row[key])
    return pl.DataFrame(rows, infer_schema_length=None)


def format_tuned_value(value: Any) -> str:
    """Write a setting's value as text, such as ``cosine``, ``null`` or ``[1, 2]``."""
    return value if isinstance(value, str) else json.dumps(value)


def _fit_one_column(values: list[Any]) -> bool:
    """Return whether the values are all numbers or all booleans, and so fit one typed table column."""
    types = set(map(type, values))
    return types <= {int, float} or types == {bool}
