"""Writes the checkpoint from which an interrupted fit resumes.

It is written on interruption, and after an epoch if writing takes only a small share of the training time.
"""

import copy
import logging
import time
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning_fabric.plugins import TorchCheckpointIO
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from torch import Tensor

from szdl.errors import first_line, format_list
from szdl.files import atomic_write
from szdl.models.training.callbacks import silence_lightning

log = logging.getLogger(__name__)

# Writing checkpoints may take a fiftieth of the training time.
_TRAINING_TO_WRITING_RATIO = 50
# Beyond the size of a small network, each second of training allows this many bytes to be written.
_SMALL_NETWORK_BYTES = 16e6
_BYTES_PER_SECOND = 5e6
_MAX_INTERVAL_SECONDS = 600


def compute_write_interval(n_bytes: float, write_seconds: float) -> float:
    """Compute after how many seconds of training another checkpoint is worth writing.

    Args:
        n_bytes: The size of the checkpoint.
        write_seconds: How long the last one took to write, or 0 before the first.
    """
    interval_for_time = _TRAINING_TO_WRITING_RATIO * write_seconds
    interval_for_size = (n_bytes - _SMALL_NETWORK_BYTES) / _BYTES_PER_SECOND
    return min(max(interval_for_time, interval_for_size), _MAX_INTERVAL_SECONDS)


class ResumeCheckpoint(Checkpoint):
    """Captures the training state at the end of each epoch, the only point from which resuming is exact.

    If the last write was too recent (see ``compute_write_interval``), the state is kept in CPU memory
    instead. It is then written if an exception or a signal ends the fit. The class derives from
    ``Checkpoint`` because Lightning runs such callbacks after the module's end-of-epoch hook.

    Args:
        path: The checkpoint file.
        save_last_epoch: Also write the last epoch of a fit that finishes normally.
    """

    def __init__(self, path: Path, *, save_last_epoch: bool = True) -> None:
        self.path = path
        self.save_last_epoch = save_last_epoch
        self.unwritten_state: dict[str, Any] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # A spawned worker starts with Lightning's default logging, and this is the first szdl code it runs.
        silence_lightning()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.written_at = time.monotonic()
        self.write_seconds = 0.0

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        state = _capture_state(trainer, self.path)
        if state is None:
            return
        interval = compute_write_interval(_count_bytes(state), self.write_seconds)
        if time.monotonic() - self.written_at >= interval:
            self._write(state)
        else:
            self.unwritten_state = _copy_to_cpu(state)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Worker processes hand their curve back through the checkpoint, so they always write it.
        is_needed = self.save_last_epoch or trainer.world_size > 1 or trainer.received_sigterm
        if self.unwritten_state and is_needed:
            self._write(self.unwritten_state)
        self.unwritten_state = None

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        try:
            if self.unwritten_state:
                self._write(self.unwritten_state)
        except OSError as error:  # This must not hide the exception that ended the fit.
            log.warning(
                "The last epochs could not be saved (%s), and will be trained again.", first_line(error)
            )

    def _write(self, state: dict[str, Any]) -> None:
        started_at = time.monotonic()
        with atomic_write(self.path) as temporary_path, temporary_path.open("wb") as file:
            try:
                torch.save(state, file)
            except RuntimeError as error:  # torch reports a full disk as a failure to close its archive.
                raise error.__context__ or error from None
        self.unwritten_state = None
        self.written_at = time.monotonic()
        self.write_seconds = self.written_at - started_at


def is_usable_checkpoint(path: Path) -> bool:
    """Return whether a checkpoint exists, is undamaged, and can be loaded without running code."""
    if not path.exists():
        return False
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not verify the archive's checksums.
            is_intact = archive.testzip() is None
    except zipfile.BadZipFile:
        is_intact = False
    if not is_intact:
        log.warning("The checkpoint %s is damaged, so this fold starts again.", path)
        return False
    if unsafe_names := torch.serialization.get_unsafe_globals_in_checkpoint(path):
        log.warning(
            "The checkpoint %s holds more than tensors (%s), so this fold starts again.",
            path,
            format_list(unsafe_names),
        )
        return False
    return True


class _CapturingCheckpointIO(TorchCheckpointIO):
    """Keeps the checkpoint that Lightning asks it to save, instead of writing it."""

    state: dict[str, Any] | None = None

    def save_checkpoint(self, checkpoint: dict[str, Any], *arguments: Any, **keywords: Any) -> None:
        self.state = checkpoint


def _capture_state(trainer: Trainer, path: Path) -> dict[str, Any] | None:
    """Return the checkpoint that Lightning would save to ``path``, without writing it.

    With DDP every process must call this. Rank 0 gets the checkpoint, and the others get None.
    """
    original_io = trainer.strategy.checkpoint_io
    capturing_io = trainer.strategy.checkpoint_io = _CapturingCheckpointIO()
    try:
        trainer.save_checkpoint(path, weights_only=False)
    finally:
        trainer.strategy.checkpoint_io = original_io
    return capturing_io.state


def _count_bytes(value: Any) -> int:
    """Add up the sizes of all tensors in nested containers."""
    if isinstance(value, dict):
        return sum(map(_count_bytes, value.values()))
    if isinstance(value, list | tuple):
        return sum(map(_count_bytes, value))
    return value.nbytes if isinstance(value, Tensor) else 0


def _copy_to_cpu(value: Any) -> Any:
    """Copy nested containers of tensors to the CPU, where further training cannot change them."""
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, dict):
        copied = copy.copy(value)  # This keeps its class and attributes, such as a state_dict's versions.
        for key, item in value.items():
            copied[key] = _copy_to_cpu(item)
        return copied
    if type(value) in (list, tuple):
        return type(value)(map(_copy_to_cpu, value))
    return copy.deepcopy(value)
