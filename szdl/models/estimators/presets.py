"""The ``classifier`` settings: the classifiers of published studies by name, and their tuning."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from szdl.errors import SzdlError, first_line, require_choice

# The range of each parameter. It is searched on a log scale, and in integers if its ends are integers.
Space = dict[str, tuple[float, float]]
_C_SPACE: Space = {"C": (1e-3, 1e3)}
_NEIGHBOURS_SPACE: Space = {"n_neighbors": (1, 30)}
_BOOSTING_SPACE: Space = {
    "n_estimators": (10, 200),
    "learning_rate": (0.01, 1.0),
    "estimator__max_leaf_nodes": (2, 50),
}


def _create(name: str, *arguments: Any, **settings: Any) -> Any:
    """Import the class with a dotted name, and create an instance.

    The import is delayed because a saved model can often predict without the library.
    """
    module, _, attribute = name.rpartition(".")
    return getattr(import_module(module), attribute)(*arguments, **settings)


_CLASSIFIERS_MODULE = "szdl.models.estimators.classifiers"
_tree = partial(_create, "sklearn.tree.DecisionTreeClassifier")
_lda = partial(_create, "sklearn.discriminant_analysis.LinearDiscriminantAnalysis")
_knn = partial(_create, "sklearn.neighbors.KNeighborsClassifier", algorithm="brute")
_svm = partial(_create, f"{_CLASSIFIERS_MODULE}.MarginSVM")
_bagged = partial(_create, "sklearn.ensemble.BaggingClassifier")


def _create_boosted(name: str, tree: Callable[..., Any] = _tree) -> Any:
    """Create a boosting ensemble of small trees. ``name`` is the dotted name of the ensemble's class."""
    return _create(name, tree(max_leaf_nodes=21), n_estimators=30, learning_rate=0.1)


# For each value of classifier=: a function that creates the estimator, and the parameters that can be tuned.
PRESETS: dict[str, tuple[Callable[[], Any], Space]] = {
    "logistic": (
        lambda: _create("sklearn.linear_model.LogisticRegression", max_iter=2000),
        {"C": (1e-3, 1e2)},
    ),
    "lda": (_lda, {"tol": (1e-4, 0.5)}),
    "qda": (partial(_create, f"{_CLASSIFIERS_MODULE}.ShrunkQDA"), {"shrinkage": (1e-3, 1.0)}),
    "tree": (_tree, {"max_leaf_nodes": (2, 100), "min_samples_leaf": (1, 20)}),
    "svm_linear": (lambda: _svm("linear"), _C_SPACE),
    "svm_quadratic": (lambda: _svm("poly", 2), _C_SPACE),
    "svm_cubic": (lambda: _svm("poly", 3), _C_SPACE),
    "svm_gaussian": (lambda: _svm("rbf"), {**_C_SPACE, "gamma": (0.01, 100.0)}),
    "knn_fine": (lambda: _knn(1), _NEIGHBOURS_SPACE),
    "knn5": (lambda: _knn(5), _NEIGHBOURS_SPACE),
    "knn_cubic": (lambda: _knn(10, p=3), _NEIGHBOURS_SPACE),
    "knn_weighted": (
        lambda: _knn(10, weights=import_module(_CLASSIFIERS_MODULE).inverse_square),
        _NEIGHBOURS_SPACE,
    ),
    "subspace_knn": (
        partial(_create, f"{_CLASSIFIERS_MODULE}.SubspaceKNN"),
        {"features": (0.05, 1.0), "n_neighbors": (1, 15)},
    ),
    "subspace_discriminant": (
        lambda: _bagged(_lda(), 30, max_features=0.5, bootstrap=False),
        {"max_features": (0.05, 1.0)},
    ),
    "bagged_trees": (lambda: _bagged(_tree(), 30), {"estimator__min_samples_leaf": (1, 20)}),
    "boosted_trees": (lambda: _create_boosted("sklearn.ensemble.AdaBoostClassifier"), _BOOSTING_SPACE),
    "rusboost": (lambda: _create_boosted("imblearn.ensemble.RUSBoostClassifier"), _BOOSTING_SPACE),
    "logitboost": (partial(_create, f"{_CLASSIFIERS_MODULE}.LogitBoost"), {"n_rounds": (1, 20)}),
}

_REGRESSORS_MODULE = "szdl.models.estimators.regressors"
_regression_tree = partial(_create, "sklearn.tree.DecisionTreeRegressor")
_least_squares = partial(_create, f"{_REGRESSORS_MODULE}.LeastSquares")
_knn_regressor = partial(_create, "sklearn.neighbors.KNeighborsRegressor", algorithm="brute")
_svr = partial(_create, f"{_REGRESSORS_MODULE}.ScaledSVR")
_bagged_regressor = partial(_create, "sklearn.ensemble.BaggingRegressor")

