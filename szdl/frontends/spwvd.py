"""The smoothed pseudo Wigner-Ville distribution."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from szdl.errors import SzdlError
from szdl.frontends.base import (
    FrontEnd,
    can_use_cpu_kernel,
    compute_column_bounds,
    get_constant,
    require_band,
    require_positive,
)

# The smoothing matrix is banded, and is stored in blocks that span about this many samples. Smaller blocks
# multiply fewer zeros, but overlap more.
_SAMPLES_PER_BLOCK = 256
_MAX_COLUMNS_PER_BLOCK = 32


class SPWVD(FrontEnd):
    """The smoothed pseudo Wigner-Ville distribution, as Khare, Bajaj and Acharya (2021) apply it to EEG::

        K(n, m) = sum_p g[p] z[n - p + m] conj(z[n - p - m])
        W(n, f) = sum_m h[m] K(n, m) exp(-4 pi i f m / sfreq)

    ``z`` is the analytic signal, which is zero outside the segment. The time window ``g`` and the lag window
    ``h`` are centred Kaiser windows with ``sum g = 1`` and ``h[0] = 1``.

    The input has the shape ``(..., time)``, and the output ``(..., n_freqs, n_times)``. The values are real,
    can be negative, and are in the input's unit squared.

    Args:
        sfreq: The sampling rate, in Hz.
        time_window: The length of ``g`` in samples, which must be odd.
        lag_window: The length of ``h`` in samples, which must be odd. It sets the frequency resolution.
        beta: The shape parameter of both Kaiser windows.
        fmin: The frequency of the first row, in Hz.
        fmax: The frequency of the last row, in Hz. None is the Nyquist frequency.
        n_freqs: The number of frequencies (rows), which are evenly spaced.
        n_times: The number of time bins (columns) to average the samples into. None keeps one column for each
            sample.

    Attributes:
        freqs: The frequency of each row, in Hz.
    """

    def __init__(
        self,
        *,
        sfreq: float,
        time_window: int = 31,
        lag_window: int = 31,
        beta: float = 3 * math.pi,
        fmin: float = 0,
        fmax: float | None = None,
        n_freqs: int = 227,
        n_times: int | None = None,
    ) -> None:
        super().__init__()
        require_positive(self, sfreq=sfreq, n_freqs=n_freqs, n_times=n_times)
        require_positive(self, time_window=time_window, lag_window=lag_window)
        if time_window % 2 == 0 or lag_window % 2 == 0:
            raise SzdlError(f"time_window={time_window} and lag_window={lag_window} must both be odd.")
        fmax = sfreq / 2 if fmax is None else fmax
        require_band(sfreq, fmin, fmax)
        freqs = np.linspace(fmin, fmax, n_freqs)
        self.freqs = torch.from_numpy(freqs)
        self.cycles = tuple((freqs / sfreq).tolist())  # Cycles per sample.
        self.time_window = time_window
        self.lag_window = lag_window
        self.beta = beta
        self.n_times = n_times

    def estimate_footprint(self, signal: Tensor) -> int:
        length = signal.shape[-1]
        n_times = self.n_times or length
        if can_use_cpu_kernel(signal):
            return 4 * length + self.lag_window * n_times
        return 2 * self.lag_window * length + len(self.cycles) * n_times

    def transform(self, signal: Tensor) -> Tensor:
        lag_products = self._compute_lag_products(real=signal, imag=_compute_hilbert_transform(signal))
        basis = get_constant(_make_lag_basis, self.cycles, self.lag_window, self.beta, like=signal)
        return torch.bmm(basis.expand(lag_products.shape[0], -1, -1), lag_products)

    def _compute_lag_products(self, real: Tensor, imag: Tensor) -> Tensor:
        """Compute the smoothed instantaneous autocorrelation ``K`` for lags ``m >= 0``, in each time bin.

        The result has the shape ``(series, 2 * lag, column)``: the real parts, then the imaginary parts.
        """
        length, max_lag = real.shape[-1], self.lag_window // 2
        n_times = self.n_times or length
        smoothing = (length, n_times, self.time_window, self.beta)
        if can_use_cpu_kernel(real):
            from szdl.frontends.kernels import run_kernel, spwvd

            starts, weights = get_constant(_make_smoothing_blocks, *smoothing, 1, like=real)
            return run_kernel(
                spwvd.smooth_lag_products, real, imag, starts[:, 0], weights[..., 0], max_lag
            ).mT
        per_block = min(max(1, _SAMPLES_PER_BLOCK * n_times // length), _MAX_COLUMNS_PER_BLOCK, n_times)
        starts, weights = get_constant(_make_smoothing_blocks, *smoothing, per_block, like=real)
        return _smooth_lag_products(real, imag, starts, weights, max_lag)[..., :n_times]


def _smooth_lag_products(real: Tensor, imag: Tensor, starts: Tensor, weights: Tensor, max_lag: int) -> Tensor:
    """Compute the products ``z[n + m] conj(z[n - m])`` of the analytic signal, and smooth them over time.

    ``starts`` and ``weights`` are the blocks of the smoothing matrix, from ``_make_smoothing_blocks``.
    """
    width = weights.shape[1]
    samples = starts + torch.arange(width + 2 * max_lag, device=real.device)

    def shift_both_ways(part: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``part[n + m]`` and ``part[n - m]``, each of shape ``(block, series, m, n)``."""
        blocks = functional.pad(part, (max_lag, max_lag + width)).index_select(1, samples.flatten())
        shifts = blocks.unflatten(1, samples.shape).transpose(0, 1).unfold(-1, width, 1)
        return shifts[:, :, max_lag:], shifts[:, :, : max_lag + 1].flip(2)

    real_ahead, real_behind = shift_both_ways(real)
    imag_ahead, imag_behind = shift_both_ways(imag)
    product_real = torch.addcmul(real_behind * real_ahead, imag_ahead, imag_behind)
    product_imag = torch.addcmul(real_behind * imag_ahead, real_ahead, imag_behind, value=-1)
    products = torch.cat([product_real, product_imag], 2)
    del product_real, product_imag  # They are as large as ``products``, so free them before the product.
    return torch.einsum("bsmn,bnc->smbc", products, weights).flatten(2)


