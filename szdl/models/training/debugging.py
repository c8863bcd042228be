"""Debugging runs: ``debug=batch``, ``overfit`` and ``profile``, and Lightning's two debugging flags.

The files in configs/debug set ``trainer.debug``, which is szdl's only addition to the Trainer's arguments. It
is part of a model's settings, so a debugging run never has the identity of a real one.
"""

from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.profilers import SimpleProfiler
from torch import nn

from szdl.errors import SzdlError, require_choice
from szdl.notices import Notice, notify

# szdl applies these itself. Lightning would replace the sampler of batches, and turn off the loggers.
DEBUG_ARGUMENTS = ("debug", "fast_dev_run", "overfit_batches")
NEAR_ZERO_LOSS = 0.01

_DROPOUT_CLASSES = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout)
# Each stage of training, and the end of the name under which Lightning's profiler records it.
_STAGES = {
    "reading batches": "train_dataloader_next",
    "the front-end and augmentation": ".batch_to_device",
    "the forward pass": "Strategy.training_step",
    "the backward pass": "Strategy.backward",
    "the optimiser": ".optimizer_step",
}


def notify_debugging(arguments: dict[str, Any]) -> None:
    """Check the debugging settings among the Trainer's ``arguments``, and warn if any is in use."""
    require_choice("debug", arguments.get("debug"), [None, "batch", "overfit", "profile"])
    n_steps, batches = arguments.get("fast_dev_run") or 0, arguments.get("overfit_batches") or 0
    if not (isinstance(n_steps, int) and n_steps >= 0):
        raise SzdlError(f"trainer.fast_dev_run={n_steps} must be true, false or a number of steps.")
    is_fraction = isinstance(batches, float) and 0 <= batches <= 1
    if not (is_fraction or (isinstance(batches, int) and batches >= 0)):
        raise SzdlError(f"trainer.overfit_batches={batches} must be a number of batches, or a fraction of 1.")
    if name := next((name for name in DEBUG_ARGUMENTS if arguments.get(name)), None):
        setting = f"{'' if name == 'debug' else 'trainer.'}{name}={str(arguments[name]).lower()}"
        text = (
            f"This is a debugging run ({setting}). The network is not fully trained, so do not report its "
            "scores. It is left out of rankings."
        )
        notify(Notice("debug_run", "warning", text))


def translate_debug_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the Trainer's ``arguments`` with the debugging settings replaced by ordinary ones."""
    translated = {name: value for name, value in arguments.items() if name not in DEBUG_ARGUMENTS}
    if n_steps := int(arguments.get("fast_dev_run") or 0):
        translated |= {"max_epochs": 1, "limit_train_batches": n_steps, "limit_val_batches": n_steps}
        translated |= {"val_check_interval": 1.0, "check_val_every_n_epoch": 1, "min_epochs": None}
    if arguments.get("debug") == "profile" and not arguments.get("profiler"):
        translated["profiler"] = StageProfiler
    return translated


class OverfitUntilZero(Callback):
    """For ``debug=overfit``: ends the fit once the training loss is near zero.

    It turns off dropout, label smoothing and early stopping, which would keep the loss from getting there.
    """

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.label_smoothing = 0
        pl_module.patience = None
        for layer in pl_module.modules():
            if isinstance(layer, _DROPOUT_CLASSES):
                layer.eval()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if pl_module.compute_epoch_scores()["train_loss"] < NEAR_ZERO_LOSS:
            trainer.should_stop = True


def notify_overfitting(curve: list[dict[str, float]]) -> None:
    """Say whether ``debug=overfit`` reached a loss near zero, given the scores of each epoch."""
    first_loss, last_loss = curve[0]["train_loss"], curve[-1]["train_loss"]
    progress = f"The loss on one batch went from {first_loss:.3g} to {last_loss:.2g} in {len(curve)} steps"
    if last_loss < NEAR_ZERO_LOSS:
        notify(Notice("overfit_reached", "info", f"{progress}, so the network can learn."))
    else:
        text = (
            f"{progress}, and did not fall below {NEAR_ZERO_LOSS}. Try another model.learning_rate or more "
            "trainer.max_epochs, and check the inputs with szdl preview."
        )
        notify(Notice("overfit_failed", "warning", text))


class StageProfiler(SimpleProfiler):
    """Lightning's ``SimpleProfiler`` with CUDA synchronisation, so that GPU time goes to the right stage."""

    def start(self, action_name: str) -> None:
        _wait_for_gpu()
        super().start(action_name)

    def stop(self, action_name: str) -> None:
        _wait_for_gpu()
        super().stop(action_name)

    def notify_stages(self) -> None:
        """Give a notice of the time spent on data loading, the forward and backward passes, and so on.

        With several GPUs the timings are only in the worker processes' profile files, and no notice is given.
        """
        total = sum(self._get_durations("run_training_epoch"))
        if not total:
            return
        seconds = {stage: sum(self._get_durations(action)) for stage, action in _STAGES.items()}
        # Lightning runs both passes within the optimiser's step.
        passes = seconds["the forward pass"] + seconds["the backward pass"]
        seconds["the optimiser"] = max(seconds["the optimiser"] - passes, 0)
        seconds["everything else"] = max(total - sum(seconds.values()), 0)
        shares = [
            f"{stage} {seconds[stage]:.2f} s ({100 * seconds[stage] / total:.0f} %)"
            for stage in sorted(seconds, key=seconds.__getitem__, reverse=True)
        ]
        n_steps = len(self._get_durations("run_training_batch"))
        text = f"The profile of {n_steps} training steps, which took {total:.2f} s: {', '.join(shares)}."
        notify(Notice("training_profile", "info", text))

    def _get_durations(self, action_ending: str) -> list[float]:
        return [
            duration
            for action, durations in self.recorded_durations.items()
            if action.endswith(action_ending)
            for duration in durations
        ]


def _wait_for_gpu() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
