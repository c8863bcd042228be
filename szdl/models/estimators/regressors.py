"""Regressors that replace ``classifier=`` presets in regression, where scikit-learn has no equivalent."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import SVR
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data


class _ClippedRegressor(RegressorMixin, BaseEstimator):
    """Provides scikit-learn's interface to a subclass that implements ``_fit`` and ``_predict``.

    Predictions are clipped to the range of the training targets, so that one extreme feature cannot give an
    extreme prediction.
    """

    def _fit(self, X: np.ndarray, y: np.ndarray) -> None:
        """Fit to validated data."""
        raise NotImplementedError

    def _predict(self, X: np.ndarray) -> np.ndarray:
        """Predict from validated features, without clipping."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to the features ``X``, of shape ``(row, feature)``, and the targets ``y``."""
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True)
        self.limits_ = np.array([y.min(), y.max()], float)
        self._fit(X, y.astype(float))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict each row's target."""
        check_is_fitted(self)
        return self._predict(validate_data(self, X, dtype=float, reset=False)).clip(*self.limits_)


class _LinearRegressor(_ClippedRegressor):
    """A linear model with an intercept. A subclass implements ``_solve``."""

    def _solve(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the coefficients for centred features and targets."""
        raise NotImplementedError

    def _fit(self, X: np.ndarray, y: np.ndarray) -> None:
        self.coef_ = self._solve(X - X.mean(0), y - y.mean())
        self.intercept_ = y.mean() - X.mean(0) @ self.coef_

    def _predict(self, X: np.ndarray) -> np.ndarray:
        return X @ self.coef_ + self.intercept_


class RidgeByC(_LinearRegressor):
    """Ridge regression of standardised features, with the penalty ``n_features / (10 C)``.

    Args:
        C: The inverse of the penalty, as in logistic regression, so that one config and one tuning range
            serve both. For any number of features, ``C=0.1`` corresponds to the prior that they explain half
            of the target's variance.
    """

    def __init__(self, C: float = 1) -> None:
        self.C = C

    def _solve(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        penalty = X.shape[1] / (10 * self.C) * np.eye(min(X.shape))
        if len(X) < X.shape[1]:  # The dual problem is the smaller one.
            return X.T @ np.linalg.solve(X @ X.T + penalty, y)
        return np.linalg.solve(X.T @ X + penalty, X.T @ y)


class LeastSquares(_LinearRegressor):
    """Ordinary least squares, as the counterpart of linear discriminant analysis.

    Args:
        tol: Directions in which the features' standard deviation is below this are ignored, as in
            scikit-learn's ``LinearDiscriminantAnalysis``.
    """

    def __init__(self, tol: float = 1e-4) -> None:
        self.tol = tol

    def _solve(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        left_vectors, singular_values, axes = np.linalg.svd(X, full_matrices=False)
        kept = singular_values > self.tol * np.sqrt(len(X))
        return (y @ left_vectors[:, kept] / singular_values[kept]) @ axes[kept]


class ScaledSVR(_ClippedRegressor):
    """Support vector regression of the standardised target, so that ``C`` does not depend on its unit.

    Args:
        kernel: ``linear``, ``poly`` or ``rbf``.
        degree: The degree of the polynomial kernel.
        C: The inverse of the penalty.
        gamma: The kernel's coefficient, which is divided by the number of features.
    """

    def __init__(self, kernel: str = "rbf", degree: int = 3, C: float = 1, gamma: float = 1) -> None:
        self.kernel = kernel
        self.degree = degree
        self.C = C
        self.gamma = gamma

    def _fit(self, X: np.ndarray, y: np.ndarray) -> None:
        self.centre_ = y.mean()
        self.scale_ = y.std() or 1.0
        svm = SVR(kernel=self.kernel, degree=self.degree, C=self.C, gamma=self.gamma / X.shape[1], coef0=1)
        self.svm_ = svm.fit(X, (y - self.centre_) / self.scale_)

    def _predict(self, X: np.ndarray) -> np.ndarray:
        return self.svm_.predict(X) * self.scale_ + self.centre_


class L2Boost(_ClippedRegressor):
    """The counterpart of ``LogitBoost`` for squared loss: each forest fits the earlier ones' residuals.

    Args:
        n_rounds: The number of boosting rounds.
        n_trees: The number of trees in each round's forest.
        random_state: The seed of the forests.
    """

    def __init__(self, n_rounds: int = 10, n_trees: int = 100, random_state: int | None = None) -> None:
        self.n_rounds = n_rounds
        self.n_trees = n_trees
        self.random_state = random_state

    def _fit(self, X: np.ndarray, y: np.ndarray) -> None:
        rng = check_random_state(self.random_state)
        self.centre_ = y.mean()
        self.scale_ = y.std() or 1.0
        self.forests_ = []
        residuals = (y - self.centre_) / self.scale_
        for _ in range(self.n_rounds):
            forest = RandomForestRegressor(
                self.n_trees, max_features=int(np.log2(X.shape[1])) + 1, random_state=rng.randint(2**31)
            )
            self.forests_.append(forest.fit(X, residuals))
            residuals = residuals - forest.predict(X)

    def _predict(self, X: np.ndarray) -> np.ndarray:
        return np.sum([forest.predict(X) for forest in self.forests_], 0) * self.scale_ + self.centre_


class SubspaceKNNRegressor(_ClippedRegressor):
    """The mean of nearest-neighbour regressors on random subsets of the features.

    Args:
        n_learners: The number of regressors.
        features: The fraction of the features that each uses.
        n_neighbors: The number of neighbours.
        random_state: The seed of the subsets.
    """

    def __init__(
        self,
        n_learners: int = 30,
        features: float = 0.5,
        n_neighbors: int = 1,
        random_state: int | None = None,
    ) -> None:
        self.n_learners = n_learners
        self.features = features
        self.n_neighbors = n_neighbors
        self.random_state = random_state

    def _fit(self, X: np.ndarray, y: np.ndarray) -> None:
        rng = check_random_state(self.random_state)
        size = int(np.ceil(self.features * X.shape[1]))
        self.subspaces_ = np.array([rng.permutation(X.shape[1])[:size] for _ in range(self.n_learners)])
        self.rows_ = X
        self.target_ = y

    def _predict(self, X: np.ndarray) -> np.ndarray:
        learner = KNeighborsRegressor(min(self.n_neighbors, len(self.rows_)), algorithm="brute")
        predictions = [
            learner.fit(self.rows_[:, subspace], self.target_).predict(X[:, subspace])
            for subspace in self.subspaces_
        ]
        return np.mean(predictions, 0)
