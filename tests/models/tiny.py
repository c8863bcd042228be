"""A network that fits in milliseconds, and callbacks as a user would write them."""

from functools import partial
from typing import ClassVar

import torch
from pytorch_lightning import Callback

from szdl.models.families.neural import NeuralModel
from szdl.models.networks.compact import CompactCNN


def tiny(trainer=(), **settings):
    return NeuralModel(
        network=partial(CompactCNN, n_filters=4, width=2),
        trainer={"max_epochs": 2, "precision": "32-true", "accelerator": "cpu", **dict(trainer)},
        **{"learning_rate": 0.01, "batch_size": 16, **settings},
    )


class Interrupt(Callback):
    """Ctrl-C at the start of the epoch for which ``when`` holds."""

    when = None

    def on_train_epoch_start(self, trainer, module):
        if Interrupt.when and Interrupt.when(trainer.current_epoch):
            raise KeyboardInterrupt


class Watcher(Callback):
    """Keeps the loss and learning rate of each epoch, and draws random numbers as it goes."""

    started: ClassVar = []

    def __init__(self):
        self.losses, self.rates = [], []

    def on_fit_start(self, trainer, module):
        Watcher.started.append(self)

    def on_train_batch_start(self, trainer, module, batch, index):
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])
        torch.rand(3)

    def on_train_batch_end(self, *arguments):
        torch.rand(3)

    def on_train_epoch_end(self, trainer, module):
        self.losses.append(float(trainer.callback_metrics["train_loss"]))
