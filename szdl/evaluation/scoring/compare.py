"""Ranking runs on the same subjects, with paired tests of their differences."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl

from szdl.design.design import Design
from szdl.design.intervals import estimate_variance_inflation
from szdl.errors import SzdlError
from szdl.evaluation.scoring.headline import Estimate, Jackknife
from szdl.evaluation.scoring.metrics import (
    average_by_subject,
    compute_jackknife,
    compute_scores,
    compute_weighted_metrics,
    resample_split_groups,
)

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

# The keys of metrics.json that each run's entry repeats.
_ENTRY_KEYS = ["data", "protocol", "simulated", "n_subjects", "larger_class_rate", "subject", "headline"]


def compare(runs: Sequence["Run"]) -> dict[str, Any]:
    """Rank runs by their primary metric, and test the difference of each pair.

    Runs are ranked together only if they tested the same subjects of the same cohort by the same metric,
    within the same sites and adjusted for the same covariates.

    Args:
        runs: Two or more finished runs.

    Returns:
        A dict with two keys. ``boards`` has a leaderboard for each set of comparable runs, with its ``runs``
        from best to worst and their ``pairs``. A pair's ``p_holm`` is corrected over all boards.
        ``unranked`` has the runs that leak or are incomplete, each with its ``reason``.
    """
    runs = list({run.folder.resolve(): run for run in runs}.values())
    if len(runs) < 2:
        raise SzdlError("A comparison needs two different runs or more. Name their folders.")

    comparable_runs = defaultdict(list)
    unranked = []
    for name, run in zip(_choose_names(runs), runs, strict=True):
        metrics = run.current_metrics
        entry = {"name": name, "folder": str(run.folder), **{key: metrics.get(key) for key in _ENTRY_KEYS}}
        if run.is_debug:
            unranked.append({**entry, "reason": "It is a debugging run."})
        elif metrics["leaks"]:
            unranked.append({**entry, "reason": f"It leaks. {run.record['leaks'][0]}"})
        elif not (metrics["complete"] and run.is_complete):
            unranked.append({**entry, "reason": "It has only some of its folds."})
        else:
            tested = frozenset(run.predictions.select("subject", "label").rows())
            strata = _describe_strata(run.design, sorted({subject for subject, _ in tested}))
            key = run.record["cohort"]["origin"], tested, run.headline.title, strata
            comparable_runs[key].append((entry, run))

    boards = [_make_leaderboard(members) for members in comparable_runs.values()]
    pairs = [pair for board in boards for pair in board["pairs"]]
    for pair, corrected_p in zip(pairs, apply_holm_correction([pair["p"] for pair in pairs]), strict=True):
        pair["p_holm"] = corrected_p
    return {"boards": boards, "unranked": unranked}


def compute_sign_flip_p(differences: np.ndarray) -> float:
    """Run a two-sided paired permutation test. For right and wrong decisions, it is McNemar's exact test.

    Args:
        differences: One model's score minus the other's, ``(subject,)``.

    Returns:
        The p-value.
    """
    from scipy.stats import permutation_test

    differences = differences[np.abs(differences) > 1e-12]
    if len(differences) < 2:
        return 1.0
    test = permutation_test((differences,), np.mean, permutation_type="samples", n_resamples=2**15, rng=0)
    return float(test.pvalue)


def apply_holm_correction(p_values: Sequence[float]) -> list[float]:
    """Correct for multiple comparisons by Holm's step-down method.

    Args:
        p_values: The uncorrected p-values.

    Returns:
        The corrected p-values, in the same order.
    """
    order = np.argsort(p_values)
    n_remaining = np.arange(len(order), 0, -1)
    corrected = np.empty(len(p_values))
    corrected[order] = np.maximum.accumulate(np.array(p_values)[order] * n_remaining).clip(max=1)
    return corrected.tolist()


def _describe_strata(design: Design, subjects: list[str]) -> frozenset[tuple[Any, ...]]:
    """Return a hashable key that is equal for designs with the same sites and adjusted covariates.

    Only the values of ``subjects`` count. Runs are ranked together only if their keys are equal.
    """
    rows = design.find_rows(subjects)
    descriptions = set()
    for column in [design.people["site"], *design.adjusted]:
        values = column[rows]
        if values.dtype.is_float():
            descriptions.add(tuple(values.round_sig_figs(9)))
        else:  # Only the grouping matters, and not the names of the categories.
            codes: dict[str, int] = {}
            descriptions.add(tuple(codes.setdefault(value, len(codes)) for value in values))
    return frozenset(descriptions)


def _choose_names(runs: Sequence["Run"]) -> list[str]:
    """Name the runs by model, by folder name or by path, whichever is the first to tell them apart."""
    model_names = [run.metrics["model"] for run in runs]
    folder_names = [run.folder.resolve().name for run in runs]
    for names in (model_names, folder_names):
        if len(set(names)) == len(runs):
            return names
    return [str(run.folder) for run in runs]


def _make_leaderboard(members: list[tuple[dict[str, Any], "Run"]]) -> dict[str, Any]:
    """Rank runs by their primary metric, and compare every two of them.

    Each item of ``members`` is ``(summary, run)``, where the summary is the dict that the leaderboard shows
    for the run.
    """

    def get_sort_key(member: tuple[dict[str, Any], "Run"]) -> float:
        value = member[1].headline.value
        return math.inf if value is None else -value

    members = sorted(members, key=get_sort_key)
    entries = [entry for entry, _ in members]
    # All runs must be resampled in the same way, so use the design that links the most subjects.
    design = max((run.design for _, run in members), key=lambda design: len(design.linked))
    resampled = [_ResampledRun.from_predictions(run.predictions, design) for _, run in members]
    pairs = [
        {
            "first": entries[first]["name"],
            "second": entries[second]["name"],
            **_compare_pair(resampled[first], resampled[second]),
        }
        for first, second in itertools.combinations(range(len(members)), 2)
    ]
    return {"runs": entries, "pairs": pairs}


@dataclass
class _ResampledRun:
    """What a paired comparison needs from one run.

    Args:
        primary: The jackknife of the primary metric.
        pooled: The same, ignoring sites and covariates.
        scores: Each metric over subjects.
        bootstrap: The bootstrap values of the other metrics, ``(resample,)``.
    """

    primary: Jackknife
    pooled: Jackknife
    scores: dict[str, Any]
    bootstrap: dict[str, np.ndarray]

    @classmethod
    def from_predictions(cls, predictions: pl.DataFrame, design: Design) -> Self:
        subjects = average_by_subject(predictions)
        primary = compute_jackknife(predictions, design)
        pooled = compute_jackknife(predictions, design.without_strata()) if design.qualifier else primary
        weights = resample_split_groups(subjects, design)
        bootstrap = compute_weighted_metrics(subjects, weights, include_primary=False)
        return cls(primary, pooled, compute_scores(subjects), bootstrap)


def _compare_pair(first: _ResampledRun, second: _ResampledRun) -> dict[str, Any]:
    """Estimate two runs' differences in the primary metric, AUC and accuracy.

    The returned ``p`` is the p-value of the difference in the primary metric.
    """
    differences = {}
    p = 1.0
    if first.primary.value is not None and second.primary.value is not None:
        difference = first.primary.subtract(second.primary)
        differences["headline"] = difference
        p = math.erfc(abs(difference.value) / difference.standard_error / math.sqrt(2))
    if first.scores.get("auc") is not None and second.scores["auc"] is not None:
        differences["auc"] = first.pooled.subtract(second.pooled)
    if "accuracy" in first.scores:
        variance = np.nanvar(first.bootstrap["accuracy"] - second.bootstrap["accuracy"])
        differences["accuracy"] = Estimate.from_variance(
            first.scores["accuracy"] - second.scores["accuracy"],
            variance * estimate_variance_inflation(0, first.pooled.crossed),
        )
    return {"p": p} | {
        name: {"difference": estimate.value, "interval": [estimate.low, estimate.high]}
        for name, estimate in differences.items()
    }
