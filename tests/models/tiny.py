"""Models that are quick to build and to fit, and callbacks as a user would write them."""

from functools import partial, reduce
from operator import getitem
from typing import ClassVar

import torch
import yaml
from pytorch_lightning import Callback
from torch import nn

from szdl.jobs.build import build_model
from szdl.models.families.neural import NeuralModel
from szdl.models.networks.compact import CompactCNN
from tests.recipes import config_of

_PLAIN_VALUES = ("model.", "trainer.", "classifier.", "+classifier.", "calibration=")


def make_model(overrides):
    """Build a model like ``recipes.model_of``, but let Hydra compose each choice of config files only once.

    Composing takes longer than most of these tests, so plain values are set in the composed config instead.
    """
    overrides = overrides.split()
    values = [override for override in overrides if override.startswith(_PLAIN_VALUES)]
    values = [value for value in values if not value.startswith("model.frozen")]  # Other settings follow it.
    config = config_of(" ".join(override for override in overrides if override not in values))
    for override in values:
        key, _, value = override.lstrip("+").partition("=")
        *parents, name = key.split(".")
        if parents[:1] in (["trainer"], ["classifier"]):  # The model's config holds a copy of these groups.
            if parents[0] not in config["model"]:
                continue
            parents = ["model", *parents]
        settings = reduce(getitem, parents, config)
        assert name in settings or override.startswith("+"), f"{key} is not a setting"
        settings[name] = yaml.safe_load(value)
    return build_model(config)


class SmallResNet(nn.Module):
    """A mock of torchvision's ResNet-50 for 64 x 64 images, with its layer names and batch normalisation."""

    def __init__(self):
        super().__init__()
        self.conv1, self.bn1, self.fc = nn.Conv2d(3, 4, 16, 16), nn.BatchNorm2d(4), nn.Linear(64, 9)

    def forward(self, image):
        return self.fc(self.bn1(self.conv1(image)).flatten(1))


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
