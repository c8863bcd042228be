"""szdl's models as a scikit-learn classifier and regressor.

The model families and the device helpers load torch, so they are imported on use.
"""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import polars as pl
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import type_of_target

from szdl.api.columns import format_cell, list_values, require_same_row_order
from szdl.api.estimator_base import SegmentEstimator, repeat_short_segments
from szdl.api.process_state import preserve_process_state
from szdl.api.settings import Overrides
from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.data.manifest_checks import check_split_subjects
from szdl.data.plausibility.tables import check_values
from szdl.design.study import Study
from szdl.errors import SzdlError, format_list
from szdl.evaluation.scoring.prediction_checks import check_losses, check_outputs, select_kept_epochs
from szdl.jobs.build import build_model
from szdl.notices import Notice, notify

if TYPE_CHECKING:
    from szdl.models.base import Model

_NO_GROUPS = Notice(
    "fit_without_groups",
    "warning",
    "fit was called without groups=, so it cannot keep subjects apart in its internal cross-validation, and "
    "treats each segment as a separate subject. Pass groups= with the subject of each segment. With "
    "cross_val_score, pass params={'groups': subjects}.",
)


class _EEGPredictor(SegmentEstimator):
    """The constructor, fitting and prediction that the classifier and the regressor share."""

    # With scikit-learn's metadata routing, fit then receives groups without a call to set_fit_request.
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
        self.name = name
        self.sfreq = sfreq
        self.channels = channels
        self.unit = unit
        self.overrides = overrides
        self.random_state = random_state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _fit_model(self, X: Any, labels: np.ndarray, groups: Any, target_fields: dict[str, Any]) -> Self:
        """Build and fit the model.

        ``target_fields`` are the ``Cohort`` attributes that define the task: ``groups`` for classification,
        or ``study`` for regression.
        """
        from szdl.models.training.devices import use_accelerator

        if not isinstance(self.name, str):
            raise SzdlError(f"name={self.name!r} must be the name of a model, such as 'invariant'.")
        config = self._compose_config(f"model={self.name}")
        model = build_model(config)
        cohort = self._convert_training_data(X)
        _require_length(labels, "y", len(cohort))
        cohort = replace(cohort, table=cohort.table.with_columns(label=labels), **target_fields)
        if groups is not None:
            cohort = _assign_subjects(cohort, _to_complete_array(groups, "groups").tolist())
            for notice in check_split_subjects(dict(zip(cohort.subjects, cohort.labels, strict=True))):
                notify(notice)
        elif _may_use_inner_folds(model):
            warnings.warn(_NO_GROUPS, UserWarning, stacklevel=3)
        if not cohort.target.has_groups:
            _check_targets(cohort, groups)
        model.require_target(cohort.target.kind)
        cohort, _ = repeat_short_segments(cohort, model)
        self._placement = config["trainer"].get("accelerator", "auto"), config["trainer"].get("devices")
        self._target = target_fields
        with preserve_process_state(), use_accelerator(*self._placement):
            model.check()
            model.prepare(cohort)
            model.fit(cohort, np.arange(len(cohort)), seed=_resolve_seed(self.random_state, config["seed"]))
        for notice in check_losses({"this fit": select_kept_epochs(model.curve, model.chosen)}):
            notify(notice)
        self.model_ = model
        return self

    def _compute_outputs(self, X: Any) -> np.ndarray:
        """Return the model's outputs: ``(segment,)``, or ``(segment, class)`` if multiclass."""
        from szdl.models.training.devices import use_accelerator

        cohort = replace(self._convert_new_data(X), **self._target)
        cohort, n_copies = repeat_short_segments(cohort, self.model_)
        with use_accelerator(*self._placement):
            self.model_.adapt_to_site([cohort])
            outputs = np.asarray(self.model_.predict(cohort, np.arange(len(cohort))), float)[::n_copies]
        for notice in check_outputs(outputs):
            notify(notice)
        return outputs


