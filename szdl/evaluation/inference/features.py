"""Analyses a finished run's features: which were selected, how the groups differ, and how many are needed."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from scipy.stats import f_oneway

from szdl.data.cohort import Cohort
from szdl.design.folds import average_by_group, derive_seed
from szdl.evaluation.runs.run import Run
from szdl.models.base import Model
from szdl.models.estimators.selection import Selection
from szdl.models.families.features import FeatureModel

# The curve of accuracy against the number of features uses this many folds and points.
CURVE_FOLDS = 3
_CURVE_POINTS = 6


def tabulate_selected_features(run: Run, cohort: Cohort) -> pl.DataFrame | None:
    """Describe how the groups differ in each feature that any fold selected.

    As in the papers, means and standard deviations are over segments. A subject's segments are not
    independent, so only the test over subjects' means is valid, and only for features that were not
    selected for their difference.

    Args:
        run: A finished run.
        cohort: The cohort on which it was trained.

    Returns:
        The content of features.csv, sorted by how often a feature was selected and then by its test
        statistic. None for regression, and for a model without non-trainable features.
    """
    named_features = run.model.compute_named_features(cohort)
    if named_features is None or not cohort.target.has_groups:
        return None
    all_values, names = named_features
    selection_counts = _count_selections(run, len(names))
    selected = np.flatnonzero(selection_counts)
    values, labels = all_values[:, selected].astype(float), cohort.labels
    columns: dict[str, Any] = {
        "feature": [_spell_out_feature_name(names[index], cohort.sfreq) for index in selected],
        "folds_chosen": selection_counts[selected],
        "folds": len(run.finished),
    }
    for label, group in enumerate(cohort.target.names):
        group_values = values[labels == label]
        columns[f"mean_{group}"] = group_values.mean(0)
        columns[f"sd_{group}"] = group_values.std(0, ddof=1)
    f_statistics, p_values = _run_anova(values, labels)
    if len(cohort.target.names) == 2:
        mean_differences = values[labels == 1].mean(0) - values[labels == 0].mean(0)
        columns["t_over_segments"] = np.sqrt(f_statistics) * np.sign(mean_differences)
    else:
        columns["f_over_segments"] = f_statistics
    subject_means, first_rows, _ = average_by_group(values, cohort.subjects)
    columns["p_over_segments"] = p_values
    columns["p_over_subjects"] = _run_anova(subject_means, labels[first_rows])[1]
    order = np.lexsort([-np.nan_to_num(f_statistics), -selection_counts[selected]])
    return pl.DataFrame(columns)[order].fill_nan(None)


def score_feature_counts(run: Run, cohort: Cohort) -> pl.DataFrame | None:
    """Refit a run's first folds with the k best features, for several k, without tuning the classifier.

    Args:
        run: A finished run.
        cohort: The cohort on which it was trained.

    Returns:
        The columns ``test`` (``anova`` or ``kruskal``, which ranks the features), ``features`` (k) and
        ``accuracy`` (over test segments). None for regression, and for a model that is no ``FeatureModel``.
    """
    model = _find_feature_model(run.model)
    if model is None or not cohort.target.has_groups:
        return None
    n_features = len(model.compute_named_features(cohort)[1])
    feature_counts = np.unique(np.geomspace(1, n_features, _CURVE_POINTS).round().astype(int)).tolist()
    untuned_classifier = replace(model.classifier, tune=None)
    splits = run.splits[:CURVE_FOLDS]
    rows = []
    for test in ("anova", "kruskal"):
        for count in feature_counts:
            is_correct = []
            for split in splits:
                candidate = replace(model, classifier=untuned_classifier, selection=Selection(test, count))
                seed = derive_seed(run.record["seed"], split.repeat, split.fold)
                candidate.fit(cohort, split.train, seed=seed)
                probabilities = candidate.predict(cohort, split.test)
                predicted = probabilities >= 0.5 if probabilities.ndim == 1 else probabilities.argmax(1)
                is_correct.append(predicted == cohort.labels[split.test])
            rows.append(
                {"test": test, "features": count, "accuracy": float(np.concatenate(is_correct).mean())}
            )
    return pl.DataFrame(rows)


def compute_subband_edges(kind: str, level: int, sfreq: float) -> tuple[float, float]:
    """Compute the frequency range of a sub-band of a discrete wavelet transform.

    Args:
        kind: ``D`` for the detail, which is the octave below ``sfreq / 2**level``, or ``A`` for the
            approximation, which is everything below that octave.
        level: The decomposition level, from 1.
        sfreq: The sampling rate in Hz.

    Returns:
        The lower and the upper edge in Hz.
    """
    top = sfreq / 2**level
    return (0, top / 2) if kind == "A" else (top / 2, top)


def _find_feature_model(model: Model) -> FeatureModel | None:
    """Return the model, or the one that it wraps, if that is a ``FeatureModel``."""
    while model.wrapped_model:
        model = getattr(model, "fitted", model.wrapped_model)
    return model if isinstance(model, FeatureModel) else None


def _run_anova(values: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the F statistic and the p-value of each column."""
    with warnings.catch_warnings(action="ignore"):  # A feature may be constant.
        f_statistics, p_values = f_oneway(*(values[labels == label] for label in np.unique(labels)))
    return np.maximum(f_statistics, 0), p_values


def _count_selections(run: Run, n_features: int) -> np.ndarray:
    """Count for each feature the folds that selected it. Without selection, every fold uses all."""
    model = _find_feature_model(run.model)
    if model is None or not model.selection.method:
        return np.full(n_features, len(run.finished))
    counts = np.zeros(n_features, int)
    for fold_model in filter(None, map(_find_feature_model, run.fold_models())):
        selector = next(step for _, step in fold_model.pipeline.steps if hasattr(step, "get_support"))
        counts += selector.get_support()
    return counts


def _spell_out_feature_name(name: str, sfreq: float) -> str:
    """Add a wavelet sub-band's frequencies to a feature's name, and spell out an LCP's parameters."""

    def describe_subband(match: re.Match[str]) -> str:
        low, high = compute_subband_edges(match[1], int(match[2]), sfreq)
        return f"l1 norm of {match[1]}{match[2]} ({low:.3g} to {high:.3g} Hz)"

    name = re.sub(r"l1 of ([AD])(\d+)", describe_subband, name)
    name = re.sub(
        r"(\w+) LCP\(([\d.]+),(\d+)\) label (\d+) ",
        r"\1 image, LCP of radius \2 with \4 of \3 neighbours brighter, ",
        name,
    )
    return re.sub(r"([a-z])Entropy", r"\1 entropy", name)
