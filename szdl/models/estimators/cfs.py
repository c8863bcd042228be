"""Hall's correlation-based feature selection (CFS), with the conventions of Weka 3.9."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, Self

import numpy as np
from scipy.special import xlogy
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

# The indices of the candidate features; each candidate's correlation with the target (its relevance); and a
# function that gives one candidate's correlations with all candidates (its redundancy).
Correlations = tuple[np.ndarray, np.ndarray, Callable[[int], np.ndarray]]

_MIN_MERIT_GAIN = 1e-5


class CFS(SelectorMixin, BaseEstimator):
    """Selects features that correlate strongly with the class, but weakly with each other.

    The correlation is the symmetric uncertainty of the features after MDL discretisation, and the subset is
    found by best-first search. If no feature is informative, the first one is kept.

    Args:
        patience: The search stops after this many consecutive expansions without a gain.

    Attributes:
        support_: Whether each feature is selected.
        merit_: Hall's merit of the best subset that the search found.
    """

    def __init__(self, patience: int = 5) -> None:
        self.patience = patience

    def fit(self, X: Any, y: Any) -> Self:
        """Select among the features ``X``, of shape ``(row, feature)``, for the targets ``y``."""
        X, y = validate_data(self, X, y)
        candidates, relevance, get_redundancy = self._compute_correlations(X, y)
        self.support_ = np.arange(X.shape[1]) == 0
        self.merit_ = 0.0
        if not len(candidates):
            return self
        get_redundancy = cache(get_redundancy)
        selected, self.merit_ = _search_best_first(relevance, get_redundancy, self.patience)
        # Like Weka, add each feature that correlates more with the target than with any selected feature.
        for feature in np.argsort(-relevance, kind="stable").tolist():
            if feature in selected:
                continue
            if all(get_redundancy(other)[feature] <= relevance[feature] for other in selected):
                selected.append(feature)
        self.support_ = np.isin(np.arange(X.shape[1]), candidates[selected])
        return self

    def _compute_correlations(self, X: np.ndarray, y: np.ndarray) -> Correlations:
        """Discretise the features, and measure correlation as symmetric uncertainty."""
        check_classification_targets(y)
        classes = np.unique(y, return_inverse=True)[1]
        codes = np.array([np.searchsorted(find_mdl_cuts(column, classes), column) for column in X.T])
        # A feature without a cut has no relevance and full redundancy, so it can never be selected.
        candidates = np.flatnonzero(codes.any(1))
        codes = codes[candidates]
        relevance = compute_symmetric_uncertainty(codes, classes) if len(candidates) else np.zeros(0)

        def get_redundancy(feature: int) -> np.ndarray:
            correlations = compute_symmetric_uncertainty(codes, codes[feature])
            return np.where(np.abs(correlations) < 1e-6, 1, correlations)  # Weka counts a zero as 1.

        return candidates, relevance, get_redundancy

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


class NumericCFS(CFS):
    """Hall's CFS for regression, in which the correlation is the absolute value of Pearson's."""

    def _compute_correlations(self, X: np.ndarray, y: np.ndarray) -> Correlations:
        candidates = np.flatnonzero((np.ptp(X, axis=0) > 0) & (np.ptp(y) > 0))
        variables = np.vstack([X.T[candidates], y]).astype(float)  # The target is the last.
        variables -= variables.mean(1, keepdims=True)
        variables /= np.linalg.norm(variables, axis=1, keepdims=True).clip(1e-300)

        def correlate_with(variable: int) -> np.ndarray:
            return np.abs(variables[:-1] @ variables[variable])

        return candidates, correlate_with(-1), correlate_with


def find_mdl_cuts(values: np.ndarray, classes: np.ndarray) -> list[float]:
    """Discretise a feature by Fayyad and Irani's minimum description length (MDL) criterion.

    As in Weka, the criterion uses the number of candidate cuts in place of ``n - 1``.

    Args:
        values: The feature, of shape ``(row,)``.
        classes: Each row's class, counted from 0.

    Returns:
        The thresholds between the bins, in ascending order. Empty if no cut is informative enough.
    """
    order = np.argsort(values, kind="stable")
    return _cut_recursively(values[order], np.eye(classes.max() + 1)[classes[order]])


def _cut_recursively(values: np.ndarray, one_hot: np.ndarray) -> list[float]:
    """Find the best cut of sorted values and, if the MDL criterion accepts it, those of both sides."""
    positions = np.flatnonzero(values[1:] > values[:-1]) + 1
    if not len(positions):
        return []
    n_rows = len(values)
    total = one_hot.sum(0)
    below = one_hot.cumsum(0)[positions - 1]  # (position, class)
    above = total - below
    entropies = (
        positions * _compute_entropy(below) + (n_rows - positions) * _compute_entropy(above)
    ) / n_rows
    best = int(np.argmin(entropies.round(12)))
    cost_uncut, cost_below, cost_above = (
        np.count_nonzero(counts) * _compute_entropy(counts) for counts in (total, below[best], above[best])
    )
    delta = math.log2(3 ** np.count_nonzero(total) - 2) - (cost_uncut - cost_below - cost_above)
    gain = _compute_entropy(total) - entropies[best]
    if gain <= 0 or gain <= (math.log2(len(positions)) + delta) / n_rows:
        return []
    cut = positions[best]
    threshold = (float(values[cut - 1]) + float(values[cut])) / 2
    return [
        *_cut_recursively(values[:cut], one_hot[:cut]),
        threshold,
        *_cut_recursively(values[cut:], one_hot[cut:]),
    ]


def compute_symmetric_uncertainty(codes: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Compute ``2 I(a; b) / (H(a) + H(b))``, the normalised mutual information of discrete variables.

    Args:
        codes: The variables ``a``, as integers from 0, of shape ``(variable, row)``.
        other: The variable ``b``, as integers from 0, of shape ``(row,)``.

    Returns:
        A value between 0 and 1 for each of ``codes``.
    """
    shape = len(codes), codes.max() + 1, other.max() + 1
    cells = (np.arange(len(codes))[:, None] * shape[1] + codes) * shape[2] + other
    joint_counts = np.bincount(cells.ravel(), minlength=math.prod(shape)).reshape(shape)
    marginal_entropies = _compute_entropy(joint_counts.sum(2)) + _compute_entropy(joint_counts.sum(1))
    joint_entropy = _compute_entropy(joint_counts.reshape(len(codes), -1))
    return 2 * (marginal_entropies - joint_entropy) / marginal_entropies


