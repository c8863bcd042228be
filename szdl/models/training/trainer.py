"""Checks the ``trainer.*`` settings, and builds Lightning's Trainer from them."""

import inspect
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pytorch_lightning as lightning
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.profilers import Profiler
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from szdl.errors import SzdlError, first_line, format_list
from szdl.models.training.callbacks import (
    FILE_LOGGERS,
    LogCurves,
    RestoreRandomState,
    SaveRandomState,
    ShowProgress,
    SpoolLogger,
    quiet_lightning,
)
from szdl.models.training.debugging import (
    DEBUG_ARGUMENTS,
    OverfitUntilZero,
    notify_debugging,
    translate_debug_arguments,
)
from szdl.models.training.devices import select_device, select_precision
from szdl.models.training.fold_logging import FoldLogging, find_fold_logging
from szdl.models.training.instantiation import instantiate, instantiate_all
from szdl.models.training.module import MONITORS
from szdl.notices import Notice, notify

_DEFAULT_ARGUMENTS = {"devices": 1, "max_epochs": 7}
# These override the user's settings, because szdl handles these matters itself in each fold.
_FIXED_ARGUMENTS = {
    "enable_checkpointing": True,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
    "num_sanity_val_steps": 0,
    "strategy": "auto",
}
_SUPPORTED_STRATEGIES = {"auto", "ddp", "ddp_spawn"}
# Unlike mixed precision, these convert the inputs and the weights themselves.
_UNSUPPORTED_PRECISIONS = {
    "16-true",
    "bf16-true",
    "64-true",
    "64",
    "transformer-engine",
    "transformer-engine-float16",
}


def make_trainer(
    arguments: dict[str, Any], callbacks: list[lightning.Callback], workspace: Path | None = None
) -> lightning.Trainer:
    """Build a Trainer for one fit.

    Args:
        arguments: The Trainer's arguments. Callbacks, loggers, plugins and the profiler may be specs, and are
            built anew on each call, so that no fit sees another's state.
        callbacks: Callbacks to run after all others, such as the one that writes checkpoints.
        workspace: The fit's working folder, which determines where logs go. See ``find_fold_logging``.

    Returns:
        The Trainer. With more than one device it uses DDP with spawned processes.
    """
    # On import, Lightning took its rank from SLURM_PROCID or RANK, and it logs only on rank 0.
    rank_zero_only.rank = 0  # type: ignore[attr-defined]
    fold_logging, log_dir = find_fold_logging(workspace or Path())
    if arguments.get("debug") == "overfit":
        callbacks = [OverfitUntilZero(), *callbacks]
    arguments = translate_debug_arguments(arguments)

    user_callbacks = _instantiate_argument(arguments, "callbacks", lightning.Callback)
    for callback in user_callbacks:
        if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
            callback.dirpath = str(log_dir.resolve() / "checkpoints")
    has_progress_bar = any(isinstance(callback, ProgressBar) for callback in user_callbacks)
    loggers = _build_loggers(arguments, fold_logging, log_dir, has_user_callbacks=bool(user_callbacks))
    ordered_callbacks = _add_szdl_callbacks(
        user_callbacks, has_loggers=bool(loggers), has_progress_bar=has_progress_bar
    )

    settings = {**_DEFAULT_ARGUMENTS, **arguments, **_FIXED_ARGUMENTS}
    settings |= _resolve_auto_settings(settings)
    settings |= {
        "callbacks": [*ordered_callbacks, *callbacks],
        "logger": loggers or False,
        "profiler": _build_profiler(arguments.get("profiler")),
        "enable_progress_bar": has_progress_bar,
        "default_root_dir": log_dir,
        "plugins": [_SingleMachineEnvironment(), *_instantiate_argument(arguments, "plugins", object)],
    }
    # Deterministic mode would first fill every new tensor with NaN, which costs a pass over its memory.
    torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    try:
        with quiet_lightning():
            trainer = lightning.Trainer(**settings)
            if trainer.num_devices == 1:
                return trainer
            # Spawned workers only train. The fold loop, prediction and all results stay in this process.
            return lightning.Trainer(**{**settings, "strategy": DDPStrategy(start_method="spawn")})
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise SzdlError(f"Lightning refuses the trainer.* settings: {first_line(error)}.") from error


def check_trainer_arguments(arguments: dict[str, Any]) -> None:
    """Raise ``SzdlError`` for Trainer arguments that are misspelt, or that szdl does not support.

    Settings that make this a debugging run get a notice.
    """
    trainer_parameters = inspect.signature(lightning.Trainer.__init__).parameters
    for name in arguments:
        if name not in trainer_parameters and name not in DEBUG_ARGUMENTS:
            raise SzdlError(f"trainer.{name} is not an argument of Lightning's Trainer. Check the spelling.")
    strategy = str(arguments.get("strategy", "auto"))
    if arguments.get("num_nodes", 1) != 1 or strategy not in _SUPPORTED_STRATEGIES:
        raise SzdlError(
            "A fold trains on one machine, with trainer.strategy=auto or ddp. "
            "To use several machines, spread the folds with hydra/launcher=slurm."
        )
    if str(arguments.get("precision")) in _UNSUPPORTED_PRECISIONS:
        raise SzdlError(
            f"trainer.precision={arguments['precision']} would convert the signals and the weights, but "
            "front-ends and saved models need float32. Use bf16-mixed, 16-mixed or 32-true."
        )
    max_epochs = arguments.get("max_epochs", 1)
    if not (isinstance(max_epochs, int) and max_epochs > 0):
        raise SzdlError(f"trainer.max_epochs={max_epochs} must be a whole number above 0.")
    notify_debugging(arguments)


