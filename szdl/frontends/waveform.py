"""The front-end of networks that take the signal itself."""

import torch
from torch import Tensor

from szdl.frontends.base import FrontEnd


class Waveform(FrontEnd):
    """Each series less its mean, over one amplitude for the whole training set. Keeps ``(..., time)``."""

    needs_calibration = True
    amplitude: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("amplitude", torch.tensor(1.0))

    @torch.no_grad()
    def calibrate(self, signal: Tensor) -> None:
        self.amplitude.copy_(signal.std(-1).median() + 1e-12)

    def transform(self, signal: Tensor) -> Tensor:
        return (signal - signal.mean(-1, keepdim=True)) / self.amplitude
