"""A front-end and a network, trained under Lightning."""

import logging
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

from szdl.data.augmentation import Augmentation
from szdl.data.cohort import Cohort
from szdl.design.folds import inner_rows
from szdl.design.target import Number, SeveralGroups, TwoGroups
from szdl.errors import SzdlError, require_choice
from szdl.files import read_json, write_json
from szdl.frontends import Waveform
from szdl.models.base import Model
from szdl.models.families.summaries import rows_by
from szdl.models.networks.detector import Detector, per_view
from szdl.models.networks.weights import read_weights
from szdl.models.outputs import EVERY_KIND, GROUPS, is_number, require_every_group
from szdl.models.training.devices import device_of
from szdl.models.training.extraction import apply_in_batches
from szdl.models.training.frozen import HeadTraining, share_body, shared_body
from szdl.models.training.instantiation import takes
from szdl.models.training.optimisation import Loss, loss_problem, rehearse, scheduler_monitor
from szdl.models.training.targets import NO_OUTPUTS, class_weights, line_through, settle_norms, taught
from szdl.specs import AS_DATA, call_with_accepted, to_spec

if TYPE_CHECKING:
    from szdl.models.training.module import TrainingModule

log = logging.getLogger(__name__)

_CALIBRATION_SEGMENTS = 128
_SETTLING_SEGMENTS = 512
_LINE_SEGMENTS = 16  # Of each training subject, for the line that scales a number.
# The outputs that a named loss is tried with, before the cohort says how many groups there are.
_WIDTHS = {TwoGroups.kind: [2], SeveralGroups.kind: list(range(3, 21)), Number.kind: [1]}
# A front-end that is refused in the same words for both of these is refused for any cohort.
_UNLIKE_COHORTS = [
    {"sfreq": 250, "n_channels": 19, "n_samples": 1000},
    {"sfreq": 4096, "n_channels": 64, "n_samples": 2**17},
]


@dataclass
class _WholeTraining:
    """Trains all of ``network``, on ``inputs`` through ``frontend``. ``HeadTraining`` is its counterpart."""

    network: nn.Module
    frontend: nn.Module
    inputs: np.ndarray
    item_dims: int
    learning_rate: float

    def finish(self) -> None:
        """The network is ready as it is."""


