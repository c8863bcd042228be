"""The short-time Fourier transform."""

import math

import numpy as np
import torch
from torch import Tensor

from szdl.errors import SzdlError, require_choice
from szdl.frontends.base import FrontEnd, get_constant, require_band, require_positive
from szdl.spectrum import compute_short_time_spectra


class STFT(FrontEnd):
    """The one-sided, unscaled short-time Fourier transform::

        X(k, t) = sum_n w[n] x[t hop + n] exp(-2 pi i k n / n_fft)

    ``w`` is a symmetric Hamming window. Frames start at sample 0, and the signal is not padded. The input has
    the shape ``(..., time)``, and the output ``(..., freq, frame)``.

    Args:
        sfreq: The sampling rate, in Hz.
        window: The length of a frame, in samples.
        hop: The step between frames, in samples. None makes frames that do not overlap.
        n_fft: The length to which a frame is padded with zeros. None is ``window``.
        output: ``power`` (in the input's unit squared), ``magnitude`` (in its unit) or ``angle`` (radians).

    Attributes:
        freqs: The frequency of each row, in Hz.
    """

    def __init__(
        self,
        *,
        sfreq: float,
        window: int,
        hop: int | None = None,
        n_fft: int | None = None,
        output: str = "power",
    ) -> None:
        super().__init__()
        require_positive(self, sfreq=sfreq, window=window, hop=hop)
        require_choice("output", output, ["power", "magnitude", "angle"])
        if n_fft is not None and n_fft < window:
            raise SzdlError(f"n_fft={n_fft} is shorter than window={window}. Raise n_fft.")
        self.window = window
        self.min_length = window
        self.hop = hop or window
        self.n_fft = n_fft or window
        self.output = output
        self.freqs = torch.from_numpy(np.fft.rfftfreq(self.n_fft, 1 / sfreq))

    def estimate_footprint(self, signal: Tensor) -> int:
        return 4 * self.n_fft * (signal.shape[-1] // self.hop + 1)

    def transform(self, signal: Tensor) -> Tensor:
        window = get_constant(np.hamming, self.window, like=signal)
        spectra = compute_short_time_spectra(signal, window, self.hop, self.n_fft)
        if self.output == "power":
            return torch.addcmul(spectra.real.square(), spectra.imag, spectra.imag).mT
        if self.output == "magnitude":
            return spectra.abs().mT
        return spectra.angle().mT


class Spectrogram(STFT):
    """The power of ``STFT`` within a frequency band, with settings in seconds and hertz.

    The input has the shape ``(..., time)``, and the output ``(..., freq, frame)``, in the input's unit
    squared. Frames are padded so that the rows are at most about 1 Hz apart.

    Args:
        sfreq: The sampling rate, in Hz.
        seconds: The length of a frame.
        overlap: The fraction of a frame that it shares with the next one.
        fmin: The lowest frequency, in Hz.
        fmax: The highest frequency, in Hz.
    """

    def __init__(
        self, *, sfreq: float, seconds: float = 0.5, overlap: float = 0, fmin: float = 0, fmax: float = 45
    ) -> None:
        require_band(sfreq, fmin, fmax)
        window = round(seconds * sfreq)
        hop = math.ceil(window * (1 - overlap))
        super().__init__(sfreq=sfreq, window=window, hop=hop, n_fft=max(window, round(sfreq)))
        self.rows = slice(math.ceil(fmin * self.n_fft / sfreq), math.floor(fmax * self.n_fft / sfreq) + 1)
        self.freqs = self.freqs[self.rows]

    def transform(self, signal: Tensor) -> Tensor:
        return super().transform(signal)[:, self.rows]
