"""The model behind ``model=spwvd_cnn`` and most other networks: a front-end, then a network.

    segments -> front-end (for example, to time-frequency images) -> network -> logits -> prediction

Start reading at ``NeuralModel.fit``. It builds a ``SegmentDataModule`` (szdl/data/datamodule.py) and a
``TrainingModule`` (training/module.py), and passes both to ``train`` (training/fitting.py).

Lightning is imported inside the methods that need it. It takes seconds to load, and only training uses it.
"""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from szdl.data.augmentation import Augmentation
from szdl.data.cohort import Cohort
from szdl.data.transforms import Compose
from szdl.design.folds import split_training_rows
from szdl.design.target import BinaryTarget, MulticlassTarget, RegressionTarget
from szdl.errors import SzdlError, require_choice
from szdl.files import read_json, write_json
from szdl.frontends import Waveform
from szdl.models.base import Model
from szdl.models.families.summaries import group_rows
from szdl.models.networks.detector import Detector, apply_per_view
from szdl.models.networks.output_checks import check_network_outputs
from szdl.models.networks.own import OwnNetwork
from szdl.models.networks.weights import copy_state, read_weights, restore_state
from szdl.models.outputs import ALL_TARGET_KINDS, CLASSIFICATION_KINDS, is_regression, require_every_group
from szdl.models.training.devices import make_portable_state, select_model_device
from szdl.models.training.extraction import apply_in_batches
from szdl.models.training.frozen import HeadTraining, read_shared_body, write_shared_body
from szdl.models.training.instantiation import accepts_argument, instantiate_callable
from szdl.models.training.optimisation import Loss, check_optimizer, find_loss_problem, get_scheduler_monitor
from szdl.models.training.targets import (
    compute_class_weights,
    describe_missing_n_outputs,
    encode_targets,
    fit_output_line,
    recompute_batch_norm,
)
from szdl.notices import Notice, notify
from szdl.specs import AS_DATA, added, call_with_accepted, to_spec

if TYPE_CHECKING:
    from szdl.models.training.module import TrainingModule

# How many training segments are used for each of the steps before and after training.
_FRONTEND_CALIBRATION_SEGMENTS = 128
_BATCH_NORM_SEGMENTS = 512
_OUTPUT_LINE_SEGMENTS_PER_SUBJECT = 16

_EMBEDDING_BATCH_SIZE = 16
_DEFAULT_VALIDATION_FRACTION = 0.2
# The numbers of outputs with which a custom loss is tried, before the cohort says how many groups there are.
_TRIAL_OUTPUT_COUNTS = {
    BinaryTarget.kind: [2],
    MulticlassTarget.kind: list(range(3, 21)),
    RegressionTarget.kind: [1],
}
# Two very different cohorts. A front-end that raises the same error for both would raise it for any cohort.
_TRIAL_GEOMETRIES = [
    {"sfreq": 250, "n_channels": 19, "n_samples": 1000},
    {"sfreq": 4096, "n_channels": 64, "n_samples": 2**17},
]


@dataclass
class _FullTraining:
    """The network, inputs and learning rate of a fit that trains all layers. Compare ``HeadTraining``."""

    network: nn.Module
    frontend: nn.Module
    inputs: np.ndarray
    item_dims: int
    learning_rate: float

    def finish(self) -> None:
        """Do nothing: unlike a head that was trained on standardised embeddings, the network is ready."""


