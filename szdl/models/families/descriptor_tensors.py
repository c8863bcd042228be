"""The descriptors of one recording as tensors, for their gradient with respect to its signal.

``descriptors.py`` defines them, and a test holds these to its values.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from szdl.frontends.correlation import log_correlation, upper
from szdl.frontends.slbp import SLBP
from szdl.frontends.steady import Steady
from szdl.models.families.descriptors import _FLOOR, _SILENT
from szdl.spectrum import BANDS, bands, hann, power_of

_PATTERN_TEMPERATURE = 0.05


def described(segments: Tensor, steady: Steady, blocks: Sequence[str]) -> Tensor:
    """``(segment, channel, time)`` to the ``blocks``, joined."""
    clean = steady(segments)
    level = clean.square().mean((1, 2))
    audible = level > _SILENT * level[level > 0].quantile(0.5)
    clean, level = clean[audible] * level[audible, None, None].rsqrt(), level[audible]
    powers = power_of(_spectra(clean, round(2 * steady.rate), 3 / 8)[..., 2 : int(2 * steady.fmax) + 1]).mean(
        2
    )
    power, welch = powers.mean(0), (powers * (level / level.sum())[:, None, None]).sum(0)
    spectra = _spectra(clean, round(steady.rate), 1 / 4)[..., 1 : int(steady.fmax) + 1]
    cross, floor = cache(lambda: _cross_spectra(spectra)), _FLOOR * power.mean()
    makers: dict[str, Callable[[], Tensor]] = {
        "spectrum": lambda: _relative(power).log(),
        "mean_spectrum": lambda: _relative(welch).mean(0).log(),
        "band_power": lambda: _band_power(_relative(welch)),
        "coupling": lambda: upper(log_correlation(cross().real, floor), 0),
        "lag": lambda: upper(log_correlation(cross(), floor).imag, 0),
        "comodulation": lambda: _comodulation(power_of(spectra)),
        "patterns": lambda: _patterns(clean),
    }
    return torch.cat([makers[name]().flatten() for name in blocks])


def _spectra(clean: Tensor, size: int, hop: float) -> Tensor:
    width = min(size, clean.shape[-1])
    return torch.fft.rfft(clean.unfold(-1, width, int(width * hop)) * torch.from_numpy(hann(width)), size)


def _relative(power: Tensor) -> Tensor:
    power = power + _FLOOR * power.mean()
    return power / power.sum(-1, keepdim=True)


def _band_power(power: Tensor) -> Tensor:
    starts = [start for low, _ in BANDS.values() if (start := int(2 * (low - 1))) < power.shape[-1]]
    return torch.stack([band.sum(-1) for band in power.tensor_split(starts[1:], -1)], -1)


def _cross_spectra(spectra: Tensor) -> Tensor:
    starts = [int(low) - 1 for low, _ in bands(1, np.inf, 20) if low < spectra.shape[-1]]
    stops = [int(min(high, spectra.shape[-1] + 1)) - 1 for _, high in bands(1, np.inf, 20)]
    rows = [
        spectra[..., start:stop].transpose(0, 1).flatten(1)
        for start, stop in zip(starts, stops, strict=False)
    ]
    return torch.stack([row @ row.mH / row.shape[-1] for row in rows])


def _comodulation(power: Tensor) -> Tensor:
    logs = (power + _FLOOR * power.mean((1, 2, 3), keepdim=True) + 1e-30).log()
    frames = (logs - logs.mean((0, 2), keepdim=True)).flatten(0, 2)
    return upper(log_correlation(frames.T @ frames / len(frames), 0.01), 0)


def _patterns(clean: Tensor) -> Tensor:
    patterns = SLBP(temperature=_PATTERN_TEMPERATURE, straight_through=True)
    # Untiled, since the backward pass would compute each tile again.
    counts = patterns.transform(clean.flatten(0, 1)).unflatten(0, clean.shape[:2]).mean(0)
    # The floor stops the gradient at a code that never occurs, where the root's slope is infinite.
    return (counts / counts.sum(-1, keepdim=True)).clamp(min=1e-12).sqrt()
