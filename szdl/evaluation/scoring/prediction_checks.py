"""Checks of whether the folds' predictions and training curves come from a model that worked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from szdl.design.strata import Strata
from szdl.design.target import Target
from szdl.errors import format_list
from szdl.evaluation.scoring.metric_table import THRESHOLD
from szdl.evaluation.scoring.metrics import average_by_subject
from szdl.notices import Notice

# In smaller folds, a working model can give equal predictions or decisions by chance.
_MIN_SUBJECTS_FOR_CONSTANT = 6
_MIN_SUBJECTS_FOR_ONE_SIDED = 20
_MIN_SUBJECTS_PER_GROUP = 4
_GOOD_AUC = 0.8
# At chance, the cross-entropy is 0.7 and the squared error of a standardised target is 1.
_HIGH_LOSS = 5
_ABSURD_LOSS = 100
_MAX_LOSS_GROWTH = 10


def check_predictions(predictions: pl.DataFrame, target: Target) -> list[Notice]:
    """Warn of folds with constant predictions, or with a good AUC but the same class for every subject.

    Args:
        predictions: A run's predictions, with a row per repeat and segment.
        target: What was predicted.

    Returns:
        At most one warning each with the code ``constant_predictions`` and ``one_sided_predictions``.
    """
    folds = {
        name_fold(*key): table for key, table in predictions.group_by("repeat", "fold", maintain_order=True)
    }
    # A fold of one label, as in leave-one-subject-out, shows nothing. Such folds are judged together.
    folds = {name: table for name, table in folds.items() if table["label"].n_unique() > 1} or {
        "all folds": predictions
    }
    notices = _check_constant(folds, target)
    if target.has_groups:
        notices += _check_one_sided(
            {name: average_by_subject(table) for name, table in folds.items()}, target
        )
    return notices


def name_fold(repeat: int, fold: int) -> str:
    """Name a fold for a message."""
    return f"fold {fold} of repeat {repeat}" if repeat else f"fold {fold}"


def check_outputs(outputs: np.ndarray) -> list[Notice]:
    """Warn if an estimator gives the same output for all segments, unless there are very few of them."""
    if len(outputs) < _MIN_SUBJECTS_FOR_CONSTANT or not _is_constant(outputs):
        return []
    return [_make_constant_notice(f"for all {len(outputs)} segments")]


def select_kept_epochs(
    curve: Sequence[Mapping[str, Any]], chosen: Mapping[str, Any]
) -> list[Mapping[str, Any]]:
    """Drop the epochs after the one that early stopping chose, since they have no effect on the model.

    Args:
        curve: A fitted model's training curve, with a dict of scores per epoch.
        chosen: What the model chose during fitting. The key ``epoch`` is the epoch whose weights were kept.

    Returns:
        The remaining rows.
    """
    return [row for row in curve if (row.get("epoch") or 0) <= chosen.get("epoch", np.inf)]


def check_losses(curves: Mapping[str, Sequence[Mapping[str, Any]]]) -> list[Notice]:
    """Warn of fits whose training loss ended far above its lowest value, or far above chance.

    Args:
        curves: By the name of each fit, its scores in every epoch up to the one whose weights were kept.

    Returns:
        One warning with the code ``loss_exploded``, or none.
    """
    exploded = []
    for name, curve in curves.items():
        losses = [row["train_loss"] for row in curve if row.get("train_loss") is not None]
        if losses and losses[-1] > min(_ABSURD_LOSS, max(_HIGH_LOSS, _MAX_LOSS_GROWTH * min(losses))):
            exploded.append(f"{name} (ending at {losses[-1]:.3g})")
    if not exploded:
        return []
    text = (
        f"The training loss exploded in {format_list(exploded)}, so the predictions are unreliable. Lower "
        "model.learning_rate, set trainer.gradient_clip_val=1, or check the scale of the network's inputs."
    )
    return [Notice("loss_exploded", "warning", text)]


def _is_constant(outputs: np.ndarray) -> bool:
    return bool(np.allclose(outputs, outputs[0], rtol=1e-9, atol=0))


def _make_constant_notice(where: str, subjects: Sequence[str] = ()) -> Notice:
    text = (
        f"The predictions are constant {where}, so they say nothing about the EEG. The model has learned "
        "nothing or is saturated. Check the signals' unit and the model's settings, such as "
        "model.learning_rate."
    )
    return Notice("constant_predictions", "warning", text, subjects)


def _select_convincing(
    flagged: Mapping[str, pl.DataFrame], n_folds: int, min_subjects: int
) -> dict[str, pl.DataFrame]:
    """Drop the suspicious folds that may be due to chance, because they have under ``min_subjects`` subjects.

    If more than half of all ``n_folds`` folds are suspicious, none is dropped.
    """
    is_majority = 2 * len(flagged) > n_folds
    return {
        name: table
        for name, table in flagged.items()
        if is_majority or table["subject"].n_unique() >= min_subjects
    }


def _check_constant(folds: Mapping[str, pl.DataFrame], target: Target) -> list[Notice]:
    flagged = {
        name: table for name, table in folds.items() if _is_constant(target.read_predictions(table)[1])
    }
    flagged = _select_convincing(flagged, len(folds), _MIN_SUBJECTS_FOR_CONSTANT)
    subjects = sorted({subject for table in flagged.values() for subject in table["subject"].unique()})
    return [_make_constant_notice(f"in {format_list(flagged)}", subjects)] if flagged else []


def _check_one_sided(folds: Mapping[str, pl.DataFrame], target: Target) -> list[Notice]:
    """Warn of folds that assign every subject to one class, although their AUC is high.

    Each table in ``folds`` has one row per subject. The AUC compares subjects only within their fold.
    """

    def has_one_decision(table: pl.DataFrame) -> bool:
        _, outputs = target.read_predictions(table)
        return np.ptp(outputs.argmax(1) if outputs.ndim > 1 else (outputs >= THRESHOLD).astype(int)) == 0

    flagged = {name: table for name, table in folds.items() if has_one_decision(table)}
    flagged = _select_convincing(flagged, len(folds), _MIN_SUBJECTS_FOR_ONE_SIDED)
    if not flagged:
        return []
    subjects = pl.concat(flagged.values())
    if subjects.unique("subject")["label"].unique_counts().to_numpy().min() < _MIN_SUBJECTS_PER_GROUP:
        return []
    fold_index = np.repeat(np.arange(len(flagged)), [len(table) for table in flagged.values()])
    strata = Strata(fold_index, np.zeros((len(subjects), 0)))
    [auc] = target.score(subjects, strata, np.ones((1, len(subjects))))
    if not auc >= _GOOD_AUC:
        return []
    text = (
        f"In {format_list(flagged)}, the model ranks the subjects well ({target.metric} {auc:.2f}), but "
        "assigns all of them to one group. Its probabilities are on one side of the threshold, so its "
        "accuracy, sensitivity and specificity are misleading. Set calibration=sigmoid, or train a network "
        "for longer."
    )
    return [Notice("one_sided_predictions", "warning", text, subjects["subject"].unique().sort())]