def _compute_hilbert_transform(signal: Tensor) -> Tensor:
    """Return the imaginary part of the analytic signal."""
    spectrum = torch.fft.rfft(signal)
    mask = get_constant(_make_positive_frequency_mask, signal.shape[-1], like=signal)
    return torch.fft.irfft(torch.complex(spectrum.imag * mask, -spectrum.real * mask), signal.shape[-1])


def _make_positive_frequency_mask(length: int) -> np.ndarray:
    """Return 1 for each bin of a real FFT, except 0 at DC and at the Nyquist frequency."""
    bins = np.arange(length // 2 + 1)
    return ((bins > 0) & (2 * bins < length)).astype(float)


def _make_smoothing_blocks(
    length: int, n_times: int, time_window: int, beta: float, columns_per_block: int
) -> tuple[np.ndarray, np.ndarray]:
    """Combine the time window ``g`` and the averaging into columns in one banded matrix, cut into blocks.

    Returns:
        The first sample of each block, of shape ``(block, 1)``, and weights ``(block, sample, column)``.
    """
    half_window = time_window // 2
    g = np.kaiser(time_window, beta)
    cumulative_g = np.concatenate([[0], np.cumsum(g / g.sum())])
    n_padding_columns = (-n_times) % columns_per_block
    column_starts, column_stops = (
        np.pad(bounds, (0, n_padding_columns), "edge").reshape(-1, 1, columns_per_block)
        for bounds in compute_column_bounds(length, n_times)
    )
    block_starts = np.maximum(column_starts[:, :, 0] - half_window, 0)
    block_stops = np.minimum(column_stops[:, :, -1] + half_window, length)
    samples = (block_starts + np.arange(int((block_stops - block_starts).max())))[..., None]
    # A sample's weight is the part of g, centred on that sample, that falls within the column.
    up_to_stop = cumulative_g[np.clip(column_stops - samples + half_window, 0, time_window)]
    up_to_start = cumulative_g[np.clip(column_starts - samples + half_window, 0, time_window)]
    return block_starts, (up_to_stop - up_to_start) / (column_stops - column_starts)


def _make_lag_basis(cycles: tuple[float, ...], lag_window: int, beta: float) -> np.ndarray:
    """Return the windowed Fourier matrix ``(freq, 2 * lag)`` from autocorrelation ``K`` to SPWVD ``W``.

    ``K(n, -m)`` is the conjugate of ``K(n, m)``, so each positive lag counts twice and the sum is real.
    """
    lags = np.arange(lag_window // 2 + 1)
    h = np.kaiser(lag_window, beta)[lag_window // 2 :]
    weights = h * np.where(lags > 0, 2, 1)
    angle = 4 * np.pi * np.outer(cycles, lags)
    return np.hstack([weights * np.cos(angle), weights * np.sin(angle)])
