"""Symmetrically weighted local binary patterns (Rajesh and Kumar)."""

import numpy as np
import torch
from torch import Tensor

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, constant
from szdl.frontends.smooth import at_least, check_temperature, learned, standardised


class SLBP(FrontEnd):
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
    ) -> None:
        super().__init__()
        check_temperature(self, temperature, trainable)
        if not 1 <= neighbours <= 8:
            raise SzdlError(f"SLBP takes 1 to 8 neighbours on each side, not {neighbours}.")
        self.neighbours, self.tolerance, self.temperature = neighbours, tolerance, temperature
        self.min_length = 2 * neighbours + 1
        self.thresholds = learned(trainable, neighbours)
        self.names = [f"SLBP code {code}" for code in range(2 ** (neighbours + 1) - 1)]

    def footprint(self, signal: Tensor) -> int:
        return signal.shape[-1] * (8 if self.temperature is None else 6 * 2**self.neighbours)

    def transform(self, signal: Tensor) -> Tensor:
        reach, length = self.neighbours, signal.shape[-1]
        if self.temperature is not None or self.tolerance:
            signal = standardised(signal)
        centre = signal[:, reach : length - reach]

        def bit(offset: int) -> Tensor:
            difference = signal[:, reach + offset : length - reach + offset] - centre + self.tolerance
            if self.thresholds is not None:
                difference = difference - self.thresholds[abs(offset) - 1]
            return at_least(difference, self.temperature)

        sides = [[bit(side * distance) for distance in range(1, reach + 1)] for side in (-1, 1)]
        if self.temperature is None:
            code = torch.zeros_like(centre)
            for power, (left_bit, right_bit) in enumerate(zip(*sides, strict=True)):
                code += (left_bit + right_bit) * 2**power
            counts = torch.zeros(len(signal), len(self.names), dtype=torch.long, device=signal.device)
            return counts.scatter_add(1, code.long(), torch.ones_like(code, dtype=torch.long)).to(
                signal.dtype
            )
        left, right = map(_code_probabilities, sides)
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
