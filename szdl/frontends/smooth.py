"""Comparisons that a temperature makes differentiable."""

import math

import torch
from torch import Tensor, nn

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, require_positive


class Relaxed(FrontEnd):
    """A feature that is exact without a temperature, and smooth with one.

    With ``straight_through`` (Bengio, Leonard and Courville 2013) it has the exact value, at whatever has
    been learned, and the smooth one's gradient. For counts and norms that is the same as passing the gradient
    through each comparison. An entropy or a fit of the counts has its slope taken at the smooth counts too,
    since at the exact ones it is infinite for an empty bin, a series with no match or a singular label.

    A subclass gives ``at`` and ``footprint_at``.
    """

    def __init__(self, temperature: float | None, straight_through: bool) -> None:
        super().__init__()
        require_positive(self, temperature=temperature)
        if straight_through and temperature is None:
            raise SzdlError(
                f"A straight-through {type(self).__name__} needs a temperature, which shapes its gradient."
            )
        self.temperature, self.straight_through = temperature, straight_through

    def at(self, signal: Tensor, temperature: float | None) -> Tensor:
        raise NotImplementedError

    def footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        raise NotImplementedError

    def footprint(self, signal: Tensor) -> int:
        return self.footprint_at(signal, self._needed_temperature(signal))

    def transform(self, signal: Tensor) -> Tensor:
        temperature = self._needed_temperature(signal)
        value = self.at(signal, temperature)
        if temperature is None or not self.straight_through:
            return value
        with torch.no_grad():
            exact = self.at(signal.detach(), None)
        return exact + (value - value.detach())

    def _needed_temperature(self, signal: Tensor) -> float | None:
        """None where the smooth value would serve only a gradient that nobody takes."""
        return None if self.straight_through and not self.needs_gradient(signal) else self.temperature


def at_least(difference: Tensor, temperature: float | None) -> Tensor:
    """1 where ``difference >= 0``, else 0; with a temperature, a sigmoid that tends to that.

    The sigmoid is shifted so that a tie also tends to 1, by a margin that vanishes with the temperature.
    """
    if temperature is None:
        return (difference >= 0).to(difference.dtype)
    return torch.sigmoid(at_least_logit(difference, temperature))


def at_least_logit(difference: Tensor, temperature: float) -> Tensor:
    return difference / temperature + 0.5 * math.log1p(1 / temperature)


def standardised(signal: Tensor) -> Tensor:
    """Each item with mean 0 and population deviation 1, so that temperatures need no unit. Flat gives 0."""
    axes = tuple(range(1, signal.ndim))
    shifted = signal - signal.flatten(1)[:, 0].reshape(-1, *[1] * len(axes))  # Exactly 0 if flat.
    centred = shifted - shifted.mean(axes, keepdim=True)
    variance = centred.square().mean(axes, keepdim=True)
    return centred * torch.where(variance > 0, variance, 1).rsqrt()


def learned(trainable: bool, *shape: int) -> nn.Parameter | None:
    """A departure from a paper's fixed value. At zero it gives the classical feature."""
    return nn.Parameter(torch.zeros(shape)) if trainable else None


def check_temperature(owner: nn.Module, temperature: float | None, trainable: bool) -> None:
    if trainable and temperature is None:
        raise SzdlError(f"A trainable {type(owner).__name__} needs a temperature: counts have no gradient.")
