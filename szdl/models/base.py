"""The interface that every model implements, whether it is a network or a classical estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.labels.groups import Groups
from szdl.design.target import KINDS, BinaryTarget, Target
from szdl.errors import SzdlError
from szdl.files import read_json, write_json
from szdl.models.outputs import describe_task
from szdl.notices import Notice, as_notice, unique_notices
from szdl.specs import from_spec, to_spec

if TYPE_CHECKING:
    from torch import nn

MODEL_FORMAT = 3


@dataclass(frozen=True)
class Requirements:
    """What a model requires of a new recording in order to predict it.

    Attributes:
        montage: Whether the recording must have the channels that were used in training.
        unit: Whether the recording's amplitudes must be in the correct unit.
        sfreq: The lowest acceptable sampling rate, in hertz.
    """

    montage: bool = True
    unit: bool = True
    sfreq: float = 0


@dataclass(kw_only=True)
class Model(ABC):
    """The base class of all models.

    A model is a dataclass whose fields are its settings. Whatever ``fit`` learns is kept in other attributes.
    A subclass must implement ``fit``, ``predict``, ``write_state`` and ``read_state``. Every other method and
    property is a hook with a default.

    For one run, szdl calls ``check`` before it reads any data, ``prepare`` once on the cohort, and then
    ``clone``, ``fit``, ``predict`` and ``save`` for each fold.

    Attributes:
        curve: After ``fit``, one row of scores for each epoch or tuning step.
        chosen: After ``fit``, what the fit selected, such as the best epoch or tuned hyperparameters.
        fitted_target: What the model predicts. It is saved with the model. A ``fit`` that supports multiclass
            classification or regression must set it to ``cohort.target``.
        initialize_network: Not a setting. For ``start_from``, szdl sets it before ``fit`` to a function that
            loads the earlier run's weights into a network. If ``accepts_initial_weights`` is True and this is
            not None, ``fit`` must call it with the newly built network before training.
    """

    curve: list[dict[str, Any]] = field(default_factory=list, init=False, repr=False)
    chosen: dict[str, Any] = field(default_factory=dict, init=False, repr=False)
    fitted_target: Target = field(
        default=BinaryTarget(tuple(Groups().names)), init=False, repr=False, compare=False
    )
    initialize_network: "Callable[[nn.Module], None] | None" = field(
        default=None, init=False, repr=False, compare=False
    )

    # Training, predicting and saving

    def check(self) -> None:  # noqa: B027
        """Raise ``SzdlError`` for settings that cannot work on any cohort. Runs before data are fetched."""

    def check_channels(self, channels: Sequence[str]) -> None:  # noqa: B027
        """Raise ``SzdlError`` if the model cannot use these channels. Runs before a download."""

    def prepare(self, cohort: Cohort) -> None:  # noqa: B027
        """Check the settings against the cohort, and do the label-free work that all folds share."""

    def clone(self) -> Self:
        """Return an unfitted model with the same settings."""
        return replace(self)

    @abstractmethod
    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        """Train the model on some of a cohort's segments.

        Args:
            cohort: All segments and their labels.
            rows: The indices of the training segments. The model must not learn from any other segment.
            seed: The seed for everything that is random in this fit.
            workspace: A folder for checkpoints. An interrupted fit resumes from what it left there.
        """

    @abstractmethod
    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        """Predict some of a cohort's segments.

        Args:
            cohort: The segments. Their labels must not be used.
            rows: The indices of the segments to predict.

        Returns:
            For binary classification, the probability of label 1, shape ``(row,)``. For multiclass
            classification, each group's probability, ``(row, group)``. For regression, the value, ``(row,)``.
        """

    @abstractmethod
    def write_state(self, folder: Path) -> None:
        """Write what ``fit`` learned into ``folder``, in a form that can be loaded without running code."""

    @abstractmethod
    def read_state(self, folder: Path, trusted: bool) -> None:
        """Restore what ``write_state`` wrote.

        Args:
            folder: The model's folder.
            trusted: Whether the user allows code that is stored with the model to run.
        """

    def save(self, folder: Path) -> None:
        """Save the settings and the fitted state in ``folder``, from which ``load_model`` opens them."""
        folder.mkdir(parents=True, exist_ok=True)
        self.write_state(folder)
        target = {"kind": self.fitted_target.kind, "names": list(self.fitted_target.names)}
        record = {"format_version": MODEL_FORMAT, "model": to_spec(self), "target": target}
        write_json(folder / "model.json", record)

    # What the model can predict

    @property
    def targets(self) -> tuple[str, ...]:
        """The supported kinds of target, as keys of ``szdl.design.target.KINDS``. By default, binary only."""
        return (BinaryTarget.kind,)

    def require_target(self, kind: str) -> None:
        """Raise ``SzdlError`` unless the model supports this kind of target.

        A model whose ``targets`` depend on a setting overrides this, so that the error names the setting.
        """
        if kind not in self.targets:
            supported = " and ".join(map(describe_task, self.targets))
            raise SzdlError(
                f"{type(self).__name__} with these settings does not support {describe_task(kind)}, only "
                f"{supported}. Choose another model, such as model=invariant."
            )

    @property
    def balances_groups(self) -> bool:
        """Whether the probabilities assume groups of equal size, rather than the training proportions."""
        return False

    # What a reader of the scores must know

    @property
    def leak(self) -> str | None:
        """A warning that explains how the model uses test subjects in training, or None if it does not.

        Some published methods do so, for example by selecting features on all subjects.
        """
        return None

    @property
    def caveats(self) -> Sequence[str]:
        """Warnings about the scores apart from ``leak``, as ``Notice`` objects or complete sentences."""
        return []

    @property
    def notices(self) -> list[Notice]:
        """All warnings about the model as ``Notice`` objects: ``leak`` first, if any, and then ``caveats``.

        The notice for ``leak`` has the code ``model_leak``.
        """
        notices = [as_notice(caveat, "model_caveat") for caveat in self.caveats]
        if self.leak:
            notices.insert(0, as_notice(self.leak).replace_fields(code="model_leak", severity="warning"))
        return unique_notices(notices)

    # What the model requires of new recordings

    def get_requirements(self, sfreq: float) -> Requirements:
        """Return what a new recording must have, given that training used the rate ``sfreq`` in hertz."""
        return Requirements()

    @property
    def min_recording_seconds(self) -> float:
        """The length of the shortest recording that the model accepts. By default, one segment is enough."""
        return 0

    @property
    def invariances(self) -> tuple[str, ...]:
        """What may differ in a new recording without changing the prediction, such as ``"gain"``."""
        return ()

    @property
    def adapts_to_sites(self) -> bool:
        """Whether a prediction depends on the other recordings of its site. See ``adapt_to_site``."""
        return False

    def adapt_to_site(self, cohorts: Sequence[Cohort]) -> None:  # noqa: B027
        """Adapt to a new site from its unlabelled recordings, such as by estimating feature scales.

        All later predictions are assumed to be for recordings from that site. By default this does nothing.
        """

    def use_training_site(self, name: str) -> None:  # noqa: B027
        """Treat all recordings that are predicted from now on as coming from this training site."""

    # What the model is made of

    @property
    def wrapped_models(self) -> list["Model"]:
        """The unfitted models that this one is built from, such as the candidates of ``Auto``."""
        return []

    @property
    def fitted_wrapped_models(self) -> list["Model"]:
        """After ``fit``, the fitted copies of ``wrapped_models`` that the predictions come from."""
        return []

    @property
    def wrapped_model(self) -> "Model | None":
        """The unfitted model inside a wrapper that always has exactly one, such as ``Calibrated``."""
        return None

    @property
    def frontends(self) -> "list[Callable[..., nn.Module]]":
        """Classes or partials that build the model's front-ends, so that szdl can check them without data.

        Each must need only ``sfreq``, ``n_channels`` and ``n_samples``, as in ``cohort.geometry``.
        """
        return []

    @property
    def trainer_arguments(self) -> dict[str, Any] | None:
        """The arguments of Lightning's Trainer, or None if the model trains no network."""
        return getattr(self, "trainer", None)

    @property
    def accepts_initial_weights(self) -> bool:
        """Whether the model can start from an earlier run's weights. See ``initialize_network``."""
        return False

    @property
    def uses_bags(self) -> bool:
        """Whether the network takes bags of a recording's segments, rather than single segments."""
        return False

    def count_parameters(self) -> int | None:
        """Count the fitted weights. Return None for a model without weights, such as a forest or KNN."""
        return None

    def count_steps_per_epoch(self, n_segments: int, with_validation: bool) -> int:
        """Estimate the number of optimiser steps in one epoch, for the report's training curves.

        Args:
            n_segments: The number of training segments in the fold.
            with_validation: Whether the fit set some of them aside for validation.

        Returns:
            The number of steps. It is 1 for a model that does not train on batches of segments.
        """
        return 1

    # Hooks for szdl explain, szdl export, the audit and the report

    def to_torch_module(self) -> "nn.Module | None":
        """Return the fitted model as a module from ``(batch, channel, time)`` to predictions, or None."""
        return None

    def build_transform(self, cohort: Cohort) -> "nn.Module | None":
        """Build the time-frequency transform that the model applies to this cohort, or return None."""
        return None

    def compute_named_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]] | None:
        """Return the model's hand-crafted features, ``(segment, feature)``, and their names, or None."""
        return None

    @property
    def can_predict_permuted(self) -> bool:
        """Whether the model implements ``predict_permuted``. If not, it is refitted for each permutation."""
        return type(self).predict_permuted is not Model.predict_permuted

    def predict_permuted(
        self, cohort: Cohort, train: np.ndarray, test: np.ndarray, labellings: np.ndarray, seed: int = 0
    ) -> np.ndarray:
        """Compute what ``fit`` and ``predict`` would give for many sets of binary labels, in one pass.

        A model implements this if it can share the label-free work, which speeds up permutation tests.

        Args:
            cohort: All segments. Their own labels are not used.
            train: The indices of the training segments.
            test: The indices of the test segments.
            labellings: Labels of 0 or 1, shape ``(labelling, segment of the cohort)``.
            seed: As for ``fit``.

        Returns:
            The probability of label 1, shape ``(labelling, test segment)``.
        """
        raise NotImplementedError(f"{type(self).__name__} must be fitted once for each set of labels.")


