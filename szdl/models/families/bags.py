"""A time-frequency network that judges bags of a recording's segments, trained under Lightning."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from szdl.data.cohort import Cohort
from szdl.errors import SzdlError, format_list
from szdl.files import read_json, write_json
from szdl.frontends.steady import USABLE
from szdl.models.base import Model, Needs
from szdl.models.families.summaries import rows_by, summaries
from szdl.models.networks.detector import Readout
from szdl.models.networks.weights import read_weights
from szdl.models.outputs import EVERY_KIND, GROUPS, is_number, require_every_group
from szdl.models.training.devices import device_of
from szdl.models.training.instantiation import takes
from szdl.models.training.targets import NO_OUTPUTS, class_weights, line_through, taught
from szdl.specs import AS_DATA, call_with_accepted, to_spec

_SHORTEST_SECONDS = 4
_INNER_FOLDS = 5  # One is set aside if a callback monitors validation.


class BagDetector(nn.Module):
    """Front-end and network together. A batch is one bag, and each of its segments gets its prediction."""

    def __init__(self, frontend: nn.Module, network: nn.Module, bag_size: int, n_outputs: int = 2) -> None:
        super().__init__()
        self.frontend, self.network, self.bag_size = frontend, network, bag_size
        self.readout = Readout(n_outputs)

    def judge(self, images: Tensor) -> Tensor:
        return self.readout(self.network(images)[:, None])

    def forward(self, segments: Tensor) -> Tensor:
        return self.judge(self.frontend(segments[None])).repeat_interleave(len(segments), 0)


def bag_size(detector: nn.Module | None) -> int | None:
    """How many segments a model's ``differentiable`` judges together, or None if it judges each alone."""
    parts = detector.modules() if detector else []
    return next((part.bag_size for part in parts if isinstance(part, BagDetector)), None)


