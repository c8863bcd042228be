"""One resumable fit under Lightning, in one process or several."""

import copy
import inspect
import logging
import signal
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pytorch_lightning as lightning
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.profilers import PassThroughProfiler, Profiler
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from szdl.data.datamodule import SegmentDataModule
from szdl.errors import SzdlError, first_line, format_list
from szdl.models.training import callbacks as own
from szdl.models.training.checkpoints import Resumable, is_sound
from szdl.models.training.devices import automatic_precision, default_device, takes_mps
from szdl.models.training.fold_logging import watch_of
from szdl.models.training.instantiation import build, build_all
from szdl.models.training.module import MONITORS, TrainingModule, per_view

log = logging.getLogger(__name__)

# szdl does these itself, for each fold.
_OWN_ARGUMENTS = {
    "enable_checkpointing": True,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
    "num_sanity_val_steps": 0,
    "strategy": "auto",
}
_DDP = {"auto", "ddp", "ddp_spawn"}
_WHOLE_PRECISIONS = {
    "16-true",
    "bf16-true",
    "64-true",
    "64",
    "transformer-engine",
    "transformer-engine-float16",
}
_MPS = torch.device("mps")


class _OwnMachine(LightningEnvironment):
    """A fit is alone on its machine, whatever ranks a scheduler has given to the job's tasks."""

    @property
    def creates_processes_externally(self) -> bool:
        return False

    def node_rank(self) -> int:
        return 0


def check_trainer_arguments(arguments: dict[str, Any]) -> None:
    known = inspect.signature(lightning.Trainer.__init__).parameters
    for name in arguments:
        if name not in known:
            raise SzdlError(f"trainer.{name} is not an argument of Lightning's Trainer. Check the spelling.")
    if arguments.get("num_nodes", 1) != 1 or str(arguments.get("strategy", "auto")) not in _DDP:
        raise SzdlError(
            "A fold trains on one machine, with trainer.strategy=auto or ddp. "
            "To use several machines, spread the folds with hydra/launcher=slurm."
        )
    if str(arguments.get("precision")) in _WHOLE_PRECISIONS:
        raise SzdlError(
            f"trainer.precision={arguments['precision']} would convert the signals and the weights, and "
            "front-ends and saved models need float32. Use bf16-mixed, 16-mixed or 32-true."
        )
    if not (isinstance(arguments.get("max_epochs", 1), int) and arguments.get("max_epochs", 1) > 0):
        raise SzdlError(f"trainer.max_epochs={arguments['max_epochs']} must be a whole number above 0.")


def monitors_validation(arguments: dict[str, Any], also: Iterable[str | None] = ()) -> bool:
    """Whether a callback, or one of the names ``also``, follows a score that needs validation subjects."""
    callbacks = _built(arguments, "callbacks", lightning.Callback)
    names = [name for name in [*also, *(getattr(each, "monitor", None) for each in callbacks)] if name]
    # A callback of the user's own may log anything.
    if all(type(callback).__module__.startswith("pytorch_lightning.") for callback in callbacks):
        for name in names:
            if name not in {*MONITORS, "epoch", "step"} and not name.startswith("lr-"):
                raise SzdlError(
                    f"monitor={name} is not logged. "
                    "Choose train_loss, train_accuracy, val_loss or val_accuracy."
                )
    return any(MONITORS.get(str(name), "").startswith("validation") for name in names)


def require_no_accuracy(arguments: dict[str, Any], also: Iterable[str | None] = ()) -> None:
    """For a number."""
    callbacks = _built(arguments, "callbacks", lightning.Callback)
    for name in [*also, *(getattr(each, "monitor", None) for each in callbacks)]:
        if MONITORS.get(str(name), "").endswith("accuracy"):
            raise SzdlError(f"monitor={name} is not logged for a number. Choose train_loss or val_loss.")


def make_trainer(
    arguments: dict[str, Any], callbacks: list[lightning.Callback], workspace: Path | None = None
) -> lightning.Trainer:
    """A Trainer with ``callbacks``, and new ones of whatever ``arguments`` names by a spec."""
    # Lightning read its rank from SLURM_PROCID or RANK on import, and only rank 0 logs.
    rank_zero_only.rank = 0  # type: ignore[attr-defined]
    watch, folder = watch_of(workspace or Path())
    theirs = _built(arguments, "callbacks", lightning.Callback)
    for callback in theirs:
        if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
            callback.dirpath = str(folder.resolve() / "checkpoints")
    loggers = _built(arguments, "logger", Logger)
    if watch.logger:
        loggers.append(own.FILE_LOGGERS[watch.logger](folder))
    if watch.spool or (theirs and not loggers):
        loggers.append(own.Spool(folder, watch.spool and watch.spool / f"{folder.name}.jsonl"))
    has_bar = any(isinstance(callback, ProgressBar) for callback in theirs)
    settings = {"devices": 1, "max_epochs": 7, **arguments, **_OWN_ARGUMENTS}
    settings |= _placement(settings) | {
        "callbacks": [*_around(theirs, logs=bool(loggers), has_bar=has_bar), *callbacks],
        "logger": loggers or False,
        "profiler": _profiler(arguments.get("profiler")),
        "enable_progress_bar": has_bar,
        "default_root_dir": folder,
        "plugins": [_OwnMachine(), *_built(arguments, "plugins", object)],
    }
    # Deterministic mode would fill every new tensor with NaN first, which is a pass over memory for nothing.
    torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    try:
        with own.quiet():
            trainer = lightning.Trainer(**settings)
            if trainer.num_devices == 1:
                return trainer
            # Spawned workers only train. The fold loop, prediction and every result stay in this process.
            return lightning.Trainer(**{**settings, "strategy": DDPStrategy(start_method="spawn")})
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise SzdlError(f"Lightning refuses the trainer.* settings: {first_line(error)}.") from error


