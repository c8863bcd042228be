"""Simple spectral front-ends: the log power spectrum, band covariances, a low-pass filter, the amplitude."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, get_constant, require_band
from szdl.spectrum import BANDS as BANDS
from szdl.spectrum import compute_power, compute_short_time_spectra

_POWER_FLOOR = 1e-10
_STOP_BAND_DB = 60
_TRANSITION_HZ = 5


class LogSpectrum(FrontEnd):
    """The natural logarithm of Welch's (1967) power spectral density, in bins of 1 Hz::

        log(2 mean_frames |X(f)|^2 / (sfreq sum w^2))

    ``X`` is the Fourier transform of a frame without its mean, tapered by the Hann window ``w``. Frames last
    one second and overlap by half. The input has the shape ``(..., time)``, and the output ``(..., freq)``.
    For input in µV, the density is in µV²/Hz.

    Args:
        sfreq: The sampling rate, in Hz.
        fmin: The lowest frequency, in Hz.
        fmax: The first frequency that is not included, in Hz. None is the Nyquist frequency.
    """

    def __init__(self, *, sfreq: float, fmin: float = 1, fmax: float | None = 45) -> None:
        super().__init__()
        fmax = sfreq / 2 if fmax is None else fmax
        require_band(sfreq, fmin, fmax)
        self.sfreq = sfreq
        self.n_fft = round(sfreq)
        freqs = np.fft.rfftfreq(self.n_fft, 1 / sfreq)
        self.rows = slice(*np.searchsorted(freqs, [fmin, fmax]).tolist())
        self.freqs = torch.from_numpy(freqs[self.rows])
        self.names = [f"log power at {freq:.0f} Hz" for freq in freqs[self.rows]]
        self.min_length = 4

    def transform(self, signal: Tensor) -> Tensor:
        width = min(self.n_fft, signal.shape[-1])
        window = get_constant(_make_tukey_window, width, 1, like=signal)
        spectra = compute_short_time_spectra(signal, window, width - width // 2, self.n_fft, trends=1)
        power = compute_power(spectra[..., self.rows]).mean(1)
        density = 2 * power / (self.sfreq * window.square().sum())
        return (density + _POWER_FLOOR).log()


class BandCovariance(FrontEnd):
    """The covariance between channels within each standard EEG band, such as theta and alpha::

        C[band, a, b] = 2 sum_{f in band} Re(X_a(f) conj(X_b(f))) / (N sum w^2)

    ``X`` is the Fourier transform of all ``N`` samples without their mean, tapered by a Tukey window ``w``,
    so the bands have sharp edges. The input has the shape ``(..., channel, time)``, and the output
    ``(..., band, channel, channel)``, in the input's unit squared.

    Args:
        sfreq: The sampling rate, in Hz.
        fmax: The highest frequency, in Hz. Bands are cut off there.
    """

    signal_dims = 2
    min_length = 4

    def __init__(self, *, sfreq: float, fmax: float = 45) -> None:
        super().__init__()
        require_band(sfreq, 1, fmax)
        self.sfreq = sfreq
        self.bands = {name: (low, min(high, fmax)) for name, (low, high) in BANDS.items() if low < fmax}

    def feature_names(self, channels: list[str]) -> list[str]:
        """Name each value of the flattened output, given the names of the channels."""
        return [
            f"{band} covariance, {first} and {second}"
            for band, first, second in itertools.product(self.bands, channels, channels)
        ]

    def transform(self, signal: Tensor) -> Tensor:
        length = signal.shape[-1]
        window = get_constant(_make_tukey_window, length, 0.25, like=signal)
        spectrum = torch.view_as_real(torch.fft.rfft((signal - signal.mean(-1, keepdim=True)) * window))
        freqs = np.fft.rfftfreq(length, 1 / self.sfreq)
        band_bins = np.searchsorted(freqs, list(self.bands.values())).tolist()
        bands = [spectrum[:, :, start:stop].flatten(2) for start, stop in band_bins]
        return torch.stack([band @ band.mT for band in bands], 1) * 2 / (length * window.square().sum())


class LowPass(FrontEnd):
    """A linear-phase FIR low-pass filter, designed with a Kaiser window.

    The input has the shape ``(..., time)``. The output has the same unit, and is shorter by the filter's
    length minus one, because padding the signal would let the stop band in.

    Args:
        sfreq: The sampling rate, in Hz.
        fmax: The start of the stop band, in Hz. It is attenuated by 60 dB, after a transition of 5 Hz.
    """

    def __init__(self, *, sfreq: float, fmax: float = 45) -> None:
        super().__init__()
        require_band(sfreq, 0, fmax)
        if fmax <= _TRANSITION_HZ:
            raise SzdlError(
                f"fmax={fmax} Hz is too low for the low-pass filter, whose transition band is "
                f"{_TRANSITION_HZ} Hz wide. Raise it above {_TRANSITION_HZ}."
            )
        self.sfreq = sfreq
        self.fmax = fmax
        self.min_length = len(_design_low_pass(sfreq, fmax))

    def transform(self, signal: Tensor) -> Tensor:
        taps = get_constant(_design_low_pass, self.sfreq, self.fmax, like=signal)
        return functional.conv1d(signal[:, None], taps[None, None])[:, 0]


class LogAmplitude(FrontEnd):
    """The natural logarithm of a segment's amplitude: ``log(sqrt(mean_channels var_time x))``.

    The input has the shape ``(..., channel, time)``, and the output ``(...)``.
    """

    signal_dims = 2
    min_length = 2

    def transform(self, signal: Tensor) -> Tensor:
        return (signal.var(-1).mean(-1) + _POWER_FLOOR).log() / 2


def _design_low_pass(sfreq: float, fmax: float) -> np.ndarray:
    """Return the taps of a Kaiser-window FIR low-pass filter, without the slow import of scipy.signal."""
    transition_radians = np.pi * _TRANSITION_HZ / (sfreq / 2)
    n_taps = math.ceil((_STOP_BAND_DB - 7.95) / 2.285 / transition_radians + 1)
    if n_taps % 2 == 0:
        n_taps += 1
    beta = 0.1102 * (_STOP_BAND_DB - 8.7)
    cutoff = fmax - _TRANSITION_HZ / 2
    taps = np.sinc(2 * cutoff / sfreq * (np.arange(n_taps) - n_taps // 2)) * np.kaiser(n_taps, beta)
    return taps / taps.sum()


def _make_tukey_window(length: int, tapered_fraction: float) -> np.ndarray:
    """Return a periodic Tukey window. With a tapered fraction of 1, it is the Hann window."""
    distance_from_end = np.minimum(np.arange(length), length - np.arange(length)) / length
    return np.sin(np.pi * np.minimum(distance_from_end / tapered_fraction, 0.5)) ** 2
