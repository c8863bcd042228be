"""``model=spwvd_invariant`` and its relatives: a time-frequency network that predicts bags of segments.

A bag is a fixed number of consecutive segments of one recording. Lightning is imported inside the methods
that need it, because it takes seconds to load and predicting does not use it.
"""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from szdl.data.cohort import Cohort
from szdl.errors import SzdlError, format_list
from szdl.files import read_json, write_json
from szdl.frontends.nuisance import USABLE_BAND_FRACTION
from szdl.models.base import Model, Requirements
from szdl.models.families.summaries import group_rows, summarize_groups
from szdl.models.networks.detector import Readout
from szdl.models.networks.weights import copy_state, read_weights, restore_state
from szdl.models.outputs import ALL_TARGET_KINDS, CLASSIFICATION_KINDS, is_regression, require_every_group
from szdl.models.training.devices import make_portable_state, select_model_device
from szdl.models.training.instantiation import accepts_argument
from szdl.models.training.targets import (
    compute_class_weights,
    describe_missing_n_outputs,
    encode_targets,
    fit_output_line,
)
from szdl.specs import AS_DATA, added, call_with_accepted, to_spec

_MIN_RECORDING_SECONDS = 4
_INNER_FOLDS = 5  # One of them is set aside for validation, if that is needed.


class BagDetector(nn.Module):
    """A front-end and a network that take one bag, and give each of its segments the bag's prediction.

    Args:
        frontend: Maps ``(bag, segment, channel, time)`` in microvolts to flattened images ``(bag, feature)``.
        network: Maps those images to logits.
        bag_size: The number of segments in a bag.
        n_outputs: The number of groups, or 1 for regression.
    """

    def __init__(self, frontend: nn.Module, network: nn.Module, bag_size: int, n_outputs: int = 2) -> None:
        super().__init__()
        self.frontend = frontend
        self.network = network
        self.bag_size = bag_size
        self.readout = Readout(n_outputs)

    def predict_images(self, images: Tensor) -> Tensor:
        """Return a prediction for each bag, given the front-end's images of shape ``(bag, feature)``."""
        return self.readout(self.network(images)[:, None])

    def forward(self, segments: Tensor) -> Tensor:
        """Return a prediction for each segment of one bag, given as ``(segment, channel, time)``."""
        bag_prediction = self.predict_images(self.frontend(segments[None]))
        return bag_prediction.repeat_interleave(len(segments), 0)


