"""``model=cbramod``, ``labram`` and ``biot``: a pretrained EEG encoder with a new last layer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from torch import nn

from szdl.data.cohort import Cohort
from szdl.models.families.neural import NeuralModel
from szdl.models.networks.encoders import BODIES, Encoder, Unscaled
from szdl.notices import Notice, notify


@dataclass(kw_only=True)
class Pretrained(NeuralModel):
    """A ``NeuralModel`` whose ``network`` is an ``Encoder``, either frozen or fine-tuned.

    The encoder is also given the names of the cohort's channels, and the settings of its checkpoint.
    """

    frontend: Callable[..., nn.Module] = Unscaled

    @property
    def caveats(self) -> list[Notice]:
        weights = self._network_settings.get("weights")
        if weights is None:
            text = "The encoder has random weights, since model.network.weights is null."
            return [Notice("random_encoder_weights", "warning", text)]
        text = (
            f"szdl cannot tell which subjects {weights} was trained on. "
            "If this cohort's subjects were among them, the score may be too high."
        )
        return [Notice("unknown_pretraining_subjects", "warning", text)]

    def check(self) -> None:
        """Check the settings, and locate or download the pretrained weights.

        Their digest is added to the settings, so that a run with different weights has a different identity.
        """
        self._complete_network_settings()
        super().check()

    def check_channels(self, channels: Sequence[str]) -> None:
        settings = self._network_settings
        BODIES[settings["architecture"]].find_inputs(channels, settings.get("options") or {})

    def prepare(self, cohort: Cohort) -> None:
        settings = self._network_settings
        if settings.get("architecture") == "CBraMod" and settings.get("reconstruction_head", True):
            text = (
                "This model passes CBraMod's features through the layer that reconstructs the signal. "
                "CBraMod's authors remove that layer, and so does model=cbramod_encoder."
            )
            notify(Notice("reconstruction_head_kept", "info", text))
        trial_model = self.clone()
        trial_model._complete_network_settings(channels=list(cohort.channels))
        NeuralModel.prepare(trial_model, cohort)

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        self._complete_network_settings(channels=list(cohort.channels))
        super().fit(cohort, rows, seed=seed, workspace=workspace)

    def _complete_network_settings(self, **settings: list[str]) -> None:
        """Add the checkpoint's settings, and the given ``settings``, to the arguments of ``self.network``."""
        checkpoint_settings = Encoder.read_checkpoint_settings(self._network_settings)
        self.network = partial(self.network, **checkpoint_settings, **settings)
