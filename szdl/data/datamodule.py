"""Batches of segments for Lightning, turned into network inputs once they are on the device."""

import mmap
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytorch_lightning as lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from szdl.data.augmentation import Augmentation
from szdl.data.kept_maps import KeptMaps


class SegmentDataModule(lightning.LightningDataModule):
    """Serves the ``train`` and ``validation`` rows of ``signals``, each batch through a fixed front-end.

    The order of an epoch depends on ``seed`` and the epoch's number alone, so a resumed run repeats it.
    """

    def __init__(
        self,
        signals: np.ndarray,
        labels: np.ndarray,
        *,
        train: np.ndarray,
        validation: np.ndarray | None = None,
        frontend: nn.Module | None = None,
        augmentation: Augmentation | None = None,
        batch_size: int = 50,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.segments = _Segments(signals, labels)
        self.train, self.validation = train, validation
        self.frontend = frontend or nn.Identity()
        self.augmentation = augmentation or Augmentation()
        self.batch_size, self.seed = batch_size, seed
        self._kept: KeptMaps | None = None

    def setup(self, stage: str) -> None:
        trainer, changes = self.trainer, self.augmentation.time_shift or self.augmentation.channel_dropout
        if trainer and trainer.strategy.root_device.type == "cpu" and trainer.world_size == 1:
            repeats = trainer.max_epochs != 1 and not changes
            self._kept = KeptMaps(self.frontend) if repeats and KeptMaps.suit(self.frontend) else None

    def teardown(self, stage: str) -> None:
        self._kept = None

    def train_dataloader(self) -> DataLoader:
        return self._loader(self._epoch)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        # Every process scores all of them, so that no segment is padded in or left out.
        rows = self.validation
        return [] if rows is None else self._loader(lambda: batches(rows, self.batch_size))

    def _epoch(self) -> list[np.ndarray]:
        trainer = self.trainer
        epoch, rank, world = (
            (trainer.current_epoch, trainer.global_rank, trainer.world_size) if trainer else (0, 0, 1)
        )
        order = np.random.default_rng([self.seed, epoch]).permutation(self.train)
        # Processes must take equally many steps; the few rows left over differ from epoch to epoch.
        return batches(order[: len(order) // world * world][rank::world], self.batch_size)

    def _loader(self, plan: Callable[[], list[np.ndarray]]) -> DataLoader:
        pinned = bool(self.trainer and self.trainer.strategy.root_device.type == "cuda")
        # With a generator of its own the loader leaves the global one alone.
        return DataLoader(
            self.segments, None, sampler=_Plan(plan), pin_memory=pinned, generator=torch.Generator()
        )

    @torch.no_grad()
    def on_after_batch_transfer(
        self, batch: tuple[Tensor, Tensor], dataloader_idx: int
    ) -> tuple[Tensor, Tensor]:
        signal, labels = batch
        frontend = self._kept or self.frontend.to(signal.device)
        if signal.ndim == 3 and self.trainer and self.trainer.training:
            return self.augmentation.on_inputs(frontend(self.augmentation.on_signals(signal))), labels
        return frontend(signal), labels


def batches(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """A last batch of one joins the one before, since batch normalisation cannot train on it."""
    return np.split(rows, range(size, len(rows) - 1, size))


class _Plan:
    def __init__(self, plan: Callable[[], list[np.ndarray]]) -> None:
        self.plan = plan

    def __iter__(self) -> Iterator[np.ndarray]:
        yield from self.plan()

    def __len__(self) -> int:
        return len(self.plan())


class _Segments(Dataset):
    """Indexed by a whole batch of rows: one copy out of the store, with no worker processes needed."""

    def __init__(self, signals: np.ndarray, labels: np.ndarray) -> None:
        self.signals, self.labels = signals, labels

    def __getitem__(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return torch.from_numpy(np.asarray(self.signals[rows])), torch.from_numpy(self.labels[rows])

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process maps the same file, in place of getting a copy."""
        if isinstance(self.signals, np.memmap) and isinstance(self.signals.base, mmap.mmap):
            return _mapped_segments, (self.signals.filename, self.labels)
        return _Segments, (self.signals, self.labels)


def _mapped_segments(path: str, labels: np.ndarray) -> _Segments:
    return _Segments(np.load(path, mmap_mode="r"), labels)