class EEGClassifier(ClassifierMixin, _EEGPredictor):
    """One of szdl's models as a scikit-learn classifier of EEG segments `(segment, channel, time)`.

    Each segment is classified separately, and is neither filtered nor cut. To pool the segments of a
    recording, use `szdl.train`.

    Args:
        name: The model, as in `szdl train model=...`.
        sfreq: The sampling rate in Hz. It is not needed for MNE `Epochs`.
        channels: The name of each channel, in order.
        unit: `"V"`, `"mV"` or `"uV"`. By default, volts and microvolts are told apart by the magnitude of the
            values.
        overrides: The model's settings, such as `"model.trees=50"` or `{"trainer.max_epochs": 5}`.
        random_state: The random seed. The default is 0.

    Attributes:
        classes_ (numpy.ndarray): The sorted class labels, in the order of the columns of `predict_proba`.
        model_ (Model): The fitted model.
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit the model.

        Args:
            X: An array `(segment, channel, time)`, or MNE `Epochs`.
            y: The class of each segment.
            groups: The subject of each segment. Any cross-validation inside the model then keeps a subject's
                segments together. Without it, a model that may use one issues a `UserWarning`.

        Returns:
            The classifier itself.
        """
        require_same_row_order({"y": y, "groups": groups})
        labels = _to_complete_array(y, "y")
        if type_of_target(labels) == "continuous":
            raise SzdlError("Unknown label type: y is continuous. Use EEGRegressor for regression.")
        self.classes_, class_indices = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise SzdlError(f"y has only one class, {self.classes_[0]}. A classifier needs two or more.")
        class_names = Groups.from_names([str(name) for name in self.classes_])
        return self._fit_model(X, class_indices, groups, {"groups": class_names})

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict the probability of each class.

        Args:
            X: Segments with the channels and the length of those passed to `fit`.

        Returns:
            An array `(segment, class)`, whose columns are in the order of `classes_`.
        """
        probabilities = self._compute_outputs(X)
        if probabilities.ndim == 1:
            return np.column_stack([1 - probabilities, probabilities])
        return probabilities

    def predict(self, X: Any) -> np.ndarray:
        """Predict the most probable class.

        Args:
            X: Segments with the channels and the length of those passed to `fit`.

        Returns:
            The class of each segment, as an array `(segment,)`.
        """
        class_indices = self.predict_proba(X).argmax(1)
        return self.classes_[class_indices]


class EEGRegressor(RegressorMixin, _EEGPredictor):
    """One of szdl's models as a scikit-learn regressor of EEG segments `(segment, channel, time)`.

    Each segment is predicted separately, and is neither filtered nor cut.

    Args:
        name: The model, as in `szdl train model=...`. It must support regression.
        sfreq: The sampling rate in Hz. It is not needed for MNE `Epochs`.
        channels: The name of each channel, in order.
        unit: `"V"`, `"mV"` or `"uV"`. By default, volts and microvolts are told apart by the magnitude of the
            values.
        overrides: The model's settings, such as `"model.trees=50"` or `{"trainer.max_epochs": 5}`.
        random_state: The random seed. The default is 0.

    Attributes:
        model_ (Model): The fitted model.
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit the model.

        Args:
            X: An array `(segment, channel, time)`, or MNE `Epochs`.
            y: The numeric target of each segment.
            groups: The subject of each segment. Any cross-validation inside the model then keeps a subject's
                segments together. Without it, a model that may use one issues a `UserWarning`.

        Returns:
            The regressor itself.
        """
        require_same_row_order({"y": y, "groups": groups})
        targets = _to_complete_array(y, "y")
        if targets.dtype.kind not in "fiub":
            raise SzdlError(
                f"y is not numeric (it contains {format_list(np.unique(targets))}). "
                "Use EEGClassifier for classification."
            )
        return self._fit_model(X, targets.astype(float), groups, {"study": Study(target="y")})

    def predict(self, X: Any) -> np.ndarray:
        """Predict the target.

        Args:
            X: Segments with the channels and the length of those passed to `fit`.

        Returns:
            The prediction for each segment, as an array `(segment,)`.
        """
        return self._compute_outputs(X)


def _to_complete_array(sequence: Any, name: str) -> np.ndarray:
    """Convert ``y`` or ``groups`` to an array, and raise an error if any value is missing."""
    if sequence is None:
        raise SzdlError("fit requires y to be passed, but the target y is None.")
    values = list_values(sequence, name)
    if not values:
        raise SzdlError(f"{name} is empty. Pass a value for each segment.")
    if missing := [row for row, value in enumerate(values) if format_cell(value) in ("", "inf", "-inf")]:
        raise SzdlError(
            f"{name} is missing, NaN or infinite at position {format_list(missing)}. "
            "Fill in those values, or remove those segments."
        )
    return np.array(values)


def _check_targets(cohort: Cohort, groups: Any) -> None:
    """Warn of implausible regression targets. A value that a subject's segments share is counted once."""
    names = cohort.subjects if groups is None else map(format_cell, list_values(groups, "groups"))
    subjects, values = zip(*dict.fromkeys(zip(names, cohort.labels, strict=True)), strict=True)
    for notice in check_values(
        "y", np.array(values), subjects, advice="Correct it, or remove those segments."
    ):
        notify(notice)


def _require_length(values: Any, name: str, n_segments: int) -> None:
    if len(values) != n_segments:
        raise SzdlError(
            f"{name} has {len(values)} values for {n_segments} segments. Pass one value for each."
        )


def _assign_subjects(cohort: Cohort, groups: list[Any]) -> Cohort:
    """Set each segment's subject.

    In a cohort, a subject has one label. A subject with more is therefore stored under one ID per label, and
    those IDs are linked so that they share a fold.
    """
    _require_length(groups, "groups", len(cohort))
    ids_by_subject: dict[str, dict[Any, str]] = defaultdict(dict)
    segment_ids = []
    for subject, label in zip(map(format_cell, groups), cohort.labels.tolist(), strict=True):
        id_by_label = ids_by_subject[subject]
        segment_ids.append(id_by_label.setdefault(label, f"{subject} ({len(id_by_label)})"))
    links = [tuple(id_by_label.values()) for id_by_label in ids_by_subject.values() if len(id_by_label) > 1]
    return replace(cohort, table=cohort.table.with_columns(subject=pl.Series(segment_ids)), links=links)


def _may_use_inner_folds(model: "Model") -> bool:
    """Return whether the model may run an internal cross-validation, and so needs ``groups``.

    Only ``BandForest`` and feature models without tuning are known not to run one.
    """
    from szdl.models.families.features import FeatureModel
    from szdl.models.families.forest import BandForest

    is_untuned_feature_model = isinstance(model, FeatureModel) and not model.classifier.tune
    return not (isinstance(model, BandForest) or is_untuned_feature_model)


def _resolve_seed(random_state: Any, default: int) -> int:
    """Convert scikit-learn's ``random_state`` to an integer seed."""
    if random_state is None:
        return default
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    raise SzdlError(f"random_state={random_state!r} must be an integer of 0 or more.")
