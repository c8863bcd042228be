"""Classifiers of the papers that scikit-learn lacks."""

from typing import Any, Self

import numpy as np
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data


class _Binary(ClassifierMixin, BaseEstimator):
    """A subclass fits to targets of 0 and 1, and gives the log-odds of 1."""

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        raise NotImplementedError

    def _log_odds(self, X: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=float)
        check_classification_targets(y)
        if type_of_target(y) != "binary":
            raise ValueError("Only binary classification is supported.")
        self.classes_, target = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("Two classes are needed, but the data have only one class.")
        self._fit(X, target)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._log_odds(validate_data(self, X, dtype=float, reset=False))

    def predict_proba(self, X: Any) -> np.ndarray:
        chance = expit(self.decision_function(X))
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> np.ndarray:
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class LogitBoost(_Binary):
    """Friedman, Hastie and Tibshirani's LogitBoost over regression forests, with Weka's clipping."""

    def __init__(self, n_rounds: int = 10, n_trees: int = 100, random_state: int | None = None) -> None:
        self.n_rounds, self.n_trees, self.random_state = n_rounds, n_trees, random_state

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        random = check_random_state(self.random_state)
        log_odds, self.forests_ = np.zeros(len(X)), []  # The log-odds are 2 F, so each round adds f.
        for _ in range(self.n_rounds):
            chance = expit(log_odds).clip(1e-12, 1 - 1e-12)
            response = np.where(target == 1, 1 / chance, -1 / (1 - chance)).clip(-3, 3)
            weights = (target - chance) / response
            forest = RandomForestRegressor(
                self.n_trees, max_features=int(np.log2(X.shape[1])) + 1, random_state=random.randint(2**31)
            )
            self.forests_.append(forest.fit(X, response, sample_weight=weights / weights.mean()))
            log_odds += forest.predict(X)

    def _log_odds(self, X: np.ndarray) -> np.ndarray:
        return np.sum([forest.predict(X) for forest in self.forests_], 0)


class MarginSVM(_Binary):
    """An SVM whose probability is the logistic of its margin, so that 0.5 is the SVM's own boundary.

    scikit-learn's probabilities come from inner folds over rows, which would mix a subject's segments.
    """

    def __init__(self, kernel: str = "rbf", degree: int = 3, C: float = 1, gamma: float = 1) -> None:
        self.kernel, self.degree, self.C, self.gamma = kernel, degree, C, gamma

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        svm = SVC(kernel=self.kernel, degree=self.degree, C=self.C, gamma=self.gamma / X.shape[1], coef0=1)
        self.svm_ = svm.fit(X, target)

    def _log_odds(self, X: np.ndarray) -> np.ndarray:
        return self.svm_.decision_function(X)


class ShrunkQDA(_Binary):
    """Quadratic discriminant with covariances ``(1 - shrinkage) S + shrinkage I``, for standardised features.

    It works from each class's thin SVD, so thousands of features on a hundred rows cost little.
    """

    def __init__(self, shrinkage: float = 0.1) -> None:
        self.shrinkage = shrinkage

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        self.gaussians_ = []
        for rows in (X[target == 0], X[target == 1]):
            _, spread, axes = np.linalg.svd(rows - rows.mean(0), full_matrices=False)
            variances = (1 - self.shrinkage) * spread**2 / max(len(rows) - 1, 1) + self.shrinkage
            self.gaussians_.append((len(rows), rows.mean(0), axes, variances))

    def _log_odds(self, X: np.ndarray) -> np.ndarray:
        scores = []
        for size, mean, axes, variances in self.gaussians_:
            along = (X - mean) @ axes.T
            outside = ((X - mean) ** 2).sum(1) - (along**2).sum(1)
            distance = (along**2 / variances).sum(1) + outside / self.shrinkage
            log_volume = np.log(variances).sum() + (X.shape[1] - len(variances)) * np.log(self.shrinkage)
            scores.append(np.log(size) - (distance + log_volume) / 2)
        return scores[1] - scores[0]


class SubspaceKNN(_Binary):
    """The share of votes of ``n_learners`` nearest-neighbour classifiers, each on random features.

    BaggingClassifier would store a copy of the training rows for each learner; this keeps one.
    """

    def __init__(
        self,
        n_learners: int = 30,
        features: float = 0.5,
        n_neighbors: int = 1,
        random_state: int | None = None,
    ) -> None:
        self.n_learners, self.features, self.n_neighbors, self.random_state = (
            n_learners,
            features,
            n_neighbors,
            random_state,
        )

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        random, size = check_random_state(self.random_state), int(np.ceil(self.features * X.shape[1]))
        self.subspaces_ = np.array([random.permutation(X.shape[1])[:size] for _ in range(self.n_learners)])
        self.rows_, self.target_ = X, target

    def _log_odds(self, X: np.ndarray) -> np.ndarray:
        learner = KNeighborsClassifier(min(self.n_neighbors, len(self.rows_)), algorithm="brute")
        votes = [
            learner.fit(self.rows_[:, part], self.target_).predict_proba(X[:, part])[:, 1]
            for part in self.subspaces_
        ]
        return logit(np.mean(votes, 0).clip(1e-9, 1 - 1e-9))


def inverse_square(distances: np.ndarray) -> np.ndarray:
    """Weights of the weighted KNN."""
    return 1 / np.maximum(distances, 1e-12) ** 2