# The estimator that replaces each preset in regression. It takes the parameters that the preset tunes.
# qda has none, since it fits a covariance to each class, nor has rusboost, which balances the classes.
REGRESSION_PRESETS: dict[str, Callable[[], Any]] = {
    "logistic": partial(_create, f"{_REGRESSORS_MODULE}.RidgeByC"),
    "lda": _least_squares,
    "tree": _regression_tree,
    "svm_linear": lambda: _svr("linear"),
    "svm_quadratic": lambda: _svr("poly", 2),
    "svm_cubic": lambda: _svr("poly", 3),
    "svm_gaussian": lambda: _svr("rbf"),
    "knn_fine": lambda: _knn_regressor(1),
    "knn5": lambda: _knn_regressor(5),
    "knn_cubic": lambda: _knn_regressor(10, p=3),
    "knn_weighted": lambda: _knn_regressor(10, weights=import_module(_CLASSIFIERS_MODULE).inverse_square),
    "subspace_knn": partial(_create, f"{_REGRESSORS_MODULE}.SubspaceKNNRegressor"),
    "subspace_discriminant": lambda: _bagged_regressor(
        _least_squares(), 30, max_features=0.5, bootstrap=False
    ),
    "bagged_trees": lambda: _bagged_regressor(_regression_tree(), 30),
    "boosted_trees": lambda: _create_boosted("sklearn.ensemble.AdaBoostRegressor", _regression_tree),
    "logitboost": partial(_create, f"{_REGRESSORS_MODULE}.L2Boost"),
}


@dataclass
class Classifier:
    """Which estimator is fitted to a feature model's features, and how it is tuned.

    Tuning minimises the squared error of the validation subjects' predictions, which in classification is
    the Brier score.

    Args:
        name: A key of ``PRESETS``.
        params: Arguments for the estimator's ``set_params``. These parameters are not tuned.
        tune: ``bayes`` for Optuna's TPE sampler over all of the preset's ranges, ``grid`` for a grid over its
            first range, or None for no tuning.
        trials: The number of settings to try.
        inner_folds: The number of folds within the training subjects on which each setting is scored.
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
                self.build(seed=0, n_rows=2)
        except ValueError as error:
            raise SzdlError(f"classifier.params do not suit {self.name}: {first_line(error)}.") from error

    @property
    def balances_groups(self) -> bool:
        """Whether the estimator gives all classes equal weight, whatever their sizes."""
        settings = {name.rpartition("__")[2]: value for name, value in self.params.items()}
        if settings.get("priors") is not None:
            return len(set(settings["priors"])) == 1
        if self.name == "rusboost":
            return settings.get("sampling_strategy", "auto") in ("auto", "all", "not minority", 1)
        return settings.get("class_weight") == "balanced"

    def require_regression_support(self) -> None:
        """Raise if the preset, or one of its ``params``, cannot be used for regression."""
        if self.name not in REGRESSION_PRESETS:
            raise SzdlError(
                f"classifier={self.name} can only classify, and has no counterpart for regression. "
                "Choose another, such as classifier=logistic or classifier=boosted_trees."
            )
        try:
            if self.params:
                self.build(seed=0, n_rows=2, number=True)
        except ValueError as error:
            raise SzdlError(
                f"classifier.params do not suit regression: {first_line(error)}. Remove that parameter."
            ) from error

    def build(
        self, seed: int, n_rows: int, tuned: dict[str, Any] | None = None, *, number: bool = False
    ) -> Any:
        """Create the estimator.

        Args:
            seed: Its ``random_state``, if it has one.
            n_rows: The number of training rows, which limits its ``n_neighbors``.
            tuned: Parameters from ``search``, which are set in addition to ``params``.
            number: True for regression, and False for classification.

        Returns:
            An unfitted scikit-learn estimator.
        """
        create_classifier, _ = PRESETS[self.name]
        estimator = REGRESSION_PRESETS[self.name]() if number else create_classifier()
        estimator.set_params(**{**self.params, **(tuned or {})})
        settings = estimator.get_params(deep=False)
        if "random_state" in settings:
            estimator.set_params(random_state=seed)
        if "n_neighbors" in settings:
            estimator.set_params(n_neighbors=min(settings["n_neighbors"], n_rows))
        return estimator

    def search(self, loss: Callable[[dict[str, Any]], float], seed: int) -> list[dict[str, Any]]:
        """Search the preset's hyperparameters, except for those that are fixed in ``params``.

        Args:
            loss: Returns the validation loss of some settings.
            seed: The seed of the Bayesian search.

        Returns:
            The ``settings`` and the ``loss`` of each trial, in the order in which they were tried.
        """
        _, full_space = PRESETS[self.name]
        space = {name: bounds for name, bounds in full_space.items() if name not in self.params}
        if not space:
            raise SzdlError(
                f"classifier.params sets every parameter that {self.name} can tune. Set classifier.tune=null."
            )
        if self.tune == "grid":
            return _search_grid(space, loss, self.trials)
        return _search_bayes(space, loss, self.trials, seed)


def _search_grid(
    space: Space, loss: Callable[[dict[str, Any]], float], n_trials: int
) -> list[dict[str, Any]]:
    """Try log-spaced values of the first parameter, each only once."""
    name, (low, high) = next(iter(space.items()))
    values = np.geomspace(low, high, n_trials).tolist()
    if isinstance(low, int):
        values = [round(value) for value in values]
    return [{"settings": {name: value}, "loss": loss({name: value})} for value in dict.fromkeys(values)]


def _search_bayes(
    space: Space, loss: Callable[[dict[str, Any]], float], n_trials: int, seed: int
) -> list[dict[str, Any]]:
    """Search all parameters with Optuna's TPE sampler."""
    import optuna

    def evaluate_trial(trial: optuna.Trial) -> float:
        settings: dict[str, float] = {}
        for name, (low, high) in space.items():
            suggest: Any = trial.suggest_int if isinstance(low, int) else trial.suggest_float
            settings[name] = suggest(name, low, high, log=True)
        return loss(settings)

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(evaluate_trial, n_trials)
    return [{"settings": trial.params, "loss": trial.value} for trial in study.trials]
