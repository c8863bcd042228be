"""The callbacks and the logger that szdl adds to each Trainer."""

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

from szdl.progress import bar

# Lightning announces the hardware and gives the same advice for every fold. Callbacks and profilers speak.
_LEVELS = {
    "pytorch_lightning": logging.WARNING,
    "lightning_fabric": logging.WARNING,
    "pytorch_lightning.callbacks": logging.INFO,
    "pytorch_lightning.profilers": logging.INFO,
}
FILE_LOGGERS = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}


@contextmanager
def quiet() -> Iterator[None]:
    before = {name: logging.getLogger(name).level for name in _LEVELS}
    with warnings.catch_warnings():
        silence()
        try:
            yield
        finally:
            for name, level in before.items():
                logging.getLogger(name).setLevel(level)


def silence() -> None:
    for name, level in _LEVELS.items():
        logging.getLogger(name).setLevel(level)
        warnings.filterwarnings("ignore", module=name)


class Progress(Callback):
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stack = ExitStack()
        self.advance = lambda amount: None
        if trainer.world_size == 1:
            epochs = (trainer.max_epochs or 1) - trainer.current_epoch
            self.advance = self.stack.enter_context(bar("Training", epochs * trainer.num_training_batches))

    def on_train_batch_end(self, *arguments: Any, **keywords: Any) -> None:
        self.advance(1)

    def teardown(self, *arguments: Any, **keywords: Any) -> None:
        getattr(self, "stack", ExitStack()).close()

    on_exception = teardown


class Curves(Callback):
    """Gives the loggers each epoch's scores, rate and throughput, and a batch's loss every so many steps.

    It comes first among the callbacks, so that the others find the epoch's scores when it ends. A loss on a
    GPU is read only then, since reading it would make its step wait.
    """

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.started, self.rate = time.perf_counter(), float(trainer.optimizers[0].param_groups[0]["lr"])
        self.unread: dict[int, torch.Tensor] = {}

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if (
            every
            and trainer.global_step % every == 0
            and (batch_idx + 1) % trainer.accumulate_grad_batches == 0
        ):
            self.unread[trainer.global_step] = outputs["loss"].detach()
            if pl_module.device.type == "cpu":
                self._read(trainer)

    def _read(self, trainer: Trainer) -> None:
        for step, loss in self.unread.items():
            _log(trainer, {"train_loss_step": float(loss) * trainer.accumulate_grad_batches}, step)
        self.unread = {}

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._read(trainer)
        scores = pl_module.epoch_scores()
        throughput = pl_module.segments_seen / (time.perf_counter() - self.started)
        _log(trainer, scores | {"learning_rate": self.rate, "throughput": throughput}, trainer.global_step)


def _log(trainer: Trainer, metrics: dict[str, float], step: int) -> None:
    for logger in trainer.loggers:
        logger.log_metrics(metrics, step)
        logger.save()


class KeepRandomState(Callback):
    """Goes before the user's callbacks, so that what they draw changes neither dropout nor augmentation."""

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *rest: Any) -> None:
        generators = [torch.default_generator]
        if pl_module.device.type == "cuda":
            generators.append(torch.cuda.default_generators[pl_module.device.index])
        self.kept = [(generator, generator.get_state()) for generator in generators]

    on_train_batch_end = on_train_batch_start  # type: ignore[assignment]


class RestoreRandomState(Callback):
    """Goes after them."""

    def __init__(self, keeper: KeepRandomState) -> None:
        self.keeper = keeper

    def on_train_batch_start(self, *arguments: Any) -> None:
        for generator, state in self.keeper.kept:
            generator.set_state(state)

    on_train_batch_end = on_train_batch_start  # type: ignore[assignment]


class Spool(Logger):
    """Appends each set of metrics to ``path`` as a line of JSON, for the process that has the W&B run.

    Without a path it keeps nothing, and serves the callbacks that insist on a logger.
    """

    def __init__(self, folder: Path, path: Path | None = None) -> None:
        super().__init__()
        self.folder, self.path = folder, path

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
        """The run has the whole configuration already."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self.path is None:
            return
        # Tracking must not end a fit. The curve is sent in any case once the fold is done.
        with suppress(OSError), self.path.open("a", encoding="utf-8") as lines:
            lines.write(json.dumps({**metrics, "step": step}, default=float) + "\n")
