"""A pretrained EEG encoder under a new last layer, frozen or fine-tuned."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from torch import nn

from szdl.data.cohort import Cohort
from szdl.models.families.neural import NeuralModel
from szdl.models.networks.encoders import Encoder, Unscaled


@dataclass(kw_only=True)
class Pretrained(NeuralModel):
    """A ``NeuralModel`` whose ``network``, an ``Encoder``, is also told the channels' names."""

    frontend: Callable[..., nn.Module] = Unscaled

    @property
    def caveats(self) -> list[str]:
        weights = getattr(self.network, "keywords", {}).get("weights")
        if weights is None:
            return ["The encoder has random weights, since model.network.weights is null."]
        return [
            f"szdl cannot tell whom {weights} was trained on. "
            "If these subjects were among them, the score may be too high."
        ]

    def check(self) -> None:
        """This finds the weights and notes their digest, so that other weights make another run."""
        self._settle()
        super().check()

    def _settle(self, **facts: list[str]) -> None:
        self.network = partial(
            self.network, **Encoder.settled(getattr(self.network, "keywords", {})), **facts
        )

    def prepare(self, cohort: Cohort) -> None:
        probe = self.fresh()
        probe._settle(channels=list(cohort.channels))
        NeuralModel.prepare(probe, cohort)

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        self._settle(channels=list(cohort.channels))
        super().fit(cohort, rows, seed=seed, workspace=workspace)
