"""Continuous wavelet transform with the analytic Morlet wavelet."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from szdl.frontends.base import FrontEnd, constant, require_band, require_positive, takes_kernel
from szdl.frontends.pooling import column_bounds

# A row's magnitude is sampled at this multiple of its centre frequency or more. The row itself ends at 1.7;
# the rest is for the corners that its magnitude has near zero.
_OVERSAMPLING = 2.3
# The most entries in one matrix that turns an envelope into columns. Beyond it the full path takes over,
# whose memory is linear in the length.
_MATRIX_LIMIT = 2**23


class CWT(FrontEnd):
    """Magnitude of the Morlet transform, scaled so that a unit sine gives 1 in its own row.

    Maps ``(..., time)`` to ``(..., n_freqs, n_times or time)``, with centres geometric from ``fmin`` to
    ``fmax``. The signal is extended by half-sample reflection. With ``n_times``, each row is computed at
    a rate that suits its own bandwidth, within 1 % (relative L2) of averaging the full map.
    """

    def __init__(
        self, *, sfreq: float, fmin: float, fmax: float, n_freqs: int, n_times: int | None = None
    ) -> None:
        super().__init__()
        require_positive(self, sfreq=sfreq, fmin=fmin, n_freqs=n_freqs, n_times=n_times)
        require_band(sfreq, fmin, fmax)
        freqs = np.geomspace(fmin, fmax, n_freqs)
        self.freqs = torch.from_numpy(freqs)
        self.centres = tuple((freqs / sfreq).tolist())
        self.n_times = n_times

    def _is_short(self, length: int) -> bool:
        return bool(self.n_times and _envelope_size(self.centres[-1], length) * self.n_times < _MATRIX_LIMIT)

    def footprint(self, signal: Tensor) -> int:
        length = signal.shape[-1]
        if self._is_short(length):
            return int(2 * min(sum(self.centres) * 8, len(self.centres)) * length)
        return 6 * len(self.centres) * length

    def transform(self, signal: Tensor) -> Tensor:
        length = signal.shape[-1]
        is_short = self._is_short(length)
        bins = min(length, _envelope_size(self.centres[-1], length)) if is_short else length
        if is_short and takes_kernel(signal):
            return self._folded_columns(signal, bins)
        cosines = _cosines(signal, bins)[:, None]
        if is_short:
            groups = constant(_short_kernels, self.centres, length, self.n_times, like=signal)
            rows = [_envelopes(cosines, gains).abs() @ to_columns for gains, to_columns in groups]
            return torch.cat(rows, 1).relu_()
        cos, sin = constant(_half_sample_delay, length, like=signal)
        bands = cosines * constant(_gains, self.centres, length, like=signal)
        magnitude = torch.fft.ifft(torch.complex(bands * cos, bands * sin), 2 * length, norm="forward")
        magnitude = magnitude[..., :length].abs()
        return functional.adaptive_avg_pool1d(magnitude, self.n_times) if self.n_times else magnitude

    def _folded_columns(self, signal: Tensor, bins: int) -> Tensor:
        from szdl.frontends.kernels import cwt, run

        length = signal.shape[-1]
        spectrum = _transformed(run(cwt.even_samples, signal), bins).contiguous().numpy()
        cos, sin = (own[:bins].numpy() for own in constant(_half_sample_delay, length, like=signal))
        spectra = cwt.undelayed(spectrum, cos, sin)
        maps, row = np.empty((len(spectra), len(self.centres), self.n_times or length), spectra.dtype), 0
        for gains, halves in constant(_folded_kernels, self.centres, length, self.n_times, like=signal):
            envelopes = torch.fft.rfft(torch.from_numpy(cwt.bands(spectra, gains.numpy()))).contiguous()
            parts = cwt.folded_magnitudes(envelopes.numpy().view(spectra.dtype))
            cwt.unfold_into(maps, row, torch.bmm(torch.from_numpy(parts), halves).numpy())
            row += len(gains)
        return torch.from_numpy(maps)


def _cosines(signal: Tensor, bins: int) -> Tensor:
    """The spectrum of the mirrored signal, which is real once its half-sample delay is taken out.

    The mirrored signal's even samples are enough to find it (Makhoul 1980).
    """
    length = signal.shape[-1]
    cos, sin = constant(_half_sample_delay, length, like=signal)
    even = torch.cat([signal[:, ::2], signal[:, 1::2].flip(-1)], -1)
    spectrum = _transformed(even, bins)[:, :bins]
    return 2 * (spectrum.real * cos[:bins] + spectrum.imag * sin[:bins])


def _transformed(signal: Tensor, bins: int) -> Tensor:
    """At least that many bins of its Fourier transform."""
    return torch.fft.rfft(signal) if bins <= signal.shape[-1] // 2 else torch.fft.fft(signal)


def _envelopes(cosines: Tensor, gains: Tensor) -> Tensor:
    """The mirror makes each envelope even, so a real FFT gives just the half that is needed."""
    size = gains.shape[-1]
    missing = size - cosines.shape[-1]
    bins = functional.pad(cosines, (0, missing)) if missing > 0 else cosines[..., :size]
    return torch.fft.rfft(bins * gains)


def _half_sample_delay(length: int) -> tuple[np.ndarray, np.ndarray]:
    angle = np.pi * np.arange(length) / (2 * length)
    return np.cos(angle), np.sin(angle)


def _gains(centres: tuple[float, ...], length: int) -> np.ndarray:
    """``2 exp(-(6 f/fc - 6)^2 / 2)`` at the positive frequencies of the mirrored signal, over its length."""
    freqs = np.arange(length) / (2 * length)
    gains = 2 * np.exp(-((6 * freqs / np.array(centres)[:, None] - 6) ** 2) / 2) * (freqs > 0)
    # Denormal numbers would slow every product that follows.
    return np.where(gains > 1e-12, gains, 0) / (2 * length)


def _envelope_size(centre: float, length: int) -> int:
    """Points per period of the mirrored signal at which a row's magnitude is sampled."""
    needed = max(64, _OVERSAMPLING * centre * 2 * length)
    size = 2 ** math.ceil(math.log2(needed))
    return size * 3 // 4 if size * 3 // 4 >= needed else size


