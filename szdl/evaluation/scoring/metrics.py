"""Metrics from the predictions table, with intervals from resampling subjects.

Every metric is computed from sums per subject, under a weight for each subject. Weights of one give the
estimate, and bootstrap counts give its interval, so neither segments nor repeats can pass for subjects.
"""

import math
from typing import Any

import numpy as np
import polars as pl

from szdl.design.design import Design

METRICS = (
    "accuracy", "balanced_accuracy", "sensitivity", "specificity", "precision", "npv",
    "f1", "mcc", "kappa", "auc", "brier",
)  # fmt: skip
THRESHOLD = 0.5
_RESAMPLES = 2000
_Z = 1.959964
_OF_SUBJECTS = {"accuracy", "balanced_accuracy", "sensitivity", "specificity"}


def by_subject(predictions: pl.DataFrame) -> pl.DataFrame:
    """A row for each subject and repeat, with the mean probability of the subject's segments."""
    ordered = predictions.sort("repeat", "subject", "segment")
    keys = ordered.select("repeat", "subject", "label")
    run = keys.select(pl.struct(pl.all()).rle_id()).to_series().to_numpy()
    # Summed in a fixed order: a parallel mean can differ in the last bit, and so turn a tie.
    means = np.bincount(run, ordered["probability"].to_numpy()) / np.bincount(run)
    return keys.unique(maintain_order=True).with_columns(probability=means)


LEVELS = {"subject": by_subject, "segment": lambda predictions: predictions}


def summarise(predictions: pl.DataFrame, design: Design | None = None) -> dict[str, Any]:
    """The ``subject`` and ``segment`` parts of metrics.json."""
    folds = sorted(predictions.partition_by("repeat", "fold", as_dict=True).items())
    summary = {}
    for level, reduce in LEVELS.items():
        table = reduce(predictions)
        called, ill = table["probability"] >= THRESHOLD, table["label"] == 1
        summary[level] = {
            **scores(table),
            "intervals": intervals(table, binomial=level == "subject", design=design),
            "confusion": {
                "tn": (~called & ~ill).sum(),
                "fp": (called & ~ill).sum(),
                "fn": (~called & ill).sum(),
                "tp": (called & ill).sum(),
            },
            "per_fold": [
                {"repeat": repeat, "fold": fold, **scores(reduce(part))} for (repeat, fold), part in folds
            ],
        }
    return summary


def scores(table: pl.DataFrame) -> dict[str, Any]:
    """Each metric pooled over folds and averaged over repeats; None if it needs a class that is absent."""
    values = weighted_metrics(table, np.ones((1, table["subject"].n_unique())))
    return {name: None if np.isnan(value[0]) else float(value[0]) for name, value in values.items()}


def subject_labels(table: pl.DataFrame) -> np.ndarray:
    """In the order of the subjects' names, which is also the order of the weights."""
    return table.unique("subject").sort("subject")["label"].to_numpy()


def bootstrap_weights(labels: np.ndarray, resamples: int = _RESAMPLES) -> np.ndarray:
    """How often each subject is drawn, ``(resample, subject)``. Each class keeps its size."""
    random, weights = np.random.default_rng(0), np.zeros((resamples, len(labels)))
    for label in np.unique(labels):
        size = (labels == label).sum()
        weights[:, labels == label] = random.multinomial(size, np.full(size, 1 / size), resamples)
    return weights


def resamples(table: pl.DataFrame, design: Design | None = None) -> np.ndarray:
    """``bootstrap_weights`` in which the subjects of a unit are drawn together."""
    labels, names = subject_labels(table), table["subject"].unique().sort().to_numpy()
    unit = np.unique(design.column("unit", names) if design else names, return_inverse=True)[1]
    return bootstrap_weights(np.sign(np.bincount(unit, labels) / np.bincount(unit) - 0.5))[:, unit]


