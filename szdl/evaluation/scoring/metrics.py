"""Metrics and their confidence intervals, computed from a predictions table.

Every metric is computed under a weight per subject. Weights of one give the estimate, and bootstrap weights
give its interval. Since subjects are what is resampled, more segments or repeats do not narrow an interval.
The metrics themselves are listed in ``metric_table.py``.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from szdl.design.design import Design
from szdl.design.folds import encode_as_integers
from szdl.design.intervals import Z, estimate_variance_inflation
from szdl.design.strata import safe_divide
from szdl.design.target import BinaryTarget, MulticlassTarget, infer_target
from szdl.evaluation.scoring.headline import Headline, Jackknife, is_crossed
from szdl.evaluation.scoring.metric_table import (
    METRIC_TABLE,
    THRESHOLD,
    Metric,
    WeightedPredictions,
    select_metrics,
)

_N_RESAMPLES = 2000
# The columns of a predictions table that are not outputs of the model.
_KEY_COLUMNS = ["repeat", "fold", "subject", "segment", "label"]


def average_by_subject(predictions: pl.DataFrame) -> pl.DataFrame:
    """Average the model's outputs over the segments of each subject.

    Args:
        predictions: A table with a row per repeat and segment.

    Returns:
        A table with a row per repeat and subject, sorted by both.
    """
    ordered = predictions.sort("repeat", "subject", "segment")
    keys = ordered.select("repeat", "subject", "label")
    output_row = keys.select(pl.struct(pl.all()).rle_id()).to_series().to_numpy()
    # NumPy sums in a fixed order. The parallel mean of polars can differ in the last bit, and so break a tie.
    means = [
        pl.Series(column.name, np.bincount(output_row, column.to_numpy()) / np.bincount(output_row))
        for column in ordered
        if column.name not in _KEY_COLUMNS and column.dtype.is_numeric()
    ]
    return keys.unique(maintain_order=True).with_columns(means)


# For each level at which metrics are reported, the function that reduces predictions to that level.
LEVELS: dict[str, Callable[[pl.DataFrame], pl.DataFrame]] = {
    "subject": average_by_subject,
    "segment": lambda predictions: predictions,
}


def compute_jackknife(
    predictions: pl.DataFrame, design: Design | None = None, level: str = "subject"
) -> Jackknife:
    """Compute the primary metric and its jackknife replicates.

    Args:
        predictions: A table with a row per repeat and segment.
        design: The study's design. The default is unrelated subjects from one site.
        level: Whether to score each ``subject`` or each ``segment``.

    Returns:
        The jackknife, which gives confidence intervals and paired differences.
    """
    design = design or Design.from_predictions(predictions)
    return Jackknife.from_table(LEVELS[level](predictions), design, is_crossed(predictions))


def compute_headline(predictions: pl.DataFrame, design: Design | None = None) -> Headline:
    """Compute the primary metric over subjects, within the design's sites and adjusted for its covariates.

    Args:
        predictions: A table with a row per repeat and segment.
        design: The study's design. The default is unrelated subjects from one site.

    Returns:
        The metric with its confidence interval.
    """
    return compute_jackknife(predictions, design).to_headline()


def summarise(predictions: pl.DataFrame, design: Design | None = None) -> dict[str, Any]:
    """Compute all metrics over subjects and over segments, pooled over any strata.

    Args:
        predictions: A table with a row per repeat and segment.
        design: The study's design. The default is unrelated subjects from one site.

    Returns:
        The ``subject`` and ``segment`` entries of metrics.json.
    """
    folds = sorted(predictions.partition_by("repeat", "fold", as_dict=True).items())
    crossed = is_crossed(predictions)
    summary = {}
    for level, reduce in LEVELS.items():
        table = reduce(predictions)
        summary[level] = {
            **compute_scores(table),
            "intervals": compute_intervals(
                table, binomial=level == "subject", design=design, crossed=crossed
            ),
            **_describe_classification(table, design, crossed),
            "per_fold": [
                {"repeat": repeat, "fold": fold, **compute_scores(reduce(fold_predictions))}
                for (repeat, fold), fold_predictions in folds
            ],
        }
    return summary


def compute_scores(table: pl.DataFrame) -> dict[str, Any]:
    """Compute each metric, pooled over folds and averaged over repeats.

    Args:
        table: Predictions of subjects or of segments.

    Returns:
        The value of each metric by name. It is None if the metric needs a class that is absent.
    """
    values = compute_weighted_metrics(table, np.ones((1, table["subject"].n_unique())))
    return {name: None if np.isnan(value[0]) else float(value[0]) for name, value in values.items()}


def compute_weighted_metrics(
    table: pl.DataFrame, weights: np.ndarray, *, include_primary: bool = True
) -> dict[str, np.ndarray]:
    """Compute each metric under several weightings of the subjects, averaged over repeats.

    Args:
        table: Predictions of subjects or of segments.
        weights: ``(resample, subject)``, with the subjects sorted by ID.
        include_primary: Whether to compute the AUC or R2, which costs far more than the other metrics.

    Returns:
        The values of each metric by name, ``(resample,)``.
    """
    target = infer_target(table)
    indexed = table.with_columns(subject_index=pl.col("subject").rank("dense") - 1).sort("repeat")
    repeats = [
        WeightedPredictions(target, repeat, repeat["subject_index"].to_numpy(), weights)
        for repeat in indexed.partition_by("repeat")
    ]
    means = {}
    for metric in select_metrics(target):
        if include_primary or not metric.is_primary:
            values = np.array([metric.compute(repeat) for repeat in repeats])
            means[metric.name] = safe_divide(np.nansum(values, 0), (~np.isnan(values)).sum(0), np.nan)
    return means


def read_subject_labels(table: pl.DataFrame) -> np.ndarray:
    """Read the label of each subject.

    Args:
        table: Predictions of subjects or of segments.

    Returns:
        The labels, ``(subject,)``, sorted by subject ID like the columns of the weights.
    """
    labels, _ = infer_target(table).read_predictions(table.unique("subject").sort("subject"))
    return labels


def draw_bootstrap_weights(labels: np.ndarray, resamples: int = _N_RESAMPLES) -> np.ndarray:
    """Draw a stratified bootstrap, in which each class keeps its size. The seed is fixed.

    Args:
        labels: Each subject's label, ``(subject,)``.
        resamples: The number of resamples.

    Returns:
        How often each subject is drawn, ``(resample, subject)``.
    """
    rng = np.random.default_rng(0)
    weights = np.zeros((resamples, len(labels)))
    for label in np.unique(labels):
        size = (labels == label).sum()
        weights[:, labels == label] = rng.multinomial(size, np.full(size, 1 / size), resamples)
    return weights


def resample_split_groups(table: pl.DataFrame, design: Design | None = None) -> np.ndarray:
    """Draw a stratified bootstrap in which the subjects of a split group are drawn together.

    Args:
        table: Predictions of subjects or of segments.
        design: The study's design. Without it, each subject is drawn separately.

    Returns:
        How often each subject is drawn, ``(resample, subject)``, with the subjects sorted by ID.
    """
    subjects = table.unique("subject").sort("subject")
    split_groups = design.get_split_groups(subjects["subject"]) if design else subjects["subject"].to_numpy()
    split_group_index = encode_as_integers(split_groups)
    classes = np.zeros(len(subjects))
    if infer_target(table).has_groups:
        classes = subjects["label"].rank("dense").to_numpy()
    # Split groups with the same mean class form one stratum.
    strata = (np.bincount(split_group_index, classes) / np.bincount(split_group_index)).round(6)
    return draw_bootstrap_weights(strata)[:, split_group_index]


def compute_intervals(
    table: pl.DataFrame, *, binomial: bool, design: Design | None = None, crossed: bool = False
) -> dict[str, list[float] | None]:
    """Compute the 95 % confidence interval of each metric.

    The AUC or R2 gets the jackknife interval of the primary metric. The others get bootstrap percentiles.
    Percentiles are too narrow near 1, so the interval of a proportion is widened to contain Wilson's
    interval, at the sample size that the bootstrap variance implies.

    Args:
        table: Predictions of subjects or of segments.
        binomial: Whether each row is a subject. The implied sample size of an accuracy, sensitivity or
            specificity is then at most the number of subjects.
        design: The study's design. The default is unrelated subjects from one site.
        crossed: Whether one split's test subjects are another's training subjects, which widens intervals.

    Returns:
        The lower and upper limit of each metric by name, or None where the metric is undefined.
    """
    estimates = compute_scores(table)
    pooled_design = (design or Design.from_predictions(table)).without_strata()
    primary = Jackknife.from_table(table, pooled_design, crossed).to_headline()
    strength = abs((primary.value or primary.chance) - primary.chance) / (1 - primary.chance)
    inflation = float(estimate_variance_inflation(strength, crossed)) if crossed else 1.0
    labels = read_subject_labels(table)
    resampled = compute_weighted_metrics(table, resample_split_groups(table, design), include_primary=False)

    intervals: dict[str, list[float] | None] = {}
    for name, estimate in estimates.items():
        metric = METRIC_TABLE[name]
        if metric.is_primary:
            intervals[name] = None if primary.value is None else list(primary.interval)
        elif np.isnan(resampled[name]).all():
            intervals[name] = None
        else:
            intervals[name] = _compute_bootstrap_interval(
                metric, estimate, resampled[name], labels, inflation, binomial
            )
    return intervals


def _compute_bootstrap_interval(
    metric: Metric,
    estimate: float,
    resampled: np.ndarray,
    labels: np.ndarray,
    inflation: float,
    binomial: bool,
) -> list[float]:
    """Compute a metric's bootstrap percentile interval, widened as ``compute_intervals`` describes."""
    percentiles = np.nanquantile(resampled, [0.025, 0.975])
    limits = (estimate + math.sqrt(inflation) * (percentiles - estimate)).clip(*metric.limits).tolist()
    if n_subjects := _count_subjects(metric, labels):
        variance = float(np.nanvar(resampled))
        sample_size = estimate * (1 - estimate) / variance if variance > 1e-20 else n_subjects
        if binomial and metric.is_binomial:
            sample_size = min(sample_size, n_subjects)
        limits += compute_wilson_interval(estimate, sample_size / inflation)
    return [min(limits), max(limits)]


