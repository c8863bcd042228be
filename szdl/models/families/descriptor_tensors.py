"""A torch version of a recording's features (descriptors), whose gradient ``szdl explain`` can take.

``descriptors.py`` defines the descriptors, and a test checks that these give the same values.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from szdl.frontends.correlation import compute_log_correlation, take_upper_triangle
from szdl.frontends.nuisance import RemoveNuisance
from szdl.frontends.slbp import SLBP
from szdl.models.families.descriptors import POWER_FLOOR, SILENCE_THRESHOLD
from szdl.spectrum import BANDS, compute_power, make_bands, make_hann_window

_PATTERN_TEMPERATURE = 0.05


def compute_descriptor_tensor(segments: Tensor, steady: RemoveNuisance, blocks: Sequence[str]) -> Tensor:
    """Compute a recording's descriptors, differentiably with respect to its signal.

    Args:
        segments: The recording's segments, shape ``(segment, channel, time)``.
        steady: The front-end that removes reference, offset, drift and mains, and resamples.
        blocks: The feature sets to compute, as keys of ``descriptors.BLOCKS``, such as ``spectrum``.

    Returns:
        The blocks, concatenated into one vector.
    """
    clean = steady(segments)
    level = clean.square().mean((1, 2))
    has_signal = level > SILENCE_THRESHOLD * level[level > 0].quantile(0.5)
    clean = clean[has_signal] * level[has_signal, None, None].rsqrt()
    level = level[has_signal]

    half_hertz_spectra = _compute_spectra(clean, round(2 * steady.rate), 3 / 8)
    segment_power = compute_power(half_hertz_spectra[..., 2 : int(2 * steady.fmax) + 1]).mean(2)
    power = segment_power.mean(0)
    welch = (segment_power * (level / level.sum())[:, None, None]).sum(0)
    spectra = _compute_spectra(clean, round(steady.rate), 1 / 4)[..., 1 : int(steady.fmax) + 1]
    get_cross_spectra = cache(lambda: _compute_cross_spectra(spectra))
    floor = POWER_FLOOR * power.mean()

    block_functions: dict[str, Callable[[], Tensor]] = {
        "spectrum": lambda: _normalize_power(power).log(),
        "mean_spectrum": lambda: _normalize_power(welch).mean(0).log(),
        "band_power": lambda: _sum_bands(_normalize_power(welch)),
        "topography": lambda: _centre_channels(_sum_bands(power + floor).log()),
        "coupling": lambda: take_upper_triangle(compute_log_correlation(get_cross_spectra().real, floor), 0),
        "lag": lambda: take_upper_triangle(compute_log_correlation(get_cross_spectra(), floor).imag, 0),
        "comodulation": lambda: _compute_comodulation(compute_power(spectra)),
        "patterns": lambda: _compute_patterns(clean),
    }
    return torch.cat([block_functions[name]().flatten() for name in blocks])


def _compute_spectra(signals: Tensor, n_fft: int, hop_fraction: float) -> Tensor:
    """Return the STFT ``(segment, channel, frame, bin)``, with Hann windows of up to ``n_fft`` samples."""
    width = min(n_fft, signals.shape[-1])
    frames = signals.unfold(-1, width, int(width * hop_fraction))
    return torch.fft.rfft(frames * torch.from_numpy(make_hann_window(width)), n_fft)


def _normalize_power(power: Tensor) -> Tensor:
    power = power + POWER_FLOOR * power.mean()
    return power / power.sum(-1, keepdim=True)


def _centre_channels(values: Tensor) -> Tensor:
    return values - values.mean(0)


def _sum_bands(power: Tensor) -> Tensor:
    """Sum a spectrum that starts at 1 Hz, with bins of 0.5 Hz, within each band."""
    first_bins = [int(2 * (low - 1)) for low, _ in BANDS.values()]
    first_bins = [index for index in first_bins if index < power.shape[-1]]
    return torch.stack([band.sum(-1) for band in power.tensor_split(first_bins[1:], -1)], -1)


def _compute_cross_spectra(spectra: Tensor) -> Tensor:
    """Return the cross-spectra ``(band, channel, channel)`` of an STFT whose bins are 1, 2, ... Hz."""
    n_bins = spectra.shape[-1]
    band_coefficients = []
    for low, high in make_bands(1, np.inf, 20):
        if low < n_bins:
            start = int(low) - 1
            stop = int(min(high, n_bins + 1)) - 1
            band_coefficients.append(spectra[..., start:stop].transpose(0, 1).flatten(1))
    return torch.stack([band @ band.mH / band.shape[-1] for band in band_coefficients])


def _compute_comodulation(power: Tensor) -> Tensor:
    log_power = (power + POWER_FLOOR * power.mean((1, 2, 3), keepdim=True) + 1e-30).log()
    frames = (log_power - log_power.mean((0, 2), keepdim=True)).flatten(0, 2)
    return take_upper_triangle(compute_log_correlation(frames.T @ frames / len(frames), 0.01), 0)


def _compute_patterns(signals: Tensor) -> Tensor:
    slbp = SLBP(temperature=_PATTERN_TEMPERATURE, straight_through=True)
    # ``forward`` works in tiles, and the backward pass would compute each tile again.
    counts = slbp.transform(signals.flatten(0, 1)).unflatten(0, signals.shape[:2]).mean(0)
    # The clamp stops the gradient at a pattern that never occurs, where the square root's slope is infinite.
    return (counts / counts.sum(-1, keepdim=True)).clamp(min=1e-12).sqrt()
