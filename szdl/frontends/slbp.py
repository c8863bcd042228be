"""Symmetrically weighted local binary patterns (Rajesh and Kumar)."""

import numpy as np
import torch
from torch import Tensor

from szdl.errors import SzdlError
from szdl.frontends.base import constant
from szdl.frontends.smooth import Relaxed, at_least, check_temperature, learned, standardised


class SLBP(Relaxed):
    """Histogram of the code that adds ``2^(d-1)`` for each neighbour at distance ``d`` not below the sample.

    Maps ``(..., time)`` to ``(..., 2^(neighbours+1) - 1)`` counts: 31 for four neighbours on each side.
    With a temperature, in deviations of the series, these are the expected counts when each comparison
    is a coin. ``trainable`` learns a threshold for each distance.

    Quantised EEG has many ties, and resampling would break them at random. So a neighbour that is short of
    the sample by at most ``tolerance`` deviations can count as equal.
    """

    def __init__(
        self,
        *,
        neighbours: int = 4,
        tolerance: float = 0,
        temperature: float | None = None,
        trainable: bool = False,
        straight_through: bool = False,
    ) -> None:
        super().__init__(temperature, straight_through)
        check_temperature(self, temperature, trainable)
        if not 1 <= neighbours <= 8:
            raise SzdlError(f"SLBP takes 1 to 8 neighbours on each side, not {neighbours}.")
        self.neighbours, self.tolerance = neighbours, tolerance
        self.min_length = 2 * neighbours + 1
        self.thresholds = learned(trainable, neighbours)
        self.names = [f"SLBP code {code}" for code in range(2 ** (neighbours + 1) - 1)]

    def footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        return signal.shape[-1] * (5 if temperature is None else 6 * 2**self.neighbours)

    def at(self, signal: Tensor, temperature: float | None) -> Tensor:
        reach, length = self.neighbours, signal.shape[-1]
        thresholds: Tensor | None = self.thresholds
        if temperature is not None or self.tolerance:
            signal = standardised(signal)
        elif thresholds is not None:  # Standardising would round close samples into ties.
            thresholds = thresholds.reshape(-1, 1, 1) * signal.std(1, correction=0, keepdim=True)
        centre = signal[:, reach : length - reach]

        def difference(offset: int) -> Tensor:
            step = signal[:, reach + offset : length - reach + offset] - centre
            if self.tolerance:
                step = step + self.tolerance
            return step if thresholds is None else step - thresholds[abs(offset) - 1]

        sides = [[side * distance for distance in range(1, reach + 1)] for side in (-1, 1)]
        if temperature is None:
            code = torch.zeros_like(centre)
            for offset in sides[0] + sides[1]:  # In place, since a CPU is slow to make booleans of floats.
                code.add_(difference(offset).detach().ge_(0), alpha=2 ** (abs(offset) - 1))
            counts = torch.zeros(len(signal), len(self.names), dtype=torch.long, device=signal.device)
            return counts.scatter_add(1, code.long(), counts.new_ones(()).expand_as(code)).to(signal.dtype)
        left, right = (
            _code_probabilities([at_least(difference(offset), temperature) for offset in side])
            for side in sides
        )
        return (left @ right.mT).flatten(1) @ constant(_sums, reach, like=signal)


def _code_probabilities(bits: list[Tensor]) -> Tensor:
    """``(series, code, time)`` for one side, from the chance of each bit, lowest first."""
    chances = torch.ones_like(bits[0]).unsqueeze(1)
    for bit in bits:
        is_set = chances * bit.unsqueeze(1)
        chances = torch.cat([chances - is_set, is_set], 1)
    return chances


def _sums(reach: int) -> np.ndarray:
    """Which bin each pair of a left and a right code falls in."""
    codes = np.arange(2**reach)
    return np.eye(2 * len(codes) - 1)[np.add.outer(codes, codes).ravel()]
