"""The bands of EEG and the short-time spectrum, for arrays and tensors alike. It imports no torch itself."""

import itertools
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}


def bands(fmin: float = 1, fmax: float = 45, split: float = 13) -> list[tuple[float, float]]:
    """``BANDS`` from ``fmin`` to ``fmax`` in hertz, with one more edge at ``split``."""
    edges = {low for low, _ in BANDS.values()} | {split}
    return list(itertools.pairwise([fmin, *sorted(edge for edge in edges if fmin < edge < fmax), fmax]))


def hann(length: int) -> np.ndarray:
    """The periodic window."""
    return np.hanning(length + 1)[:-1].astype(np.float32)


def short_time_spectra(signal: Any, window: Any, hop: int, n_fft: int, *, trends: int = 0) -> Any:
    """``(..., time)`` to complex ``(..., frame, bin)``: one-sided, unscaled, from sample 0, without padding.

    Each frame first loses that many ``trends``: 1 is its mean, and 2, for arrays, a straight line.
    """
    width = len(window)
    if isinstance(signal, np.ndarray):
        from scipy.fft import rfft

        frames = sliding_window_view(signal, width, axis=-1)[..., ::hop, :]
    elif trends:
        from torch.fft import rfft

        frames = signal.unfold(-1, width, hop)
    else:
        from torch.nn.functional import pad
        from torchaudio.functional import spectrogram

        if n_fft > width:  # torchaudio would centre a short window in its frame.
            signal, window = pad(signal, (0, n_fft - width)), pad(window, (0, n_fft - width))
        return spectrogram(signal, 0, window, n_fft, hop, n_fft, None, False, center=False).mT
    if trends == 1:
        frames = frames - frames.mean(-1, keepdims=True)
    elif trends:
        lines = np.linalg.qr(np.vander(np.linspace(-1, 1, width), trends))[0]
        frames = frames - frames @ lines @ lines.T
    return rfft(frames * window, n_fft)


def power_of(spectra: Any) -> Any:
    return spectra.real**2 + spectra.imag**2
