"""Metrics from the predictions table, with intervals from resampling units.

Every metric is computed under a weight for each subject. Weights of one give the estimate, and resampled
ones its interval, so neither segments nor repeats can pass for subjects.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from szdl.design.design import Design
from szdl.design.intervals import Z, inflation
from szdl.design.strata import Strata, ratio
from szdl.design.target import target_of
from szdl.evaluation.scoring.headline import Headline, Jackknife, is_crossed
from szdl.evaluation.scoring.measures import METRICS as METRICS
from szdl.evaluation.scoring.measures import THRESHOLD as THRESHOLD
from szdl.evaluation.scoring.measures import measures_of

_RESAMPLES = 2000
_PLACE = ["repeat", "fold", "subject", "segment", "label"]
_OF_SUBJECTS = {"accuracy", "balanced_accuracy", "sensitivity", "specificity"}
_LEAST = {"mcc": -1, "kappa": -1}


def by_subject(predictions: pl.DataFrame) -> pl.DataFrame:
    """A row for each subject and repeat, with the mean over the subject's segments."""
    ordered = predictions.sort("repeat", "subject", "segment")
    keys = ordered.select("repeat", "subject", "label")
    run = keys.select(pl.struct(pl.all()).rle_id()).to_series().to_numpy()
    # Summed in a fixed order: a parallel mean can differ in the last bit, and so turn a tie.
    means = [
        pl.Series(own.name, np.bincount(run, own.to_numpy()) / np.bincount(run))
        for own in ordered
        if own.name not in _PLACE and own.dtype.is_numeric()
    ]
    return keys.unique(maintain_order=True).with_columns(means)


LEVELS = {"subject": by_subject, "segment": lambda predictions: predictions}


def jackknife(predictions: pl.DataFrame, design: Design | None = None, level: str = "subject") -> Jackknife:
    design = design or Design.plain(predictions)
    return Jackknife.of(LEVELS[level](predictions), design, is_crossed(predictions))


def headline(predictions: pl.DataFrame, design: Design | None = None) -> Headline:
    """The score of new subjects, among those whom the design says to compare."""
    return jackknife(predictions, design).headline()


def summarise(predictions: pl.DataFrame, design: Design | None = None) -> dict[str, Any]:
    """The ``subject`` and ``segment`` parts of metrics.json, pooled over any strata."""
    folds = sorted(predictions.partition_by("repeat", "fold", as_dict=True).items())
    summary, crossed = {}, is_crossed(predictions)
    for level, reduce in LEVELS.items():
        table = reduce(predictions)
        summary[level] = {
            **scores(table),
            "intervals": intervals(table, binomial=level == "subject", design=design, crossed=crossed),
            **measures_of(target_of(table)).details(table, design or Design.plain(table), crossed),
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
    return target_of(table).read(table.unique("subject").sort("subject"))[0]


def bootstrap_weights(labels: np.ndarray, resamples: int = _RESAMPLES) -> np.ndarray:
    """How often each subject is drawn, ``(resample, subject)``. Each class keeps its size."""
    random, weights = np.random.default_rng(0), np.zeros((resamples, len(labels)))
    for label in np.unique(labels):
        size = (labels == label).sum()
        weights[:, labels == label] = random.multinomial(size, np.full(size, 1 / size), resamples)
    return weights


def resamples(table: pl.DataFrame, design: Design | None = None) -> np.ndarray:
    """``bootstrap_weights`` in which the subjects of a unit are drawn together."""
    people = table.unique("subject").sort("subject")
    unit = np.unique(design.column("unit", people["subject"]) if design else people["subject"], False, True)[
        1
    ]
    groups = people["label"].rank("dense").to_numpy() * target_of(table).has_groups
    return bootstrap_weights((np.bincount(unit, groups) / np.bincount(unit)).round(6))[:, unit]


def intervals(
    table: pl.DataFrame, *, binomial: bool, design: Design | None = None, crossed: bool = False
) -> dict[str, list[float] | None]:
    """95 % intervals, wider for folds that share training subjects (``crossed``).

    The headline's metric has the headline's. The others have percentiles, which alone are too narrow near 1,
    so those of shares are widened to hold Wilson's, at the sample size that the resamples' variance implies.
    Where a metric is a share of subjects (``binomial``), that size is at most their number.
    """
    measures, estimate = measures_of(target_of(table)), scores(table)
    main = Jackknife.of(table, (design or Design.plain(table)).without_strata(), crossed).headline()
    strength = abs((main.value or main.chance) - main.chance) / (1 - main.chance)
    factor = float(inflation(strength, crossed)) if crossed else 1.0
    people = measures.counted(subject_labels(table))
    bounds: dict[str, list[float] | None] = dict.fromkeys(estimate)
    bounds[measures.main] = None if main.value is None else list(main.interval)
    for name, values in weighted_metrics(table, resamples(table, design), main=False).items():
        if np.isnan(values).all():
            continue
        value = estimate[name]
        ends = value + math.sqrt(factor) * (np.nanquantile(values, [0.025, 0.975]) - value)
        ends = ends.clip(_LEAST.get(name, 0), measures.most).tolist()
        if people.get(name):
            variance = float(np.nanvar(values))
            size = value * (1 - value) / variance if variance > 1e-20 else people[name]
            size = min(size, people[name]) if binomial and name in _OF_SUBJECTS else size
            ends += _wilson(value, size / factor)
        bounds[name] = [min(ends), max(ends)]
    return bounds


def _wilson(share: float, size: float) -> list[float]:
    """SciPy's takes whole counts only."""
    half = Z * math.sqrt(size * share * (1 - share) + Z**2 / 4)
    return [min(1.0, max(0.0, (size * share + Z**2 / 2 + step) / (size + Z**2))) for step in (-half, half)]


def weighted_metrics(table: pl.DataFrame, weights: np.ndarray, *, main: bool = True) -> dict[str, np.ndarray]:
    """Each metric for each row of ``weights``, ``(resample, subject)``, averaged over repeats.

    The headline's metric, which costs far more than the others, is left out unless ``main``.
    """
    target = target_of(table)
    measures, repeats = measures_of(target), []
    for part in (
        table.with_columns(unit=pl.col("subject").rank("dense") - 1).sort("repeat").partition_by("repeat")
    ):
        unit = part["unit"].to_numpy()
        found = measures.weighted(part, partial(_total, weights, unit))
        if main:
            blocks = np.array_split(weights, math.ceil(len(weights) / 100))
            found[measures.main] = np.concatenate(
                [target.score(part, Strata.none(len(part)), own[:, unit]) for own in blocks]
            )
        repeats.append(found)
    values = {
        name: np.array([found[name] for found in repeats]) for name in measures.names if name in repeats[0]
    }
    return {name: ratio(np.nansum(own, 0), (~np.isnan(own)).sum(0), np.nan) for name, own in values.items()}


def _total(weights: np.ndarray, unit: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return weights @ np.bincount(unit, terms, weights.shape[1])
