"""The Lightning DataModules, which serve batches of segments and convert them to network inputs.

A batch of raw signals is read from the cohort's array and moved to the training device. There it is augmented
and passed through the front-end, so time-frequency images are computed on the GPU and never written to disk.
"""

import mmap
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytorch_lightning as lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from szdl.data.augmentation import Augmentation
from szdl.data.map_cache import MapCache
from szdl.data.transforms import Compose


class SegmentDataModule(lightning.LightningDataModule):
    """Serves training and validation batches, each passed through a fixed front-end on the device.

    The order of an epoch depends only on ``seed`` and the epoch's number, so a resumed run repeats it.

    Args:
        signals: All segments, shape ``(segment, channel, time)``, in microvolts. It may be memory-mapped.
        labels: A class index or a regression target for each segment.
        train: The indices of the training segments.
        validation: The indices of the validation segments, or None for no validation.
        frontend: Converts a batch of signals to the network's inputs. By default they are left unchanged.
        augmentation: The random changes to make to training batches. By default there are none.
        batch_size: The number of segments in a batch.
        seed: The seed for the order of the training segments.
        transforms: Further random changes to the signals of training batches, made before ``augmentation``.

    Attributes:
        overfit_batches: As in Lightning, a number or a fraction of batches. If it is not 0, every epoch has
            the same batches, and they are not augmented.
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
        transforms: Compose | None = None,
    ) -> None:
        super().__init__()
        self.segments = _SegmentDataset(signals, labels)
        self.train = train
        self.validation = validation
        self.frontend = frontend or nn.Identity()
        self.augmentation = augmentation or Augmentation()
        self.batch_size = batch_size
        self.seed = seed
        self.transforms = transforms or Compose()
        self.overfit_batches: float = 0
        self._map_cache: MapCache | None = None
        self._mixing_rng = np.random.default_rng(seed)
        self._mixing_epoch: int | None = None

    def train_dataloader(self) -> DataLoader:
        """Return the training batches, in a new random order for each epoch."""
        return self._make_loader(self._plan_training_batches)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        """Return the validation batches. In distributed training, every process gets all of them."""
        rows = self.validation
        if rows is None:
            return []
        return self._make_loader(lambda: split_into_batches(rows, self.batch_size))

    @torch.no_grad()
    def on_after_batch_transfer(self, batch: tuple[Tensor, Tensor], dataloader_idx: int) -> tuple[Any, ...]:
        """Convert ``(signals, labels)`` to ``(network inputs, labels)``, once the batch is on the device."""
        is_training = bool(self.trainer and self.trainer.training)
        return self.convert_batch(*batch, augment=is_training and not self.overfit_batches)

    def convert_batch(self, signals: Tensor, labels: Tensor, *, augment: bool) -> tuple[Any, ...]:
        """Compute what the network receives.

        Args:
            signals: A batch of segments, shape ``(batch, channel, time)``, in microvolts. Augmentation may
                overwrite them.
            labels: The class index or regression target of each segment, shape ``(batch,)``.
            augment: Whether this is a training batch.

        Returns:
            The network's inputs and the labels. A mixed batch has two more items; see
            ``Augmentation.mix_pairs``.
        """
        frontend = self._map_cache or self.frontend.to(signals.device)
        if not (augment and signals.ndim == 3):
            return frontend(signals), labels
        signals, labels = self.transforms(signals, labels)
        inputs = self.augmentation.augment_inputs(frontend(self.augmentation.augment_signals(signals)))
        self._seed_mixing()
        return self.augmentation.mix_pairs(inputs, labels, self._mixing_rng)

    def setup(self, stage: str) -> None:
        """Cache time-frequency maps in memory, if one CPU process trains on the same signals each epoch."""
        trainer = self.trainer
        if trainer and trainer.strategy.root_device.type == "cpu" and trainer.world_size == 1:
            changes_signals = self.augmentation.changes_signals or self.transforms.steps
            signals_repeat = trainer.max_epochs != 1 and (self.overfit_batches or not changes_signals)
            can_cache = signals_repeat and MapCache.supports(self.frontend)
            self._map_cache = MapCache(self.frontend) if can_cache else None

    def teardown(self, stage: str) -> None:
        """Free the cached maps."""
        self._map_cache = None

    def _plan_training_batches(self) -> list[np.ndarray]:
        """Return the segment indices of each training batch, limited to ``overfit_batches`` if set."""
        batches = self._plan_epoch()
        if not self.overfit_batches:
            return batches
        is_fraction = isinstance(self.overfit_batches, float)
        return batches[: max(1, int(self.overfit_batches * (len(batches) if is_fraction else 1)))]

    def _seed_mixing(self) -> None:
        """Seed mixup and CutMix once in each epoch, so that a resumed run repeats their draws."""
        epoch, rank, _ = self._get_position()
        if epoch != self._mixing_epoch:
            self._mixing_epoch = epoch
            self._mixing_rng = np.random.default_rng([self.seed, epoch, rank, 1])

    def _plan_epoch(self) -> list[np.ndarray]:
        """Return the segment indices of each of this process's training batches in the current epoch."""
        epoch, rank, n_processes = self._get_position()
        order = np.random.default_rng([self.seed, epoch]).permutation(self.train)
        # All processes must take the same number of steps. The few dropped rows differ in each epoch.
        n_used = len(order) // n_processes * n_processes
        return split_into_batches(order[:n_used][rank::n_processes], self.batch_size)

    def _get_position(self) -> tuple[int, int, int]:
        """Return the current epoch, this process's rank, and the number of processes."""
        if not self.trainer:
            return 0, 0, 1
        epoch = 0 if self.overfit_batches else self.trainer.current_epoch
        return epoch, self.trainer.global_rank, self.trainer.world_size

    def _make_loader(self, plan_batches: Callable[[], list[np.ndarray]]) -> DataLoader:
        """Make a loader that calls ``plan_batches`` in each epoch to get its batches' segment indices."""
        uses_cuda = bool(self.trainer and self.trainer.strategy.root_device.type == "cuda")
        return DataLoader(
            self.segments,
            batch_size=None,  # The sampler yields complete batches.
            sampler=_BatchSampler(plan_batches),
            pin_memory=uses_cuda,
            generator=torch.Generator(),  # Otherwise the loader would draw from torch's global generator.
        )


