"""Makes a user's scikit-learn estimator or pipeline, such as one of pyRiemann, into a model."""

import inspect
import re
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from szdl.data.cohort import Cohort
from szdl.design.target import RegressionTarget
from szdl.errors import SzdlError, first_line
from szdl.fingerprint import Fingerprint
from szdl.models.base import Model
from szdl.models.outputs import CLASSIFICATION_KINDS, describe_task, require_every_group, squeeze_outputs
from szdl.notices import Notice, as_notice
from szdl.own_code import OwnCode, pickle_with_code

_BATCH_VALUES = 2**24  # The number of signal values that are predicted at once.
_PREDICTING_METHODS = ("predict_proba", "decision_function", "predict")


@dataclass(kw_only=True)
class OwnEstimator(Model):
    """A user's estimator. Each fold fits a clone of it to ``(segment, channel, time)`` in microvolts.

    Create one with ``from_estimator``.

    Args:
        code: The unfitted estimator, with its code.
        regressor: Whether it is a regressor rather than a classifier.
        remarks: What a reader of the score must know about the estimator.
    """

    code: OwnCode
    regressor: bool = False
    remarks: tuple[str, ...] | list[str] = ()

    @classmethod
    def from_estimator(cls, estimator: Any) -> "OwnEstimator":
        """Wrap an unfitted copy of a scikit-learn estimator, after checking that it can predict."""
        from sklearn.base import clone, is_regressor

        name = _describe_estimator(estimator)
        if not any(hasattr(estimator, method) for method in _PREDICTING_METHODS):
            raise SzdlError(f"{name} cannot predict. End the pipeline with a classifier or a regressor.")
        try:
            unfitted = clone(estimator, safe=False)
        except (TypeError, RuntimeError, AttributeError) as error:
            raise SzdlError(f"{name} cannot be cloned for each fold: {first_line(error)}.") from error
        regressor = hasattr(estimator, "__sklearn_tags__") and is_regressor(estimator)
        return cls(
            code=OwnCode.from_object(unfitted, name),
            regressor=regressor,
            remarks=_list_remarks(unfitted, regressor),
        )

    def replace_settings(self, changes: Mapping[str, Any]) -> "OwnEstimator":
        """Return a copy with other parameters, for tuning. ``svc.C`` and ``svc__C`` name the same one."""
        from sklearn.base import clone

        estimator = clone(self.code.load_object(), safe=False)
        try:
            estimator.set_params(**{path.replace(".", "__"): value for path, value in changes.items()})
        except (ValueError, AttributeError) as error:
            raise SzdlError(
                f"{self.code.name} cannot be tuned: {first_line(error)}. Name a key of its get_params(), as "
                "in tune.model.svc__C."
            ) from error
        return self.from_estimator(estimator)

    @property
    def targets(self) -> tuple[str, ...]:
        return (RegressionTarget.kind,) if self.regressor else CLASSIFICATION_KINDS

    @property
    def caveats(self) -> list[Notice]:
        return [as_notice(remark, "estimator_caveat") for remark in self.remarks]

    def require_target(self, kind: str) -> None:
        if kind not in self.targets:
            last_step = "a classifier" if self.regressor else "a regressor"
            raise SzdlError(
                f"{self.code.name} cannot be used for {describe_task(kind)}. "
                f"End the pipeline with {last_step}."
            )

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        from sklearn.base import clone

        require_every_group(cohort.target, cohort.labels[rows])
        self.fitted_target = cohort.target
        self.estimator = clone(self.code.load_object(), safe=False)
        for component in _list_components(self.estimator):
            if getattr(component, "random_state", 0) is None:
                component.random_state = seed
            if getattr(component, "takes_cohort_layout", False):  # Such as szdl.EEGFeatures.
                component.sfreq = cohort.sfreq
                component.channels = list(cohort.channels)
                component.unit = "uV"

        signals = _load_signals(cohort, rows)
        split_groups = cohort.split_groups[rows]
        try:
            with _route_groups(self.estimator):
                group_arguments = dict.fromkeys(_find_group_arguments(self.estimator), split_groups)
                self.estimator.fit(signals, cohort.labels[rows], **group_arguments)
        except SzdlError:
            raise
        except ValueError as error:
            raise SzdlError(
                f"{self.code.name} cannot be fitted to segments of the shape {signals.shape} "
                f"({first_line(error)}). Its first step must take (segment, channel, time), as "
                "szdl.EEGFeatures and pyRiemann's Covariances do."
            ) from error
        self.chosen = {key: str(value) for key, value in getattr(self.estimator, "best_params_", {}).items()}

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        batch_size = max(1, _BATCH_VALUES // cohort.signals[0].size)
        batches = (rows[start : start + batch_size] for start in range(0, len(rows), batch_size))
        return np.concatenate([self._predict_signals(_load_signals(cohort, batch)) for batch in batches])

    def _predict_signals(self, signals: np.ndarray) -> np.ndarray:
        """Predict segments with the fitted estimator.

        A classifier uses the first that it has of ``predict_proba``, ``decision_function`` and ``predict``.
        """
        estimator = self.estimator
        if self.regressor:
            return np.asarray(estimator.predict(signals), float).reshape(len(signals))
        if hasattr(estimator, "predict_proba"):
            probabilities = np.asarray(estimator.predict_proba(signals), float)
        elif hasattr(estimator, "decision_function"):
            margins = np.asarray(estimator.decision_function(signals), float)
            probabilities = expit(margins) if margins.ndim == 1 else softmax(margins, 1)
        else:
            probabilities = np.eye(self.fitted_target.width)[np.asarray(estimator.predict(signals), int)]
        return probabilities if probabilities.ndim == 1 else squeeze_outputs(probabilities)

    def write_state(self, folder: Path) -> None:
        modules = Fingerprint(self.code.load_object()).modules
        (folder / "estimator.pickle").write_bytes(pickle_with_code(self.estimator, modules))

    def read_state(self, folder: Path, trusted: bool) -> None:
        self.code.require_trust()
        path = folder / "estimator.pickle"
        if not path.is_file():
            raise SzdlError(f"{path} is missing. Restore it from a backup, or train again.")
        self.estimator = self.code.unpickle(path.read_bytes())


def _describe_estimator(estimator: Any) -> str:
    """Return the estimator's repr on one line, without memory addresses."""
    if not hasattr(estimator, "get_params"):
        return type(estimator).__name__
    return re.sub(r" at 0x\w+", "", " ".join(repr(estimator).split()))


def _load_signals(cohort: Cohort, rows: np.ndarray) -> np.ndarray:
    return np.asarray(cohort.signals[rows], float)


def _list_components(estimator: Any) -> list[Any]:
    """Return the estimator and all estimators that are nested in it."""
    parameters = estimator.get_params(deep=True).values() if hasattr(estimator, "get_params") else []
    nested = [value for value in parameters if hasattr(value, "fit") and not isinstance(value, type)]
    return [estimator, *nested]


def _splits_by_group(estimator: Any) -> bool:
    """Return whether the estimator's ``cv`` is a splitter such as ``GroupKFold``."""
    return "Group" in type(getattr(estimator, "cv", None)).__name__


def _is_search(estimator: Any) -> bool:
    """Return whether the estimator is a search such as ``GridSearchCV``, whose fit takes ``groups``."""
    return hasattr(estimator, "refit") and hasattr(estimator, "estimator")


def _route_groups(estimator: Any) -> AbstractContextManager[Any]:
    """Return a context that enables scikit-learn's metadata routing, if the estimator needs it.

    It is needed if a step such as ``RFECV`` has a group-wise ``cv``, since ``groups`` reaches that step only
    through routing. Searches such as ``GridSearchCV`` do not need it.
    """
    import sklearn

    components = _list_components(estimator)
    if not any(_splits_by_group(component) and not _is_search(component) for component in components):
        return nullcontext()
    with sklearn.config_context(enable_metadata_routing=True):
        for component in components:
            if "groups" in inspect.signature(component.fit).parameters and hasattr(
                component, "set_fit_request"
            ):
                component.set_fit_request(groups=True)
    return sklearn.config_context(enable_metadata_routing=True)


def _find_group_arguments(estimator: Any, prefix: str = "") -> list[str]:
    """Return the names under which ``fit`` accepts the CV groups, such as ``gridsearchcv__groups``."""
    import sklearn
    from sklearn.utils.metadata_routing import get_routing_for_object

    if sklearn.get_config()["enable_metadata_routing"] and hasattr(estimator, "get_metadata_routing"):
        return list(get_routing_for_object(estimator).consumes("fit", ["groups"]))

    arguments = []
    if hasattr(estimator, "steps"):
        for name, step in estimator.steps:
            if hasattr(step, "fit"):
                arguments += _find_group_arguments(step, f"{prefix}{name}__")
        return arguments

    is_search = _is_search(estimator)
    declares_groups = "groups" in inspect.signature(estimator.fit).parameters
    if declares_groups or (is_search and _splits_by_group(estimator)):
        arguments.append(f"{prefix}groups")
    if is_search:
        arguments += _find_group_arguments(estimator.estimator, prefix)
    return list(dict.fromkeys(arguments))


def _list_remarks(estimator: Any, regressor: bool) -> list[str]:
    """Return warnings about an estimator, such as that its inner cross-validation ignores subjects.

    The texts are stored as a setting of the model, so rewording them changes the identity of existing runs.
    """
    components = _list_components(estimator)
    remarks = []
    if not regressor and not hasattr(estimator, "predict_proba"):
        remarks.append(
            "The estimator gives no probabilities, so its decisions stand in for them. The AUC holds; "
            "calibration=sigmoid makes them probabilities."
        )
    ungrouped = [
        component for component in components if hasattr(component, "cv") and not _splits_by_group(component)
    ]
    if ungrouped:
        remarks.append(
            f"The inner folds of {type(ungrouped[0]).__name__} mix the segments of training subjects, so it "
            "may choose badly. The test subjects stay unseen. A search with cv=GroupKFold() is given the "
            "subjects."
        )
    if any(type(component).__name__ == "FrozenEstimator" for component in components):
        remarks.append(
            "A step was fitted before szdl got it. If it saw these subjects, the score is too high."
        )
    return remarks
