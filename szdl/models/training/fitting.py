"""Runs one fit under Lightning, in one process or several, and resumes it if it was interrupted."""

import copy
import logging
import signal
from pathlib import Path
from typing import Any

import pytorch_lightning as lightning
import torch
from pytorch_lightning.profilers import PassThroughProfiler, Profiler
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from szdl.data.datamodule import SegmentDataModule
from szdl.errors import SzdlError, first_line, is_out_of_memory
from szdl.models.networks.detector import apply_per_view
from szdl.models.training.callbacks import quiet_lightning
from szdl.models.training.checkpoints import ResumeCheckpoint, is_usable_checkpoint
from szdl.models.training.debugging import StageProfiler, notify_overfitting
from szdl.models.training.devices import release_gpu_memory, would_use_mps
from szdl.models.training.fold_logging import find_fold_logging
from szdl.models.training.module import TrainingModule
from szdl.models.training.trainer import check_trainer_arguments, make_trainer
from szdl.notices import Notice, notify

log = logging.getLogger(__name__)

_MPS = torch.device("mps")


def train(
    module: TrainingModule, data: SegmentDataModule, arguments: dict[str, Any], workspace: Path
) -> None:
    """Train ``module.network`` in place, resuming from a checkpoint in ``workspace`` if there is one.

    Afterwards ``module.curve`` has the scores of each epoch. The network has the weights of its best epoch if
    early stopping was on, and otherwise those of its last.

    Args:
        module: The network with its loss and optimiser.
        data: The training and validation batches.
        arguments: Arguments of Lightning's Trainer, as under ``trainer`` in a config.
        workspace: The folder for the checkpoint.
    """
    check_trainer_arguments(arguments)
    arguments = _fall_back_from_mps(arguments, module, data)
    data.overfit_batches = arguments.get("overfit_batches") or 0

    # The main fit of a fold is followed by saving the model, so it needs no final checkpoint. Any other fit,
    # such as that of an inner fold, is recovered from its final checkpoint if the run is interrupted later.
    _, log_dir = find_fold_logging(workspace)
    is_main_fit = log_dir != workspace
    checkpoint_path = workspace / "last.ckpt"
    checkpointing = ResumeCheckpoint(checkpoint_path, save_last_epoch=not is_main_fit)
    trainer = make_trainer(arguments, [checkpointing], workspace)
    if is_main_fit:  # The profile of any other fit is printed, because its workspace is deleted.
        _save_profile_in(log_dir, trainer.profiler)  # type: ignore[attr-defined]

    resume_from = checkpoint_path if is_usable_checkpoint(checkpoint_path) else None
    if trainer.num_devices > 1:  # The first worker shares its GPU with this process.
        release_gpu_memory()
    _run_trainer(trainer, module, data, resume_from)

    if not module.curve and not checkpoint_path.exists():
        raise SzdlError(
            "The trainer.* settings left no step to train. "
            "Raise limits such as trainer.limit_train_batches and trainer.max_steps."
        )
    if trainer.num_devices > 1:  # Lightning brings back the worker processes' weights, and nothing else.
        checkpoint = torch.load(checkpoint_path, map_location="cpu", weights_only=True)
        module.curve = checkpoint["curve"]
        module.best = checkpoint["best"]
    if module.best:
        module.network.load_state_dict(module.best["weights"])
    if arguments.get("debug") == "overfit":
        notify_overfitting(module.curve)
    if isinstance(profiler := trainer.profiler, StageProfiler):  # type: ignore[attr-defined]
        profiler.notify_stages()


def _run_trainer(
    trainer: lightning.Trainer, module: TrainingModule, data: SegmentDataModule, resume_from: Path | None
) -> None:
    """Call ``trainer.fit``, and convert Lightning's ways of stopping to ordinary exceptions."""
    try:
        with quiet_lightning():
            trainer.fit(module, data, ckpt_path=resume_from, weights_only=True)
        if trainer.received_sigterm:  # The signal arrived after Lightning last checked for it.
            raise SIGTERMException
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None  # Lightning's exception would exit with status 0.
    except SystemExit as exit_request:
        if not isinstance(exit_request.__context__, KeyboardInterrupt):
            raise
        # On Ctrl-C, Lightning ignores further interrupts and exits, which would also end a notebook's kernel.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        raise KeyboardInterrupt from None
    except MisconfigurationException as error:
        raise SzdlError(f"Lightning refuses the trainer.* settings: {first_line(error)}.") from error
    except torch.multiprocessing.ProcessRaisedException as error:
        # torch passes on a worker's exception only as the text of its traceback.
        last_line = str(error).strip().splitlines()[-1]
        if is_out_of_memory(error):
            raise torch.OutOfMemoryError(last_line) from error
        _, is_szdl_error, message = last_line.partition("SzdlError: ")
        if not is_szdl_error:
            raise
        raise SzdlError(message) from error


def _fall_back_from_mps(
    arguments: dict[str, Any], module: TrainingModule, data: SegmentDataModule
) -> dict[str, Any]:
    """Return the trainer's arguments, switched to the CPU if a trial step fails on Apple's GPU.

    Apple's GPUs lack float64 and some of torch's operations.
    """
    accelerator = arguments.get("accelerator", "auto")
    if not would_use_mps(accelerator):
        return arguments
    try:
        network = copy.deepcopy(module.network).to(_MPS)
        frontend = copy.deepcopy(data.frontend).to(_MPS)
        signals, _ = data.segments[data.train[:2]]
        apply_per_view(network, frontend(signals.to(_MPS)), module.item_dims).sum().backward()
    except (TypeError, RuntimeError) as error:
        problem = f"This model cannot train on Apple's GPU ({first_line(error)})"
        if accelerator != "auto":
            raise SzdlError(f"{problem}. Set trainer.accelerator=cpu.") from error
        notify(Notice("trained_on_cpu", "info", f"{problem}, so it trains on the CPU."))
        return {**arguments, "accelerator": "cpu"}
    return arguments


def _save_profile_in(folder: Path, profiler: Profiler) -> None:
    """Make the profiler write its report to ``folder``, unless the user chose another path."""
    if isinstance(profiler, PassThroughProfiler):
        return
    profiler.dirpath = profiler.dirpath or folder
    profiler.filename = profiler.filename or "profile"
    log.info("The profiler's report goes to %s", Path(profiler.dirpath, f"fit-{profiler.filename}*.txt"))