@dataclass(kw_only=True)
class BagNetwork(Model):
    """A network that learns from images of bags, which are runs of consecutive segments of a recording.

    The images are computed once, and shared by all folds. A recording's prediction is the mean over its bags.
    Each epoch draws one bag of each subject, so a long recording has no more weight than a short one.

    Args:
        frontend: Builds the module that converts bags to images, such as ``BagImages``.
        network: Builds the network, such as ``BagNet``. It is given the images' ``shapes`` and ``n_outputs``.
        bag_seconds: The length of every bag. Since it is fixed, the images reveal no recording's length.
        learning_rate: AdamW's initial learning rate, which decays along a cosine.
        weight_decay: AdamW's weight decay.
        label_smoothing: The label smoothing of the cross-entropy. A few training subjects can always be
            separated perfectly, so without it the logits would grow without bound. Regression ignores this.
        batch_size: The number of subjects in one step.
        trainer: Arguments of Lightning's Trainer.
        validation: Set aside a fifth of the training subjects, and score them after each epoch.
    """

    frontend: Callable[..., nn.Module]
    network: Callable[..., nn.Module]
    bag_seconds: float = 30
    learning_rate: float = 0.01
    weight_decay: float = 0.05
    label_smoothing: float = 0.1
    batch_size: int = 16
    trainer: dict[str, Any] = field(
        default_factory=lambda: {"max_epochs": 40, "precision": "32-true"}, metadata=AS_DATA
    )
    validation: bool = added(False)

    invariances: ClassVar = ("gain", "reference", "offset", "drift", "mains")

    def __post_init__(self) -> None:
        if not (self.batch_size > 1 and self.learning_rate > 0 and self.bag_seconds > 0):
            raise SzdlError(
                "model.batch_size must be 2 or more, and model.learning_rate and model.bag_seconds must be "
                "above 0."
            )
        if not (0 <= self.label_smoothing < 1 and self.weight_decay >= 0):
            raise SzdlError(
                "model.label_smoothing must be at least 0 and below 1, and model.weight_decay must be 0 or "
                "more."
            )

    # Training

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        from szdl.data.datamodule import BagDataModule
        from szdl.models.training.fitting import train
        from szdl.models.training.module import TrainingModule
        from szdl.models.training.trainer import monitors_validation

        target = self.fitted_target = cohort.target
        self.require_target(target.kind)
        require_every_group(target, cohort.labels[rows])
        self._build_detector(cohort.geometry, seed)
        network: Any = self.detector.network
        if self.initialize_network:
            self.initialize_network(network)

        bags, images = self._compute_images(cohort, rows)
        first_rows = bags[:, 0]
        labels = cohort.labels[first_rows]
        subjects = cohort.subjects[first_rows]
        train_bags = np.arange(len(bags))
        validation_bags = None
        if monitors_validation(self.trainer) or self.validation:
            train_bags, validation_bags = cohort.inner_folds(first_rows, _INNER_FOLDS, seed)[0]
        train_subjects = subjects[train_bags]
        bags_by_subject = [train_bags[train_subjects == subject] for subject in np.unique(train_subjects)]
        one_bag_each = np.array([subject_bags[0] for subject_bags in bags_by_subject])

        encoded_labels = encode_targets(target, labels, one_bag_each)
        data = BagDataModule(images, encoded_labels, bags_by_subject, validation_bags, self.batch_size, seed)
        network.calibrate(torch.from_numpy(images[train_bags]))
        module = TrainingModule(
            network.train(),
            item_dims=1,
            class_weights=compute_class_weights(target, labels[one_bag_each], balanced=True),
            learning_rate=self.learning_rate,
            weight_decay=self.weight_decay,
            schedule="cosine",
            label_smoothing=self.label_smoothing,
            seed=seed,
            validation_subjects=None if validation_bags is None else subjects[validation_bags],
        )
        with tempfile.TemporaryDirectory() as temporary_dir:
            train(module, data, self.trainer, workspace or Path(temporary_dir))
        self.detector.eval()
        if is_regression(target):
            outputs = self._predict_images(images[train_bags])
            self.detector.readout.set_line(*fit_output_line(outputs, labels[train_bags], train_subjects))
        self.curve = module.curve

    def _build_detector(self, geometry: dict[str, Any], seed: int) -> None:
        """Build an untrained front-end and network, and store them as ``self.detector``.

        ``geometry`` holds the segments' ``sfreq``, ``n_channels`` and ``n_samples``.
        """
        torch.manual_seed(seed)
        frontend: Any = call_with_accepted(self.frontend, **geometry)
        bag_size = max(1, round(self.bag_seconds * geometry["sfreq"] / geometry["n_samples"]))
        shapes = frontend.get_image_shapes(bag_size, geometry["n_channels"], geometry["n_samples"])
        n_outputs = self.fitted_target.width
        network = call_with_accepted(self.network, shapes=shapes, n_outputs=n_outputs)
        self.geometry = geometry
        self.detector = BagDetector(frontend, network, bag_size, n_outputs)

    def _compute_images(self, cohort: Cohort, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Group the segments ``rows`` into bags, and compute the front-end's images of each bag.

        Returns the bags' segment indices, ``(bag, segment)``, and their flattened images, ``(bag, feature)``.
        """
        all_recordings = group_rows(cohort, np.arange(len(cohort)), "subject", "recording")
        _require_long_recordings(cohort, all_recordings)
        frontend = self.detector.frontend.to(self.device)

        def list_bags(recordings: list[np.ndarray]) -> list[np.ndarray]:
            return [
                bag for recording in recordings for bag in split_into_bags(recording, self.detector.bag_size)
            ]

        @torch.no_grad()
        def compute_image(signals: np.ndarray) -> np.ndarray:
            return frontend(torch.from_numpy(signals).to(self.device)).cpu().numpy()

        bags = list_bags(group_rows(cohort, rows, "subject", "recording"))
        all_bags = list_bags(all_recordings)
        images = summarize_groups(cohort, bags, all_bags, compute_image, to_spec(self.frontend), "Images")
        return np.array(bags), images

    # Predicting, saving and loading

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        bags, images = self._compute_images(cohort, rows)
        bag_predictions = self._predict_images(images)
        predictions = np.empty((len(cohort), *bag_predictions.shape[1:]))
        for recording_rows in group_rows(cohort, rows, "subject", "recording"):
            is_in_recording = np.isin(bags[:, 0], recording_rows)
            predictions[recording_rows] = bag_predictions[is_in_recording].mean(0, dtype=float)
        return predictions[rows]

    @torch.no_grad()
    def _predict_images(self, images: np.ndarray) -> np.ndarray:
        detector = self.detector.to(self.device)
        return detector.predict_images(torch.from_numpy(images).to(self.device)).cpu().numpy()

    @cached_property
    def device(self) -> torch.device:
        """The device for work outside Lightning. A model that was trained on a GPU can predict on a CPU."""
        return select_model_device(self.trainer)

    def __getstate__(self) -> dict[str, Any]:
        return make_portable_state(self)

    def write_state(self, folder: Path) -> None:
        save_file(copy_state(self.detector), folder / "weights.safetensors")
        write_json(folder / "geometry.json", self.geometry)

    def read_state(self, folder: Path, trusted: bool) -> None:
        self._build_detector(read_json(folder / "geometry.json"), seed=0)
        restore_state(self.detector, read_weights(folder / "weights.safetensors"), folder)

    # Checks that run before training

    def check(self) -> None:
        from szdl.models.training.trainer import check_trainer_arguments, make_trainer

        check_trainer_arguments(self.trainer)
        make_trainer(self.trainer, [])

    def prepare(self, cohort: Cohort) -> None:
        """Check the settings, and cache the images of all bags."""
        self.check()
        trial_model = self.clone()
        trial_model._build_detector(cohort.geometry, seed=0)
        trial_model._compute_images(cohort, np.arange(len(cohort)))

    @property
    def targets(self) -> tuple[str, ...]:
        return ALL_TARGET_KINDS if accepts_argument(self.network, "n_outputs") else super().targets

    def require_target(self, kind: str) -> None:
        if kind not in self.targets:
            raise SzdlError(describe_missing_n_outputs(kind))
        if kind not in CLASSIFICATION_KINDS:
            from szdl.models.training.trainer import require_no_accuracy_monitor

            require_no_accuracy_monitor(self.trainer)

    # The other hooks of Model

    @property
    def balances_groups(self) -> bool:
        return True

    @property
    def frontends(self) -> list[Callable[..., nn.Module]]:
        return [self.frontend]

    @property
    def accepts_initial_weights(self) -> bool:
        return True

    @property
    def uses_bags(self) -> bool:
        return True

    @property
    def min_recording_seconds(self) -> float:
        return _MIN_RECORDING_SECONDS

    def get_requirements(self, sfreq: float) -> Requirements:
        fmax = getattr(self.frontend, "keywords", {}).get("fmax", 45)
        return Requirements(unit=False, sfreq=min(sfreq, fmax / USABLE_BAND_FRACTION))

    def count_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.detector.parameters())

    def to_torch_module(self) -> nn.Module:
        return self.detector

    def build_transform(self, cohort: Cohort) -> nn.Module:
        frontend: Any = call_with_accepted(self.frontend, **cohort.geometry)
        return frontend.build_single_map()


def get_bag_size(detector: nn.Module | None) -> int | None:
    """Return the number of segments per bag that a module expects, or None if it does not take bags.

    ``detector`` is the result of ``Model.to_torch_module``.
    """
    modules = detector.modules() if detector else []
    return next((module.bag_size for module in modules if isinstance(module, BagDetector)), None)


def split_into_bags(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Cover a recording with as few bags as possible, evenly spaced, so that they may overlap.

    Args:
        rows: The indices of the recording's segments, in order.
        size: The number of segments in a bag. If the recording has fewer, they are repeated.

    Returns:
        The indices of each bag's segments.
    """
    n_bags = math.ceil(len(rows) / size)
    starts = np.linspace(0, max(len(rows) - size, 0), n_bags).round().astype(int)
    return [np.resize(rows[start : start + size], size) for start in starts]


def _require_long_recordings(cohort: Cohort, recordings: list[np.ndarray]) -> None:
    segment_seconds = cohort.signals.shape[-1] / cohort.sfreq
    short_rows = [int(rows[0]) for rows in recordings if len(rows) * segment_seconds < _MIN_RECORDING_SECONDS]
    if short_rows:
        raise SzdlError(
            f"This model needs {_MIN_RECORDING_SECONDS} s or more of each recording, and does best with "
            f"30 s. These are shorter: {format_list(cohort.table['recording'][short_rows])}. "
            "Use longer recordings."
        )
