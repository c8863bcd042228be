"""Other ways to compute what szdl does, written plainly, for the benchmark and the tests."""

import numpy as np
import scipy.signal


def direct_spwvd(signal: np.ndarray, cycles: np.ndarray, time_window: int, lag_window: int) -> np.ndarray:
    """The double sum itself, at frequencies in cycles per sample: ``(freq, time)``."""
    pad = time_window + lag_window
    z, n = np.pad(scipy.signal.hilbert(signal), pad), np.arange(len(signal)) + pad
    g, h = np.kaiser(time_window, 3 * np.pi), np.kaiser(lag_window, 3 * np.pi)
    total = np.zeros((len(cycles), len(signal)))
    for m, lag_weight in enumerate(h, -(lag_window // 2)):
        shifts = enumerate(g / g.sum(), -(time_window // 2))
        smoothed = sum(weight * z[n - p + m] * z[n - p - m].conj() for p, weight in shifts)
        total += lag_weight * np.outer(np.exp(-4j * np.pi * cycles * m), smoothed).real
    return total


def direct_mvmd(signal: np.ndarray, n_modes: int, alpha: float, tau: float, sweeps: int) -> np.ndarray:
    """The published iteration on every channel's complex spectrum: ``(mode, channel, time)``."""
    length, count = signal.shape[-1], n_modes - 1
    half = length // 2
    spectrum = np.fft.rfft(np.pad(signal, [(0, 0), (half, length - half)], "symmetric"))
    freqs, centres = np.fft.rfftfreq(2 * length), 0.5 * np.arange(count) / count
    modes, total, dual = (
        np.zeros((count, *spectrum.shape), complex),
        np.zeros_like(spectrum),
        np.zeros_like(spectrum),
    )
    for _ in range(sweeps):
        for k in range(count):
            total -= modes[k]
            modes[k] = (spectrum - total - dual / 2) / (1 + alpha * (freqs - centres[k]) ** 2)
            total += modes[k]
            power = (np.abs(modes[k]) ** 2).sum(0)
            centres[k] = freqs @ power / power.sum()
        dual += tau * (total - spectrum)
    series = np.fft.irfft(modes[np.argsort(-centres)])[..., half : half + length]
    return np.concatenate([series, [signal - series.sum(0)]])
