"""The front-end for networks that take the raw signal."""

from fractions import Fraction

import torch
from torch import Tensor

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, require_positive


class Waveform(FrontEnd):
    """The centred and scaled signal, ``(x - mean_time x) / amplitude``, optionally resampled.

    ``amplitude`` is one number for the entire training set, which ``calibrate`` measures. The input and the
    output have the shape ``(..., time)``, and the output has no unit.

    Args:
        sfreq: The sampling rate of the input, in Hz. It is needed only with ``rate``.
        rate: The sampling rate of the output, in Hz. torchaudio resamples on the signal's device.
    """

    needs_calibration = True
    amplitude: Tensor

    def __init__(self, *, sfreq: float | None = None, rate: float | None = None) -> None:
        super().__init__()
        require_positive(self, sfreq=sfreq, rate=rate)
        if rate and not sfreq:
            raise SzdlError(
                f"Waveform cannot resample to rate={rate} without the input's sampling rate. Give sfreq too."
            )
        self.rate = rate
        self.ratio = Fraction(rate / sfreq).limit_denominator(1024) if rate and sfreq else Fraction(1)
        self.register_buffer("amplitude", torch.tensor(1.0))

    @torch.no_grad()
    def calibrate(self, signal: Tensor) -> None:
        """Set ``amplitude`` to the median standard deviation.

        Args:
            signal: A sample of training segments, of shape ``(..., time)``.
        """
        self.amplitude.copy_(signal.std(-1).median() + 1e-12)

    def transform(self, signal: Tensor) -> Tensor:
        scaled = (signal - signal.mean(-1, keepdim=True)) / self.amplitude
        if self.ratio == 1:
            return scaled
        from torchaudio.functional import resample

        # The default filter is too short to stop what lies just above the new Nyquist frequency.
        return resample(
            scaled, self.ratio.denominator, self.ratio.numerator, lowpass_filter_width=32, rolloff=0.95
        )