def _compute_entropy(counts: np.ndarray) -> np.ndarray:
    """Return the entropy in bits of the counts along the last axis."""
    proportions = counts / counts.sum(-1, keepdims=True)
    return -xlogy(proportions, proportions).sum(-1) / math.log(2)


def _search_best_first(
    relevance: np.ndarray, get_redundancy: Callable[[int], np.ndarray], patience: int
) -> tuple[list[int], float]:
    """Run a forward best-first search over feature subsets, and return the best subset and its merit.

    The search keeps the ``patience`` best unexpanded subsets, and stops after ``patience`` expansions in a
    row without a gain.

    The merit of ``k`` features is ``sum(relevance) / sqrt(k + 2 * sum(redundancy of each pair))``.
    """
    best_subset: frozenset[int] = frozenset()
    best_merit = 0.0
    n_without_gain = 0
    frontier = [(best_merit, best_subset)]
    while frontier and n_without_gain < patience:
        _, subset = frontier.pop(0)
        members = sorted(subset)
        redundancy = np.array([get_redundancy(member) for member in members])
        redundancy = redundancy.reshape(len(members), len(relevance))
        within = np.triu(redundancy[:, members], 1).sum()
        # The merit of the subset with each feature added to it.
        denominators = np.sqrt(len(members) + 1 + 2 * (within + redundancy.sum(0)))
        merits = (relevance[members].sum() + relevance) / denominators
        merits[members] = -np.inf
        n_without_gain += 1
        for feature in np.flatnonzero(merits > best_merit + _MIN_MERIT_GAIN).tolist():
            if merits[feature] > best_merit + _MIN_MERIT_GAIN:
                best_subset = subset | {feature}
                best_merit = float(merits[feature])
                n_without_gain = 0
        for feature in np.argsort(-merits, kind="stable")[:patience].tolist():
            if feature not in subset:
                frontier.append((float(merits[feature]), subset | {feature}))
        frontier = sorted(frontier, key=lambda entry: -entry[0])[:patience]
    return sorted(best_subset), best_merit
