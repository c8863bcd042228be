"""Sample and approximate entropy: how often templates that match still match one sample later."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from szdl.frontends.base import items_per_tile, recomputed, require_positive, takes_kernel
from szdl.frontends.smooth import Relaxed, at_least, check_temperature, learned, standardised


class _TemplateEntropy(Relaxed):
    """Templates of ``m`` samples match if no sample differs by more than ``r`` population deviations.

    With a temperature, in deviations, each comparison is a sigmoid. ``trainable`` learns ``r``.
    """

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
        self.m, self.r = m, r
        self.log_r = learned(trainable)
        self.min_length = m + 2

    def footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        length = signal.shape[-1]
        return 12 * length if temperature is None and takes_kernel(signal) else 4 * length**2

    def counts(self, signal: Tensor, temperature: float | None) -> tuple[Tensor, Tensor]:
        """Matches of each template of ``m`` samples, and of each of ``m + 1``, self-matches included."""
        if temperature is None:
            series = signal.detach().double()
            radius = self.r * series.std(-1, correction=0)
        else:
            series = standardised(signal)
            radius = series.new_full((len(series),), self.r)
        radius = radius if self.log_r is None else radius * self.log_r.exp()
        if temperature is None and takes_kernel(series):
            from szdl.frontends.kernels import run, templates

            order = torch.from_numpy(series.numpy().argsort(-1))  # NumPy's sort is vectorised.
            return run(templates.match_counts, series, order, radius, self.m)
        templates_count = series.shape[1] - self.m + 1
        step = items_per_tile(series, 4 * series.numel())
        if step >= templates_count:
            return self._counts_of(series, radius, temperature, 0, templates_count)
        starts = range(0, templates_count, step)
        blocks = [
            recomputed(self._counts_of, series, radius, temperature, at, min(step, templates_count - at))
            for at in starts
        ]
        shorter, longer = zip(*blocks, strict=True)
        return torch.cat(shorter, 1), torch.cat(longer, 1)

    def _counts_of(
        self, series: Tensor, radius: Tensor, temperature: float | None, start: int, rows: int
    ) -> tuple[Tensor, Tensor]:
        """The counts of ``rows`` templates from ``start``; the last template has no longer form."""
        columns = series.shape[1] - self.m + 1
        longer_rows = min(rows, columns - 1 - start)
        distance = (series.narrow(1, start, longer_rows + self.m).unsqueeze(2) - series.unsqueeze(1)).abs()
        near = at_least(radius.reshape(-1, 1, 1) - distance, temperature)

        def lagged(lag: int, height: int, width: int) -> Tensor:
            return near.narrow(1, lag, height).narrow(2, lag, width)

        def total(match: Tensor) -> Tensor:
            """A template matches itself with certainty, whatever the temperature."""
            return match.sum(2) - match.diagonal(start, 1, 2) + 1

        shorter = math.prod(
            (lagged(lag, rows, columns) for lag in range(1, self.m)), start=lagged(0, rows, columns)
        )
        longer = shorter.narrow(1, 0, longer_rows).narrow(2, 0, columns - 1) * lagged(
            self.m, longer_rows, columns - 1
        )
        return total(shorter), total(longer)


class SampleEntropy(_TemplateEntropy):
    """Richman and Moorman's ``-ln(A / B)`` without self-matches: ``(..., time)`` to ``(...)``, in nats.

    A flat series gives 0. One with no match gives the largest value that its length allows,
    ``ln((N - m)(N - m - 1) / 2)``.
    """

    def at(self, signal: Tensor, temperature: float | None) -> Tensor:
        shorter, longer = self.counts(signal, temperature)
        size = longer.shape[1]
        # B leaves out the last short template, which has no continuation.
        before = shorter.sum(1) - 2 * shorter.select(1, -1) + 1 - size
        after = longer.sum(1) - size
        ceiling = size * (size - 1) / 2
        # With no match the ratio becomes the ceiling, in a way that stays smooth under a temperature.
        floor = 1e-12 + (temperature or 0) ** 2
        ratio = (functional.relu(before) + floor) / (functional.relu(after) + floor / ceiling)
        return ratio.clamp(1, ceiling).log().to(signal.dtype)


class ApproximateEntropy(_TemplateEntropy):
    """Pincus's ``Phi(m) - Phi(m + 1)`` with self-matches: ``(..., time)`` to ``(...)``, in nats."""

    def at(self, signal: Tensor, temperature: float | None) -> Tensor:
        shorter, longer = (
            (counts / counts.shape[1]).log().mean(1) for counts in self.counts(signal, temperature)
        )
        return (shorter - longer).to(signal.dtype)
