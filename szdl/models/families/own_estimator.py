"""A user's own scikit-learn estimator or pipeline, such as pyRiemann's, as a model."""

import inspect
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from szdl.data.cohort import Cohort
from szdl.design.target import Number
from szdl.errors import SzdlError, first_line
from szdl.fingerprint import Fingerprint
from szdl.models.base import Model
from szdl.models.outputs import GROUPS, require_every_group, squeezed
from szdl.own_code import OwnCode, pickled

_BATCH_VALUES = 2**24


@dataclass(kw_only=True)
class OwnEstimator(Model):
    """A clone of it is fitted in each fold, to ``(segment, channel, time)`` in microvolts.

    Args:
        regressor: it predicts a number, and not groups.
        remarks: what a reader of the score must know.
    """

    code: OwnCode
    regressor: bool = False
    remarks: tuple[str, ...] | list[str] = ()

    @classmethod
    def of(cls, estimator: Any) -> "OwnEstimator":
        from sklearn.base import clone, is_regressor

        name = (
            " ".join(repr(estimator).split())
            if hasattr(estimator, "get_params")
            else type(estimator).__name__
        )
        name = re.sub(r" at 0x\w+", "", name)
        if not any(
            hasattr(estimator, method) for method in ("predict_proba", "decision_function", "predict")
        ):
            raise SzdlError(f"{name} cannot predict. End the pipeline with a classifier or a regressor.")
        try:
            unfitted = clone(estimator, safe=False)
        except (TypeError, RuntimeError, AttributeError) as error:
            raise SzdlError(f"{name} cannot be cloned for each fold: {first_line(error)}.") from error
        regressor = hasattr(estimator, "__sklearn_tags__") and is_regressor(estimator)
        return cls(
            code=OwnCode.of(unfitted, name), regressor=regressor, remarks=_remarks(unfitted, regressor)
        )

    @property
    def targets(self) -> tuple[str, ...]:
        return (Number.kind,) if self.regressor else GROUPS

    @property
    def caveats(self) -> list[str]:
        return list(self.remarks)

    def require_target(self, kind: str) -> None:
        if kind not in self.targets:
            wanted = "a classifier" if self.regressor else "a regressor"
            raise SzdlError(f"{self.code.name} cannot predict {kind}. End the pipeline with {wanted}.")

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        from sklearn.base import clone

        require_every_group(cohort.target, cohort.labels[rows])
        self.fitted_target, self.estimator = cohort.target, clone(self.code.revived(), safe=False)
        for part in _parts(self.estimator):
            if getattr(part, "random_state", 0) is None:
                part.random_state = seed
            if getattr(part, "takes_cohort_layout", False):
                part.sfreq, part.channels, part.unit = cohort.sfreq, list(cohort.channels), "uV"
        inputs, groups = _inputs(cohort, rows), cohort.units[rows]
        try:
            self.estimator.fit(
                inputs, cohort.labels[rows], **dict.fromkeys(_group_arguments(self.estimator), groups)
            )
        except SzdlError:
            raise
        except ValueError as error:
            raise SzdlError(
                f"{self.code.name} cannot be fitted to segments of the shape {inputs.shape} "
                f"({first_line(error)}). Its first step must take (segment, channel, time), as "
                "szdl.EEGFeatures and pyRiemann's Covariances do."
            ) from error
        self.chosen = {key: str(value) for key, value in getattr(self.estimator, "best_params_", {}).items()}

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        step = max(1, _BATCH_VALUES // cohort.signals[0].size)
        batches = (_inputs(cohort, rows[start : start + step]) for start in range(0, len(rows), step))
        return np.concatenate([self._outputs(batch) for batch in batches])

    def _outputs(self, inputs: np.ndarray) -> np.ndarray:
        estimator = self.estimator
        if self.regressor:
            return np.asarray(estimator.predict(inputs), float).reshape(len(inputs))
        if hasattr(estimator, "predict_proba"):
            chances = np.asarray(estimator.predict_proba(inputs), float)
        elif hasattr(estimator, "decision_function"):
            margins = np.asarray(estimator.decision_function(inputs), float)
            chances = expit(margins) if margins.ndim == 1 else softmax(margins, 1)
        else:
            chances = np.eye(self.fitted_target.width)[np.asarray(estimator.predict(inputs), int)]
        return chances if chances.ndim == 1 else squeezed(chances)

    def write_state(self, folder: Path) -> None:
        modules = Fingerprint(self.code.revived()).modules
        (folder / "estimator.pickle").write_bytes(pickled(self.estimator, modules))

    def read_state(self, folder: Path, trusted: bool) -> None:
        self.code.require_trust()
        if not (folder / "estimator.pickle").is_file():
            raise SzdlError(f"{folder / 'estimator.pickle'} is missing. Restore it.")
        self.estimator = self.code.unpickled((folder / "estimator.pickle").read_bytes())


def _inputs(cohort: Cohort, rows: np.ndarray) -> np.ndarray:
    return np.asarray(cohort.signals[rows], float)


def _parts(estimator: Any) -> list[Any]:
    nested = estimator.get_params(deep=True).values() if hasattr(estimator, "get_params") else []
    return [estimator, *(part for part in nested if hasattr(part, "fit") and not isinstance(part, type))]


def _splits_by_group(estimator: Any) -> bool:
    splitter = getattr(estimator, "cv", None)
    return "Group" in type(splitter).__name__


def _group_arguments(estimator: Any, prefix: str = "") -> list[str]:
    """The names under which ``fit`` takes the subjects, for each step that asks for them."""
    import sklearn
    from sklearn.utils.metadata_routing import get_routing_for_object

    if sklearn.get_config()["enable_metadata_routing"] and hasattr(estimator, "get_metadata_routing"):
        return list(get_routing_for_object(estimator).consumes("fit", ["groups"]))
    if hasattr(estimator, "steps"):
        steps = [(name, step) for name, step in estimator.steps if hasattr(step, "fit")]
        return [own for name, step in steps for own in _group_arguments(step, f"{prefix}{name}__")]
    is_search = hasattr(estimator, "refit") and hasattr(estimator, "estimator")
    takes = "groups" in inspect.signature(estimator.fit).parameters or (
        is_search and _splits_by_group(estimator)
    )
    inner = _group_arguments(estimator.estimator, prefix) if is_search else []
    return list(dict.fromkeys([*([f"{prefix}groups"] if takes else []), *inner]))


def _remarks(estimator: Any, regressor: bool) -> list[str]:
    remarks = []
    if not regressor and not hasattr(estimator, "predict_proba"):
        remarks.append(
            "The estimator gives no probabilities, so its decisions stand in for them. The AUC holds; "
            "calibration=sigmoid makes them probabilities."
        )
    if mixing := [
        type(part).__name__
        for part in _parts(estimator)
        if hasattr(part, "cv") and not _splits_by_group(part)
    ]:
        remarks.append(
            f"The inner folds of {mixing[0]} mix the segments of training subjects, so it may choose badly. "
            "The test subjects stay unseen. A search with cv=GroupKFold() is given the subjects."
        )
    if any(type(part).__name__ == "FrozenEstimator" for part in _parts(estimator)):
        remarks.append(
            "A step was fitted before szdl got it. If it saw these subjects, the score is too high."
        )
    return remarks
