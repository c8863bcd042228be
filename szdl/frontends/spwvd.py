"""Smoothed pseudo Wigner-Ville distribution."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, constant, require_band, require_positive, takes_kernel
from szdl.frontends.pooling import column_bounds

# Samples that one block of the banded smoothing matrix spans: fewer waste less on zeros, more on overlap.
_BLOCK_SAMPLES = 256


class SPWVD(FrontEnd):
    """``W(n, f) = sum_m h[m] sum_p g[p] z[n-p+m] conj(z[n-p-m]) exp(-4 pi i f m / sfreq)``.

    ``z`` is the analytic signal, zero outside the segment. ``g`` (time) and ``h`` (lag) are Kaiser
    windows with ``sum g = 1`` and ``h[0] = 1``. Maps ``(..., time)`` to ``(..., n_freqs, n_times or
    time)``; the values are real, can be negative, and are in input units squared.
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
        self.cycles = tuple((freqs / sfreq).tolist())
        self.time_window, self.lag_window, self.beta, self.n_times = time_window, lag_window, beta, n_times

    def footprint(self, signal: Tensor) -> int:
        length = signal.shape[-1]
        if takes_kernel(signal):
            return 4 * length + self.lag_window * (self.n_times or length)
        return 2 * self.lag_window * length + len(self.cycles) * (self.n_times or length)

    def transform(self, signal: Tensor) -> Tensor:
        length, reach = signal.shape[-1], self.lag_window // 2
        n_times = self.n_times or length
        design = (length, n_times, self.time_window, self.beta)
        if takes_kernel(signal):
            from szdl.frontends.kernels import run, spwvd

            first, weights = constant(_smoothing, *design, 1, like=signal)
            lags = run(spwvd.smoothed_lags, signal, _hilbert(signal), first[:, 0], weights[..., 0], reach).mT
        else:
            per_block = min(max(1, _BLOCK_SAMPLES * n_times // length), 32, n_times)
            first, weights = constant(_smoothing, *design, per_block, like=signal)
            lags = _smoothed_lags(signal, _hilbert(signal), first, weights, reach)[..., :n_times]
        basis = constant(_lag_basis, self.cycles, self.lag_window, self.beta, like=signal)
        return torch.bmm(basis.expand(lags.shape[0], -1, -1), lags)


def _smoothed_lags(real: Tensor, imag: Tensor, first: Tensor, weights: Tensor, reach: int) -> Tensor:
    """Real, then imaginary parts of the smoothed ``z[n+m] conj(z[n-m])``: ``(series, 2 * lags, column)``."""
    width = weights.shape[1]
    samples = first + torch.arange(width + 2 * reach, device=real.device)

    def ahead_and_behind(part: Tensor) -> tuple[Tensor, Tensor]:
        blocks = functional.pad(part, (reach, reach + width)).index_select(1, samples.flatten())
        shifts = blocks.unflatten(1, samples.shape).transpose(0, 1).unfold(-1, width, 1)
        return shifts[:, :, reach:], shifts[:, :, : reach + 1].flip(2)

    (a, c), (b, d) = ahead_and_behind(real), ahead_and_behind(imag)
    products = torch.cat([torch.addcmul(c * a, b, d), torch.addcmul(c * b, a, d, value=-1)], 2)
    return torch.einsum("bsmn,bnc->smbc", products, weights).flatten(2)


def _hilbert(signal: Tensor) -> Tensor:
    """The analytic signal's imaginary part."""
    spectrum = torch.fft.rfft(signal)
    keep = constant(_inner_bins, signal.shape[-1], like=signal)
    return torch.fft.irfft(torch.complex(spectrum.imag * keep, -spectrum.real * keep), signal.shape[-1])


def _inner_bins(length: int) -> np.ndarray:
    bins = np.arange(length // 2 + 1)
    return ((bins > 0) & (2 * bins < length)).astype(float)


def _smoothing(
    length: int, n_times: int, window: int, beta: float, per_block: int
) -> tuple[np.ndarray, np.ndarray]:
    """Time smoothing and column averaging as one banded matrix, cut into blocks of columns.

    Returns the first sample of each block and the weights ``(block, sample, column)``.
    """
    taper = np.kaiser(window, beta)
    cumulative = np.concatenate([[0], np.cumsum(taper / taper.sum())])
    starts, stops = (
        np.pad(bound, (0, -n_times % per_block), "edge").reshape(-1, 1, per_block)
        for bound in column_bounds(length, n_times)
    )
    first = np.maximum(starts[:, :, 0] - window // 2, 0)
    width = int((np.minimum(stops[:, :, -1] + window // 2, length) - first).max())
    samples = (first + np.arange(width))[..., None]
    upper, lower = (
        cumulative[np.clip(bound - samples + window // 2, 0, window)] for bound in (stops, starts)
    )
    return first, (upper - lower) / (stops - starts)


def _lag_basis(cycles: tuple[float, ...], window: int, beta: float) -> np.ndarray:
    """Lags ``m`` and ``-m`` are conjugates, so one row of cosines and sines serves both."""
    lags = np.arange(window // 2 + 1)
    weights = np.kaiser(window, beta)[window // 2 :] * np.where(lags > 0, 2, 1)
    angle = 4 * np.pi * np.outer(cycles, lags)
    return np.hstack([weights * np.cos(angle), weights * np.sin(angle)])
