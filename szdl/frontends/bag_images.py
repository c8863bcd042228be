"""Images of half a minute of EEG that do not depend on the amplifier."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, constant
from szdl.frontends.correlation import log_correlation as _log_correlation
from szdl.frontends.correlation import upper
from szdl.frontends.steady import Steady
from szdl.specs import call_with_accepted
from szdl.spectrum import bands

__all__: list[str] = []

_RATE = 100  # The lowest round rate that holds 45 Hz; the cost of a map grows with its square.
_COLUMNS_PER_SECOND = 2
_SHORTEST_SECONDS, _LOWEST_FMAX = 0.5, 8
_FLOOR = 1e-4  # Of a channel's mean power. A smoothed Wigner-Ville map can dip below zero.
_TINY = 1e-12


class BagImages(FrontEnd):
    """Five images of a bag, which is several segments of one recording.

    Maps ``(..., segment, channel, time)`` to ``(..., feature)``: the images of ``shapes``, flattened and
    joined. Each segment is steadied and scaled to unit power, so that no artefact outweighs the others.
    ``transform`` then gives each channel's map, which is divided by its mean over the bag; call its log L.

    - ``maps``: L, averaged over the channels.
    - ``spectrum``: L, averaged over time.
    - ``comodulation``: the matrix logarithm of the correlation between the rows of L.
    - ``coupling`` and ``lag``: the real and imaginary parts of the matrix logarithm of the coherency
      between channels, in each band. They hold the phases that a map of one channel discards.

    Of a symmetric matrix only the upper triangle is kept.

    Args:
        transform: makes the map. It is told those of ``sfreq``, ``fmax``, ``n_freqs`` (one a hertz),
            ``n_times`` and ``seconds`` (of a window) that it names and has no value for.
        fmax: the top of the band, lowered to what ``sfreq`` can hold.
    """

    signal_dims = 3

    def __init__(
        self, *, sfreq: float, n_samples: int, transform: Callable[..., nn.Module], fmax: float = 45
    ) -> None:
        super().__init__()
        seconds = n_samples / sfreq
        self.steady = Steady(sfreq=sfreq, fmax=fmax, rate=_RATE)
        self.fmax = self.steady.fmax
        _require_usable(sfreq, seconds, fmax, self.fmax)
        self.map: Any = call_with_accepted(
            transform,
            sfreq=_RATE,
            fmax=math.floor(self.fmax),
            n_freqs=math.floor(self.fmax),
            n_times=max(2, round(_COLUMNS_PER_SECOND * seconds)),
            seconds=min(1, seconds / 2),
        )
        self.bands = [(low, high) for low, high in bands(1, min(self.fmax, 45), 20) if low + 2 <= self.fmax]

    def footprint(self, signal: Tensor) -> int:
        return 16 * math.prod(signal.shape[1:])

    def transform(self, signal: Tensor) -> Tensor:
        return torch.cat([image.flatten(1) for image in self.images(signal).values()], 1)

    def shapes(self, *bag: int) -> dict[str, tuple[int, ...]]:
        """Of each image of a bag of that shape, in the order in which they are joined."""
        with torch.no_grad():
            return {name: tuple(image.shape[1:]) for name, image in self.images(torch.zeros(1, *bag)).items()}

    def single_map(self) -> nn.Module:
        """The transform alone, from ``(..., time)`` at the recording's rate, to draw an example."""
        return _SingleMap(self.steady, self.map)

    def images(self, bags: Tensor) -> dict[str, Tensor]:
        signal = self.steady(bags)
        signal = signal * constant(_taper, signal.shape[-1], like=signal)
        signal = signal * (signal.square().mean((2, 3), keepdim=True) + _TINY).rsqrt()
        power = self.map(signal).relu()  # (bag, segment, channel, row, column)
        level = (power / (power.mean((1, 3, 4), keepdim=True) + _TINY) + _FLOOR).log()
        spectrum = level.mean((1, 4), keepdim=True)
        rows = (level - spectrum).movedim(3, 1).flatten(2)
        coherency = _log_correlation(self._cross_spectra(signal))
        return {
            "maps": level.mean(2),
            "spectrum": spectrum[:, 0, :, :, 0],
            "comodulation": upper(_log_correlation(rows @ rows.mT), 0),
            "coupling": upper(coherency.real, 0),
            "lag": upper(coherency.imag, 1),
        }

    def _cross_spectra(self, signal: Tensor) -> Tensor:
        """``(bag, band, channel, channel)``, complex."""
        length = signal.shape[-1]
        spectrum = torch.fft.rfft(signal).transpose(1, 2)
        bins = np.searchsorted(np.fft.rfftfreq(length, 1 / _RATE), self.bands).tolist()
        parts = [spectrum.narrow(-1, start, stop - start).flatten(2) for start, stop in bins]
        return torch.stack([part @ part.mH for part in parts], 1)


class _SingleMap(nn.Module):
    def __init__(self, steady: Steady, transform: Any) -> None:
        super().__init__()
        self.steady, self.map, self.freqs = steady, transform, transform.freqs
        self.title = type(transform).__name__

    def forward(self, signal: Tensor) -> Tensor:
        # A channel and its negative are their own average reference.
        return self.map(self.steady(torch.stack([signal, -signal], -2))[..., 0, :])


def _require_usable(sfreq: float, seconds: float, asked: float, fmax: float) -> None:
    if asked < _LOWEST_FMAX:
        raise SzdlError(f"This model needs the band up to {_LOWEST_FMAX} Hz or more. Raise fmax={asked:g}.")
    if fmax < _LOWEST_FMAX:
        raise SzdlError(
            f"This model needs a rate of {math.ceil(sfreq * _LOWEST_FMAX / fmax)} Hz or more, and the "
            f"recordings have {sfreq:g} Hz. Check data.rate and data.sfreq."
        )
    if seconds < _SHORTEST_SECONDS:
        raise SzdlError(
            f"This model needs segments of {_SHORTEST_SECONDS} s or more, and these last {seconds:.2g} s. "
            "Raise data.segment_seconds, or use model=erp for short trials."
        )


def _taper(length: int) -> np.ndarray:
    from scipy.signal import get_window

    return get_window(("tukey", 0.2), length)
