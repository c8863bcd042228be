"""Cross-conformal prediction (Vovk 2015): decisions that may abstain, and prediction intervals.

Throughout, ``fold_outputs`` is what each fold model predicts for one new recording: ``(model,)`` for binary
classification and regression, and ``(model, group)`` for multiclass classification.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from szdl.design.target import infer_target
from szdl.errors import SzdlError
from szdl.notices import Notice


@dataclass
class HeldOutPredictions:
    """A run's predictions for its test subjects, with a row for each subject and repeat.

    They are the calibration set of conformal prediction. Each test subject's output is compared with the new
    recording's output from the same fold model, which saw neither of them in training. The mean over fold
    models cannot be used: it varies less, and no subject was held out from it.

    Attributes:
        models: The index of the fold model that made each prediction.
        subjects: The subject.
        labels: The true label or value.
        outputs: The prediction, averaged over the subject's segments: ``(row,)`` or ``(row, group)``.
    """

    models: np.ndarray
    subjects: np.ndarray
    labels: np.ndarray
    outputs: np.ndarray

    @classmethod
    def from_table(cls, predictions: pl.DataFrame) -> Self:
        """Average ``Run.predictions`` by subject. Models are numbered in the order of their folds."""
        rows = (
            predictions.with_columns(model=pl.struct("repeat", "fold").rle_id())
            .group_by("model", "subject", "label", maintain_order=True)
            .mean()
        )
        labels, outputs = infer_target(rows).read_predictions(rows)
        return cls(rows["model"].to_numpy(), rows["subject"].to_numpy(), labels, outputs)

    @property
    def group_sizes(self) -> list[int]:
        """The number of test subjects in each group."""
        n_groups = expand_probabilities(self.outputs).shape[1]
        return [len(set(self.subjects[self.labels == label])) for label in range(n_groups)]

    def compute_p_values(self, fold_outputs: np.ndarray) -> np.ndarray:
        """Compute a conformal p-value for each group.

        Args:
            fold_outputs: Each fold model's probabilities for the new recording.

        Returns:
            ``(group,)``: about the fraction of the group's test subjects whose probability of that group is
            no higher than the new recording's.
        """
        is_less_typical = (
            expand_probabilities(self.outputs) <= expand_probabilities(fold_outputs)[self.models]
        )
        sizes = np.array(self.group_sizes)
        fractions = [
            is_less_typical[self.labels == label, label].mean() if size else 1
            for label, size in enumerate(sizes)
        ]
        return (1 + sizes * fractions) / (1 + sizes)

    def predict_label_set(self, fold_outputs: np.ndarray, coverage: float) -> tuple[list[int], Notice | None]:
        """Find the groups that cannot be ruled out for a new recording.

        Args:
            fold_outputs: Each fold model's probabilities for the new recording.
            coverage: The required probability that a subject's true group is among those returned, such as
                0.9. It holds separately for each group.

        Returns:
            The labels of those groups and None, or an empty list and the reason for abstaining.
        """
        is_plausible = self.compute_p_values(fold_outputs) > 1 - coverage + 1e-9
        is_binary = len(is_plausible) == 2
        if is_plausible.all():
            groups = "both groups" if is_binary else "all groups"
            text = f"No group can be ruled out, because test subjects of {groups} had similar probabilities."
            return [], Notice("no_group_ruled_out", "info", text)
        if not is_plausible.any():
            group = "either group" if is_binary else "any group"
            text = f"The probability lies between the groups, where few test subjects of {group} scored."
            return [], Notice("all_groups_ruled_out", "info", text)
        probabilities = expand_probabilities(fold_outputs).mean(0)
        if probabilities[is_plausible].max() < probabilities.max():
            text = "The comparison with the test subjects rules out the group with the highest probability."
            return [], Notice("likeliest_group_ruled_out", "info", text)
        return np.flatnonzero(is_plausible).tolist(), None

    def decide_binary(self, fold_outputs: np.ndarray, coverage: float) -> tuple[int | None, Notice | None]:
        """Decide between two groups.

        Args:
            fold_outputs: Each fold model's probability of label 1 for the new recording.
            coverage: As for ``predict_label_set``.

        Returns:
            The one label that is not ruled out and None, or None and the reason for abstaining.
        """
        labels, reason = self.predict_label_set(fold_outputs, coverage)
        return (labels[0] if labels else None), reason

    def predict_interval(self, fold_outputs: np.ndarray, coverage: float) -> tuple[float, float]:
        """Compute a regression's CV+ prediction interval (Barber, Candès, Ramdas and Tibshirani 2021).

        Args:
            fold_outputs: Each fold model's prediction for the new recording.
            coverage: The fraction of new subjects whose true value should lie in the interval. The run must
                have at least ``count_required_subjects(coverage)`` test subjects.

        Returns:
            The lower and the upper bound, in the target's unit.
        """
        n_subjects = len(set(self.subjects))
        errors = np.abs(self.labels - self.outputs)
        level = min(1, math.ceil(coverage * (n_subjects + 1) - 1e-9) / n_subjects)
        predictions = fold_outputs[self.models]
        low = -np.quantile(-predictions + errors, level, method="inverted_cdf")
        high = np.quantile(predictions + errors, level, method="inverted_cdf")
        return float(low), float(high)


def expand_probabilities(probabilities: np.ndarray) -> np.ndarray:
    """Return probabilities as ``(row, group)``. A one-dimensional ``p`` becomes the columns ``1 - p, p``."""
    if probabilities.ndim > 1:
        return probabilities
    return np.column_stack([1 - probabilities, probabilities])


def count_required_subjects(coverage: float) -> int:
    """Return the fewest test subjects per group with which conformal prediction can reach ``coverage``.

    For example, a coverage of 0.9 needs 9. With fewer, the group can never be ruled out.
    """
    if not 0.5 <= coverage < 1:
        raise SzdlError(f"--coverage {coverage} must be at least 0.5 and less than 1, such as 0.9.")
    return math.ceil(1 / (1 - coverage) - 1 - 1e-6)
