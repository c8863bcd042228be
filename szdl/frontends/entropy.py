"""Entropies of a series' distribution: of its ordinal patterns, and of its values."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from szdl.errors import SzdlError
from szdl.frontends.base import constant, items_per_tile, recomputed, require_positive
from szdl.frontends.smooth import Relaxed, at_least, at_least_logit, standardised


class PermutationEntropy(Relaxed):
    """Bandt and Pompe's Shannon entropy of ordinal patterns: ``(..., time)`` to ``(...)``, in nats.

    Equal samples rank in order of time, so a flat series gives 0. With a temperature, in deviations of
    the series, each window spreads its weight over the patterns that nearly fit it.
    """

    def __init__(
        self,
        *,
        order: int = 3,
        delay: int = 1,
        temperature: float | None = None,
        straight_through: bool = False,
    ) -> None:
        super().__init__(temperature, straight_through)
        require_positive(self, delay=delay)
        if not 2 <= order <= 8:
            raise SzdlError(f"PermutationEntropy takes an order from 2 to 8, not {order}.")
        self.order, self.delay = order, delay
        self.min_length = (order - 1) * delay + 1

    def footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        patterns = math.factorial(self.order)
        return 8 * signal.shape[-1] + patterns * (1 if temperature is None else 3 * signal.shape[-1])

    def at(self, signal: Tensor, temperature: float | None) -> Tensor:
        series = signal if temperature is None else standardised(signal)
        windows = series.shape[1] - self.min_length + 1
        samples = [series.narrow(1, place * self.delay, windows) for place in range(self.order)]
        pairs = list(itertools.combinations(range(self.order), 2))
        if temperature is None:
            lehmer_code = torch.zeros_like(samples[0], dtype=torch.long)
            for early, late in pairs:
                lehmer_code += (samples[late] < samples[early]) * math.factorial(self.order - 1 - early)
            shares = _shares(lehmer_code, math.factorial(self.order))
        else:
            rises = torch.stack([at_least_logit(samples[b] - samples[a], temperature) for a, b in pairs], 1)
            shares = (constant(_rises_of_patterns, self.order, like=rises) @ rises).softmax(1).mean(2)
        return _renyi(shares, 1).to(signal.dtype)


class RenyiEntropy(Relaxed):
    """``ln(sum p^order) / (1 - order)`` over equal bins that span the series: ``(..., time)`` to ``(...)``.

    In nats; order 1 is Shannon's. ``bins=None`` takes as many as there are samples, as Yadav does. A flat
    series gives 0. With a temperature, as a fraction of the range, the bins' edges are sigmoids.
    """

    def __init__(
        self,
        *,
        order: float = 2,
        bins: int | None = None,
        temperature: float | None = None,
        straight_through: bool = False,
    ) -> None:
        super().__init__(temperature, straight_through)
        require_positive(self, order=order, bins=bins)
        self.order, self.bins = order, bins

    def footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        length, bins = signal.shape[-1], self.bins or signal.shape[-1]
        return 8 * (length + bins) if temperature is None else 3 * length * bins

    def at(self, signal: Tensor, temperature: float | None) -> Tensor:
        length, bins = signal.shape[-1], self.bins or signal.shape[-1]
        series = signal.double() if temperature is None else signal
        series = series - series.amin(1, keepdim=True)
        span = series.amax(1, keepdim=True)
        span = torch.where(span > 0, span, 1)
        if temperature is None:
            shares = _shares((series * bins / span).long().clamp(0, bins - 1), bins)
        else:
            edges = torch.arange(1, bins, dtype=series.dtype, device=series.device) / bins
            parts = (series / span).split(items_per_tile(series, 3 * len(series) * bins), 1)
            above = sum(recomputed(self._above, part, edges) for part in parts) / length
            shares = -torch.diff(above, prepend=torch.ones_like(span), append=torch.zeros_like(span))  # type: ignore[arg-type]
        return _renyi(shares, self.order).to(signal.dtype)

    def _above(self, values: Tensor, edges: Tensor) -> Tensor:
        return at_least(values.unsqueeze(2) - edges, self.temperature).sum(1)


def _shares(codes: Tensor, size: int) -> Tensor:
    counts = codes.new_zeros(len(codes), size).scatter_add(1, codes, torch.ones_like(codes))
    return counts.double() / codes.shape[1]


def _renyi(shares: Tensor, order: float) -> Tensor:
    shares = shares.clamp(min=1e-30)  # Keeps the logarithm's gradient finite at an empty bin.
    if order == 1:
        return -(shares * shares.log()).sum(1)
    return shares.pow(order).sum(1).log() / (1 - order)


def _rises_of_patterns(order: int) -> np.ndarray:
    """``(pattern, pair)``: 1 where the pair's later sample ranks higher."""
    pairs = list(itertools.combinations(range(order), 2))
    return np.array(
        [[ranks[b] > ranks[a] for a, b in pairs] for ranks in itertools.permutations(range(order))], float
    )
