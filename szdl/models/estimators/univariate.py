"""Selecting features one at a time, by a statistical test."""

import warnings
from typing import Any, Self

import numpy as np
from scipy.stats import kruskal, rankdata
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin, f_classif, f_regression
from sklearn.utils.validation import check_is_fitted, validate_data


class SelectByTest(SelectorMixin, BaseEstimator):
    """The ``k`` best features, or with ``k=None`` all with p below ``alpha``; never fewer than one.

    ``test`` is ``ttest``, ``anova`` or ``kruskal``. For two classes ANOVA's F is Student's t squared.
    scikit-learn's SelectFpr may keep nothing, which would leave a fold without a classifier.
    """

    def __init__(self, test: str = "ttest", k: int | None = None, alpha: float = 0.05) -> None:
        self.test, self.k, self.alpha = test, k, alpha

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=float)
        varies = np.ptp(X, axis=0) > 0
        self.scores_, self.pvalues_ = np.zeros(X.shape[1]), np.ones(X.shape[1])
        if varies.any() and len(np.unique(y)) > 1:
            with warnings.catch_warnings(action="ignore"):  # A feature may be constant within each class.
                scores, pvalues = self._tested(X[:, varies], y)
            self.scores_[varies], self.pvalues_[varies] = np.nan_to_num(scores), np.nan_to_num(pvalues, nan=1)
        return self

    def _tested(self, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.test == "kruskal":
            return kruskal(*(X[y == label] for label in np.unique(y)))
        return f_classif(X, y)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        count = self.k or max(1, int((self.pvalues_ < self.alpha).sum()))
        return np.isin(np.arange(len(self.scores_)), np.argsort(-self.scores_, kind="stable")[:count])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


class SelectByCorrelation(SelectByTest):
    """For a number: the test of Pearson's correlation, or with ``kruskal`` of Spearman's."""

    def _tested(self, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.test == "kruskal":
            X, y = rankdata(X, axis=0), rankdata(y)
        return f_regression(X - X.mean(0), y.astype(float))