@dataclass(kw_only=True)
class NeuralModel(Model):
    """``frontend`` and ``network`` are classes or partials; each is told what it asks of the cohort.

    For several groups or a number, ``network`` takes ``n_outputs``: the number of groups, or 1.

    Args:
        schedule: ``constant``, or ``cosine`` decay to zero.
        class_weights: weigh each class by the inverse of its share of the training segments.
            Like ``label_smoothing``, it does nothing for a number.
        patience: stop after this many epochs without progress on inner subjects, and keep the best epoch.
        validation_fraction: the share of training subjects that early stopping sets aside.
        frozen: train only the network's ``head``, at ``head_learning_rate``, on embeddings computed once.
        compile: run the network through ``torch.compile``.
        trainer: arguments of Lightning's Trainer. Its callbacks, loggers and profiler are made for each fit.
        optimizer, scheduler, loss: specs or partials in place of AdamW, ``schedule`` and cross-entropy.
    """

    network: Callable[..., nn.Module]
    frontend: Callable[..., nn.Module] = Waveform
    learning_rate: float = 1e-4
    weight_decay: float = 0
    schedule: str = "constant"
    batch_size: int = 50
    class_weights: bool = False
    patience: int | None = None
    validation_fraction: float = 0.2
    augmentation: Augmentation = field(default_factory=Augmentation)
    frozen: bool = False
    head_learning_rate: float = 1e-3
    compile: bool = False
    trainer: dict[str, Any] = field(default_factory=dict, metadata=AS_DATA)
    label_smoothing: float = 0
    optimizer: Any = field(default=None, metadata=AS_DATA)
    scheduler: Any = field(default=None, metadata=AS_DATA)
    loss: Any = field(default=None, metadata=AS_DATA)

    # Called with the new network before it is trained, by a model that starts from earlier weights.
    start = None

    def __post_init__(self) -> None:
        require_choice("model.schedule", self.schedule, ["constant", "cosine"])
        if not (isinstance(self.batch_size, int) and self.batch_size > 1 and self.learning_rate > 0):
            raise SzdlError("model.batch_size must be 2 or more, and model.learning_rate above 0.")
        if not 0 < self.validation_fraction <= 0.5:
            raise SzdlError(
                f"model.validation_fraction={self.validation_fraction} must be above 0 and at most 0.5."
            )
        if self.frozen and self.augmentation != Augmentation():
            raise SzdlError(
                "A frozen network's embeddings are computed once, so model.augmentation must be 0."
            )
        if not 0 <= self.label_smoothing < 1:
            raise SzdlError(f"model.label_smoothing={self.label_smoothing} must be from 0 up to, but not, 1.")

    @cached_property
    def device(self) -> torch.device:
        """For predicting, which a model that was trained on a GPU also does without one."""
        return device_of(self.trainer)

    @property
    def frontends(self) -> list[Callable[..., nn.Module]]:
        return [self.frontend]

    @property
    def targets(self) -> tuple[str, ...]:
        return tuple(kind for kind in EVERY_KIND if not self._obstacle(kind))

    def require_target(self, kind: str) -> None:
        if obstacle := self._obstacle(kind):
            raise SzdlError(obstacle)
        if kind not in GROUPS:
            from szdl.models.training.fitting import require_no_accuracy

            require_no_accuracy(self.trainer, [scheduler_monitor(self.scheduler)])

    def _obstacle(self, kind: str) -> str | None:
        """The setting that has no counterpart for that kind of target."""
        if kind != TwoGroups.kind and not takes(self.network, "n_outputs"):
            return NO_OUTPUTS.format(kind=kind)
        problems = [self._loss_problem(width) for width in _WIDTHS[kind]]
        return problems[0] if all(problems) else None

    def _loss_problem(self, width: int) -> str | None:
        loss = self._loss(torch.ones(width))
        return None if loss is None else loss_problem(loss, width)

    @property
    def balances_groups(self) -> bool:
        return self.class_weights

    @property
    def accepts_initial_weights(self) -> bool:
        return True

    def count_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.detector.parameters())

    def count_steps_per_epoch(self, n_segments: int, with_validation: bool) -> int:
        share = 1 - self.validation_fraction if with_validation else 1
        return math.ceil(share * n_segments / self.batch_size)

    def check(self) -> None:
        """Refuse the settings that no cohort could make work."""
        self._check_frontend()
        self._check_training()
        if check_network := getattr(getattr(self.network, "func", self.network), "check", None):
            call_with_accepted(check_network, **getattr(self.network, "keywords", {}))

    def _check_frontend(self) -> None:
        refusals = []
        for geometry in _UNLIKE_COHORTS:
            try:
                call_with_accepted(self.frontend, **geometry)
                return
            except SzdlError as refusal:
                refusals.append(refusal)
            except Exception:  # A front-end of the user's own may be made for one cohort.
                return
        if len(set(map(str, refusals))) == 1:
            raise refusals[0]

    def _check_training(self) -> None:
        from szdl.models.training.fitting import check_trainer_arguments, make_trainer

        check_trainer_arguments(self.trainer)
        make_trainer(self.trainer, [])
        self._validates()
        if not self.targets:
            self.require_target(TwoGroups.kind)
        rehearse(self.optimizer, self.scheduler, self.learning_rate, self.weight_decay)

    def _validates(self) -> bool:
        from szdl.models.training.fitting import monitors_validation

        return monitors_validation(self.trainer, [scheduler_monitor(self.scheduler)]) or bool(self.patience)

    def _loss(self, weights: Tensor) -> Loss | None:
        if self.loss is None:
            return None
        if len(weights) == 1:
            return Loss(self.loss)
        return Loss(self.loss, weights if self.class_weights else None, self.label_smoothing)

    def _build(self, geometry: dict[str, Any], seed: int, pretrained: bool = True) -> None:
        # A frozen body is the same in every fold, even when it is random.
        torch.manual_seed(0 if self.frozen else seed)
        frontend = call_with_accepted(self.frontend, **geometry)
        with torch.no_grad():
            inputs = frontend(torch.zeros(1, geometry["n_channels"], geometry["n_samples"]))
        self.augmentation.on_inputs(inputs)  # Refuses masks that do not suit this front-end.
        shape = tuple(inputs.shape[1:][-3:])
        seen = dict(geometry)
        if isinstance(frontend, Waveform) and frontend.rate:
            seen |= {"sfreq": frontend.rate, "n_samples": shape[-1]}
        width = self.fitted_target.width
        network = call_with_accepted(
            self.network, **seen, input_shape=shape, pretrained=pretrained, n_outputs=width
        )
        if self.frozen and not hasattr(network, "body"):
            raise SzdlError("model.frozen=true needs a pretrained network: alexnet, vgg16 or resnet50.")
        if self.frozen and getattr(frontend, "needs_calibration", False):
            raise SzdlError("Embeddings that all folds share need model.frontend.scaling=image.")
        if len(shape) == 3:
            network = network.to(memory_format=torch.channels_last)
        self.geometry, self.detector = geometry, Detector(frontend, network, len(shape), width)

    def prepare(self, cohort: Cohort) -> None:
        self._check_training()
        if not self.patience and self._validates():
            log.info(
                "A validation score is monitored, so each fold sets aside %.0f %% of its training subjects.",
                100 * self.validation_fraction,
            )
        probe = self.fresh()
        probe._take_target(cohort)
        probe._build(cohort.geometry, 0)
        if self.frozen:
            probe._embeddings(cohort)

    def _take_target(self, cohort: Cohort) -> None:
        target = self.fitted_target = cohort.target
        self.require_target(target.kind)
        given = getattr(self.network, "keywords", {}).get("n_outputs", target.width)
        if given != target.width:
            raise SzdlError(
                f"model.network.n_outputs={given}, and this target needs {target.width}. Leave it out."
            )
        if problem := self._loss_problem(target.width):
            raise SzdlError(problem)

    def _embeddings(self, cohort: Cohort) -> np.ndarray:
        """``(segment, view, feature)`` from the frozen body."""
        detector: Any = self.detector.eval()

        def embed(signal: Tensor) -> Tensor:
            return per_view(
                detector.to(self.device).network.body, detector.frontend(signal), detector.item_dims
            )

        key = to_spec([self.frontend, self.network]), detector.network.weights_digest
        return cohort.cached(
            key, lambda: apply_in_batches(embed, cohort.signals, self.device, 16, "Embedding")
        )

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        # Lightning takes seconds to import, and predicting does without it.
        from szdl.data.datamodule import SegmentDataModule
        from szdl.models.training.fitting import train

        self._take_target(cohort)
        require_every_group(cohort.target, cohort.labels[rows])
        rows, validation = self._set_aside(cohort, rows, seed)
        self._build(cohort.geometry, seed)
        if self.start:
            self.start(self.detector.network)
        self._calibrate(cohort, rows, seed)
        training = self._training(cohort, rows)
        module = self._module(training, cohort.labels[rows], seed)
        data = SegmentDataModule(
            training.inputs,
            taught(cohort.target, cohort.labels, rows),
            train=rows,
            validation=validation,
            frontend=training.frontend,
            augmentation=self.augmentation,
            batch_size=self.batch_size,
            seed=seed,
        )
        with tempfile.TemporaryDirectory() as scratch:
            train(module, data, self.trainer, workspace or Path(scratch))
        training.finish()
        self.detector.eval()
        if cohort.target.width != 2 and not self.frozen:  # Two groups keep the papers' recipe.
            self._settle_norms(cohort, rows, seed)
        if is_number(cohort.target):
            self._fit_line(cohort, rows)
        self.curve, self.chosen = module.curve, {"epoch": module.best["epoch"]} if module.best else {}

    def _settle_norms(self, cohort: Cohort, rows: np.ndarray, seed: int) -> None:
        sample = np.random.default_rng(seed).permutation(rows)[:_SETTLING_SEGMENTS]
        parts = np.array_split(sample, max(1, len(sample) // self.batch_size))
        batches = (torch.from_numpy(np.asarray(cohort.signals[part])).to(self.device) for part in parts)
        settle_norms(self.detector.to(self.device), batches)

    def _fit_line(self, cohort: Cohort, rows: np.ndarray) -> None:
        subjects = rows_by(cohort, rows, "subject")
        rows = np.concatenate([own[:: math.ceil(len(own) / _LINE_SEGMENTS)] for own in subjects])
        line = line_through(self.predict(cohort, rows), cohort.labels[rows], cohort.subjects[rows])
        self.detector.readout.set_line(*line)

    def _set_aside(self, cohort: Cohort, rows: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The rows to train on, and those of the inner subjects to validate on."""
        if not self._validates():
            return rows, None
        return inner_rows(cohort, rows, round(1 / self.validation_fraction), seed)[0]

    def _calibrate(self, cohort: Cohort, rows: np.ndarray, seed: int) -> None:
        frontend: Any = self.detector.frontend
        if getattr(frontend, "needs_calibration", False):
            sample = np.random.default_rng(seed).permutation(rows)[:_CALIBRATION_SEGMENTS]
            frontend.calibrate(torch.from_numpy(np.asarray(cohort.signals[np.sort(sample)])))

    def _training(self, cohort: Cohort, rows: np.ndarray) -> _WholeTraining | HeadTraining:
        detector: Any = self.detector
        if self.frozen:
            return HeadTraining(
                detector.network.head, self._embeddings(cohort), rows, self.head_learning_rate
            )
        return _WholeTraining(
            detector.network, detector.frontend, cohort.signals, detector.item_dims, self.learning_rate
        )

    def _module(
        self, training: _WholeTraining | HeadTraining, labels: np.ndarray, seed: int
    ) -> "TrainingModule":
        from szdl.models.training.module import TrainingModule

        weights = class_weights(self.fitted_target, labels, balanced=self.class_weights)
        return TrainingModule(
            training.network.train(),
            item_dims=training.item_dims,
            class_weights=weights,
            learning_rate=training.learning_rate,
            weight_decay=self.weight_decay,
            schedule=self.schedule,
            patience=self.patience,
            compiled=self.compile,
            seed=seed,
            label_smoothing=self.label_smoothing,
            optimizer=self.optimizer,
            scheduler=self.scheduler,
            loss=self._loss(weights),
        )

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        detector: Any = self.detector.to(self.device)
        # A loaded body does not know which cached embeddings are its own.
        if self.frozen and cohort.digest and detector.network.weights_digest:
            with torch.no_grad():
                embeddings = torch.from_numpy(self._embeddings(cohort)[rows]).to(self.device)
                return detector.readout(detector.network.head(embeddings)).double().cpu().numpy()
        return apply_in_batches(detector, cohort.signals, self.device, self.batch_size, rows=rows).astype(
            float
        )

    def write_state(self, folder: Path) -> None:
        state = {name: value.cpu().contiguous().clone() for name, value in self.detector.state_dict().items()}
        save_file(share_body(state, folder) if self.frozen else state, folder / "weights.safetensors")
        write_json(folder / "geometry.json", self.geometry)

    def read_state(self, folder: Path, trusted: bool) -> None:
        self._build(read_json(folder / "geometry.json"), 0, pretrained=False)
        state = shared_body(folder) | read_weights(folder / "weights.safetensors")
        try:
            self.detector.eval().load_state_dict(state)
        except RuntimeError as error:
            raise SzdlError(f"The weights in {folder} do not fit the model that it describes.") from error

    def differentiable(self) -> nn.Module:
        return self.detector

    def imager(self, cohort: Cohort) -> nn.Module | None:
        return getattr(call_with_accepted(self.frontend, **cohort.geometry), "map", None)
