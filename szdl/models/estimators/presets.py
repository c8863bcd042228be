"""The papers' classifiers by name, and their tuning on inner subjects."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from szdl.errors import SzdlError, first_line, require_choice

# A range is searched on a log scale, in whole numbers if its ends are.
Space = dict[str, tuple[float, float]]
_C: Space = {"C": (1e-3, 1e3)}
_K: Space = {"n_neighbors": (1, 30)}
_BOOSTING: Space = {
    "n_estimators": (10, 200),
    "learning_rate": (0.01, 1.0),
    "estimator__max_leaf_nodes": (2, 50),
}


def _new(name: str, *arguments: Any, **settings: Any) -> Any:
    """Imported on use, since a saved model can often predict without the library that fitted it."""
    module, _, attribute = name.rpartition(".")
    return getattr(import_module(module), attribute)(*arguments, **settings)


_OWN = "szdl.models.estimators.classifiers"
_tree = partial(_new, "sklearn.tree.DecisionTreeClassifier")
_lda = partial(_new, "sklearn.discriminant_analysis.LinearDiscriminantAnalysis")
_knn = partial(_new, "sklearn.neighbors.KNeighborsClassifier", algorithm="brute")
_svm = partial(_new, f"{_OWN}.MarginSVM")
_bagged = partial(_new, "sklearn.ensemble.BaggingClassifier")


def _boosted(name: str, tree: Callable[..., Any] = _tree) -> Any:
    return _new(name, tree(max_leaf_nodes=21), n_estimators=30, learning_rate=0.1)


PRESETS: dict[str, tuple[Callable[[], Any], Space]] = {
    "logistic": (lambda: _new("sklearn.linear_model.LogisticRegression", max_iter=2000), {"C": (1e-3, 1e2)}),
    "lda": (_lda, {"tol": (1e-4, 0.5)}),
    "qda": (partial(_new, f"{_OWN}.ShrunkQDA"), {"shrinkage": (1e-3, 1.0)}),
    "tree": (_tree, {"max_leaf_nodes": (2, 100), "min_samples_leaf": (1, 20)}),
    "svm_linear": (lambda: _svm("linear"), _C),
    "svm_quadratic": (lambda: _svm("poly", 2), _C),
    "svm_cubic": (lambda: _svm("poly", 3), _C),
    "svm_gaussian": (lambda: _svm("rbf"), {**_C, "gamma": (0.01, 100.0)}),
    "knn_fine": (lambda: _knn(1), _K),
    "knn5": (lambda: _knn(5), _K),
    "knn_cubic": (lambda: _knn(10, p=3), _K),
    "knn_weighted": (lambda: _knn(10, weights=import_module(_OWN).inverse_square), _K),
    "subspace_knn": (partial(_new, f"{_OWN}.SubspaceKNN"), {"features": (0.05, 1.0), "n_neighbors": (1, 15)}),
    "subspace_discriminant": (
        lambda: _bagged(_lda(), 30, max_features=0.5, bootstrap=False),
        {"max_features": (0.05, 1.0)},
    ),
    "bagged_trees": (lambda: _bagged(_tree(), 30), {"estimator__min_samples_leaf": (1, 20)}),
    "boosted_trees": (lambda: _boosted("sklearn.ensemble.AdaBoostClassifier"), _BOOSTING),
    "rusboost": (lambda: _boosted("imblearn.ensemble.RUSBoostClassifier"), _BOOSTING),
    "logitboost": (partial(_new, f"{_OWN}.LogitBoost"), {"n_rounds": (1, 20)}),
}

_REGRESSORS = "szdl.models.estimators.regressors"
_regression_tree = partial(_new, "sklearn.tree.DecisionTreeRegressor")
_least_squares = partial(_new, f"{_REGRESSORS}.LeastSquares")
_neighbours = partial(_new, "sklearn.neighbors.KNeighborsRegressor", algorithm="brute")
_svr = partial(_new, f"{_REGRESSORS}.ScaledSVR")
_averaged = partial(_new, "sklearn.ensemble.BaggingRegressor")

# What stands for a preset when the target is a number. Each takes the names that its preset tunes.
# qda and rusboost have none: one is a covariance for each group, the other evens out the groups' sizes.
COUNTERPARTS: dict[str, Callable[[], Any]] = {
    "logistic": partial(_new, f"{_REGRESSORS}.RidgeByC"),
    "lda": _least_squares,
    "tree": _regression_tree,
    "svm_linear": lambda: _svr("linear"),
    "svm_quadratic": lambda: _svr("poly", 2),
    "svm_cubic": lambda: _svr("poly", 3),
    "svm_gaussian": lambda: _svr("rbf"),
    "knn_fine": lambda: _neighbours(1),
    "knn5": lambda: _neighbours(5),
    "knn_cubic": lambda: _neighbours(10, p=3),
    "knn_weighted": lambda: _neighbours(10, weights=import_module(_OWN).inverse_square),
    "subspace_knn": partial(_new, f"{_REGRESSORS}.SubspaceKNNRegressor"),
    "subspace_discriminant": lambda: _averaged(_least_squares(), 30, max_features=0.5, bootstrap=False),
    "bagged_trees": lambda: _averaged(_regression_tree(), 30),
    "boosted_trees": lambda: _boosted("sklearn.ensemble.AdaBoostRegressor", _regression_tree),
    "logitboost": partial(_new, f"{_REGRESSORS}.L2Boost"),
}


@dataclass
class Classifier:
    """One of ``PRESETS``, with ``params`` passed to the estimator's ``set_params``.

    ``tune`` is ``bayes`` (``trials`` steps of Optuna's TPE) or ``grid`` (``trials`` points along the
    preset's first range). Either minimises the squared error of subjects (for groups, the Brier score)
    over ``inner_folds`` inner folds.
    """

    name: str = "logistic"
    params: dict[str, Any] = field(default_factory=dict)
    tune: str | None = None
    trials: int = 30
    inner_folds: int = 5

    def __post_init__(self) -> None:
        require_choice("classifier", self.name, PRESETS)
        require_choice("classifier.tune", self.tune, [None, "bayes", "grid"])
        if self.trials < 1 or self.inner_folds < 2:
            raise SzdlError("classifier.trials must be 1 or more, and classifier.inner_folds 2 or more.")
        try:
            if self.params:
                self.build(0, 2)
        except ValueError as error:
            raise SzdlError(f"classifier.params do not suit {self.name}: {first_line(error)}.") from error

    @property
    def balances_groups(self) -> bool:
        settings = {name.rpartition("__")[2]: value for name, value in self.params.items()}
        if settings.get("priors") is not None:
            return len(set(settings["priors"])) == 1
        if self.name == "rusboost":
            return settings.get("sampling_strategy", "auto") in ("auto", "all", "not minority", 1)
        return settings.get("class_weight") == "balanced"

    def require_counterpart(self) -> None:
        """Refuse what cannot predict a number."""
        if self.name not in COUNTERPARTS:
            raise SzdlError(
                f"classifier={self.name} tells groups apart, and has no counterpart for a number. "
                "Choose another, such as classifier=logistic or classifier=boosted_trees."
            )
        try:
            if self.params:
                self.build(0, 2, number=True)
        except ValueError as error:
            raise SzdlError(
                f"classifier.params do not suit a number: {first_line(error).rstrip('.')}. Take that one out."
            ) from error

    def build(
        self, seed: int, n_rows: int, tuned: dict[str, Any] | None = None, *, number: bool = False
    ) -> Any:
        estimator = COUNTERPARTS[self.name]() if number else PRESETS[self.name][0]()
        estimator.set_params(**{**self.params, **(tuned or {})})
        settings = estimator.get_params(deep=False)
        if "random_state" in settings:
            estimator.set_params(random_state=seed)
        if "n_neighbors" in settings:
            estimator.set_params(n_neighbors=min(settings["n_neighbors"], n_rows))
        return estimator

    def search(self, loss: Callable[[dict[str, Any]], float], seed: int) -> list[dict[str, Any]]:
        """Each trial's settings and loss, in the order tried."""
        space = {name: ends for name, ends in PRESETS[self.name][1].items() if name not in self.params}
        if not space:
            raise SzdlError(f"classifier.params fix all that {self.name} can tune. Set classifier.tune=null.")
        if self.tune == "grid":
            name, (low, high) = next(iter(space.items()))
            values = np.geomspace(low, high, self.trials)
            points = dict.fromkeys(
                round(value) if isinstance(low, int) else value for value in values.tolist()
            )
            return [{"settings": {name: point}, "loss": loss({name: point})} for point in points]

        import optuna

        def objective(trial: optuna.Trial) -> float:
            settings: dict[str, float] = {}
            for name, (low, high) in space.items():
                suggest: Any = trial.suggest_int if isinstance(low, int) else trial.suggest_float
                settings[name] = suggest(name, low, high, log=True)
            return loss(settings)

        optuna.logging.set_verbosity(optuna.logging.WARNING)
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
        study.optimize(objective, self.trials)
        return [{"settings": trial.params, "loss": trial.value} for trial in study.trials]
