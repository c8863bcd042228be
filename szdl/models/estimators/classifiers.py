"""Classifiers that published studies use, but that scikit-learn lacks in that form."""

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

from szdl.models.outputs import squeeze_outputs


class _LogitClassifier(ClassifierMixin, BaseEstimator):
    """Provides scikit-learn's interface to a subclass that implements ``_fit`` and ``_compute_logits``."""

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        """Fit to validated features, and to classes that are counted from 0."""
        raise NotImplementedError

    def _compute_logits(self, X: np.ndarray) -> np.ndarray:
        """Return the result of ``decision_function`` for validated features."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to the features ``X``, of shape ``(row, feature)``, and the classes ``y``."""
        X, y = validate_data(self, X, y, dtype=float)
        check_classification_targets(y)
        self.classes_, target = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("Two classes are needed, but the data have only one class.")
        self._fit(X, target)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the log odds of the second class or, for more than two, logits as ``(row, class)``."""
        check_is_fitted(self)
        return self._compute_logits(validate_data(self, X, dtype=float, reset=False))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities, of shape ``(row, class)``."""
        logits = self.decision_function(X)
        if logits.ndim == 2:
            return softmax(logits, 1)
        return np.column_stack([1 - expit(logits), expit(logits)])

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's most probable class."""
        logits = self.decision_function(X)
        return self.classes_[logits.argmax(1) if logits.ndim == 2 else (logits > 0).astype(int)]


class LogitBoost(_LogitClassifier):
    """Friedman, Hastie and Tibshirani's LogitBoost over regression forests, with Weka's clipping.

    With more than two classes, each round fits one multi-output forest for all classes. Each sample then has
    one weight, which is the mean of its per-class weights.

    Args:
        n_rounds: The number of boosting rounds.
        n_trees: The number of trees in each round's forest.
        random_state: The seed of the forests.
    """

    def __init__(self, n_rounds: int = 10, n_trees: int = 100, random_state: int | None = None) -> None:
        self.n_rounds = n_rounds
        self.n_trees = n_trees
        self.random_state = random_state

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        rng = check_random_state(self.random_state)
        n_classes = len(self.classes_)
        compute_response = _compute_binary_response if n_classes == 2 else _compute_multiclass_response
        logits = np.zeros(len(X) if n_classes == 2 else (len(X), n_classes))
        self.forests_ = []
        for _ in range(self.n_rounds):
            response, weights = compute_response(logits, target)
            forest = RandomForestRegressor(
                self.n_trees, max_features=int(np.log2(X.shape[1])) + 1, random_state=rng.randint(2**31)
            )
            self.forests_.append(forest.fit(X, response, sample_weight=weights / weights.mean()))
            # For two classes the paper adds f / 2 to F, and the log odds are 2 F. So each round adds f.
            logits += forest.predict(X)

    def _compute_logits(self, X: np.ndarray) -> np.ndarray:
        return np.sum([forest.predict(X) for forest in self.forests_], 0)


