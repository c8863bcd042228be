"""The EEG frequency bands and the short-time Fourier transform, for NumPy arrays and torch tensors.

Importing this module does not import torch.
"""

import itertools
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The lower and upper edge of each band, in Hz.
BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}


def make_bands(fmin: float = 1, fmax: float = 45, split: float = 13) -> list[tuple[float, float]]:
    """Divide a frequency range at the edges of ``BANDS``.

    Args:
        fmin: The start of the range, in Hz.
        fmax: The end of the range, in Hz.
        split: An additional band edge, in Hz. The default adds none, since 13 Hz already separates alpha from
            beta.

    Returns:
        The lower and upper edge of each band, in ascending order.
    """
    edges = {low for low, _ in BANDS.values()} | {split}
    inner_edges = sorted(edge for edge in edges if fmin < edge < fmax)
    return list(itertools.pairwise([fmin, *inner_edges, fmax]))


def make_hann_window(length: int) -> np.ndarray:
    """Return the periodic Hann window of ``length`` samples, as float32."""
    return np.hanning(length + 1)[:-1].astype(np.float32)


def compute_short_time_spectra(signal: Any, window: Any, hop: int, n_fft: int, *, trends: int = 0) -> Any:
    """Compute the one-sided, unscaled STFT, with frames that start at sample 0 and no padding of the signal.

    Args:
        signal: An array or a tensor of shape ``(..., time)``.
        window: The taper, of the same type. Its length is that of a frame.
        hop: The number of samples from one frame to the next.
        n_fft: The length to which each frame is padded with zeros.
        trends: What to subtract from each frame first: 0 is nothing, 1 is its mean, and 2, for arrays only,
            is a straight line.

    Returns:
        Complex coefficients of shape ``(..., frame, n_fft // 2 + 1)``, of the same type as ``signal``.
    """
    width = len(window)
    if isinstance(signal, np.ndarray):
        from scipy.fft import rfft

        frames = sliding_window_view(signal, width, axis=-1)[..., ::hop, :]
    elif trends:
        from torch.fft import rfft

        frames = signal.unfold(-1, width, hop)
    else:
        return _compute_with_torchaudio(signal, window, hop, n_fft)

    if trends == 1:
        frames = frames - frames.mean(-1, keepdims=True)
    elif trends:
        polynomials = np.linalg.qr(np.vander(np.linspace(-1, 1, width), trends))[0]
        frames = frames - frames @ polynomials @ polynomials.T
    return rfft(frames * window, n_fft)


def _compute_with_torchaudio(signal: Any, window: Any, hop: int, n_fft: int) -> Any:
    """Compute the STFT of a tensor without detrending."""
    from torch.nn.functional import pad
    from torchaudio.functional import spectrogram

    if n_fft > len(window):  # Pad at the end, because torchaudio would centre a short window in its frame.
        padding = (0, n_fft - len(window))
        signal, window = pad(signal, padding), pad(window, padding)
    spectra = spectrogram(
        signal,
        pad=0,
        window=window,
        n_fft=n_fft,
        hop_length=hop,
        win_length=n_fft,
        power=None,
        normalized=False,
        center=False,
    )
    return spectra.mT


def compute_power(spectra: Any) -> Any:
    """Return the squared magnitude of a complex array or tensor."""
    return spectra.real**2 + spectra.imag**2
