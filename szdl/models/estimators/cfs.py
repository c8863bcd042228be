"""Hall's correlation-based feature selection, with the conventions of Weka 3.9."""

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

# The features that can be chosen, their correlations with the target, and those of any one with them all.
Correlations = tuple[np.ndarray, np.ndarray, Callable[[int], np.ndarray]]


class CFS(SelectorMixin, BaseEstimator):
    """The subset that correlates most with the class and least within itself, by best-first search.

    Correlation is the symmetric uncertainty of MDL-discretised features. The search ends after
    ``patience`` expansions without a gain. If no feature tells anything, the first is kept.
    """

    def __init__(self, patience: int = 5) -> None:
        self.patience = patience

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y)
        useful, relevance, redundancy = self._correlations(X, y)
        self.support_, self.merit_ = np.arange(X.shape[1]) == 0, 0.0
        if len(useful):
            redundancy = cache(redundancy)
            chosen, self.merit_ = _best_first(relevance, redundancy, self.patience)
            for feature in np.argsort(-relevance, kind="stable").tolist():
                if feature not in chosen and all(
                    redundancy(other)[feature] <= relevance[feature] for other in chosen
                ):
                    chosen.append(feature)
            self.support_ = np.isin(np.arange(X.shape[1]), useful[chosen])
        return self

    def _correlations(self, X: np.ndarray, y: np.ndarray) -> Correlations:
        check_classification_targets(y)
        classes = np.unique(y, return_inverse=True)[1]
        codes = np.array([np.searchsorted(mdl_cuts(column, classes), column) for column in X.T])
        # A feature without a cut has no relevance and full redundancy, so it can never be chosen.
        useful = np.flatnonzero(codes.any(1))
        codes = codes[useful]

        def redundancy(feature: int) -> np.ndarray:
            values = symmetric_uncertainty(codes, codes[feature])
            return np.where(np.abs(values) < 1e-6, 1, values)

        return useful, symmetric_uncertainty(codes, classes) if len(useful) else np.zeros(0), redundancy

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


class NumericCFS(CFS):
    """Hall's form for a number, in which correlation is the size of Pearson's."""

    def _correlations(self, X: np.ndarray, y: np.ndarray) -> Correlations:
        useful = np.flatnonzero((np.ptp(X, axis=0) > 0) & (np.ptp(y) > 0))
        columns = np.vstack([X.T[useful], y]).astype(float)
        columns -= columns.mean(1, keepdims=True)
        columns /= np.linalg.norm(columns, axis=1, keepdims=True).clip(1e-300)

        def sizes(feature: int) -> np.ndarray:
            return np.abs(columns[:-1] @ columns[feature])

        return useful, sizes(-1), sizes


def _bits(counts: np.ndarray) -> np.ndarray:
    """Entropy along the last axis."""
    shares = counts / counts.sum(-1, keepdims=True)
    return -xlogy(shares, shares).sum(-1) / math.log(2)


def mdl_cuts(values: np.ndarray, classes: np.ndarray) -> list[float]:
    """Fayyad and Irani's cuts. The threshold counts candidate cuts, as Weka's does, in place of n - 1."""
    order = np.argsort(values, kind="stable")

    def cuts(values: np.ndarray, members: np.ndarray) -> list[float]:
        candidates = np.flatnonzero(values[1:] > values[:-1]) + 1
        if not len(candidates):
            return []
        total, size = members.sum(0), len(values)
        left = members.cumsum(0)[candidates - 1]
        after = (candidates * _bits(left) + (size - candidates) * _bits(total - left)) / size
        best = int(np.argmin(after.round(12)))
        whole, lower, upper = (
            np.count_nonzero(part) * _bits(part) for part in (total, left[best], total - left[best])
        )
        delta = math.log2(3 ** np.count_nonzero(total) - 2) - (whole - lower - upper)
        gain = _bits(total) - after[best]
        if gain <= 0 or gain <= (math.log2(len(candidates)) + delta) / size:
            return []
        at = candidates[best]
        middle = (float(values[at - 1]) + float(values[at])) / 2
        return [*cuts(values[:at], members[:at]), middle, *cuts(values[at:], members[at:])]

    return cuts(values[order], np.eye(classes.max() + 1)[classes[order]])


def symmetric_uncertainty(codes: np.ndarray, other: np.ndarray) -> np.ndarray:
    """``2 I(a; b) / (H(a) + H(b))`` between each row of ``codes`` and ``other``."""
    shape = len(codes), codes.max() + 1, other.max() + 1
    cells = (np.arange(len(codes))[:, None] * shape[1] + codes) * shape[2] + other
    joint = np.bincount(cells.ravel(), minlength=math.prod(shape)).reshape(shape)
    apart = _bits(joint.sum(2)) + _bits(joint.sum(1))
    return 2 * (apart - _bits(joint.reshape(len(codes), -1))) / apart


def _best_first(
    relevance: np.ndarray, redundancy: Callable[[int], np.ndarray], patience: int
) -> tuple[list[int], float]:
    """Forward search with an open list of at most ``patience`` subsets."""
    best: frozenset[int] = frozenset()
    best_merit, stale = 0.0, 0
    frontier = [(best_merit, best)]
    while frontier and stale < patience:
        subset = frontier.pop(0)[1]
        members = sorted(subset)
        links = np.array([redundancy(member) for member in members]).reshape(len(members), len(relevance))
        within = np.triu(links[:, members], 1).sum()
        merits = (relevance[members].sum() + relevance) / np.sqrt(
            len(members) + 1 + 2 * (within + links.sum(0))
        )
        merits[members] = -np.inf
        stale += 1
        for feature in np.flatnonzero(merits > best_merit + 1e-5).tolist():
            if merits[feature] > best_merit + 1e-5:
                best, best_merit, stale = subset | {feature}, float(merits[feature]), 0
        top = [
            int(feature) for feature in np.argsort(-merits, kind="stable")[:patience] if feature not in subset
        ]
        frontier += [(float(merits[feature]), subset | {feature}) for feature in top]
        frontier = sorted(frontier, key=lambda entry: -entry[0])[:patience]
    return sorted(best), best_merit