def monitors_validation(arguments: dict[str, Any], also: Iterable[str | None] = ()) -> bool:
    """Tell whether a callback or the scheduler monitors a score that needs validation subjects.

    Args:
        arguments: The Trainer's arguments, whose callbacks are examined.
        also: Other monitored names, such as the scheduler's. None is ignored.

    Returns:
        Whether any monitored score is a validation score.

    Raises:
        SzdlError: If a monitored score is never logged.
    """
    callbacks = _instantiate_argument(arguments, "callbacks", lightning.Callback)
    names = _list_monitored_names(callbacks, also)
    # A user's callback may log any score, so names can be checked only if all callbacks are Lightning's.
    if all(type(callback).__module__.startswith("pytorch_lightning.") for callback in callbacks):
        for name in names:
            if name not in {*MONITORS, "epoch", "step"} and not name.startswith("lr-"):
                raise SzdlError(
                    f"monitor={name} is not logged. "
                    "Choose train_loss, train_accuracy, val_loss, val_accuracy or val_auc."
                )
    for callback in callbacks:
        name = str(getattr(callback, "monitor", None))
        if MONITORS.get(name) in ("val_auc", "val_r2") and getattr(callback, "mode", None) == "min":
            text = (
                f"{type(callback).__name__} looks for the lowest {name}, although a higher one is better. "
                "Give it mode: max."
            )
            notify(Notice("monitor_direction", "warning", text))
    return any(MONITORS.get(str(name), "").startswith("val") for name in names)


def require_no_accuracy_monitor(arguments: dict[str, Any], also: Iterable[str | None] = ()) -> None:
    """Raise ``SzdlError`` if a callback or scheduler monitors accuracy or AUC. Call it for regression.

    Args:
        arguments: The Trainer's arguments, whose callbacks are examined.
        also: Other monitored names, such as the scheduler's. None is ignored.
    """
    callbacks = _instantiate_argument(arguments, "callbacks", lightning.Callback)
    for name in _list_monitored_names(callbacks, also):
        if MONITORS.get(str(name), "").endswith(("accuracy", "auc")):
            raise SzdlError(
                f"monitor={name} is not logged in regression. Choose train_loss, val_loss or val_r2."
            )


def require_no_r2_monitor(arguments: dict[str, Any], also: Iterable[str | None] = ()) -> None:
    """Raise ``SzdlError`` if a callback or scheduler monitors R2. Call it for classification.

    The arguments are those of ``require_no_accuracy_monitor``.
    """
    callbacks = _instantiate_argument(arguments, "callbacks", lightning.Callback)
    for name in _list_monitored_names(callbacks, also):
        if MONITORS.get(str(name)) == "val_r2":
            raise SzdlError(f"monitor={name} is logged only in regression. Choose val_auc or val_loss.")


def _list_monitored_names(callbacks: list[lightning.Callback], also: Iterable[str | None]) -> list[str]:
    names = [*also, *(getattr(callback, "monitor", None) for callback in callbacks)]
    return [name for name in names if name]


def _instantiate_argument(arguments: dict[str, Any], key: str, expected_class: type) -> list[Any]:
    """Build the objects that one of the Trainer's arguments names, and check their class."""
    instances = instantiate_all(f"trainer.{key}", arguments.get(key))
    wrong_classes = [type(item).__name__ for item in instances if not isinstance(item, expected_class)]
    if wrong_classes:
        raise SzdlError(
            f"trainer.{key}: {format_list(wrong_classes)} is not a {expected_class.__name__} of "
            "pytorch_lightning. Check its _target_."
        )
    return instances


def _build_loggers(
    arguments: dict[str, Any], fold_logging: FoldLogging, log_dir: Path, *, has_user_callbacks: bool
) -> list[Logger]:
    """Build the loggers in ``trainer.logger``, and the CSV, TensorBoard or W&B ones of ``fold_logging``."""
    loggers = _instantiate_argument(arguments, "logger", Logger)
    if fold_logging.logger:
        loggers.append(FILE_LOGGERS[fold_logging.logger](log_dir))
    if fold_logging.spool:
        loggers.append(SpoolLogger(log_dir, fold_logging.spool / f"{log_dir.name}.jsonl"))
    if has_user_callbacks and not loggers:  # Some callbacks, such as LearningRateMonitor, require a logger.
        loggers.append(SpoolLogger(log_dir))
    return loggers


def _add_szdl_callbacks(
    user_callbacks: list[lightning.Callback], *, has_loggers: bool, has_progress_bar: bool
) -> list[lightning.Callback]:
    """Return the user's callbacks and szdl's, in the order in which they must run."""
    callbacks: list[lightning.Callback] = []
    if has_loggers:
        callbacks.append(LogCurves())
    if user_callbacks:
        saver = SaveRandomState()
        callbacks += [saver, *user_callbacks, RestoreRandomState(saver)]
    if not has_progress_bar:
        callbacks.append(ShowProgress())
    return callbacks


def _build_profiler(spec: Any) -> Profiler | str | None:
    return spec if isinstance(spec, str | None) else instantiate("trainer.profiler", spec)


def _resolve_auto_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the precision and accelerator for ``auto``, where szdl chooses differently from Lightning."""
    accelerator = settings.get("accelerator", "auto")
    resolved = {}
    if settings.get("precision", "auto") == "auto":
        resolved["precision"] = select_precision(accelerator)
    if accelerator == "auto" and torch.cuda.is_available() and select_device().type == "cpu":
        resolved["accelerator"] = "cpu"  # Lightning would take a GPU that torch has no kernels for.
    return resolved


class _SingleMachineEnvironment(LightningEnvironment):
    """Tells Lightning that a fit uses one machine, whatever ranks Slurm has given to the job's tasks."""

    @property
    def creates_processes_externally(self) -> bool:
        return False

    def node_rank(self) -> int:
        return 0
