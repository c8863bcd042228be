"""Pauses a fit after a share of its epochs, so that a search can decide whether to continue it."""

from pytorch_lightning import Callback, LightningModule, Trainer


class PauseTraining(Callback):
    """Ends a fit early, without changing its learning-rate schedule.

    A later fit in the same workspace resumes from the checkpoint, and gives the same weights as a fit that
    was never paused.

    Args:
        share: The share of ``trainer.max_epochs`` to train. It is rounded down, to at least one epoch.
    """

    def __init__(self, share: float) -> None:
        self.share = share

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # By now the scheduler has been built for all epochs.
        trainer.fit_loop.max_epochs = max(1, int(self.share * (trainer.max_epochs or 1)))
