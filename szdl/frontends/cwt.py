"""The continuous wavelet transform with the analytic Morlet wavelet.

The result has a row for each frequency and a column for each time. There are two ways to compute it. The
*full path* applies an inverse FFT to each row at the signal's sampling rate. If only ``n_times`` columns are
wanted, the short path uses the fact that each row is band-limited: it samples the row's envelope at a much
lower rate, and a matrix maps those samples to the columns.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from szdl.frontends.base import (
    FrontEnd,
    can_use_cpu_kernel,
    compute_column_bounds,
    get_constant,
    require_band,
    require_positive,
)

# An envelope is sampled at this multiple of its row's centre frequency, or faster. The row's band ends at 1.7
# times that frequency. The rest is for the sharp corners that a magnitude has near zero.
_OVERSAMPLING = 2.3
# The largest matrix of the short path, in entries. Beyond it the full path is used, whose memory is linear in
# the signal's length.
_MAX_MATRIX_SIZE = 2**23


class CWT(FrontEnd):
    """The magnitude of the analytic Morlet transform (MATLAB's ``amor``), as in Khare and colleagues (2021)::

        W(fc, t) = |IFFT(X(f) 2 exp(-(6 f / fc - 6)^2 / 2))|,  over f > 0

    ``X`` is the Fourier transform of the signal, extended by its mirror image so that its ends do not wrap
    around. A sine of amplitude 1 gives 1 in the row of its frequency. The input has the shape
    ``(..., time)``, and the output ``(..., n_freqs, n_times)``, in the input's unit.

    Args:
        sfreq: The sampling rate, in Hz.
        fmin: The centre frequency ``fc`` of the first row, in Hz.
        fmax: The centre frequency of the last row, in Hz.
        n_freqs: The number of frequencies (rows), which are spaced geometrically.
        n_times: The number of time bins (columns) to average the samples into. The result is then an
            approximation, with a relative L2 error below 1 %. None keeps one column for each sample.

    Attributes:
        freqs: The centre frequency of each row, in Hz.
    """

    def __init__(
        self, *, sfreq: float, fmin: float, fmax: float, n_freqs: int, n_times: int | None = None
    ) -> None:
        super().__init__()
        require_positive(self, sfreq=sfreq, fmin=fmin, n_freqs=n_freqs, n_times=n_times)
        require_band(sfreq, fmin, fmax)
        freqs = np.geomspace(fmin, fmax, n_freqs)
        self.freqs = torch.from_numpy(freqs)
        self.centres = tuple((freqs / sfreq).tolist())  # Cycles per sample.
        self.n_times = n_times

    def _uses_short_path(self, length: int) -> bool:
        """Tell whether to use the fast approximation. It needs ``n_times``, and a matrix that fits memory."""
        if not self.n_times:
            return False
        return _choose_envelope_size(self.centres[-1], length) * self.n_times < _MAX_MATRIX_SIZE

    def estimate_footprint(self, signal: Tensor) -> int:
        length = signal.shape[-1]
        if self._uses_short_path(length):
            return int(2 * min(sum(self.centres) * 8, len(self.centres)) * length)
        return 6 * len(self.centres) * length

    def transform(self, signal: Tensor) -> Tensor:
        length = signal.shape[-1]
        if not self._uses_short_path(length):
            return self._transform_full(signal)
        n_bins = min(length, _choose_envelope_size(self.centres[-1], length))
        if can_use_cpu_kernel(signal):
            return self._transform_short_on_cpu(signal, n_bins)
        return self._transform_short(signal, n_bins)

    def _transform_full(self, signal: Tensor) -> Tensor:
        """Compute the exact CWT at every sample, and then average it into ``n_times`` bins if that is set."""
        length = signal.shape[-1]
        spectrum = _compute_mirrored_spectrum(signal, length)[:, None]
        bands = spectrum * get_constant(_make_morlet_gains, self.centres, length, like=signal)
        cos, sin = get_constant(_make_half_sample_delay, length, like=signal)
        analytic = torch.fft.ifft(torch.complex(bands * cos, bands * sin), 2 * length, norm="forward")
        magnitude = analytic[..., :length].abs()
        return functional.adaptive_avg_pool1d(magnitude, self.n_times) if self.n_times else magnitude

    def _transform_short(self, signal: Tensor, n_bins: int) -> Tensor:
        """Approximate the CWT by sampling each frequency's envelope coarsely and averaging it into bins."""
        spectrum = _compute_mirrored_spectrum(signal, n_bins)[:, None]
        groups = get_constant(_make_row_groups, self.centres, signal.shape[-1], self.n_times, like=signal)
        rows = [_compute_envelopes(spectrum, gains).abs() @ to_columns for gains, to_columns in groups]
        return torch.cat(rows, 1).relu_()  # Interpolation can make a magnitude slightly negative.

    def _transform_short_on_cpu(self, signal: Tensor, n_bins: int) -> Tensor:
        """Do the same as ``_transform_short`` with compiled kernels, which halve the matrix product."""
        from szdl.frontends.kernels import cwt, run_kernel

        length = signal.shape[-1]
        delayed = _compute_first_bins(run_kernel(cwt.take_even_samples, signal), n_bins).contiguous().numpy()
        cos, sin = get_constant(_make_half_sample_delay, length, like=signal)
        spectra = cwt.remove_delay(delayed, cos[:n_bins].numpy(), sin[:n_bins].numpy())
        maps = np.empty((len(spectra), len(self.centres), self.n_times or length), spectra.dtype)
        first_row = 0
        groups = get_constant(_make_folded_row_groups, self.centres, length, self.n_times, like=signal)
        for gains, to_columns in groups:
            envelopes = torch.fft.rfft(torch.from_numpy(cwt.apply_gains(spectra, gains.numpy()))).contiguous()
            folded = cwt.fold_magnitudes(envelopes.numpy().view(spectra.dtype))
            cwt.unfold_into(maps, first_row, torch.bmm(torch.from_numpy(folded), to_columns).numpy())
            first_row += len(gains)
        return torch.from_numpy(maps)


def _compute_mirrored_spectrum(signal: Tensor, n_bins: int) -> Tensor:
    """Return the spectrum of the mirrored signal without its half-sample delay, which makes it real.

    This is a discrete cosine transform, computed from the mirrored signal's even samples (Makhoul 1980).
    """
    cos, sin = get_constant(_make_half_sample_delay, signal.shape[-1], like=signal)
    even_samples = torch.cat([signal[:, ::2], signal[:, 1::2].flip(-1)], -1)
    spectrum = _compute_first_bins(even_samples, n_bins)[:, :n_bins]
    return 2 * (spectrum.real * cos[:n_bins] + spectrum.imag * sin[:n_bins])


def _compute_first_bins(signal: Tensor, n_bins: int) -> Tensor:
    """Return at least ``n_bins`` bins of the Fourier transform, by the real FFT if it gives enough."""
    return torch.fft.rfft(signal) if n_bins <= signal.shape[-1] // 2 else torch.fft.fft(signal)


def _compute_envelopes(spectrum: Tensor, gains: Tensor) -> Tensor:
    """Return the complex envelope at each frequency, given a signal's spectrum and the wavelets' spectra.

    The mirrored signal has symmetric envelopes, so only their first half is computed, by a real FFT.
    """
    size = gains.shape[-1]
    n_missing = size - spectrum.shape[-1]
    bins = functional.pad(spectrum, (0, n_missing)) if n_missing > 0 else spectrum[..., :size]
    return torch.fft.rfft(bins * gains)


def _make_half_sample_delay(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cosine and the sine of a half-sample delay at each bin of the mirrored signal."""
    angle = np.pi * np.arange(length) / (2 * length)
    return np.cos(angle), np.sin(angle)


def _make_morlet_gains(centres: tuple[float, ...], length: int) -> np.ndarray:
    """Return the wavelets' spectra ``(row, bin)``, divided by the length of the mirrored signal."""
    freqs = np.arange(length) / (2 * length)
    gains = 2 * np.exp(-((6 * freqs / np.array(centres)[:, None] - 6) ** 2) / 2) * (freqs > 0)
    # Denormal numbers would slow down every product that follows.
    return np.where(gains > 1e-12, gains, 0) / (2 * length)


def _choose_envelope_size(centre: float, length: int) -> int:
    """Choose how many samples an envelope gets over the mirrored signal: a power of 2, or 3/4 of one."""
    needed = max(64, _OVERSAMPLING * centre * 2 * length)
    size = 2 ** math.ceil(math.log2(needed))
    return size * 3 // 4 if size * 3 // 4 >= needed else size


def _make_row_groups(centres: tuple[float, ...], length: int, n_times: int) -> list[list[np.ndarray]]:
    """Precompute the constants of the fast CWT, for groups of frequencies with the same envelope length.

    Each group has its wavelets' spectra, and the matrix that averages an envelope into ``n_times`` time bins.
    """
    import scipy.fft  # Imported here, because it takes longer than importing all the front-ends.
    import scipy.special

    starts, stops = compute_column_bounds(length, n_times)
    groups = []
    for size, group in itertools.groupby(centres, lambda centre: _choose_envelope_size(centre, length)):
        # An envelope is a cosine series, and the mean of a cosine over a column has a closed form.
        cycles = np.arange(size // 2 + 1)[:, None] / (2 * length)
        dirichlet = scipy.special.diric(2 * np.pi * cycles, stops - starts)
        cosine_means = np.cos(np.pi * cycles * (starts + stops)) * dirichlet
        to_columns = scipy.fft.dct(cosine_means, type=1, axis=0) * 2 / size
        to_columns[[0, -1]] /= 2
        gains = np.pad(_make_morlet_gains(tuple(group), length), [(0, 0), (0, size)])[:, :size]
        groups.append([gains, to_columns])
    return groups


def _make_folded_row_groups(centres: tuple[float, ...], length: int, n_times: int) -> list[list[np.ndarray]]:
    """Split each matrix of ``_make_row_groups`` into one for an envelope's even part and one for its odd."""
    groups = []
    for gains, to_columns in _make_row_groups(centres, length, n_times):
        even_and_odd = np.stack([to_columns + to_columns[::-1], to_columns - to_columns[::-1]]) / 2
        even_and_odd = even_and_odd[:, : len(to_columns) // 2 + 1, : (n_times + 1) // 2]
        even_and_odd[:, -1] /= 2  # The middle sample is its own mirror image, so folding counts it twice.
        groups.append([gains, even_and_odd])
    return groups