def _count_subjects(metric: Metric, labels: np.ndarray) -> int:
    """Count the subjects that a proportion is based on, such as the patients for sensitivity.

    The result is 0 for a metric that is not a proportion.
    """
    if metric.share_of == "patients":
        return int((labels == 1).sum())
    if metric.share_of == "controls":
        return int((labels == 0).sum())
    return len(labels) if metric.share_of == "all" else 0


def compute_wilson_interval(share: float, size: float) -> list[float]:
    """Compute Wilson's interval. SciPy's version does not accept a fractional sample size."""
    half_width = Z * math.sqrt(size * share * (1 - share) + Z**2 / 4)
    limits = [(size * share + Z**2 / 2 + step) / (size + Z**2) for step in (-half_width, half_width)]
    return [min(1.0, max(0.0, limit)) for limit in limits]


def _describe_classification(table: pl.DataFrame, design: Design | None, crossed: bool) -> dict[str, Any]:
    """Return the confusion matrix and, for multiclass classification, the AUCs of each group and pair."""
    target = infer_target(table)
    if isinstance(target, MulticlassTarget):
        return _describe_multiclass(table, design or Design.from_predictions(table), crossed)
    if isinstance(target, BinaryTarget):
        labels, probabilities = target.read_predictions(table)
        counts = np.bincount(2 * labels + (probabilities >= THRESHOLD), minlength=4).tolist()
        return {"confusion": dict(zip(["tn", "fp", "fn", "tp"], counts, strict=True))}
    return {}


