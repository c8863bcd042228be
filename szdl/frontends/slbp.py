"""Symmetrically weighted local binary patterns."""

import numpy as np
import torch
from torch import Tensor

from szdl.errors import SzdlError
from szdl.frontends.base import get_constant
from szdl.frontends.relaxed import (
    RelaxedFrontEnd,
    check_temperature,
    compute_step,
    make_learnable_offset,
    standardize,
)


class SLBP(RelaxedFrontEnd):
    """The histogram of the symmetrically weighted local binary patterns of Rajesh and Kumar::

        code[n] = sum_{d = 1 .. neighbours} 2^(d - 1) ((x[n - d] >= x[n]) + (x[n + d] >= x[n]))

    The input has the shape ``(..., time)``. The output has the shape ``(..., 2^(neighbours + 1) - 1)``, and
    holds the number of samples with each code. Four neighbours on each side give 31 codes.

    Args:
        neighbours: The number of neighbours on each side, from 1 to 8.
        tolerance: A neighbour counts as equal if it is lower by at most this many standard deviations of the
            series. Quantised EEG has many ties, which resampling would otherwise break at random.
        temperature: The width of the sigmoids that replace the comparisons, in standard deviations of the
            series. The output is then differentiable, and holds the expected counts. None gives exact counts.
        trainable: Whether to learn a threshold for the comparisons at each distance.
        straight_through: Whether to return the exact value with the smooth value's gradient.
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
        self.neighbours = neighbours
        self.tolerance = tolerance
        self.min_length = 2 * neighbours + 1
        self.thresholds = make_learnable_offset(trainable, neighbours)
        self.names = [f"SLBP code {code}" for code in range(2 ** (neighbours + 1) - 1)]

    def estimate_footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        return signal.shape[-1] * (5 if temperature is None else 6 * 2**self.neighbours)

    def transform_at(self, signal: Tensor, temperature: float | None) -> Tensor:
        thresholds: Tensor | None = self.thresholds
        if temperature is not None or self.tolerance:
            signal = standardize(signal)
        elif thresholds is not None:
            # Scale the thresholds instead, because standardising would round close samples into ties.
            thresholds = thresholds.reshape(-1, 1, 1) * signal.std(1, correction=0, keepdim=True)
        start, stop = self.neighbours, signal.shape[-1] - self.neighbours
        centre = signal[:, start:stop]

        def subtract_centre(offset: int) -> Tensor:
            """Return ``x[n + offset] - x[n]``, adjusted by the tolerance and the learned threshold."""
            difference = signal[:, start + offset : stop + offset] - centre
            if self.tolerance:
                difference = difference + self.tolerance
            return difference if thresholds is None else difference - thresholds[abs(offset) - 1]

        right_offsets = list(range(1, self.neighbours + 1))
        left_offsets = [-offset for offset in right_offsets]
        if temperature is None:
            codes = torch.zeros_like(centre)
            for offset in left_offsets + right_offsets:
                # The comparison is done in place, because a CPU is slow to convert floats to booleans.
                codes.add_(subtract_centre(offset).detach().ge_(0), alpha=2 ** (abs(offset) - 1))
            counts = torch.zeros(len(signal), len(self.names), dtype=torch.long, device=signal.device)
            return counts.scatter_add(1, codes.long(), counts.new_ones(()).expand_as(codes)).to(signal.dtype)

        def compute_side(offsets: list[int]) -> Tensor:
            bits = [compute_step(subtract_centre(offset), temperature) for offset in offsets]
            return _compute_code_probabilities(bits)

        # The code is the sum of the two sides' codes, which are independent.
        pair_counts = (compute_side(left_offsets) @ compute_side(right_offsets).mT).flatten(1)
        return pair_counts @ get_constant(_make_sum_table, self.neighbours, like=signal)


def _compute_code_probabilities(bits: list[Tensor]) -> Tensor:
    """Return the probability of each binary code, shape ``(series, code, time)``.

    ``bits`` holds the probability that each bit is set, lowest bit first. The bits are taken as independent.
    """
    probabilities = torch.ones_like(bits[0]).unsqueeze(1)
    for bit in bits:
        with_bit_set = probabilities * bit.unsqueeze(1)
        probabilities = torch.cat([probabilities - with_bit_set, with_bit_set], 1)
    return probabilities


def _make_sum_table(neighbours: int) -> np.ndarray:
    """Return the one-hot matrix from each pair of a left and a right code to their sum."""
    codes = np.arange(2**neighbours)
    return np.eye(2 * len(codes) - 1)[np.add.outer(codes, codes).ravel()]
