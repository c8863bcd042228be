"""Short-time Fourier transform."""

import math

import numpy as np
import torch
from torch import Tensor

from szdl.errors import SzdlError, require_choice
from szdl.frontends.base import FrontEnd, constant, require_band, require_positive
from szdl.spectrum import short_time_spectra


class STFT(FrontEnd):
    """One-sided, unscaled transform of symmetric Hamming frames that start at sample 0, without padding.

    Maps ``(..., time)`` to ``(..., freq, frame)``. ``window``, ``hop`` and ``n_fft`` count samples.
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
        self.window = self.min_length = window
        self.hop = hop or window
        self.n_fft = n_fft or window
        self.output = output
        self.freqs = torch.from_numpy(np.fft.rfftfreq(self.n_fft, 1 / sfreq))

    def footprint(self, signal: Tensor) -> int:
        return 4 * self.n_fft * (signal.shape[-1] // self.hop + 1)

    def transform(self, signal: Tensor) -> Tensor:
        window = constant(np.hamming, self.window, like=signal)
        spectrum = short_time_spectra(signal, window, self.hop, self.n_fft)
        if self.output == "power":
            return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag).mT
        return (spectrum.abs() if self.output == "magnitude" else spectrum.angle()).mT


class Spectrogram(STFT):
    """STFT power with its settings in seconds and hertz, cut to the band from ``fmin`` to ``fmax``."""

    def __init__(
        self, *, sfreq: float, seconds: float = 0.5, overlap: float = 0, fmin: float = 0, fmax: float = 45
    ) -> None:
        require_band(sfreq, fmin, fmax)
        window = round(seconds * sfreq)
        hop = math.ceil(window * (1 - overlap))
        # Rows are at most 1 Hz apart, whatever the window.
        super().__init__(sfreq=sfreq, window=window, hop=hop, n_fft=max(window, round(sfreq)))
        self.rows = slice(math.ceil(fmin * self.n_fft / sfreq), math.floor(fmax * self.n_fft / sfreq) + 1)
        self.freqs = self.freqs[self.rows]

    def transform(self, signal: Tensor) -> Tensor:
        return super().transform(signal)[:, self.rows]
