"""One resumable fit under Lightning, in one process or several."""

import inspect
import logging
import signal
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as lightning
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from szdl.data.datamodule import SegmentDataModule
from szdl.errors import SzdlError, first_line
from szdl.files import whole
from szdl.models.devices import automatic_precision
from szdl.models.module import TrainingModule
from szdl.progress import bar

log = logging.getLogger(__name__)

# szdl does these itself, for each fold.
_OWN_ARGUMENTS = {
    "logger": False,
    "enable_checkpointing": True,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
    "num_sanity_val_steps": 0,
}
_DDP = {"auto", "ddp", "ddp_spawn"}


def check_trainer_arguments(arguments: dict[str, Any]) -> None:
    known = inspect.signature(lightning.Trainer.__init__).parameters
    for name in arguments:
        if name not in known:
            raise SzdlError(f"trainer.{name} is not an argument of Lightning's Trainer. Check the spelling.")
    if arguments.get("num_nodes", 1) != 1 or arguments.get("strategy", "auto") not in _DDP:
        raise SzdlError(
            "A fold trains on one machine, with trainer.strategy=auto or ddp. "
            "To use several machines, spread the folds with hydra/launcher=slurm."
        )
    if not (isinstance(arguments.get("max_epochs", 1), int) and arguments.get("max_epochs", 1) > 0):
        raise SzdlError(f"trainer.max_epochs={arguments['max_epochs']} must be a whole number above 0.")


def make_trainer(arguments: dict[str, Any], callbacks: list[lightning.Callback]) -> lightning.Trainer:
    settings = {"devices": 1, "max_epochs": 7, **arguments, **_OWN_ARGUMENTS, "strategy": "auto"}
    if settings.get("precision", "auto") == "auto":
        settings["precision"] = automatic_precision(settings.get("accelerator", "auto"))
    # Deterministic mode would fill every new tensor with NaN first, which is a pass over memory for nothing.
    torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    # Naming the environment keeps Lightning from taking a Slurm job's tasks for its own processes.
    settings |= {"callbacks": callbacks, "plugins": [LightningEnvironment()]}
    try:
        with _quiet():
            trainer = lightning.Trainer(**settings)
            if trainer.num_devices == 1:
                return trainer
            # Spawned workers only train. The fold loop, prediction and every result stay in this process.
            return lightning.Trainer(**{**settings, "strategy": DDPStrategy(start_method="spawn")})
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise SzdlError(f"Lightning refuses the trainer.* settings: {first_line(error)}.") from error


def train(
    module: TrainingModule, data: SegmentDataModule, arguments: dict[str, Any], workspace: Path
) -> None:
    """Leave in ``module`` its curve and the weights of its best epoch, or else of its last."""
    path = workspace / "last.ckpt"
    trainer = make_trainer(arguments, [_Checkpoint(path), _Progress()])
    try:
        with _quiet():
            trainer.fit(module, data, ckpt_path=path if _is_sound(path) else None, weights_only=True)
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        # Lightning answers Ctrl-C by ignoring further ones and leaving, which would end a notebook too.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        raise KeyboardInterrupt from None
    except torch.multiprocessing.ProcessRaisedException as error:
        last = str(error).strip().splitlines()[-1]
        if "SzdlError: " not in last:
            raise
        raise SzdlError(last.partition("SzdlError: ")[2]) from error
    if not path.exists():
        raise SzdlError("The trainer.* settings left no step to train. Raise the limits among them.")
    checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    module.load_state_dict(checkpoint["state_dict"])
    module.curve, module.best = checkpoint["curve"], checkpoint["best"]
    if module.best:
        module.network.load_state_dict(module.best["weights"])


def _is_sound(path: Path) -> bool:
    """torch.load does not check the archive's checksums."""
    if not path.exists():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is None:
                return True
    except zipfile.BadZipFile:
        pass
    log.warning("The checkpoint %s is damaged; this fold starts again.", path)
    return False


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning announces the hardware and gives the same advice for every fold."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        _silence()
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def _silence() -> None:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
        warnings.filterwarnings("ignore", module=name)


class _Checkpoint(Checkpoint):
    """Saves after each epoch. Lightning runs checkpoint callbacks after the module's own hook."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _silence()  # A spawned worker starts with the default settings, and this is the first that it runs.

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        with ExitStack() as stack:
            trainer.save_checkpoint(
                stack.enter_context(whole(self.path)) if trainer.is_global_zero else self.path,
                weights_only=False,
            )


class _Progress(lightning.Callback):
    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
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
