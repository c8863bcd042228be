"""Remove the parts of a signal that depend on the amplifier and not on the brain."""

import math

import numpy as np
import torch
from torch import Tensor

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, get_constant, require_positive

MAINS_FREQUENCIES = (50, 60)
# Anti-aliasing filters leave the frequencies up to about this fraction of the sampling rate unchanged.
USABLE_BAND_FRACTION = 0.45


class RemoveNuisance(FrontEnd):
    """EEG with the average reference and without offsets, drift and mains, band-passed and resampled::

        y = resample(bandpass((x - mean_channels x) (I - B B^T)))

    ``B`` is an orthonormal basis of slow polynomials and of sinusoids at 50 and 60 Hz. Drift and mains are
    removed by this least-squares fit because a filter would ring at the ends of a short segment, in
    proportion to what it removes. A flat channel is included in the average, because it may be the original
    reference electrode.

    The input has the shape ``(..., channel, time)``, and the output
    ``(..., channel, round(time * rate / sfreq))``. The transform is linear, so the output has the input's
    unit, and the amplifier's gain remains.

    Args:
        sfreq: The sampling rate of the input, in Hz.
        fmin: The lower edge of the pass band, in Hz.
        fmax: The upper edge, in Hz. It is lowered to 0.45 times the lower of ``sfreq`` and ``rate``.
        rate: The sampling rate of the output, in Hz.
    """

    signal_dims = 2
    min_length = 16

    def __init__(self, *, sfreq: float, fmin: float = 0.5, fmax: float = 45, rate: float = 128) -> None:
        super().__init__()
        require_positive(self, sfreq=sfreq, fmin=fmin, fmax=fmax, rate=rate)
        self.sfreq = sfreq
        self.rate = rate
        self.fmin = fmin
        self.fmax = min(fmax, USABLE_BAND_FRACTION * sfreq, USABLE_BAND_FRACTION * rate)
        if self.fmax <= fmin:
            raise SzdlError(
                f"The band from {fmin:g} to {self.fmax:g} Hz is empty. Raise fmax or the sampling rate."
            )

    def transform(self, signal: Tensor) -> Tensor:
        if signal.shape[1] < 2:
            raise SzdlError(
                "This model takes the average reference, so it needs 2 channels or more, and got 1. "
                "Choose more with data.channels=[...]."
            )
        length = signal.shape[-1]
        # Subtracting the first sample and the first channel only reduces rounding error: a large offset
        # still cancels exactly at this point.
        signal = signal - signal[..., :1]
        signal = signal - signal[:, :1]
        signal = signal - signal.mean(1, keepdim=True)
        basis = get_constant(_make_nuisance_basis, length, self.sfreq, like=signal)
        signal = signal - signal @ basis @ basis.T

        # Band-pass and resample in the frequency domain, on the mirrored segment so that its ends match.
        new_length = max(1, round(length * self.rate / self.sfreq))
        gain = get_constant(
            _make_pass_band, length, new_length, self.sfreq, self.fmin, self.fmax, like=signal
        )
        spectrum = torch.fft.rfft(torch.cat([signal, signal.flip(-1)], -1)).narrow(-1, 0, len(gain))
        return torch.fft.irfft(spectrum * gain, 2 * new_length).narrow(-1, 0, new_length)


def _make_nuisance_basis(length: int, sfreq: float) -> np.ndarray:
    """Return an orthonormal basis ``(time, vector)`` of drift and of slowly modulated mains."""
    seconds = length / sfreq
    time = np.arange(length) / sfreq

    def make_polynomials(degree: float) -> np.ndarray:
        return np.polynomial.legendre.legvander(np.linspace(-1, 1, length), math.floor(degree))

    columns = [make_polynomials(min(3 + seconds / 2, 24))]
    for mains in MAINS_FREQUENCIES:
        # Aliased mains lies among the brain's rhythms, so then only the unmodulated tone is removed.
        is_aliased = mains > sfreq / 2
        envelopes = make_polynomials(0 if is_aliased else min(1 + seconds, 8))
        columns += [envelopes * wave(2 * np.pi * mains * time)[:, None] for wave in (np.sin, np.cos)]
    basis, singular_values, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
    return basis[:, singular_values > 1e-6 * singular_values[0]]


def _make_pass_band(length: int, new_length: int, sfreq: float, fmin: float, fmax: float) -> np.ndarray:
    """Return the gain at each bin of the mirrored segment, including the scale factor of resampling.

    The edges are raised cosines. The gain is one half at ``fmin``, full at ``fmax``, and zero 8 % above it.
    """
    freqs = np.fft.rfftfreq(2 * length, 1 / sfreq)[: new_length + 1]
    rise = (freqs / fmin - 0.5).clip(0, 1)
    fall = ((1.08 - freqs / fmax) / 0.08).clip(0, 1)
    return (np.sin(np.pi / 2 * rise) * np.sin(np.pi / 2 * fall)) ** 2 * new_length / length
