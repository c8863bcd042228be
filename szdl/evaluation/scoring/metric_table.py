"""The table of metrics. To add a metric, add one entry to ``METRIC_TABLE``.

It then appears with its confidence interval in metrics.json, the terminal, the report and W&B.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from szdl.design.strata import Strata, safe_divide
from szdl.design.target import BinaryTarget, MulticlassTarget, RegressionTarget, Target

# In binary classification, a probability at or above this predicts label 1.
THRESHOLD = 0.5
# The primary metric needs a weight per row, so it takes this many resamples at a time to limit memory.
_RESAMPLES_PER_BATCH = 100


@dataclass
class WeightedPredictions:
    """One repeat's predictions, with the subjects' weights in each resample. Every metric takes this.

    Args:
        target: The task.
        table: The predictions, with a row per subject or per segment.
        subject_index: Each row's column in ``weights``, ``(row,)``.
        weights: How often each subject counts in each resample, ``(resample, subject)``.
    """

    target: Target
    table: pl.DataFrame
    subject_index: np.ndarray
    weights: np.ndarray

    def sum(self, terms: np.ndarray) -> np.ndarray:
        """Sum ``terms``, one per row of ``table``, with each resample's weights. Returns ``(resample,)``."""
        return self.weights @ np.bincount(self.subject_index, terms, self.weights.shape[1])

    def mean(self, terms: np.ndarray) -> np.ndarray:
        """Average ``terms``, one per row of ``table``, with each resample's weights, ``(resample,)``."""
        return safe_divide(self.sum(terms), self.total_weight, np.nan)

    @cached_property
    def total_weight(self) -> np.ndarray:
        """The weighted number of rows, ``(resample,)``."""
        return self.sum(np.ones(len(self.table)))

    @cached_property
    def labels_and_outputs(self) -> tuple[np.ndarray, np.ndarray]:
        """The true labels and the model's outputs."""
        return self.target.read_predictions(self.table)

    @cached_property
    def confusion(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The true positives, true negatives, false positives and false negatives of a binary task."""
        labels, probabilities = self.labels_and_outputs
        is_positive = labels == 1
        is_predicted_positive = probabilities >= THRESHOLD
        return (
            self.sum(is_positive & is_predicted_positive),
            self.sum(~is_positive & ~is_predicted_positive),
            self.sum(~is_positive & is_predicted_positive),
            self.sum(is_positive & ~is_predicted_positive),
        )


# Returns a metric's value in each resample, ``(resample,)``, with NaN where it is undefined.
Formula = Callable[[WeightedPredictions], np.ndarray]


@dataclass(frozen=True)
class Metric:
    """How one metric is computed, bounded and shown.

    Args:
        name: Its key in metrics.json.
        label: Its name in tables.
        formulas: Its formula for each target class to which it applies.
        style: How values are shown: as a ``percent``, as a ``decimal`` with three digits, or as an
            ``amount`` in the units of the target.
        limits: The smallest and largest possible value, to which confidence intervals are clipped.
        share_of: For a proportion, the subjects whose number limits its precision: ``all``, ``patients``
            or ``controls``. Its confidence interval is then at least as wide as Wilson's.
        is_binomial: Whether the proportion's denominator depends only on the true labels. That holds for
            sensitivity, but not for precision.
        is_primary: Whether it is the primary metric, pooled over any strata. Its confidence interval comes
            from the jackknife, while the others come from the bootstrap.
        is_key_metric: Whether brief summaries show it.
    """

    name: str
    label: str
    formulas: Mapping[type[Target], Formula]
    style: Literal["percent", "decimal", "amount"] = "percent"
    limits: tuple[float, float] = (0, 1)
    share_of: Literal["all", "patients", "controls"] | None = None
    is_binomial: bool = False
    is_primary: bool = False
    is_key_metric: bool = False

    def compute(self, predictions: WeightedPredictions) -> np.ndarray:
        """Return the metric in each resample, ``(resample,)``."""
        return self.formulas[type(predictions.target)](predictions)

    def format_value(self, value: float | None) -> str:
        """Format a value, as in ``75.0 %``, ``0.812`` or ``12.35``. None becomes ``n/a``."""
        if value is None:
            return "n/a"
        if self.style == "amount":
            return f"{value:.4g}"
        return f"{value:.3f}" if self.style == "decimal" else f"{100 * value:.1f} %"

    def format_difference(self, difference: float) -> str:
        """Format a difference with its sign. A difference of percentages is given in percentage points."""
        if self.style == "amount":
            return f"{difference:+.4g}"
        return f"{difference:+.3f}" if self.style == "decimal" else f"{100 * difference:+.1f}"


def _compute_accuracy(predictions: WeightedPredictions) -> np.ndarray:
    tp, tn, fp, fn = predictions.confusion
    return safe_divide(tp + tn, tp + tn + fp + fn, np.nan)


def _compute_sensitivity(predictions: WeightedPredictions) -> np.ndarray:
    tp, _, _, fn = predictions.confusion
    return safe_divide(tp, tp + fn, np.nan)


def _compute_specificity(predictions: WeightedPredictions) -> np.ndarray:
    _, tn, fp, _ = predictions.confusion
    return safe_divide(tn, tn + fp, np.nan)


def _compute_balanced_accuracy(predictions: WeightedPredictions) -> np.ndarray:
    return (_compute_sensitivity(predictions) + _compute_specificity(predictions)) / 2


def _compute_precision(predictions: WeightedPredictions) -> np.ndarray:
    tp, _, fp, _ = predictions.confusion
    return safe_divide(tp, tp + fp)


def _compute_npv(predictions: WeightedPredictions) -> np.ndarray:
    _, tn, _, fn = predictions.confusion
    return safe_divide(tn, tn + fn)


def _compute_f1(predictions: WeightedPredictions) -> np.ndarray:
    tp, _, fp, fn = predictions.confusion
    return safe_divide(2 * tp, 2 * tp + fp + fn)


def _compute_mcc(predictions: WeightedPredictions) -> np.ndarray:
    tp, tn, fp, fn = predictions.confusion
    return safe_divide(tp * tn - fp * fn, np.sqrt((tp + fp) * (tp + fn) * (tn + fp) * (tn + fn)))


def _compute_kappa(predictions: WeightedPredictions) -> np.ndarray:
    tp, tn, fp, fn = predictions.confusion
    return safe_divide(2 * (tp * tn - fp * fn), (tp + fp) * (fp + tn) + (tp + fn) * (fn + tn))


def _compute_brier_score(predictions: WeightedPredictions) -> np.ndarray:
    labels, probabilities = predictions.labels_and_outputs
    tp, tn, fp, fn = predictions.confusion
    return safe_divide(predictions.sum((probabilities - (labels == 1)) ** 2), tp + tn + fp + fn, np.nan)


def _compute_multiclass_accuracy(predictions: WeightedPredictions) -> np.ndarray:
    labels, probabilities = predictions.labels_and_outputs
    return predictions.mean(probabilities.argmax(1) == labels)


def _compute_mean_recall(predictions: WeightedPredictions) -> np.ndarray:
    labels, probabilities = predictions.labels_and_outputs
    is_correct = probabilities.argmax(1) == labels
    recalls = [
        safe_divide(predictions.sum(is_correct & (labels == label)), predictions.sum(labels == label), np.nan)
        for label in set(labels)
    ]
    return np.mean(recalls, 0)


def _compute_mae(predictions: WeightedPredictions) -> np.ndarray:
    errors = predictions.table["prediction"] - predictions.table["label"]
    return predictions.mean(errors.abs().to_numpy())


def _compute_baseline_mae(predictions: WeightedPredictions) -> np.ndarray:
    errors = predictions.table["baseline"] - predictions.table["label"]
    return predictions.mean(errors.abs().to_numpy())


def _compute_pooled_primary_metric(predictions: WeightedPredictions) -> np.ndarray:
    table = predictions.table
    strata = Strata.make_pooled(len(table))
    n_batches = int(np.ceil(len(predictions.weights) / _RESAMPLES_PER_BATCH))
    return np.concatenate(
        [
            predictions.target.score(table, strata, batch[:, predictions.subject_index])
            for batch in np.array_split(predictions.weights, n_batches)
        ]
    )


# By name, in the order in which metrics are stored and shown.
METRIC_TABLE = {
    metric.name: metric
    for metric in [
        Metric(
            "accuracy",
            "Accuracy",
            {BinaryTarget: _compute_accuracy, MulticlassTarget: _compute_multiclass_accuracy},
            share_of="all",
            is_binomial=True,
            is_key_metric=True,
        ),
        Metric(
            "balanced_accuracy",
            "Balanced accuracy",
            {BinaryTarget: _compute_balanced_accuracy, MulticlassTarget: _compute_mean_recall},
            share_of="all",
            is_binomial=True,
        ),
        Metric(
            "sensitivity",
            "Sensitivity",
            {BinaryTarget: _compute_sensitivity},
            share_of="patients",
            is_binomial=True,
        ),
        Metric(
            "specificity",
            "Specificity",
            {BinaryTarget: _compute_specificity},
            share_of="controls",
            is_binomial=True,
        ),
        Metric("precision", "Precision", {BinaryTarget: _compute_precision}, share_of="patients"),
        Metric("npv", "NPV", {BinaryTarget: _compute_npv}, share_of="controls"),
        Metric("f1", "F1", {BinaryTarget: _compute_f1}, "decimal", share_of="patients"),
        Metric("mcc", "MCC", {BinaryTarget: _compute_mcc}, "decimal", limits=(-1, 1)),
        Metric("kappa", "Kappa", {BinaryTarget: _compute_kappa}, "decimal", limits=(-1, 1)),
        Metric(
            "auc",
            "AUC",
            {BinaryTarget: _compute_pooled_primary_metric, MulticlassTarget: _compute_pooled_primary_metric},
            "decimal",
            is_primary=True,
            is_key_metric=True,
        ),
        Metric("brier", "Brier score", {BinaryTarget: _compute_brier_score}, "decimal"),
        Metric(
            "r2",
            "R2",
            {RegressionTarget: _compute_pooled_primary_metric},
            "decimal",
            limits=(-np.inf, 1),
            is_primary=True,
            is_key_metric=True,
        ),
        Metric(
            "mae",
            "Mean absolute error",
            {RegressionTarget: _compute_mae},
            "amount",
            limits=(0, np.inf),
            is_key_metric=True,
        ),
        Metric(
            "baseline_mae",
            "Mean absolute error of the training mean",
            {RegressionTarget: _compute_baseline_mae},
            "amount",
            limits=(0, np.inf),
        ),
    ]
}
BINARY_METRICS = tuple(name for name, metric in METRIC_TABLE.items() if BinaryTarget in metric.formulas)


def select_metrics(target: Target) -> list[Metric]:
    """Select the metrics that apply to a task.

    Args:
        target: The task.

    Returns:
        The metrics, in the order of ``METRIC_TABLE``.
    """
    return [metric for metric in METRIC_TABLE.values() if type(target) in metric.formulas]
