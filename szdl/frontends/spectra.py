"""Spectral and covariance features."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, constant, require_band
from szdl.spectrum import BANDS as BANDS
from szdl.spectrum import power_of, short_time_spectra

_FLOOR = 1e-10


class LogSpectrum(FrontEnd):
    """Natural log of Welch's power density (1 s Hann frames, half overlap), in 1 Hz bins.

    Maps ``(..., time)`` to ``(..., freq)``, from ``fmin`` up to but not including ``fmax``.
    """

    def __init__(self, *, sfreq: float, fmin: float = 1, fmax: float | None = 45) -> None:
        super().__init__()
        fmax = sfreq / 2 if fmax is None else fmax
        require_band(sfreq, fmin, fmax)
        self.sfreq, self.n_fft = sfreq, round(sfreq)
        freqs = np.fft.rfftfreq(self.n_fft, 1 / sfreq)
        self.rows = slice(*np.searchsorted(freqs, [fmin, fmax]).tolist())
        self.freqs = torch.from_numpy(freqs[self.rows])
        self.names = [f"log power at {freq:.0f} Hz" for freq in freqs[self.rows]]
        self.min_length = 4

    def transform(self, signal: Tensor) -> Tensor:
        width = min(self.n_fft, signal.shape[-1])
        window = constant(_tukey, width, 1, like=signal)
        spectra = short_time_spectra(signal, window, width - width // 2, self.n_fft, trends=1)
        power = power_of(spectra[..., self.rows]).mean(1)
        return (2 * power / (self.sfreq * window.square().sum()) + _FLOOR).log()


class BandCovariance(FrontEnd):
    """Covariance between channels within each of ``BANDS``, up to ``fmax``.

    Maps ``(..., channel, time)`` to ``(..., band, channel, channel)``, in input units squared. The sum runs
    over the bins of a tapered Fourier transform, so a band ends sharply.
    """

    signal_dims = 2
    min_length = 4

    def __init__(self, *, sfreq: float, fmax: float = 45) -> None:
        super().__init__()
        require_band(sfreq, 1, fmax)
        self.sfreq = sfreq
        self.bands = {name: (low, min(high, fmax)) for name, (low, high) in BANDS.items() if low < fmax}

    def feature_names(self, channels: list[str]) -> list[str]:
        return [
            f"{band} covariance, {a} and {b}"
            for band, a, b in itertools.product(self.bands, channels, channels)
        ]

    def transform(self, signal: Tensor) -> Tensor:
        length = signal.shape[-1]
        taper = constant(_tukey, length, 0.25, like=signal)
        spectrum = torch.view_as_real(torch.fft.rfft((signal - signal.mean(-1, keepdim=True)) * taper))
        edges = np.searchsorted(np.fft.rfftfreq(length, 1 / self.sfreq), list(self.bands.values())).tolist()
        parts = [spectrum[:, :, start:stop].flatten(2) for start, stop in edges]
        return torch.stack([part @ part.mT for part in parts], 1) * 2 / (length * taper.square().sum())


class LowPass(FrontEnd):
    """A linear-phase filter that is 60 dB down from ``fmax`` on, after a 5 Hz transition."""

    def __init__(self, *, sfreq: float, fmax: float = 45) -> None:
        super().__init__()
        require_band(sfreq, 0, fmax)
        if fmax <= 5:
            raise SzdlError(
                f"fmax={fmax} Hz leaves no room for the low-pass filter's transition. Raise it above 5."
            )
        self.sfreq, self.fmax = sfreq, fmax
        self.min_length = len(_low_pass(sfreq, fmax))

    def transform(self, signal: Tensor) -> Tensor:
        """Only samples that the whole filter covers are returned: padding would let the stop band in."""
        taps = constant(_low_pass, self.sfreq, self.fmax, like=signal)
        return functional.conv1d(signal[:, None], taps[None, None])[:, 0]


def _low_pass(sfreq: float, fmax: float) -> np.ndarray:
    """Kaiser's design for 60 dB. Importing scipy.signal for it would take longer than a prediction."""
    count = math.ceil((60 - 7.95) / 2.285 / (np.pi * 5 / (sfreq / 2)) + 1) | 1
    ideal = np.sinc(2 * (fmax - 2.5) / sfreq * (np.arange(count) - count // 2))
    taps = ideal * np.kaiser(count, 0.1102 * (60 - 8.7))
    return taps / taps.sum()


def _tukey(length: int, tapered: float) -> np.ndarray:
    """A periodic window that tapers over that share of its length. At 1 it is Hann's."""
    from_end = np.minimum(np.arange(length), length - np.arange(length)) / length
    return np.sin(np.pi * np.minimum(from_end / tapered, 0.5)) ** 2


class LogAmplitude(FrontEnd):
    """Log of the standard deviation over all channels: ``(..., channel, time)`` to ``(...)``."""

    signal_dims = 2
    min_length = 2

    def transform(self, signal: Tensor) -> Tensor:
        return (signal.var(-1).mean(-1) + _FLOOR).log() / 2
