"""The callbacks and the logger that szdl adds to a Trainer, and the silencing of Lightning's messages."""

import json
import logging
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger
from pytorch_lightning.utilities import rank_zero_only

from szdl.progress import show_progress

# Lightning announces the hardware and repeats the same advice for every fold, so those messages are hidden.
# The messages of callbacks and profilers are what the user asked for.
_LOG_LEVELS = {
    "pytorch_lightning": logging.WARNING,
    "lightning_fabric": logging.WARNING,
    "pytorch_lightning.callbacks": logging.INFO,
    "pytorch_lightning.profilers": logging.INFO,
}
FILE_LOGGERS = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's routine messages and warnings within the block."""
    previous_levels = {name: logging.getLogger(name).level for name in _LOG_LEVELS}
    with warnings.catch_warnings():
        silence_lightning()
        try:
            yield
        finally:
            for name, level in previous_levels.items():
                logging.getLogger(name).setLevel(level)


def silence_lightning() -> None:
    """Hide Lightning's routine messages and warnings for the rest of this process."""
    for name, level in _LOG_LEVELS.items():
        logging.getLogger(name).setLevel(level)
        warnings.filterwarnings("ignore", module=name)


class ShowProgress(Callback):
    """Shows szdl's progress bar over all remaining training steps, if the fit runs in one process."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stack = ExitStack()
        self.advance = lambda amount: None
        if trainer.world_size == 1:
            remaining_epochs = (trainer.max_epochs or 1) - trainer.current_epoch
            n_steps = remaining_epochs * trainer.num_training_batches
            self.advance = self.stack.enter_context(show_progress("Training", n_steps))

    def on_train_batch_end(self, *arguments: Any, **keywords: Any) -> None:
        self.advance(1)

    def teardown(self, *arguments: Any, **keywords: Any) -> None:
        if hasattr(self, "stack"):  # The fit may end before training starts.
            self.stack.close()

    on_exception = teardown


class LogCurves(Callback):
    """Logs each epoch's scores, learning rate and throughput, and the loss every ``log_every_n_steps`` steps.

    It must be the first callback, so that the others find the epoch's scores in ``trainer.callback_metrics``.
    Losses on a GPU are read only when the epoch ends, because reading one would make its step wait.
    """

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.started_at = time.perf_counter()
        self.learning_rate = float(trainer.optimizers[0].param_groups[0]["lr"])
        self.pending_losses: dict[int, torch.Tensor] = {}

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        interval = trainer.log_every_n_steps  # type: ignore[attr-defined]
        is_due = interval and trainer.global_step % interval == 0
        optimizer_stepped = (batch_idx + 1) % trainer.accumulate_grad_batches == 0
        if is_due and optimizer_stepped:
            self.pending_losses[trainer.global_step] = outputs["loss"].detach()
            if pl_module.device.type == "cpu":
                self._log_pending_losses(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._log_pending_losses(trainer)
        scores = pl_module.compute_epoch_scores()
        throughput = pl_module.segments_seen / (time.perf_counter() - self.started_at)
        metrics = scores | {"learning_rate": self.learning_rate, "throughput": throughput}
        _log_metrics(trainer, metrics, trainer.global_step)

    def _log_pending_losses(self, trainer: Trainer) -> None:
        for step, loss in self.pending_losses.items():
            # Lightning has divided the loss by the number of accumulated batches.
            _log_metrics(trainer, {"train_loss_step": float(loss) * trainer.accumulate_grad_batches}, step)
        self.pending_losses = {}


def _log_metrics(trainer: Trainer, metrics: dict[str, float], step: int) -> None:
    for logger in trainer.loggers:
        logger.log_metrics(metrics, step)
        logger.save()


class SaveRandomState(Callback):
    """Saves torch's random state before the user's callbacks run.

    ``RestoreRandomState`` runs after them, so their random draws change neither dropout nor augmentation.
    """

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *arguments: Any) -> None:
        generators = [torch.default_generator]
        if pl_module.device.type == "cuda":
            generators.append(torch.cuda.default_generators[pl_module.device.index])
        self.states = [(generator, generator.get_state()) for generator in generators]

    on_train_batch_end = on_train_batch_start  # type: ignore[assignment]


class RestoreRandomState(Callback):
    """Restores the random state that ``saver`` saved before the user's callbacks ran."""

    def __init__(self, saver: SaveRandomState) -> None:
        self.saver = saver

    def on_train_batch_start(self, *arguments: Any) -> None:
        for generator, state in self.saver.states:
            generator.set_state(state)

    on_train_batch_end = on_train_batch_start  # type: ignore[assignment]


class SpoolLogger(Logger):
    """Appends each set of metrics to a file as a line of JSON, for the process that holds the W&B run.

    Args:
        folder: The folder that callbacks are told to save into.
        path: The file to append to. With None, metrics are discarded, and the logger serves only the
            callbacks that require one.
    """

    def __init__(self, folder: Path, path: Path | None = None) -> None:
        super().__init__()
        self.folder = folder
        self.path = path

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str:
        return str(self.folder)

    def log_hyperparams(self, *arguments: Any, **keywords: Any) -> None:
        """Do nothing, because the W&B run already has the complete configuration."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self.path is None:
            return
        # A tracking failure must not end a fit. The curve is sent in any case when the fold is done.
        with suppress(OSError), self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({**metrics, "step": step}, default=float) + "\n")