def _compute_binary_response(log_odds: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the binary working response of LogitBoost, clipped to [-3, 3], and the sample weights."""
    probabilities = expit(log_odds).clip(1e-12, 1 - 1e-12)
    response = np.where(target == 1, 1 / probabilities, -1 / (1 - probabilities)).clip(-3, 3)
    return response, (target - probabilities) / response


def _compute_multiclass_response(logits: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the multiclass working response of LogitBoost, ``(sample, class)``, and the sample weights.

    A sample's weight is raised where necessary to keep its response within [-3, 3].
    """
    n_classes = logits.shape[1]
    probabilities = softmax(logits, 1)
    residuals = np.eye(n_classes)[target] - probabilities
    variances = (probabilities * (1 - probabilities)).mean(1)
    weights = np.maximum(variances, np.abs(residuals).max(1) / 3).clip(1e-12)
    return residuals / weights[:, None] * (n_classes - 1) / n_classes, weights


class MarginSVM(_LogitClassifier):
    """An SVM whose probability is the logistic function of its margin, so 0.5 is the SVM's own boundary.

    scikit-learn's ``SVC(probability=True)`` is not used, because its inner folds would split a subject's
    segments. With more than two classes, the logits are those whose differences best fit the margins of all
    pairs of classes.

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

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        svm = SVC(kernel=self.kernel, degree=self.degree, C=self.C, gamma=self.gamma / X.shape[1], coef0=1)
        self.svm_ = svm.set_params(decision_function_shape="ovo")
        # With many features, one matrix product is far faster than libsvm's products of one pair at a time.
        if X.shape[1] >= 1000 and len(X) <= 5000:
            svm.set_params(kernel="precomputed").fit(self._compute_kernel(X, X), target)
            self.vectors_ = X[svm.support_]
        else:
            svm.fit(X, target)

    def _compute_kernel(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return the kernel between each row of ``X`` and each of ``Y``."""
        settings = {"gamma": self.gamma / X.shape[1], "degree": self.degree, "coef0": 1}
        return pairwise_kernels(X, Y, metric=self.kernel, filter_params=True, **settings)

    def _compute_logits(self, X: np.ndarray) -> np.ndarray:
        if self.svm_.kernel == "precomputed":  # Only the columns of the support vectors are read.
            kernel = np.zeros((len(X), self.svm_.shape_fit_[0]))
            kernel[:, self.svm_.support_] = self._compute_kernel(X, self.vectors_)
            X = kernel
        margins = self.svm_.decision_function(X)
        n_classes = len(self.classes_)
        if n_classes == 2:
            return margins
        first_of_pair, second_of_pair = np.eye(n_classes)[np.array(np.triu_indices(n_classes, 1))]
        return margins @ (first_of_pair - second_of_pair) / n_classes


class ShrunkQDA(_LogitClassifier):
    """Quadratic discriminant analysis of standardised features, with shrunk covariances.

    It works from each class's thin SVD, so thousands of features on a hundred rows cost little.

    Args:
        shrinkage: Each class's covariance ``S`` is replaced by ``(1 - shrinkage) S + shrinkage I``.
    """

    def __init__(self, shrinkage: float = 0.1) -> None:
        self.shrinkage = shrinkage

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        self.gaussians_ = []
        for label in range(len(self.classes_)):
            rows = X[target == label]
            _, singular_values, axes = np.linalg.svd(rows - rows.mean(0), full_matrices=False)
            variances = (1 - self.shrinkage) * singular_values**2 / max(len(rows) - 1, 1) + self.shrinkage
            self.gaussians_.append((len(rows), rows.mean(0), axes, variances))

    def _compute_logits(self, X: np.ndarray) -> np.ndarray:
        logits = []
        for n_rows, mean, axes, variances in self.gaussians_:
            # In every direction that is orthogonal to the class's axes, the variance is the shrinkage.
            projected = (X - mean) @ axes.T
            orthogonal_squares = ((X - mean) ** 2).sum(1) - (projected**2).sum(1)
            squared_distance = (projected**2 / variances).sum(1) + orthogonal_squares / self.shrinkage
            n_orthogonal = X.shape[1] - len(variances)
            log_determinant = np.log(variances).sum() + n_orthogonal * np.log(self.shrinkage)
            logits.append(np.log(n_rows) - (squared_distance + log_determinant) / 2)
        return logits[1] - logits[0] if len(logits) == 2 else np.column_stack(logits)


class SubspaceKNN(_LogitClassifier):
    """An ensemble of nearest-neighbour classifiers on random subsets of the features.

    A class's probability is its share of the votes. ``BaggingClassifier`` would store a copy of the training
    rows for each learner, whereas this class stores them once.

    Args:
        n_learners: The number of classifiers.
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

    def _fit(self, X: np.ndarray, target: np.ndarray) -> None:
        rng = check_random_state(self.random_state)
        size = int(np.ceil(self.features * X.shape[1]))
        self.subspaces_ = np.array([rng.permutation(X.shape[1])[:size] for _ in range(self.n_learners)])
        self.rows_ = X
        self.target_ = target

    def _compute_logits(self, X: np.ndarray) -> np.ndarray:
        learner = KNeighborsClassifier(min(self.n_neighbors, len(self.rows_)), algorithm="brute")
        votes = [
            squeeze_outputs(learner.fit(self.rows_[:, subspace], self.target_).predict_proba(X[:, subspace]))
            for subspace in self.subspaces_
        ]
        probabilities = np.mean(votes, 0).clip(1e-9, 1 - 1e-9)
        return logit(probabilities) if probabilities.ndim == 1 else np.log(probabilities)


def inverse_square(distances: np.ndarray) -> np.ndarray:
    """Weight neighbours by their inverse squared distance. Saved models refer to this function by name."""
    return 1 / np.maximum(distances, 1e-12) ** 2