@dataclass(kw_only=True)
class BagNetwork(Model):
    """``frontend`` makes images of each bag, once for all folds, and ``network`` learns from them.

    A recording's prediction is the mean over its bags. An epoch draws one bag of each subject, so that a
    long recording counts no more than a short one.

    Args:
        bag_seconds: all bags are equally long, so their images say nothing of a recording's length.
        batch_size: subjects in a step.
        label_smoothing: keeps the logits finite, although so few subjects can always be separated.
            A number needs none.
        trainer: arguments of Lightning's Trainer.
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

    ignores: ClassVar = ("gain", "reference", "offset", "drift", "mains")
    # Called with the new network before it is trained, by a model that starts from earlier weights.
    start = None

    def __post_init__(self) -> None:
        if not (self.batch_size > 1 and self.learning_rate > 0 and self.bag_seconds > 0):
            raise SzdlError(
                "model.batch_size must be 2 or more, and model.learning_rate and model.bag_seconds above 0."
            )
        if not (0 <= self.label_smoothing < 1 and self.weight_decay >= 0):
            raise SzdlError(
                "model.label_smoothing must be from 0 to below 1, and model.weight_decay 0 or more."
            )
        self.device = device_of(self.trainer)

    def _build(self, geometry: dict[str, Any], seed: int) -> None:
        torch.manual_seed(seed)
        frontend: Any = call_with_accepted(self.frontend, **geometry)
        size = max(1, round(self.bag_seconds * geometry["sfreq"] / geometry["n_samples"]))
        shapes = frontend.shapes(size, geometry["n_channels"], geometry["n_samples"])
        self.geometry, width = geometry, self.fitted_target.width
        network = call_with_accepted(self.network, shapes=shapes, n_outputs=width)
        self.detector = BagDetector(frontend, network, size, width)

    @property
    def targets(self) -> tuple[str, ...]:
        return EVERY_KIND if takes(self.network, "n_outputs") else super().targets

    def require_target(self, kind: str) -> None:
        if kind not in self.targets:
            raise SzdlError(NO_OUTPUTS.format(kind=kind))
        if kind not in GROUPS:
            from szdl.models.training.fitting import require_no_accuracy

            require_no_accuracy(self.trainer)

    @property
    def balances_groups(self) -> bool:
        return True

    @property
    def frontends(self) -> list[Callable[..., nn.Module]]:
        return [self.frontend]

    def needs(self, sfreq: float) -> Needs:
        fmax = getattr(self.frontend, "keywords", {}).get("fmax", 45)
        return Needs(unit=False, sfreq=min(sfreq, fmax / USABLE))

    @property
    def accepts_initial_weights(self) -> bool:
        return True

    def count_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.detector.parameters())

    @property
    def uses_bags(self) -> bool:
        return True

    @property
    def min_recording_seconds(self) -> float:
        return _SHORTEST_SECONDS

    def check(self) -> None:
        from szdl.models.training.fitting import check_trainer_arguments, make_trainer

        check_trainer_arguments(self.trainer)
        make_trainer(self.trainer, [])

    def prepare(self, cohort: Cohort) -> None:
        self.check()
        probe = self.fresh()
        probe._build(cohort.geometry, 0)
        probe._images(cohort, np.arange(len(cohort)))

    def _images(self, cohort: Cohort, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bags of those rows, ``(bag, segment)``, and their images, ``(bag, feature)``."""
        recordings = rows_by(cohort, np.arange(len(cohort)), "subject", "recording")
        _require_long_enough(cohort, recordings)
        size, frontend = self.detector.bag_size, self.detector.frontend.to(self.device)
        usual = [bag for own in recordings for bag in bags_of(own, size)]
        wanted = [bag for own in rows_by(cohort, rows, "subject", "recording") for bag in bags_of(own, size)]

        @torch.no_grad()
        def images(bag: np.ndarray) -> np.ndarray:
            return frontend(torch.from_numpy(bag).to(self.device)).cpu().numpy()

        return np.array(wanted), summaries(cohort, wanted, usual, images, to_spec(self.frontend), "Images")

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        from szdl.models.training.bag_batches import BagDataModule
        from szdl.models.training.fitting import monitors_validation, train
        from szdl.models.training.module import TrainingModule

        target = self.fitted_target = cohort.target
        self.require_target(target.kind)
        require_every_group(target, cohort.labels[rows])
        self._build(cohort.geometry, seed)
        if self.start:
            self.start(self.detector.network)
        bags, images = self._images(cohort, rows)
        labels, subjects = cohort.labels[bags[:, 0]], cohort.subjects[bags[:, 0]]
        seen, validation = np.arange(len(bags)), None
        if monitors_validation(self.trainer):
            seen, validation = cohort.inner_folds(bags[:, 0], _INNER_FOLDS, seed)[0]
        by_subject = [seen[subjects[seen] == name] for name in np.unique(subjects[seen])]
        first = np.array([own[0] for own in by_subject])
        data = BagDataModule(
            images, taught(target, labels, first), by_subject, validation, self.batch_size, seed
        )
        network: Any = self.detector.network
        network.calibrate(torch.from_numpy(images[seen]))
        module = TrainingModule(
            network.train(),
            item_dims=1,
            class_weights=class_weights(target, labels[first], balanced=True),
            learning_rate=self.learning_rate,
            weight_decay=self.weight_decay,
            schedule="cosine",
            label_smoothing=self.label_smoothing,
            seed=seed,
        )
        with tempfile.TemporaryDirectory() as scratch:
            train(module, data, self.trainer, workspace or Path(scratch))
        self.detector.eval()
        if is_number(target):
            line = line_through(self._judged(images[seen]), labels[seen], subjects[seen])
            self.detector.readout.set_line(*line)
        self.curve = module.curve

    @torch.no_grad()
    def _judged(self, images: np.ndarray) -> np.ndarray:
        return self.detector.to(self.device).judge(torch.from_numpy(images).to(self.device)).cpu().numpy()

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        bags, images = self._images(cohort, rows)
        outputs = self._judged(images)
        by_row = np.empty((len(cohort), *outputs.shape[1:]))
        for own in rows_by(cohort, rows, "subject", "recording"):
            by_row[own] = outputs[np.isin(bags[:, 0], own)].mean(0, dtype=float)
        return by_row[rows]

    def write_state(self, folder: Path) -> None:
        state = {name: value.cpu().contiguous().clone() for name, value in self.detector.state_dict().items()}
        save_file(state, folder / "weights.safetensors")
        write_json(folder / "geometry.json", self.geometry)

    def read_state(self, folder: Path, trusted: bool) -> None:
        self._build(read_json(folder / "geometry.json"), 0)
        try:
            self.detector.eval().load_state_dict(read_weights(folder / "weights.safetensors"))
        except RuntimeError as error:
            raise SzdlError(f"The weights in {folder} do not fit the model that it describes.") from error

    def differentiable(self) -> nn.Module:
        return self.detector

    def imager(self, cohort: Cohort) -> nn.Module:
        frontend: Any = call_with_accepted(self.frontend, **cohort.geometry)
        return frontend.single_map()


def bags_of(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """The fewest runs of ``size`` rows that cover ``rows``, evenly spread. Too few rows are repeated."""
    starts = np.linspace(0, max(len(rows) - size, 0), math.ceil(len(rows) / size)).round().astype(int)
    return [np.resize(rows[start : start + size], size) for start in starts]


def _require_long_enough(cohort: Cohort, recordings: list[np.ndarray]) -> None:
    seconds = cohort.signals.shape[-1] / cohort.sfreq
    short = [int(own[0]) for own in recordings if len(own) * seconds < _SHORTEST_SECONDS]
    if short:
        raise SzdlError(
            f"This model needs {_SHORTEST_SECONDS} s or more of each recording, and does best with 30 s. "
            f"There is less of {format_list(cohort.table['recording'][short])}. Use longer recordings."
        )
