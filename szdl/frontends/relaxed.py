"""Differentiable versions of features that compare and count.

A comparison has no useful gradient. Replacing it with a sigmoid, whose width is a temperature, gives a smooth
feature that tends to the exact one as the temperature goes to zero.
"""

import math

import torch
from torch import Tensor, nn

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, require_positive


class RelaxedFrontEnd(FrontEnd):
    """The base class of features that are exact by default, and differentiable if given a temperature.

    A subclass implements ``transform_at`` and ``estimate_footprint_at``.

    Args:
        temperature: The width of the smooth comparisons, in a unit that the subclass defines. None gives the
            exact feature.
        straight_through: Whether to return the exact value, at the learned parameters, with the gradient of
            the smooth value (Bengio, Leonard and Courville 2013). The gradient is that of the entire smooth
            feature, including any entropy or regression that is computed from the counts. At the exact
            counts, that gradient could be infinite, for example if a histogram bin is empty.
    """

    def __init__(self, temperature: float | None, straight_through: bool) -> None:
        super().__init__()
        require_positive(self, temperature=temperature)
        if straight_through and temperature is None:
            raise SzdlError(
                f"A straight-through {type(self).__name__} needs a temperature, which determines its "
                "gradient. Set temperature."
            )
        self.temperature = temperature
        self.straight_through = straight_through

    def transform_at(self, signal: Tensor, temperature: float | None) -> Tensor:
        """Compute the feature at one temperature.

        Args:
            signal: The items, with exactly one leading dimension.
            temperature: The temperature, or None for the exact feature.

        Returns:
            The feature of each item.
        """
        raise NotImplementedError

    def estimate_footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        """Estimate how many numbers ``transform_at`` holds in memory at once for each item."""
        raise NotImplementedError

    def estimate_footprint(self, signal: Tensor) -> int:
        return self.estimate_footprint_at(signal, self._choose_temperature(signal))

    def transform(self, signal: Tensor) -> Tensor:
        temperature = self._choose_temperature(signal)
        value = self.transform_at(signal, temperature)
        if temperature is None or not self.straight_through:
            return value
        with torch.no_grad():
            exact = self.transform_at(signal.detach(), None)
        return exact + (value - value.detach())

    def _choose_temperature(self, signal: Tensor) -> float | None:
        """Return the temperature to use, or None (exact) if straight-through mode needs no gradient."""
        if self.straight_through and not self.needs_gradient(signal):
            return None
        return self.temperature


def compute_step(difference: Tensor, temperature: float | None) -> Tensor:
    """Compute the step function ``difference >= 0``, or a sigmoid that tends to it.

    Args:
        difference: Any shape.
        temperature: The sigmoid's width in the unit of ``difference``, or None for the exact step.

    Returns:
        Values from 0 to 1, with the same shape and dtype.
    """
    if temperature is None:
        return (difference >= 0).to(difference.dtype)
    return torch.sigmoid(compute_step_logit(difference, temperature))


def compute_step_logit(difference: Tensor, temperature: float) -> Tensor:
    """Compute the logit of the smooth step.

    It is shifted so that a tie also tends to 1, as in the exact step. In the unit of ``difference``, the
    shift vanishes with the temperature.

    Args:
        difference: Any shape.
        temperature: The sigmoid's width, in the unit of ``difference``.

    Returns:
        The logits, with the same shape.
    """
    return difference / temperature + 0.5 * math.log1p(1 / temperature)


def standardize(signal: Tensor) -> Tensor:
    """Scale each item to mean 0 and population standard deviation 1, so that temperatures need no unit.

    Args:
        signal: Shape ``(item, ...)``.

    Returns:
        The same shape. A constant item becomes zero.
    """
    axes = tuple(range(1, signal.ndim))
    # Subtracting the first value makes a constant item exactly zero, which subtracting its mean may not.
    first_values = signal.flatten(1)[:, 0].reshape(-1, *[1] * len(axes))
    shifted = signal - first_values
    centred = shifted - shifted.mean(axes, keepdim=True)
    variance = centred.square().mean(axes, keepdim=True)
    return centred * torch.where(variance > 0, variance, 1).rsqrt()


def make_learnable_offset(trainable: bool, *shape: int) -> nn.Parameter | None:
    """Make a zero-initialised parameter through which training can adjust a feature's fixed setting.

    Args:
        trainable: Whether the setting is learned.
        *shape: The parameter's shape.

    Returns:
        Zeros, which give the classical feature, or None if the setting is not learned.
    """
    return nn.Parameter(torch.zeros(shape)) if trainable else None


def check_temperature(owner: nn.Module, temperature: float | None, trainable: bool) -> None:
    """Raise an error if a count-based feature is trainable but lacks the temperature for a gradient.

    Args:
        owner: The front-end, whose class the error names.
        temperature: Its temperature.
        trainable: Whether it has learned parameters.
    """
    if trainable and temperature is None:
        raise SzdlError(
            f"A trainable {type(owner).__name__} needs a temperature, because exact counts have no "
            "gradient. Set temperature."
        )
