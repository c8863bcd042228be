"""Other ways to compute what szdl does, written plainly, for the benchmark and the tests."""

import numpy as np


def direct_mvmd(signal: np.ndarray, n_modes: int, alpha: float, tau: float, sweeps: int) -> np.ndarray:
    """The published iteration on every channel's complex spectrum: ``(mode, channel, time)``."""
    length, count = signal.shape[-1], n_modes - 1
    half = length // 2
    spectrum = np.fft.rfft(np.pad(signal, [(0, 0), (half, length - half)], "symmetric"))
    freqs, centres = np.fft.rfftfreq(2 * length), 0.5 * np.arange(count) / count
    modes, total, dual = np.zeros((count, *spectrum.shape), complex), np.zeros_like(spectrum), np.zeros_like(spectrum)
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
