"""A finished run's features: which its folds chose, how the groups differ, and how many are needed."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from scipy.stats import f_oneway

from szdl.data.cohort import Cohort
from szdl.design.folds import derived_seed, group_means
from szdl.evaluation.runs.run import Run
from szdl.models.base import Model
from szdl.models.estimators.selection import Selection
from szdl.models.families.features import FeatureModel

CURVE_FOLDS = 3
_CURVE_POINTS = 6


def feature_model(model: Model) -> FeatureModel | None:
    """``model``, or the one that it calibrates."""
    model = getattr(model, "model", model)
    return model if isinstance(model, FeatureModel) else None


def described_features(run: Run, cohort: Cohort) -> pl.DataFrame | None:
    """Those that any fold chose, the most often chosen first, and then by how far the groups differ.

    Means and deviations are over segments, as in the papers. A subject's segments are alike, so
    of the two tests only the one over subjects' means holds, and not for features that were picked for
    their difference.
    """
    named = run.model.named_features(cohort)
    if named is None or not cohort.target.has_groups:
        return None
    values, names = named
    counts = _times_chosen(run, len(names))
    kept = np.flatnonzero(counts)
    values, labels = values[:, kept].astype(float), cohort.labels
    columns: dict[str, Any] = {
        "feature": [in_words(names[index], cohort.sfreq) for index in kept],
        "folds_chosen": counts[kept],
        "folds": len(run.finished),
    }
    for label, group in enumerate(cohort.target.names):
        own = values[labels == label]
        columns |= {f"mean_{group}": own.mean(0), f"sd_{group}": own.std(0, ddof=1)}
    means, first, _ = group_means(values, cohort.subjects)
    statistic, p = _anova(values, labels)
    if len(cohort.target.names) == 2:
        columns["t_over_segments"] = np.sqrt(statistic) * np.sign(
            values[labels == 1].mean(0) - values[labels == 0].mean(0)
        )
    else:
        columns["f_over_segments"] = statistic
    columns |= {"p_over_segments": p, "p_over_subjects": _anova(means, labels[first])[1]}
    return pl.DataFrame(columns)[np.lexsort([-np.nan_to_num(statistic), -counts[kept]])].fill_nan(None)


def _anova(values: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with warnings.catch_warnings(action="ignore"):  # A feature may be constant.
        statistic, p = f_oneway(*(values[labels == label] for label in np.unique(labels)))
    return np.maximum(statistic, 0), p


def _times_chosen(run: Run, width: int) -> np.ndarray:
    model = feature_model(run.model)
    if model is None or not model.selection.method:
        return np.full(width, len(run.finished))
    counts = np.zeros(width, int)
    for fitted in filter(None, map(feature_model, run.fold_models())):
        counts += next(
            step.get_support() for _, step in fitted.pipeline.steps if hasattr(step, "get_support")
        )
    return counts


def in_words(name: str, sfreq: float) -> str:
    """With a wavelet sub-band's frequencies, and an LCP's circle spelled out."""

    def band(match: re.Match[str]) -> str:
        edge = sfreq / 2 ** (int(match[2]) + 1)
        low, high = (0, edge) if match[1] == "A" else (edge, 2 * edge)
        return f"l1 norm of {match[1]}{match[2]} ({low:.3g} to {high:.3g} Hz)"

    name = re.sub(r"l1 of ([AD])(\d+)", band, name)
    name = re.sub(
        r"(\w+) LCP\(([\d.]+),(\d+)\) label (\d+) ",
        r"\1 image, LCP of radius \2 with \4 of \3 neighbours brighter, ",
        name,
    )
    return re.sub(r"([a-z])Entropy", r"\1 entropy", name)


def accuracy_by_count(run: Run, cohort: Cohort) -> pl.DataFrame | None:
    """The segments' accuracy with the best k features by either test, ranked in each of the first folds."""
    model = feature_model(run.model)
    if model is None or not cohort.target.has_groups:
        return None
    width = len(model.named_features(cohort)[1])
    counts = np.unique(np.geomspace(1, width, _CURVE_POINTS).round().astype(int)).tolist()
    untuned, rows = replace(model.classifier, tune=None), []
    for test in ("anova", "kruskal"):
        for count in counts:
            right = []
            for split in run.splits[:CURVE_FOLDS]:
                own = replace(model, classifier=untuned, selection=Selection(test, count))
                own.fit(cohort, split.train, seed=derived_seed(run.record["seed"], split.repeat, split.fold))
                chances = own.predict(cohort, split.test)
                called = chances >= 0.5 if chances.ndim == 1 else chances.argmax(1)
                right.append(called == cohort.labels[split.test])
            rows.append({"test": test, "features": count, "accuracy": float(np.concatenate(right).mean())})
    return pl.DataFrame(rows)