@dataclass(kw_only=True)
class NeuralModel(Model):
    """A fixed front-end followed by a network that is trained with Lightning.

    ``frontend`` and ``network`` are classes or ``functools.partial`` objects. Each receives ``sfreq``,
    ``n_channels`` and ``n_samples`` if its signature has them. In the same way, the network can receive
    ``pretrained``, ``n_outputs`` and ``input_shape``, which is the shape of one item from the front-end.

    Args:
        network: Builds the network, which maps a batch of inputs to logits. For multiclass classification or
            regression it must take ``n_outputs``: the number of groups, or 1.
        frontend: Builds the module that converts ``(batch, channel, time)`` in microvolts to those inputs.
        learning_rate: The optimiser's learning rate.
        weight_decay: The optimiser's weight decay.
        schedule: ``constant``, or ``cosine`` for a learning rate that decays to zero.
        batch_size: The number of segments in one step.
        class_weights: Weight each class by the inverse of its share of the training segments. Regression
            ignores this.
        patience: Stop after this many epochs without a lower loss on the validation subjects, and keep the
            weights of the best epoch. None turns early stopping off.
        validation_fraction: The share of training subjects to set aside, if anything needs validation scores.
        augmentation: The random changes that are made to training batches.
        frozen: Train only the network's ``head``, on embeddings that its ``body`` computes once.
        head_learning_rate: The learning rate for a frozen network's head.
        compile: Run the network through ``torch.compile``.
        trainer: Arguments of Lightning's Trainer. Callbacks, loggers and profilers are built for each fit.
        label_smoothing: The label smoothing of the cross-entropy. Regression ignores this.
        optimizer: A spec or partial of an optimiser to use instead of AdamW.
        scheduler: A spec or partial of a learning-rate scheduler to use instead of ``schedule``.
        loss: A spec or partial of a loss to use instead of the cross-entropy or the squared error.
        validation: Set aside validation subjects and score them after each epoch, even if nothing monitors
            their scores.

    Attributes:
        detector: After ``fit``, the front-end and the network as one torch module.
        geometry: After ``fit``, the training cohort's ``sfreq``, ``n_channels`` and ``n_samples``.
    """

    network: Callable[..., nn.Module]
    frontend: Callable[..., nn.Module] = Waveform
    learning_rate: float = 1e-4
    weight_decay: float = 0
    schedule: str = "constant"
    batch_size: int = 50
    class_weights: bool = False
    patience: int | None = None
    validation_fraction: float = _DEFAULT_VALIDATION_FRACTION
    augmentation: Augmentation = field(default_factory=Augmentation)
    frozen: bool = False
    head_learning_rate: float = 1e-3
    compile: bool = False
    trainer: dict[str, Any] = field(default_factory=dict, metadata=AS_DATA)
    label_smoothing: float = 0
    optimizer: Any = field(default=None, metadata=AS_DATA)
    scheduler: Any = field(default=None, metadata=AS_DATA)
    loss: Any = field(default=None, metadata=AS_DATA)
    validation: bool = added(False)

    def __post_init__(self) -> None:
        for name in ("network", "frontend"):
            if not callable(value := getattr(self, name)):
                raise SzdlError(
                    f"model.{name}={value} cannot be used, because it names no class. Choose a model such as "
                    "model=cwt_cnn for its front-end, and replace its network with network=."
                )
        if not hasattr(self.augmentation, "augment_inputs"):
            raise SzdlError(
                f"model.augmentation={self.augmentation} cannot be used, because it holds several settings. "
                "Set one of them, such as model.augmentation.mixup=0.4."
            )
        require_choice("model.schedule", self.schedule, ["constant", "cosine"])
        if not (isinstance(self.batch_size, int) and self.batch_size > 1 and self.learning_rate > 0):
            raise SzdlError("model.batch_size must be 2 or more, and model.learning_rate must be above 0.")
        if not 0 < self.validation_fraction <= 0.5:
            raise SzdlError(
                f"model.validation_fraction={self.validation_fraction} must be above 0 and at most 0.5."
            )
        if self.frozen and self.augmentation != Augmentation():
            raise SzdlError(
                "A frozen network's embeddings are computed once, so its inputs cannot be augmented. "
                "Set each value of model.augmentation to 0, or set model.frozen=false."
            )
        if not 0 <= self.label_smoothing < 1:
            raise SzdlError(f"model.label_smoothing={self.label_smoothing} must be at least 0 and below 1.")

    # Training

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        """Build a new network and train it on ``rows``. See ``Model.fit`` for the arguments."""
        from szdl.data.datamodule import SegmentDataModule
        from szdl.models.training.fitting import train

        self._set_target(cohort)
        require_every_group(cohort.target, cohort.labels[rows])
        train_rows, validation_rows = self._split_off_validation(cohort, rows, seed)

        self._build_detector(cohort.geometry, seed)
        if self.initialize_network:
            self.initialize_network(self.detector.network)
        _calibrate_frontend(self.detector.frontend, cohort, train_rows, seed)

        training = self._plan_training(cohort, train_rows)
        validation_subjects = None if validation_rows is None else cohort.subjects[validation_rows]
        module = self._build_training_module(training, cohort.labels[train_rows], validation_subjects, seed)
        data = SegmentDataModule(
            training.inputs,
            encode_targets(cohort.target, cohort.labels, train_rows),
            train=train_rows,
            validation=validation_rows,
            frontend=training.frontend,
            augmentation=self.augmentation,
            batch_size=self.batch_size,
            seed=seed,
            transforms=self._build_transforms(cohort.geometry),
        )
        with tempfile.TemporaryDirectory() as temporary_dir:
            train(module, data, self.trainer, workspace or Path(temporary_dir))
        training.finish()
        self.detector.eval()

        # Binary classification skips both corrections, so that it follows the papers' recipe.
        if cohort.target.width != 2 and not self.frozen:
            self._recompute_batch_norm(cohort, train_rows, seed)
        if is_regression(cohort.target):
            self._fit_output_line(cohort, train_rows)

        self.curve = module.curve
        self.chosen = {"epoch": module.best["epoch"]} if module.best else {}

    def _set_target(self, cohort: Cohort) -> None:
        """Record the cohort's target, after checking that the network and the loss support it."""
        target = self.fitted_target = cohort.target
        self.require_target(target.kind)
        n_outputs = self._network_settings.get("n_outputs", target.width)
        if n_outputs != target.width:
            raise SzdlError(
                f"model.network.n_outputs={n_outputs}, but this target needs {target.width} outputs. "
                "Remove the setting, and szdl will supply it."
            )
        if problem := self._find_loss_problem(target.width):
            raise SzdlError(problem)
        if not is_regression(target):
            from szdl.models.training.trainer import require_no_r2_monitor

            require_no_r2_monitor(self.trainer, [get_scheduler_monitor(self.scheduler)])

    def _split_off_validation(
        self, cohort: Cohort, rows: np.ndarray, seed: int
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Split the segment indices ``rows`` by subject into training and validation indices.

        The validation indices are None if nothing needs validation scores.
        """
        if not self._needs_validation():
            return rows, None
        n_folds = round(1 / self.validation_fraction)
        return split_training_rows(cohort, rows, n_folds, seed)[0]

    def _needs_validation(self) -> bool:
        """Return whether a fit must set aside validation subjects.

        It must if ``validation`` or ``patience`` is set, or if a callback or the scheduler monitors a
        validation score.
        """
        from szdl.models.training.trainer import monitors_validation

        is_monitored = monitors_validation(self.trainer, [get_scheduler_monitor(self.scheduler)])
        return is_monitored or bool(self.patience) or self.validation

    def _build_transforms(self, geometry: dict[str, Any]) -> Compose:
        """Build the augmentations of the training signals: the built-in ones, followed by the user's own."""
        user_transforms = [
            instantiate_callable("model.augmentation.transforms", spec, **geometry)
            for spec in self.augmentation.transforms
        ]
        return Compose([*self.augmentation.build_transforms(geometry["sfreq"]), *user_transforms])

    def _build_detector(self, geometry: dict[str, Any], seed: int, pretrained: bool = True) -> None:
        """Build an untrained front-end and network, and store them as ``self.detector``.

        ``geometry`` holds the segments' ``sfreq``, ``n_channels`` and ``n_samples``.
        """
        # Folds share a frozen body, so it must be the same in each even when its weights are random.
        torch.manual_seed(0 if self.frozen else seed)

        # Pass one blank segment through the front-end to learn the shape of the network's input.
        frontend = call_with_accepted(self.frontend, **geometry)
        with torch.no_grad():
            example = frontend(torch.zeros(1, geometry["n_channels"], geometry["n_samples"]))
        self.augmentation.augment_inputs(example)  # Raises an error if the masks do not suit this front-end.
        input_shape = tuple(example.shape[1:][-3:])  # Without the batch axis, or an axis of views.

        network_geometry = dict(geometry)
        if isinstance(frontend, Waveform) and frontend.rate:  # The network gets a resampled signal.
            network_geometry |= {"sfreq": frontend.rate, "n_samples": input_shape[-1]}
        n_outputs = self.fitted_target.width
        network = call_with_accepted(
            self.network,
            **network_geometry,
            input_shape=input_shape,
            pretrained=pretrained,
            restoring=not pretrained,
            n_outputs=n_outputs,
        )

        if self.frozen and isinstance(network, OwnNetwork):
            network.split_off_head()
        if self.frozen and not hasattr(network, "body"):
            raise SzdlError(
                "model.frozen=true needs a pretrained network, such as network=timm:resnet18.a1_in1k."
            )
        if self.frozen and getattr(frontend, "needs_calibration", False):
            raise SzdlError(
                "All folds share a frozen network's embeddings, so its images cannot be scaled with one "
                "fold's statistics. Set model.frontend.scaling=image."
            )
        # Convolutions of images are faster in this memory layout.
        if len(input_shape) == 3 and getattr(network, "supports_channels_last", True):
            network = network.to(memory_format=torch.channels_last)
        self.geometry = geometry
        self.detector = Detector(frontend, network, len(input_shape), n_outputs)

    def _plan_training(self, cohort: Cohort, rows: np.ndarray) -> _FullTraining | HeadTraining:
        """Choose what to train: the whole network on signals, or a frozen network's head on embeddings."""
        detector: Any = self.detector
        if self.frozen:
            embeddings = self._compute_embeddings(cohort)
            return HeadTraining(detector.network.head, embeddings, rows, self.head_learning_rate)
        return _FullTraining(
            detector.network, detector.frontend, cohort.signals, detector.item_dims, self.learning_rate
        )

    def _build_training_module(
        self,
        training: _FullTraining | HeadTraining,
        labels: np.ndarray,
        validation_subjects: np.ndarray | None,
        seed: int,
    ) -> "TrainingModule":
        """Wrap the trainable network in a LightningModule with this model's loss and optimiser."""
        from szdl.models.training.module import TrainingModule

        class_weights = compute_class_weights(self.fitted_target, labels, balanced=self.class_weights)
        return TrainingModule(
            training.network.train(),
            item_dims=training.item_dims,
            class_weights=class_weights,
            learning_rate=training.learning_rate,
            weight_decay=self.weight_decay,
            schedule=self.schedule,
            patience=self.patience,
            compiled=self.compile,
            seed=seed,
            label_smoothing=self.label_smoothing,
            optimizer=self.optimizer,
            scheduler=self.scheduler,
            loss=self._build_custom_loss(class_weights),
            validation_subjects=validation_subjects,
        )

    def _build_custom_loss(self, class_weights: Tensor) -> Loss | None:
        """Build the loss that ``model.loss`` names, if any. ``class_weights`` has one value per output."""
        if self.loss is None:
            return None
        if len(class_weights) == 1:  # Regression has no classes to weight or smooth.
            return Loss(self.loss)
        return Loss(self.loss, class_weights if self.class_weights else None, self.label_smoothing)

    def _recompute_batch_norm(self, cohort: Cohort, rows: np.ndarray, seed: int) -> None:
        """Estimate the batch normalisation statistics again, with the final weights."""
        sample = np.random.default_rng(seed).permutation(rows)[:_BATCH_NORM_SEGMENTS]
        n_batches = max(1, len(sample) // self.batch_size)
        batches = (_load_signals(cohort, part).to(self.device) for part in np.array_split(sample, n_batches))
        recompute_batch_norm(self.detector.to(self.device), batches)

    def _fit_output_line(self, cohort: Cohort, rows: np.ndarray) -> None:
        """Fit the line that converts the network's output to the units of the regression target."""
        evenly_spaced = []
        for subject_rows in group_rows(cohort, rows, "subject"):
            step = math.ceil(len(subject_rows) / _OUTPUT_LINE_SEGMENTS_PER_SUBJECT)
            evenly_spaced.append(subject_rows[::step])
        sample = np.concatenate(evenly_spaced)
        outputs = self.predict(cohort, sample)
        slope, offset = fit_output_line(outputs, cohort.labels[sample], cohort.subjects[sample])
        self.detector.readout.set_line(slope, offset)

    def _compute_embeddings(self, cohort: Cohort) -> np.ndarray:
        """Return the frozen body's output for all segments, ``(segment, view, feature)``. It is cached."""
        detector: Any = self.detector.eval()

        def embed(signals: Tensor) -> Tensor:
            body = detector.to(self.device).network.body
            return apply_per_view(body, detector.frontend(signals), detector.item_dims)

        def embed_cohort() -> np.ndarray:
            return apply_in_batches(embed, cohort.signals, self.device, _EMBEDDING_BATCH_SIZE, "Embedding")

        cache_key = to_spec([self.frontend, self.network]), detector.network.weights_digest
        return cohort.cached(cache_key, embed_cohort)

    @torch.no_grad()
    def preview_inputs(
        self, cohort: Cohort, rows: np.ndarray, batch_rows: np.ndarray, seed: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Compute what the network would receive in a fit, without building or training it.

        Args:
            cohort: All segments and their labels.
            rows: The training segments of that fit, from which the front-end takes its statistics.
            batch_rows: The segments to convert, as one batch.
            seed: The seed of that fit.

        Returns:
            The batch without and with augmentation, each of shape ``(batch, ...)``.
        """
        from szdl.data.datamodule import SegmentDataModule

        train_rows, _ = self._split_off_validation(cohort, rows, seed)
        torch.manual_seed(seed)
        frontend = call_with_accepted(self.frontend, **cohort.geometry)
        _calibrate_frontend(frontend, cohort, train_rows, seed)
        data = SegmentDataModule(
            cohort.signals,
            encode_targets(cohort.target, cohort.labels, train_rows),
            train=train_rows,
            frontend=frontend,
            augmentation=self.augmentation,
            seed=seed,
            transforms=self._build_transforms(cohort.geometry),
        )
        before = data.convert_batch(*data.segments[batch_rows], augment=False)[0]
        after = data.convert_batch(*data.segments[batch_rows], augment=True)[0]
        return before.numpy(), after.numpy()

    # Predicting, saving and loading

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        """Run the trained detector on ``rows``. See ``Model.predict`` for the shape of the result."""
        detector: Any = self.detector.to(self.device)
        # A body that was loaded from a saved model has no digest, so it cannot find its cached embeddings.
        if self.frozen and cohort.digest and detector.network.weights_digest:
            with torch.no_grad():
                embeddings = torch.from_numpy(self._compute_embeddings(cohort)[rows]).to(self.device)
                return detector.readout(detector.network.head(embeddings)).double().cpu().numpy()
        predictions = apply_in_batches(detector, cohort.signals, self.device, self.batch_size, rows=rows)
        return predictions.astype(float)

    @cached_property
    def device(self) -> torch.device:
        """The device for work outside Lightning. A model that was trained on a GPU can predict on a CPU."""
        return select_model_device(self.trainer)

    def __getstate__(self) -> dict[str, Any]:
        state = make_portable_state(self)
        # torch refuses to pickle a layer whose weights are constrained, as in EEGNet.
        if "detector" in state and any(map(is_parametrized, self.detector.modules())):
            state["detector"] = copy_state(self.detector)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state.get("detector"), dict):
            with torch.random.fork_rng(devices=[]):
                self._build_detector(self.geometry, seed=0, pretrained=False)
            self.detector.eval().load_state_dict(state["detector"])

    def write_state(self, folder: Path) -> None:
        state = copy_state(self.detector)
        if self.frozen:
            state = write_shared_body(state, folder)
        save_file(state, folder / "weights.safetensors")
        write_json(folder / "geometry.json", self.geometry)

    def read_state(self, folder: Path, trusted: bool) -> None:
        self._build_detector(read_json(folder / "geometry.json"), seed=0, pretrained=False)
        state = read_shared_body(folder) | read_weights(folder / "weights.safetensors")
        restore_state(self.detector, state, folder)

    # Checks that run before training

    def check(self) -> None:
        """Try the front-end, the trainer, the loss, the optimiser and the network's settings without data."""
        self._check_frontend()
        self._check_training_settings()
        network_class = getattr(self.network, "func", self.network)
        if check_network := getattr(network_class, "check", None):
            call_with_accepted(check_network, **self._network_settings)

    def prepare(self, cohort: Cohort) -> None:
        """Check that the network can be built for this cohort, and cache a frozen network's embeddings."""
        self._check_training_settings()
        self._notify_validation()
        self._build_transforms(cohort.geometry)
        trial_model = self.clone()
        trial_model._set_target(cohort)
        trial_model._build_detector(cohort.geometry, seed=0)
        check_network_outputs(trial_model.detector, cohort.signals)
        if self.frozen:
            trial_model._compute_embeddings(cohort)

    def _notify_validation(self) -> None:
        """Give a notice if the use of validation subjects may surprise the user.

        That is the case if they are set aside only because a score is monitored, or if
        ``validation_fraction`` was changed but none are set aside.
        """
        needs_validation = self._needs_validation()
        if needs_validation and not (self.patience or self.validation):
            text = (
                "A validation score is monitored, so each fold sets aside "
                f"{100 * self.validation_fraction:.0f} % of its training subjects for validation."
            )
            notify(Notice("validation_subjects_set_aside", "info", text))
        if not needs_validation and self.validation_fraction != _DEFAULT_VALIDATION_FRACTION:
            text = (
                f"model.validation_fraction={self.validation_fraction} has no effect here, because it needs "
                "model.validation=true, model.patience, or a callback that monitors a validation score."
            )
            notify(Notice("ineffective_setting", "warning", text))

    def _check_frontend(self) -> None:
        """Raise an error for front-end settings that no cohort could satisfy.

        The front-end is built for two very different sampling rates and segment shapes. The error is raised
        only if both attempts fail with the same message.
        """
        errors = []
        for geometry in _TRIAL_GEOMETRIES:
            try:
                call_with_accepted(self.frontend, **geometry)
                return
            except SzdlError as error:
                errors.append(error)
            except Exception:  # A user's front-end may be written for one cohort only.
                return
        if len({str(error) for error in errors}) == 1:
            raise errors[0]

    def _check_training_settings(self) -> None:
        """Raise ``SzdlError`` for invalid settings of the Trainer, its monitors, the loss or optimiser."""
        from szdl.models.training.trainer import check_trainer_arguments, make_trainer

        check_trainer_arguments(self.trainer)
        make_trainer(self.trainer, [])
        self._needs_validation()  # Raises an error for a monitored score that is never logged.
        if not self.targets:
            self.require_target(BinaryTarget.kind)  # Raises an error that says why no target is supported.
        check_optimizer(self.optimizer, self.scheduler, self.learning_rate, self.weight_decay)

    @property
    def targets(self) -> tuple[str, ...]:
        return tuple(kind for kind in ALL_TARGET_KINDS if not self._find_target_problem(kind))

    def require_target(self, kind: str) -> None:
        if problem := self._find_target_problem(kind):
            raise SzdlError(problem)
        if kind not in CLASSIFICATION_KINDS:
            from szdl.models.training.trainer import require_no_accuracy_monitor

            require_no_accuracy_monitor(self.trainer, [get_scheduler_monitor(self.scheduler)])

    def _find_target_problem(self, kind: str) -> str | None:
        """Return a message if the network or the loss does not support this kind of target."""
        if kind != BinaryTarget.kind and not accepts_argument(self.network, "n_outputs"):
            return describe_missing_n_outputs(kind)
        problems = [self._find_loss_problem(n_outputs) for n_outputs in _TRIAL_OUTPUT_COUNTS[kind]]
        return problems[0] if all(problems) else None

    def _find_loss_problem(self, n_outputs: int) -> str | None:
        """Return a message if ``model.loss`` cannot train a network with this many outputs."""
        loss = self._build_custom_loss(torch.ones(n_outputs))
        return None if loss is None else find_loss_problem(loss, n_outputs)

    @property
    def _network_settings(self) -> dict[str, Any]:
        """The arguments that are bound to ``network``, such as those under ``model.network`` in a config."""
        return getattr(self.network, "keywords", {})

    # The other hooks of Model

    @property
    def balances_groups(self) -> bool:
        return self.class_weights

    @property
    def frontends(self) -> list[Callable[..., nn.Module]]:
        return [self.frontend]

    @property
    def invariances(self) -> tuple[str, ...]:
        return getattr(getattr(self.frontend, "func", self.frontend), "invariances", ())

    @property
    def accepts_initial_weights(self) -> bool:
        return True

    def count_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.detector.parameters())

    def count_steps_per_epoch(self, n_segments: int, with_validation: bool) -> int:
        trained_share = 1 - self.validation_fraction if with_validation else 1
        return math.ceil(trained_share * n_segments / self.batch_size)

    def to_torch_module(self) -> nn.Module:
        return self.detector

    def build_transform(self, cohort: Cohort) -> nn.Module | None:
        frontend = call_with_accepted(self.frontend, **cohort.geometry)
        build_single_map = getattr(frontend, "build_single_map", None)
        return build_single_map() if build_single_map else getattr(frontend, "map", None)


def _calibrate_frontend(frontend: Any, cohort: Cohort, rows: np.ndarray, seed: int) -> None:
    """Fit a front-end's standardisation, if it has one, on a random sample of the training segments."""
    if getattr(frontend, "needs_calibration", False):
        sample = np.random.default_rng(seed).permutation(rows)[:_FRONTEND_CALIBRATION_SEGMENTS]
        frontend.calibrate(_load_signals(cohort, np.sort(sample)))


def _load_signals(cohort: Cohort, rows: np.ndarray) -> Tensor:
    """Read some segments into a tensor of shape ``(segment, channel, time)``."""
    return torch.from_numpy(np.asarray(cohort.signals[rows]))
