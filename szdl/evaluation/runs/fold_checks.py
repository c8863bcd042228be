"""Applies the checks of predictions and training curves to the finished folds of a run."""

from typing import TYPE_CHECKING

from szdl.data.store.spreadsheet import read_csv
from szdl.evaluation.scoring.prediction_checks import (
    check_losses,
    check_predictions,
    name_fold,
    select_kept_epochs,
)
from szdl.notices import Notice

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run


def check_folds(run: "Run") -> list[Notice]:
    """Return the warnings about the predictions and the training losses of a run's finished folds."""
    if not run.finished:
        return []
    curves = {}
    for fold_dir, record in zip(run.finished, run.fold_records, strict=True):
        if (fold_dir / "curve.csv").exists():
            curve = read_csv(fold_dir / "curve.csv").to_dicts()
            curves[name_fold(record["repeat"], record["fold"])] = select_kept_epochs(
                curve, record.get("chosen") or {}
            )
    return [*check_predictions(run.predictions, run.design.target), *check_losses(curves)]
