"""szdl's models as scikit-learn's classifier and regressor."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import polars as pl
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import type_of_target

from szdl.api.columns import cell, values_of
from szdl.api.segments import SegmentEstimator, lengthened, seed_of
from szdl.api.settings import Overrides
from szdl.api.surroundings import undisturbed
from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.design.study import Study
from szdl.errors import SzdlError, format_list
from szdl.jobs.build import build_model

if TYPE_CHECKING:
    from szdl.models.base import Model

_MIXED = (
    "fit got no groups=, so it cannot keep subjects apart in its inner folds: each segment counts as a "
    "subject. Pass groups= with each one's subject; in cross_val_score, that is params={'groups': subjects}."
)


class _Predictor(SegmentEstimator):
    # With metadata routing, the subjects arrive without being asked for.
    __metadata_request__fit: ClassVar = {"groups": True}

    def __init__(
        self,
        name: str = "invariant",
        *,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        unit: str | None = None,
        overrides: Overrides | None = None,
        random_state: int | None = None,
    ) -> None:
        self.name, self.sfreq, self.channels, self.unit = name, sfreq, channels, unit
        self.overrides, self.random_state = overrides, random_state

    def _fit(self, X: Any, labels: np.ndarray, groups: Any, target: dict[str, Any]) -> Self:
        from szdl.models.training.devices import placed_on

        if not isinstance(self.name, str):
            raise SzdlError(f"name={self.name!r} must be the name of a model, such as 'invariant'.")
        config = self._configuration(f"model={self.name}")
        model, cohort = build_model(config), self._first_cohort(X)
        _require_length(labels, "y", len(cohort))
        cohort = replace(cohort, table=cohort.table.with_columns(label=labels), **target)
        if groups is not None:
            cohort = _with_subjects(cohort, _whole(groups, "groups").tolist())
        elif _has_inner_folds(model):
            warnings.warn(_MIXED, UserWarning, stacklevel=3)
        model.require_target(cohort.target.kind)
        cohort, _ = lengthened(cohort, model)
        self._placement = config["trainer"].get("accelerator", "auto"), config["trainer"].get("devices")
        self._target = target
        with undisturbed(), placed_on(*self._placement):
            model.check()
            model.prepare(cohort)
            model.fit(cohort, np.arange(len(cohort)), seed=seed_of(self.random_state, config["seed"]))
        self.model_ = model
        return self

    def _outputs(self, X: Any) -> np.ndarray:
        from szdl.models.training.devices import placed_on

        cohort = self._later_cohort(X)
        cohort, times = lengthened(replace(cohort, **self._target), self.model_)
        with placed_on(*self._placement):
            self.model_.meet_site([cohort])
            return np.asarray(self.model_.predict(cohort, np.arange(len(cohort))), float)[::times]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")


class EEGClassifier(ClassifierMixin, _Predictor):
    """One of szdl's models as a scikit-learn classifier of `(segment, channel, time)`.

    Each segment is judged alone, and is not filtered or cut. `szdl.train` pools a recording's segments.

    Args:
        name: The model, as in `szdl train model=...`.
        sfreq: The rate in hertz. MNE's `Epochs` state their own.
        channels: The names of the channels, in order.
        unit: `"V"`, `"mV"` or `"uV"`. Without it, the size of the numbers tells volts from microvolts.
        overrides: The model's settings, such as `"model.trees=50"` or `{"trainer.max_epochs": 5}`.
        random_state: The seed; 0 by default.

    Attributes:
        classes_ (numpy.ndarray): The labels, sorted, in the order of the columns of `predict_proba`.
        model_ (Model): The fitted model.
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Learn the labels `y`. `groups` names each segment's subject, whom inner folds then keep apart."""
        labels = _whole(y, "y")
        if type_of_target(labels) == "continuous":
            raise SzdlError("Unknown label type: y is continuous. Use EEGRegressor to predict a number.")
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise SzdlError(f"y has one class, {self.classes_[0]}. A classifier needs two or more.")
        return self._fit(X, codes, groups, {"groups": Groups.of([str(name) for name in self.classes_])})

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability, `(segment, class)`."""
        chances = self._outputs(X)
        return np.column_stack([1 - chances, chances]) if chances.ndim == 1 else chances

    def predict(self, X: Any) -> np.ndarray:
        """Each segment's most probable class."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]


class EEGRegressor(RegressorMixin, _Predictor):
    """One of szdl's models as a scikit-learn regressor. The arguments are those of `EEGClassifier`."""

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Learn the numbers `y`. `groups` names each segment's subject, whom inner folds then keep apart."""
        labels = _whole(y, "y")
        if labels.dtype.kind not in "fiub":
            raise SzdlError(
                f"y holds {format_list(np.unique(labels))}, which are no numbers. Use EEGClassifier."
            )
        return self._fit(X, labels.astype(float), groups, {"study": Study(target="y")})

    def predict(self, X: Any) -> np.ndarray:
        """Each segment's number."""
        return self._outputs(X)


def _whole(given: Any, name: str) -> np.ndarray:
    if given is None:
        raise SzdlError("fit requires y to be passed, but the target y is None.")
    values = values_of(given, name)
    if not values:
        raise SzdlError(f"{name} is empty. Give a value for each segment.")
    if empty := [row for row, value in enumerate(values) if cell(value) in ("", "inf", "-inf")]:
        raise SzdlError(
            f"{name} is missing, NaN or infinite at the position {format_list(empty)}. Fill that in."
        )
    return np.array(values)


def _require_length(values: Any, name: str, count: int) -> None:
    if len(values) != count:
        raise SzdlError(f"{name} has {len(values)} values for {count} segments. Their lengths must be equal.")


def _with_subjects(cohort: Cohort, groups: list[Any]) -> Cohort:
    """A subject has one label. Somebody with several is several subjects, who are kept together."""
    _require_length(groups, "groups", len(cohort))
    people: dict[str, dict[Any, str]] = defaultdict(dict)
    names = []
    for person, label in zip(map(cell, groups), cohort.labels.tolist(), strict=True):
        names.append(people[person].setdefault(label, f"{person} ({len(people[person])})"))
    links = [tuple(own.values()) for own in people.values() if len(own) > 1]
    return replace(cohort, table=cohort.table.with_columns(subject=pl.Series(names)), links=links)


def _has_inner_folds(model: "Model") -> bool:
    """True unless it is known to choose nothing."""
    from szdl.models.families.features import FeatureModel
    from szdl.models.families.forest import BandForest

    return not (
        isinstance(model, BandForest) or (isinstance(model, FeatureModel) and not model.classifier.tune)
    )