class BagDataModule(SegmentDataModule):
    """Serves one random bag of each subject per epoch, so that every subject has the same weight.

    A bag is a set of consecutive segments from one recording. See ``szdl.models.families.bags``.

    Args:
        images: The precomputed network input of each bag, shape ``(bag, feature)``.
        labels: A class index or a regression target for each bag.
        subjects: For each training subject, the indices of their bags.
        validation: The indices of the validation bags, or None for no validation.
        batch_size: The approximate number of subjects in a batch.
        seed: The seed for the choice and the order of the bags.
    """

    def __init__(
        self,
        images: np.ndarray,
        labels: np.ndarray,
        subjects: list[np.ndarray],
        validation: np.ndarray | None,
        batch_size: int,
        seed: int,
    ) -> None:
        train = np.concatenate(subjects)
        super().__init__(images, labels, train=train, validation=validation, batch_size=batch_size, seed=seed)
        self.subjects = subjects

    def _plan_epoch(self) -> list[np.ndarray]:
        epoch, rank, n_processes = self._get_position()
        rng = np.random.default_rng([self.seed, epoch])
        order = rng.permutation([bags[rng.integers(len(bags))] for bags in self.subjects])
        # All processes must take the same number of steps, and batch normalisation needs two bags in each.
        bags_per_process = max(2, len(order) // n_processes)
        process_bags = np.resize(order, bags_per_process * n_processes)[rank::n_processes]
        n_batches = min(round(bags_per_process / self.batch_size), bags_per_process // 2)
        return np.array_split(process_bags, max(1, n_batches))


def split_into_batches(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Split the segment indices ``rows`` into batches of ``size``.

    A last batch of one segment joins the batch before it, because batch normalisation needs at least two.
    """
    return np.split(rows, range(size, len(rows) - 1, size))


class _BatchSampler:
    """Yields the segment indices of each batch, calling ``plan_batches`` at the start of every epoch."""

    def __init__(self, plan_batches: Callable[[], list[np.ndarray]]) -> None:
        self.plan_batches = plan_batches

    def __iter__(self) -> Iterator[np.ndarray]:
        yield from self.plan_batches()

    def __len__(self) -> int:
        return len(self.plan_batches())


class _SegmentDataset(Dataset):
    """A dataset that takes an array of segment indices and returns a whole batch.

    Reading a batch is a single array copy, so the DataLoader needs no worker processes.
    """

    def __init__(self, signals: np.ndarray, labels: np.ndarray) -> None:
        self.signals = signals
        self.labels = labels

    def __getitem__(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return torch.from_numpy(np.asarray(self.signals[rows])), torch.from_numpy(self.labels[rows])

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle memory-mapped signals as a path, so that another process maps the same file."""
        if isinstance(self.signals, np.memmap) and isinstance(self.signals.base, mmap.mmap):
            return _open_mapped_dataset, (self.signals.filename, self.labels)
        return _SegmentDataset, (self.signals, self.labels)


def _open_mapped_dataset(path: str, labels: np.ndarray) -> _SegmentDataset:
    return _SegmentDataset(np.load(path, mmap_mode="r"), labels)
