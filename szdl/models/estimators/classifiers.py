"""Classifiers of the papers that scikit-learn lacks."""

from typing import Any, Self

import numpy as np
from scipy.special import expit, logit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from szdl.models.outputs import squeezed


class _Scoring(ClassifierMixin, BaseEstimator):
    """A subclass fits to targets from 0 up. It gives the log-odds of 1, or a column for each of several."""

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        raise NotImplementedError

    def _log_odds(self, X: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=float)
        check_classification_targets(y)
        self.classes_, target = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("Two classes are needed, but the data have only one class.")
        self._fit(X, target)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._log_odds(validate_data(self, X, dtype=float, reset=False))

    def predict_proba(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        if scores.ndim == 2:
            return softmax(scores, 1)
        return np.column_stack([1 - expit(scores), expit(scores)])

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[scores.argmax(1) if scores.ndim == 2 else (scores > 0).astype(int)]


class LogitBoost(_Scoring):
    """Friedman, Hastie and Tibshirani's LogitBoost over regression forests, with Weka's clipping.

    Several classes share each round's forest, and so each row's weight: the mean of those of the classes.
    """

    def __init__(self, n_rounds: int = 10, n_trees: int = 100, random_state: int | None = None) -> None:
        self.n_rounds, self.n_trees, self.random_state = n_rounds, n_trees, random_state

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        random = check_random_state(self.random_state)
        width = len(self.classes_)
        # Of two classes the log-odds are 2 F, so each round adds f.
        log_odds, self.forests_ = np.zeros(len(X) if width == 2 else (len(X), width)), []
        for _ in range(self.n_rounds):
            response, weights = (_working_of_two if width == 2 else _working_of_several)(log_odds, target)
            forest = RandomForestRegressor(
                self.n_trees, max_features=int(np.log2(X.shape[1])) + 1, random_state=random.randint(2**31)
            )
            self.forests_.append(forest.fit(X, response, sample_weight=weights / weights.mean()))
            log_odds += forest.predict(X)

    def _log_odds(self, X: np.ndarray) -> np.ndarray:
        return np.sum([forest.predict(X) for forest in self.forests_], 0)


def _working_of_two(log_odds: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    chance = expit(log_odds).clip(1e-12, 1 - 1e-12)
    response = np.where(target == 1, 1 / chance, -1 / (1 - chance)).clip(-3, 3)
    return response, (target - chance) / response


def _working_of_several(scores: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    width, chances = scores.shape[1], softmax(scores, 1)
    misses = np.eye(width)[target] - chances
    weights = np.maximum((chances * (1 - chances)).mean(1), np.abs(misses).max(1) / 3).clip(1e-12)
    return misses / weights[:, None] * (width - 1) / width, weights


class MarginSVM(_Scoring):
    """An SVM whose probability is the logistic of its margin, so that 0.5 is the SVM's own boundary.

    scikit-learn's probabilities come from inner folds over rows, which would mix a subject's segments.
    Of several classes, the scores are those whose differences best fit the margins of all pairs.
    """

    def __init__(self, kernel: str = "rbf", degree: int = 3, C: float = 1, gamma: float = 1) -> None:
        self.kernel, self.degree, self.C, self.gamma = kernel, degree, C, gamma

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        svm = SVC(kernel=self.kernel, degree=self.degree, C=self.C, gamma=self.gamma / X.shape[1], coef0=1)
        self.svm_ = svm.set_params(decision_function_shape="ovo")
        # On wide rows one matrix product is far faster than libsvm's products, one pair at a time.
        if X.shape[1] >= 1000 and len(X) <= 5000:
            svm.set_params(kernel="precomputed").fit(self._kernel(X, X), target)
            self.vectors_ = X[svm.support_]
        else:
            svm.fit(X, target)

    def _kernel(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        settings = {"gamma": self.gamma / X.shape[1], "degree": self.degree, "coef0": 1}
        return pairwise_kernels(X, Y, metric=self.kernel, filter_params=True, **settings)

    def _log_odds(self, X: np.ndarray) -> np.ndarray:
        if self.svm_.kernel == "precomputed":
            kernel = np.zeros((len(X), self.svm_.shape_fit_[0]))
            kernel[:, self.svm_.support_] = self._kernel(X, self.vectors_)
            X = kernel
        margins, width = self.svm_.decision_function(X), len(self.classes_)
        if width == 2:
            return margins
        first, second = np.eye(width)[np.array(np.triu_indices(width, 1))]
        return margins @ (first - second) / width


class ShrunkQDA(_Scoring):
    """Quadratic discriminant with covariances ``(1 - shrinkage) S + shrinkage I``, for standardised features.

    It works from each class's thin SVD, so thousands of features on a hundred rows cost little.
    """

    def __init__(self, shrinkage: float = 0.1) -> None:
        self.shrinkage = shrinkage

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        self.gaussians_ = []
        for rows in (X[target == label] for label in range(len(self.classes_))):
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
        return scores[1] - scores[0] if len(scores) == 2 else np.column_stack(scores)


class SubspaceKNN(_Scoring):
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
            learner.fit(self.rows_[:, part], self.target_).predict_proba(X[:, part])
            for part in self.subspaces_
        ]
        shares = np.mean([squeezed(own) for own in votes], 0).clip(1e-9, 1 - 1e-9)
        return logit(shares) if shares.ndim == 1 else np.log(shares)


def inverse_square(distances: np.ndarray) -> np.ndarray:
    """Weights of the weighted KNN."""
    return 1 / np.maximum(distances, 1e-12) ** 2