def _built(arguments: dict[str, Any], key: str, kind: type) -> list[Any]:
    made = build_all(f"trainer.{key}", arguments.get(key))
    if strangers := [type(each).__name__ for each in made if not isinstance(each, kind)]:
        raise SzdlError(
            f"trainer.{key}: {format_list(strangers)} is no {kind.__name__} of pytorch_lightning's."
        )
    return made


def _around(theirs: list[lightning.Callback], *, logs: bool, has_bar: bool) -> list[lightning.Callback]:
    """The user's callbacks among szdl's."""
    keeper = own.KeepRandomState()
    guarded = [keeper, *theirs, own.RestoreRandomState(keeper)] if theirs else []
    return [*([own.Curves()] if logs else []), *guarded, *([] if has_bar else [own.Progress()])]


def _profiler(spec: Any) -> Profiler | str | None:
    return spec if isinstance(spec, str | None) else build("trainer.profiler", spec)


def _placement(settings: dict[str, Any]) -> dict[str, Any]:
    """Where szdl's choice of device and precision is not the one that Lightning would make."""
    accelerator, chosen = settings.get("accelerator", "auto"), dict[str, Any]()
    if settings.get("precision", "auto") == "auto":
        chosen["precision"] = automatic_precision(accelerator)
    if accelerator == "auto" and torch.cuda.is_available() and default_device().type == "cpu":
        chosen["accelerator"] = "cpu"  # Lightning would take a GPU that torch has no code for.
    return chosen


def train(
    module: TrainingModule, data: SegmentDataModule, arguments: dict[str, Any], workspace: Path
) -> None:
    """Leave in ``module`` its curve and the weights of its best epoch, or else of its last."""
    check_trainer_arguments(arguments)
    path = workspace / "last.ckpt"
    arguments = _off_mps_if_need_be(arguments, module, data)
    # A fold saves its model next. Any other fit, as on inner subjects, is taken up again from its checkpoint.
    is_folds_own = watch_of(workspace)[1] != workspace
    trainer = make_trainer(arguments, [Resumable(path, to_the_end=not is_folds_own)], workspace)
    _direct_profile(trainer.profiler, workspace)  # type: ignore[attr-defined]
    _fit(trainer, module, data, path if is_sound(path) else None)
    if not (module.curve or path.exists()):
        raise SzdlError("The trainer.* settings left no step to train. Raise the limits among them.")
    if trainer.num_devices > 1:  # Lightning brings back the workers' weights, and nothing else.
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        module.curve, module.best = checkpoint["curve"], checkpoint["best"]
    if module.best:
        module.network.load_state_dict(module.best["weights"])


def _off_mps_if_need_be(
    arguments: dict[str, Any], module: TrainingModule, data: SegmentDataModule
) -> dict[str, Any]:
    """Apple's GPUs lack float64 and some of torch's operations, so one step is tried there first."""
    accelerator = arguments.get("accelerator", "auto")
    if not takes_mps(accelerator):
        return arguments
    try:
        network, frontend = (copy.deepcopy(part).to(_MPS) for part in (module.network, data.frontend))
        inputs = frontend(data.segments[data.train[:2]][0].to(_MPS))
        per_view(network, inputs, module.item_dims).sum().backward()
    except (TypeError, RuntimeError) as error:
        problem = f"This model cannot train on Apple's GPU ({first_line(error).rstrip('.')})"
        if accelerator != "auto":
            raise SzdlError(f"{problem}. Set trainer.accelerator=cpu.") from error
        log.info("%s, so it trains on the CPU.", problem)
        return {**arguments, "accelerator": "cpu"}
    return arguments


def _direct_profile(profiler: Profiler, workspace: Path) -> None:
    """A fold's report is saved in its folder. That of any other fit is shown, since its workspace goes."""
    folder = watch_of(workspace)[1]
    if isinstance(profiler, PassThroughProfiler) or folder == workspace:
        return
    profiler.dirpath = profiler.dirpath or folder
    profiler.filename = profiler.filename or "profile"
    log.info("The profiler's report goes to %s", Path(profiler.dirpath, f"fit-{profiler.filename}*.txt"))


def _fit(
    trainer: lightning.Trainer, module: TrainingModule, data: SegmentDataModule, checkpoint: Path | None
) -> None:
    try:
        with own.quiet():
            trainer.fit(module, data, ckpt_path=checkpoint, weights_only=True)
        if trainer.received_sigterm:  # After Lightning's last look at it.
            raise SIGTERMException
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None  # Lightning's own would exit with 0.
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        # Lightning answers Ctrl-C by ignoring further ones and leaving, which would end a notebook too.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        raise KeyboardInterrupt from None
    except MisconfigurationException as error:
        raise SzdlError(f"Lightning refuses the trainer.* settings: {first_line(error)}.") from error
    except torch.multiprocessing.ProcessRaisedException as error:
        last = str(error).strip().splitlines()[-1]
        if "SzdlError: " not in last:
            raise
        raise SzdlError(last.partition("SzdlError: ")[2]) from error
