"""Entropies of the distribution of a series' ordinal patterns, and of its values."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from szdl.errors import SzdlError
from szdl.frontends.base import call_checkpointed, count_items_per_tile, get_constant, require_positive
from szdl.frontends.relaxed import RelaxedFrontEnd, compute_step, compute_step_logit, standardize


class PermutationEntropy(RelaxedFrontEnd):
    """The permutation entropy of Bandt and Pompe (2002): ``H = -sum_k p_k ln(p_k)``.

    ``p_k`` is the fraction of the sliding windows that have the ``k``-th ordinal pattern. Equal
    samples are ranked by time, so a flat series gives 0. The input has the shape ``(..., time)``, and the
    output ``(...)``, in nats.

    Args:
        order: The embedding dimension, which is the number of samples in a window, from 2 to 8.
        delay: The step between the samples of a window.
        temperature: The width of the sigmoids that replace the comparisons to make the entropy
            differentiable, in standard deviations of the series. None gives the exact entropy.
        straight_through: Whether to return the exact value with the smooth value's gradient.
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
        self.order = order
        self.delay = delay
        self.min_length = (order - 1) * delay + 1

    def estimate_footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        length = signal.shape[-1]
        per_pattern = 1 if temperature is None else 3 * length
        return 8 * length + math.factorial(self.order) * per_pattern

    def transform_at(self, signal: Tensor, temperature: float | None) -> Tensor:
        series = signal if temperature is None else standardize(signal)
        n_windows = series.shape[1] - self.min_length + 1
        # samples[i] holds the i-th sample of every window.
        samples = [series.narrow(1, i * self.delay, n_windows) for i in range(self.order)]
        pairs = list(itertools.combinations(range(self.order), 2))
        if temperature is None:
            lehmer_codes = torch.zeros_like(samples[0], dtype=torch.long)
            for early, late in pairs:
                lehmer_codes += (samples[late] < samples[early]) * math.factorial(self.order - 1 - early)
            probabilities = _compute_frequencies(lehmer_codes, math.factorial(self.order))
        else:
            rise_logits = torch.stack(
                [compute_step_logit(samples[late] - samples[early], temperature) for early, late in pairs], 1
            )
            pattern_logits = get_constant(_make_rise_table, self.order, like=rise_logits) @ rise_logits
            probabilities = pattern_logits.softmax(1).mean(2)
        return _compute_renyi_entropy(probabilities, 1).to(signal.dtype)


class RenyiEntropy(RelaxedFrontEnd):
    """The Renyi (1961) entropy of a series' histogram: ``H = ln(sum_k p_k^order) / (1 - order)``.

    ``p_k`` is the fraction of the samples in the ``k``-th of equal bins that span the series' range. A flat
    series gives 0. The input has the shape ``(..., time)``, and the output ``(...)``, in nats.

    Args:
        order: The order of the entropy. Order 1 is the Shannon entropy.
        bins: The number of bins. None takes as many as there are samples, as Yadav (2022) does.
        temperature: The width of the sigmoids that replace the bins' edges to make the entropy
            differentiable, as a fraction of the series' range. None gives the exact entropy.
        straight_through: Whether to return the exact value with the smooth value's gradient.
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
        self.order = order
        self.bins = bins

    def estimate_footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        length = signal.shape[-1]
        n_bins = self.bins or length
        return 8 * (length + n_bins) if temperature is None else 3 * length * n_bins

    def transform_at(self, signal: Tensor, temperature: float | None) -> Tensor:
        length = signal.shape[-1]
        n_bins = self.bins or length
        series = signal.double() if temperature is None else signal
        series = series - series.amin(1, keepdim=True)
        ranges = series.amax(1, keepdim=True)
        ranges = torch.where(ranges > 0, ranges, 1)
        if temperature is None:
            bin_indices = (series * n_bins / ranges).long().clamp(0, n_bins - 1)
            probabilities = _compute_frequencies(bin_indices, n_bins)
        else:
            # A bin's probability is the fraction above its lower edge, minus the fraction above its upper.
            edges = torch.arange(1, n_bins, dtype=series.dtype, device=series.device) / n_bins
            tiles = (series / ranges).split(count_items_per_tile(series, 3 * len(series) * n_bins), 1)
            above = sum(call_checkpointed(self._count_above, tile, edges) for tile in tiles) / length
            all_above, none_above = torch.ones_like(ranges), torch.zeros_like(ranges)
            probabilities = -torch.diff(above, prepend=all_above, append=none_above)  # type: ignore[arg-type]
        return _compute_renyi_entropy(probabilities, self.order).to(signal.dtype)

    def _count_above(self, values: Tensor, edges: Tensor) -> Tensor:
        """Return the smooth count ``(series, edge)`` of the values at or above each edge."""
        return compute_step(values.unsqueeze(2) - edges, self.temperature).sum(1)


def _compute_frequencies(codes: Tensor, n_codes: int) -> Tensor:
    """Return the relative frequency ``(series, code)`` of each integer code, in float64."""
    counts = codes.new_zeros(len(codes), n_codes).scatter_add(1, codes, torch.ones_like(codes))
    return counts.double() / codes.shape[1]


def _compute_renyi_entropy(probabilities: Tensor, order: float) -> Tensor:
    """Return the Renyi entropy of each row, in nats."""
    probabilities = probabilities.clamp(min=1e-30)  # Keeps the logarithm's gradient finite at an empty bin.
    if order == 1:
        return -(probabilities * probabilities.log()).sum(1)
    return probabilities.pow(order).sum(1).log() / (1 - order)


def _make_rise_table(order: int) -> np.ndarray:
    """Return a 0/1 matrix ``(ordinal pattern, pair of samples)``: 1 if the pair's later sample is larger."""
    pairs = list(itertools.combinations(range(order), 2))
    patterns = itertools.permutations(range(order))
    return np.array([[ranks[late] > ranks[early] for early, late in pairs] for ranks in patterns], float)
