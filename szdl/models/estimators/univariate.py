"""Feature selection by a statistical test of each feature."""

import warnings
from typing import Any, Self

import numpy as np
from scipy.stats import kruskal, rankdata
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin, f_classif, f_regression
from sklearn.utils.validation import check_is_fitted, validate_data


class SelectByTest(SelectorMixin, BaseEstimator):
    """Selects the features that differ most significantly between the classes.

    At least one feature is always kept. scikit-learn's ``SelectFpr`` may keep none, which would leave a fold
    without a classifier.

    Args:
        test: ``ttest``, ``anova`` or ``kruskal``. The first two are the same here, since for two classes the
            ANOVA's F is the square of Student's t.
        k: The number of features to keep. With None, all with a p-value below ``alpha`` are kept.
        alpha: The significance level.

    Attributes:
        scores_: Each feature's test statistic.
        pvalues_: Each feature's p-value.
    """

    def __init__(self, test: str = "ttest", k: int | None = None, alpha: float = 0.05) -> None:
        self.test = test
        self.k = k
        self.alpha = alpha

    def fit(self, X: Any, y: Any) -> Self:
        """Test each of the features ``X``, of shape ``(row, feature)``, against the targets ``y``."""
        X, y = validate_data(self, X, y, dtype=float)
        varies = np.ptp(X, axis=0) > 0
        self.scores_ = np.zeros(X.shape[1])
        self.pvalues_ = np.ones(X.shape[1])
        if varies.any() and len(np.unique(y)) > 1:
            with warnings.catch_warnings(action="ignore"):  # A feature may be constant within each class.
                scores, pvalues = self._run_test(X[:, varies], y)
            self.scores_[varies] = np.nan_to_num(scores)
            self.pvalues_[varies] = np.nan_to_num(pvalues, nan=1)
        return self

    def _run_test(self, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each feature's statistic and p-value."""
        if self.test == "kruskal":
            return kruskal(*(X[y == label] for label in np.unique(y)))
        return f_classif(X, y)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        n_kept = self.k or max(1, int((self.pvalues_ < self.alpha).sum()))
        return np.isin(np.arange(len(self.scores_)), np.argsort(-self.scores_, kind="stable")[:n_kept])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


class SelectByCorrelation(SelectByTest):
    """Selects the features that correlate most significantly with a regression target.

    It tests Pearson's correlation, or Spearman's if ``test`` is ``kruskal``.
    """

    def _run_test(self, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.test == "kruskal":
            X, y = rankdata(X, axis=0), rankdata(y)
        return f_regression(X - X.mean(0), y.astype(float))