def _short_kernels(centres: tuple[float, ...], length: int, n_times: int) -> list[list[np.ndarray]]:
    """For each run of rows with one envelope size: their gains, and the map from envelope to columns."""
    import scipy.fft  # Here, since it takes longer to import than all the front-ends.
    import scipy.special

    starts, stops = column_bounds(length, n_times)
    kernels = []
    for size, group in itertools.groupby(centres, lambda centre: _envelope_size(centre, length)):
        # The mean of each cosine of the envelope's series over each column, in closed form.
        cycles = np.arange(size // 2 + 1)[:, None] / (2 * length)
        dirichlet = scipy.special.diric(2 * np.pi * cycles, stops - starts)
        means = np.cos(np.pi * cycles * (starts + stops)) * dirichlet
        to_columns = scipy.fft.dct(means, type=1, axis=0) * 2 / size
        to_columns[[0, -1]] /= 2
        gains = np.pad(_gains(tuple(group), length), [(0, 0), (0, size)])[:, :size]
        kernels.append([gains, to_columns])
    return kernels


def _folded_kernels(centres: tuple[float, ...], length: int, n_times: int) -> list[list[np.ndarray]]:
    """The same, with each map as the two that take an envelope's even and odd parts to the columns'."""
    kernels = []
    for gains, to_columns in _short_kernels(centres, length, n_times):
        halves = np.stack([to_columns + to_columns[::-1], to_columns - to_columns[::-1]]) / 2
        halves = halves[:, : len(to_columns) // 2 + 1, : (n_times + 1) // 2]
        halves[:, -1] /= 2  # The envelope's middle is its own mirror image.
        kernels.append([gains, halves])
    return kernels
