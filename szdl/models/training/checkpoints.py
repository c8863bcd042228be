"""The checkpoint from which a fit resumes: written as often as its cost allows, and when the fit stops."""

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
from szdl.models.training.callbacks import silence

log = logging.getLogger(__name__)

# Writing may take a fiftieth of the time, and beyond a small network's size, this many bytes for each second.
_TIME_PER_WRITE = 50
_SMALL_BYTES, _BYTES_PER_SECOND = 16e6, 5e6
_LONGEST_SECONDS = 600


def interval(size: float, write_seconds: float) -> float:
    """The seconds of training after which a checkpoint of ``size`` bytes is worth writing."""
    return min(
        max(_TIME_PER_WRITE * write_seconds, (size - _SMALL_BYTES) / _BYTES_PER_SECOND), _LONGEST_SECONDS
    )


class Resumable(Checkpoint):
    """Takes the state at the end of each epoch, the only place from which resuming is exact.

    What is not yet worth writing is kept in the host's memory, and written if an exception or a signal ends
    the fit. With ``to_the_end`` a finished fit leaves its last epoch too. Lightning runs checkpoint callbacks
    after the module's own hook.
    """

    def __init__(self, path: Path, *, to_the_end: bool = True) -> None:
        self.path, self.to_the_end = path, to_the_end
        self.unwritten: dict[str, Any] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        silence()  # A spawned worker starts with the default settings, and this is the first that it runs.

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.written_at, self.write_seconds = time.monotonic(), 0.0

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        state = _state_of(trainer, self.path)
        if state is None:
            return
        if time.monotonic() - self.written_at >= interval(_bytes(state), self.write_seconds):
            self._write(state)
        else:
            self.unwritten = _copied(state)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Workers hand their curve back through the checkpoint.
        if self.unwritten and (self.to_the_end or trainer.world_size > 1 or trainer.received_sigterm):
            self._write(self.unwritten)
        self.unwritten = None

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        try:
            if self.unwritten:
                self._write(self.unwritten)
        except OSError as error:  # It must not hide what ended the fit.
            log.warning(
                "The last epochs could not be saved (%s), and will be trained again.", first_line(error)
            )

    def _write(self, state: dict[str, Any]) -> None:
        started = time.monotonic()
        with atomic_write(self.path) as scratch, scratch.open("wb") as file:
            try:
                torch.save(state, file)
            except RuntimeError as error:  # torch reports a full disk as a fault in closing its archive.
                raise error.__context__ or error from None
        self.unwritten, self.written_at = None, time.monotonic()
        self.write_seconds = self.written_at - started


class _Catcher(TorchCheckpointIO):
    state: dict[str, Any] | None = None

    def save_checkpoint(self, checkpoint: dict[str, Any], *arguments: Any, **keywords: Any) -> None:
        self.state = checkpoint


def _state_of(trainer: Trainer, path: Path) -> dict[str, Any] | None:
    """What Lightning would write to ``path``. Every process must ask, and only the first gets it."""
    usual, catcher = trainer.strategy.checkpoint_io, _Catcher()
    trainer.strategy.checkpoint_io = catcher
    try:
        trainer.save_checkpoint(path, weights_only=False)
    finally:
        trainer.strategy.checkpoint_io = usual
    return catcher.state


def _bytes(value: Any) -> int:
    if isinstance(value, dict | list | tuple):
        return sum(map(_bytes, value.values() if isinstance(value, dict) else value))
    return value.nbytes if isinstance(value, Tensor) else 0


def _copied(value: Any) -> Any:
    """On the host, and safe from the training that goes on."""
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, dict):
        own = copy.copy(value)  # With its class and attributes, such as a state_dict's versions.
        for key, item in value.items():
            own[key] = _copied(item)
        return own
    return type(value)(map(_copied, value)) if type(value) in (list, tuple) else copy.deepcopy(value)


def is_sound(path: Path) -> bool:
    """torch.load does not check the archive's checksums."""
    if not path.exists():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            intact = archive.testzip() is None
    except zipfile.BadZipFile:
        intact = False
    if not intact:
        log.warning("The checkpoint %s is damaged; this fold starts again.", path)
    elif objects := torch.serialization.get_unsafe_globals_in_checkpoint(path):
        log.warning(
            "The checkpoint %s holds more than tensors (%s); this fold starts again.",
            path,
            format_list(objects),
        )
        return False
    return intact
