"""Comparisons that a temperature makes differentiable."""

import math

import torch
from torch import Tensor, nn

from szdl.errors import SzdlError
from szdl.frontends.base import require_positive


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
    require_positive(owner, temperature=temperature)
    if trainable and temperature is None:
        raise SzdlError(f"A trainable {type(owner).__name__} needs a temperature: counts have no gradient.")