def intervals(
    table: pl.DataFrame, *, binomial: bool, design: Design | None = None
) -> dict[str, list[float] | None]:
    """95 % percentile intervals, widened for shares and the AUC to hold Wilson's too.

    Percentiles alone are too narrow near 1, and have no width at all when every subject is right. Wilson's
    interval takes the sample size that the resamples' variance implies. Where a metric is a share of
    subjects (``binomial``), that size is at most their number.
    """
    labels = subject_labels(table)
    draws, estimate = weighted_metrics(table, resamples(table, design)), scores(table)
    everyone, patients = len(labels), int(labels.sum())
    people = {"accuracy": everyone, "balanced_accuracy": everyone, "auc": everyone}
    people |= dict.fromkeys(["sensitivity", "precision", "f1"], patients)
    people |= dict.fromkeys(["specificity", "npv"], everyone - patients)
    bounds: dict[str, list[float] | None] = dict.fromkeys(draws)
    for name, values in draws.items():
        if np.isnan(values).all():
            continue
        ends = np.nanquantile(values, [0.025, 0.975]).tolist()
        if people.get(name):
            share, variance = estimate[name], float(np.nanvar(values))
            size = share * (1 - share) / variance if variance > 1e-20 else people[name]
            ends += _wilson(share, min(size, people[name]) if binomial and name in _OF_SUBJECTS else size)
        bounds[name] = [min(ends), max(ends)]
    return bounds


def _wilson(share: float, size: float) -> list[float]:
    """SciPy's takes whole counts only."""
    half = _Z * math.sqrt(size * share * (1 - share) + _Z**2 / 4)
    return [min(1.0, max(0.0, (size * share + _Z**2 / 2 + step) / (size + _Z**2))) for step in (-half, half)]


def weighted_metrics(table: pl.DataFrame, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Each metric for each row of ``weights``, ``(resample, subject)``, averaged over repeats."""
    table = table.with_columns(unit=pl.col("subject").rank("dense") - 1)
    repeats = np.array([_one_repeat(part, weights) for part in table.sort("repeat").partition_by("repeat")])
    defined = (~np.isnan(repeats)).sum(0)
    return dict(zip(METRICS, _ratio(np.nansum(repeats, 0), defined, np.nan), strict=True))


def _one_repeat(table: pl.DataFrame, weights: np.ndarray) -> list[np.ndarray]:
    unit, probability = table["unit"].to_numpy(), table["probability"].to_numpy()
    ill, called, size = table["label"].to_numpy() == 1, probability >= THRESHOLD, weights.shape[1]
    terms = [ill & called, ~ill & ~called, ~ill & called, ill & ~called, (probability - ill) ** 2]
    tp, tn, fp, fn, squared_error = (weights @ np.bincount(unit, term, size) for term in terms)
    total = tp + tn + fp + fn
    sensitivity, specificity = _ratio(tp, tp + fn, np.nan), _ratio(tn, tn + fp, np.nan)

    # wins[i, j]: pairs in which a segment of patient i outranks one of control j, with ties as halves.
    wins = np.zeros((size, size))
    for control in np.unique(unit[~ill]):
        own = np.sort(probability[unit == control])
        ranks = np.searchsorted(own, probability[ill], "left") + np.searchsorted(
            own, probability[ill], "right"
        )
        wins[:, control] = np.bincount(unit[ill], ranks / 2, size)

    return [
        _ratio(tp + tn, total, np.nan),
        (sensitivity + specificity) / 2,
        sensitivity,
        specificity,
        _ratio(tp, tp + fp),
        _ratio(tn, tn + fn),
        _ratio(2 * tp, 2 * tp + fp + fn),
        _ratio(tp * tn - fp * fn, np.sqrt((tp + fp) * (tp + fn) * (tn + fp) * (tn + fn))),
        _ratio(2 * (tp * tn - fp * fn), (tp + fp) * (fp + tn) + (tp + fn) * (fn + tn)),
        _ratio((weights @ wins * weights).sum(1), (tp + fn) * (tn + fp), np.nan),
        _ratio(squared_error, total, np.nan),
    ]


def _ratio(top: np.ndarray, bottom: np.ndarray, undefined: float = 0) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), float(undefined)), where=bottom > 0)