def load_model(folder: str | Path, *, trusted: bool = False) -> Model:
    """Open a model that ``Model.save`` wrote.

    Args:
        folder: The folder that holds model.json.
        trusted: Whether the model may name classes from outside szdl, whose code then runs.

    Returns:
        The fitted model.
    """
    folder = Path(folder)
    path = folder / "model.json"
    record = read_json(path)
    require_format(folder, record, MODEL_FORMAT)
    model = from_spec(record.get("model"), trusted=trusted)
    if not isinstance(model, Model):
        raise SzdlError(
            f"{path} is damaged: it names no model class. Restore it from a backup, or train the model again."
        )
    if record["format_version"] >= 3:  # Models of earlier formats were all binary classifiers.
        try:
            target_class = KINDS[record["target"]["kind"]]
            model.fitted_target = target_class(tuple(record["target"]["names"]))
        except (KeyError, TypeError) as error:
            raise SzdlError(
                f"{path} is damaged: it names no target. Restore it from a backup, or train the model again."
            ) from error
    model.read_state(folder, trusted)
    return model


def require_format(path: Path, record: Any, newest: int) -> None:
    """Raise ``SzdlError`` unless a stored record has a format that this version of szdl reads.

    Args:
        path: The file or folder to name in the error.
        record: The content of run.json or model.json.
        newest: The highest ``format_version`` that is supported.
    """
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int):
        raise SzdlError(f"{path} states no format version, so szdl did not write it.")
    if version > newest:
        raise SzdlError(f"{path} has format {version}, and this szdl reads up to {newest}. Upgrade szdl.")
