"""Sample entropy and approximate entropy, which measure how predictable a series is.

A template is a run of ``m`` successive samples. Two templates match if no pair of corresponding samples
differs by more than ``r`` standard deviations. Both entropies ask how often templates that match still match
when they are extended by one sample.
"""

import torch
from torch import Tensor
from torch.nn import functional

from szdl.frontends.base import call_checkpointed, can_use_cpu_kernel, count_items_per_tile, require_positive
from szdl.frontends.relaxed import (
    RelaxedFrontEnd,
    check_temperature,
    compute_step,
    make_learnable_offset,
    standardize,
)


class _TemplateEntropy(RelaxedFrontEnd):
    """The base class of ``SampleEntropy`` and ``ApproximateEntropy``, which document its arguments."""

    def __init__(
        self,
        *,
        m: int = 2,
        r: float = 0.2,
        temperature: float | None = None,
        trainable: bool = False,
        straight_through: bool = False,
    ) -> None:
        super().__init__(temperature, straight_through)
        require_positive(self, m=m, r=r)
        check_temperature(self, temperature, trainable)
        self.m = m
        self.r = r
        self.log_r = make_learnable_offset(trainable)
        self.min_length = m + 2

    def estimate_footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        length = signal.shape[-1]
        return 12 * length if temperature is None and can_use_cpu_kernel(signal) else 4 * length**2

    def count_matches(self, signal: Tensor, temperature: float | None) -> tuple[Tensor, Tensor]:
        """Count the matches of every template, including its match with itself.

        Args:
            signal: Shape ``(series, N)``.
            temperature: The temperature, or None for exact counts.

        Returns:
            The counts for templates of ``m`` samples, of shape ``(series, N - m + 1)``, and for templates of
            ``m + 1`` samples, of shape ``(series, N - m)``.
        """
        if temperature is None:
            series = signal.detach().double()
            radius = self.r * series.std(-1, correction=0)
        else:
            series = standardize(signal)
            radius = series.new_full((len(series),), self.r)
        if self.log_r is not None:
            radius = radius * self.log_r.exp()

        if temperature is None and can_use_cpu_kernel(series):
            from szdl.frontends.kernels import run_kernel, templates

            order = torch.from_numpy(series.numpy().argsort(-1))  # NumPy's sort is vectorised.
            return run_kernel(templates.count_matches, series, order, radius, self.m)

        n_templates = series.shape[1] - self.m + 1
        block_size = count_items_per_tile(series, 4 * series.numel())
        if block_size >= n_templates:
            return self._count_block(series, radius, temperature, 0, n_templates)
        blocks = []
        for start in range(0, n_templates, block_size):
            n_rows = min(block_size, n_templates - start)
            blocks.append(call_checkpointed(self._count_block, series, radius, temperature, start, n_rows))
        short_counts, long_counts = zip(*blocks, strict=True)
        return torch.cat(short_counts, 1), torch.cat(long_counts, 1)

    def _count_block(
        self, series: Tensor, radius: Tensor, temperature: float | None, start: int, n_rows: int
    ) -> tuple[Tensor, Tensor]:
        """Compare ``n_rows`` templates from ``start`` on with all templates, and count their matches."""
        n_columns = series.shape[1] - self.m + 1
        # The last template of the series cannot be extended.
        n_long_rows, n_long_columns = min(n_rows, n_columns - 1 - start), n_columns - 1
        distances = (series.narrow(1, start, n_long_rows + self.m).unsqueeze(2) - series.unsqueeze(1)).abs()
        is_near = compute_step(radius.reshape(-1, 1, 1) - distances, temperature)

        def compare_at(lag: int, height: int, width: int) -> Tensor:
            """Return whether sample ``lag`` of each row's template is near that of each column's."""
            return is_near.narrow(1, lag, height).narrow(2, lag, width)

        def count(matches: Tensor) -> Tensor:
            """Sum each row, with exactly 1 for the template itself, whatever the temperature."""
            return matches.sum(2) - matches.diagonal(start, 1, 2) + 1

        short_matches = compare_at(0, n_rows, n_columns)
        for lag in range(1, self.m):
            short_matches = short_matches * compare_at(lag, n_rows, n_columns)
        extendable = short_matches.narrow(1, 0, n_long_rows).narrow(2, 0, n_long_columns)
        long_matches = extendable * compare_at(self.m, n_long_rows, n_long_columns)
        return count(short_matches), count(long_matches)


class SampleEntropy(_TemplateEntropy):
    """The sample entropy of Richman and Moorman (2000): ``ln(B / A)``.

    ``B`` is the number of pairs of different templates of ``m`` samples that match, and ``A`` is the number
    that still match with ``m + 1`` samples. A flat series gives 0. A series of ``N`` samples without a match
    gives the largest value that its length allows, ``ln((N - m) (N - m - 1) / 2)``.

    The input has the shape ``(..., time)``, and the output ``(...)``, in nats.

    Args:
        m: The number of samples in a template.
        r: The largest difference between matching samples, in population standard deviations of the series.
        temperature: The width of the sigmoids that replace the comparisons to make the entropy
            differentiable, in standard deviations of the series. None gives the exact entropy.
        trainable: Whether to learn ``r``.
        straight_through: Whether to return the exact value with the smooth value's gradient.
    """

    def transform_at(self, signal: Tensor, temperature: float | None) -> Tensor:
        short_counts, long_counts = self.count_matches(signal, temperature)
        n_templates = long_counts.shape[1]
        # Both omit self-matches. B also omits the last short template, which cannot be extended.
        b = short_counts.sum(1) - 2 * short_counts.select(1, -1) + 1 - n_templates
        a = long_counts.sum(1) - n_templates
        max_ratio = n_templates * (n_templates - 1) / 2
        # Without a match, these floors give the largest ratio, in a way that is smooth under a temperature.
        floor = 1e-12 + (temperature or 0) ** 2
        ratio = (functional.relu(b) + floor) / (functional.relu(a) + floor / max_ratio)
        return ratio.clamp(1, max_ratio).log().to(signal.dtype)


class ApproximateEntropy(_TemplateEntropy):
    """The approximate entropy of Pincus (1991): ``Phi(m) - Phi(m + 1)``.

    ``Phi(m)`` is the mean of ``ln(C_i)``, where ``C_i`` is the fraction of the templates of ``m`` samples
    that match template ``i``, including itself. The input has the shape ``(..., time)``, and the output
    ``(...)``, in nats.

    Args:
        m: The number of samples in a template.
        r: The largest difference between matching samples, in population standard deviations of the series.
        temperature: The width of the sigmoids that replace the comparisons to make the entropy
            differentiable, in standard deviations of the series. None gives the exact entropy.
        trainable: Whether to learn ``r``.
        straight_through: Whether to return the exact value with the smooth value's gradient.
    """

    def transform_at(self, signal: Tensor, temperature: float | None) -> Tensor:
        def compute_phi(counts: Tensor) -> Tensor:
            return (counts / counts.shape[1]).log().mean(1)

        short_counts, long_counts = self.count_matches(signal, temperature)
        return (compute_phi(short_counts) - compute_phi(long_counts)).to(signal.dtype)
