"""The counterparts, for a number, of the classifiers that scikit-learn's regressors do not mirror."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import SVR
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data


class _Bounded(RegressorMixin, BaseEstimator):
    """Predictions stay within the training range, so one wild feature cannot give a wild number."""

    def _fit(self, X: np.ndarray, y: np.ndarray) -> None:
        raise NotImplementedError

    def _predict(self, X: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True)
        self.limits_ = np.array([y.min(), y.max()], float)
        self._fit(X, y.astype(float))
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._predict(validate_data(self, X, dtype=float, reset=False)).clip(*self.limits_)


class _Linear(_Bounded):
    def _weights(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _fit(self, X: np.ndarray, y: np.ndarray) -> None:
        self.coef_ = self._weights(X - X.mean(0), y - y.mean())
        self.intercept_ = y.mean() - X.mean(0) @ self.coef_

    def _predict(self, X: np.ndarray) -> np.ndarray:
        return X @ self.coef_ + self.intercept_


class RidgeByC(_Linear):
    """Ridge regression of standardised features with the penalty ``n_features / (10 C)``.

    It takes logistic regression's ``C``, so that one config and one range of tuning serve every target.
    Whatever the number of features, ``C=0.1`` is the prior that they explain half of the variance.
    """

    def __init__(self, C: float = 1) -> None:
        self.C = C

    def _weights(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        ridge = X.shape[1] / (10 * self.C) * np.eye(min(X.shape))
        if len(X) < X.shape[1]:
            return X.T @ np.linalg.solve(X @ X.T + ridge, y)
        return np.linalg.solve(X.T @ X + ridge, X.T @ y)


class LeastSquares(_Linear):
    """Without the directions whose deviation is below ``tol``, as in scikit-learn's linear discriminant."""

    def __init__(self, tol: float = 1e-4) -> None:
        self.tol = tol

    def _weights(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        left, spread, axes = np.linalg.svd(X, full_matrices=False)
        kept = spread > self.tol * np.sqrt(len(X))
        return (y @ left[:, kept] / spread[kept]) @ axes[kept]


class ScaledSVR(_Bounded):
    """Support vector regression of the standardised number, so that ``C`` does not depend on its unit."""

    def __init__(self, kernel: str = "rbf", degree: int = 3, C: float = 1, gamma: float = 1) -> None:
        self.kernel, self.degree, self.C, self.gamma = kernel, degree, C, gamma

    def _fit(self, X: np.ndarray, y: np.ndarray) -> None:
        self.centre_, self.scale_ = y.mean(), y.std() or 1.0
        svm = SVR(kernel=self.kernel, degree=self.degree, C=self.C, gamma=self.gamma / X.shape[1], coef0=1)
        self.svm_ = svm.fit(X, (y - self.centre_) / self.scale_)

    def _predict(self, X: np.ndarray) -> np.ndarray:
        return self.svm_.predict(X) * self.scale_ + self.centre_


class L2Boost(_Bounded):
    """LogitBoost's rounds of regression forests under squared loss: each fits what the others left."""

    def __init__(self, n_rounds: int = 10, n_trees: int = 100, random_state: int | None = None) -> None:
        self.n_rounds, self.n_trees, self.random_state = n_rounds, n_trees, random_state

    def _fit(self, X: np.ndarray, y: np.ndarray) -> None:
        random = check_random_state(self.random_state)
        self.centre_, self.scale_, self.forests_ = y.mean(), y.std() or 1.0, []
        left = (y - self.centre_) / self.scale_
        for _ in range(self.n_rounds):
            forest = RandomForestRegressor(
                self.n_trees, max_features=int(np.log2(X.shape[1])) + 1, random_state=random.randint(2**31)
            )
            self.forests_.append(forest.fit(X, left))
            left = left - forest.predict(X)

    def _predict(self, X: np.ndarray) -> np.ndarray:
        return np.sum([forest.predict(X) for forest in self.forests_], 0) * self.scale_ + self.centre_


class SubspaceKNNRegressor(_Bounded):
    """The mean of ``n_learners`` nearest-neighbour regressors, each on random features."""

    def __init__(
        self,
        n_learners: int = 30,
        features: float = 0.5,
        n_neighbors: int = 1,
        random_state: int | None = None,
    ) -> None:
        self.n_learners, self.features = n_learners, features
        self.n_neighbors, self.random_state = n_neighbors, random_state

    def _fit(self, X: np.ndarray, y: np.ndarray) -> None:
        random, size = check_random_state(self.random_state), int(np.ceil(self.features * X.shape[1]))
        self.subspaces_ = np.array([random.permutation(X.shape[1])[:size] for _ in range(self.n_learners)])
        self.rows_, self.target_ = X, y

    def _predict(self, X: np.ndarray) -> np.ndarray:
        learner = KNeighborsRegressor(min(self.n_neighbors, len(self.rows_)), algorithm="brute")
        return np.mean(
            [learner.fit(self.rows_[:, part], self.target_).predict(X[:, part]) for part in self.subspaces_],
            0,
        )