def _describe_multiclass(table: pl.DataFrame, design: Design, crossed: bool) -> dict[str, Any]:
    """Return the confusion matrix, and the one-versus-rest and pairwise AUCs within the design's strata."""
    names = design.target.names
    labels, probabilities = design.target.read_predictions(table)
    confusion = np.zeros((len(names), len(names)), int)
    np.add.at(confusion, (labels, probabilities.argmax(1)), 1)

    def score_binary(positive: int, is_included: np.ndarray, scores: np.ndarray) -> dict[str, Any]:
        is_positive = pl.Series(labels == positive).cast(int)
        binary = table.select("repeat", "subject", label=is_positive, probability=scores)
        binary_design = replace(design, target=infer_target(binary))
        auc = Jackknife.from_table(binary.filter(is_included), binary_design, crossed).to_headline()
        return {"auc": auc.value, "interval": list(auc.interval)}

    everyone = np.ones(len(labels), bool)
    groups = [
        {"group": name, **score_binary(label, everyone, probabilities[:, label])}
        for label, name in enumerate(names)
    ]
    pairs = []
    for first, second in itertools.combinations(range(len(names)), 2):
        scores = safe_divide(probabilities[:, first], probabilities[:, first] + probabilities[:, second], 0.5)
        auc = score_binary(first, np.isin(labels, [first, second]), scores)
        pairs.append({"groups": [names[first], names[second]], **auc})
    return {"confusion": confusion.tolist(), "groups": groups, "pairs": pairs}
