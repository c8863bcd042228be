"""Images of about half a minute of EEG that do not depend on the amplifier."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, get_constant
from szdl.frontends.correlation import compute_log_correlation, take_upper_triangle
from szdl.frontends.nuisance import RemoveNuisance
from szdl.specs import call_with_accepted
from szdl.spectrum import make_bands

__all__: list[str] = []

# The lowest round sampling rate that holds 45 Hz. The cost of a map grows with the square of the rate.
_RATE = 100
_COLUMNS_PER_SECOND = 2
_MIN_SECONDS = 0.5
_MIN_FMAX = 8
# A fraction of a channel's mean power. A smoothed Wigner-Ville map can fall to zero and below.
_POWER_FLOOR = 1e-4
_TINY = 1e-12


class BagImages(FrontEnd):
    """Five spectral and connectivity images of a bag, which is a set of segments from one recording.

    Each segment passes through ``RemoveNuisance`` and is scaled to unit power, so that one artefact cannot
    outweigh the other segments. With ``P`` the time-frequency map of a channel, clipped at zero::

        L = log(P / mean(P) + 1e-4),  where the mean is over that channel's maps in the bag

    The images, which have no unit, are:

    - ``maps``: ``L``, averaged over the channels.
    - ``spectrum``: ``L``, averaged over time and segments.
    - ``comodulation``: the matrix logarithm of the correlations between the frequencies of ``L``.
    - ``coupling`` and ``lag``: the real and imaginary parts of the matrix logarithm of the coherency between
      channels, in each band. They hold the phases, which the map of a single channel discards.

    Only the upper triangle of a symmetric matrix is kept. The input has the shape
    ``(..., segment, channel, time)``, and the output ``(..., feature)``: the images, flattened and joined.

    Args:
        sfreq: The sampling rate, in Hz.
        n_samples: The number of samples in a segment.
        transform: Makes the front-end that computes ``P``. It is given ``sfreq``, ``fmax``, ``n_freqs`` (one
            for each hertz), ``n_times`` and ``seconds`` (the length of a frame), if it accepts them and has
            no value for them yet.
        fmax: The highest frequency, in Hz. It is lowered if ``sfreq`` is too low for it.
    """

    signal_dims = 3

    def __init__(
        self, *, sfreq: float, n_samples: int, transform: Callable[..., nn.Module], fmax: float = 45
    ) -> None:
        super().__init__()
        seconds = n_samples / sfreq
        self.steady = RemoveNuisance(sfreq=sfreq, fmax=fmax, rate=_RATE)
        self.fmax = self.steady.fmax
        _require_usable_input(sfreq, seconds, requested_fmax=fmax, usable_fmax=self.fmax)
        self.map: Any = call_with_accepted(
            transform,
            sfreq=_RATE,
            fmax=math.floor(self.fmax),
            n_freqs=math.floor(self.fmax),
            n_times=max(2, round(_COLUMNS_PER_SECOND * seconds)),
            seconds=min(1, seconds / 2),
        )
        bands = make_bands(1, min(self.fmax, 45), split=20)
        self.bands = [(low, high) for low, high in bands if low + 2 <= self.fmax]

    def estimate_footprint(self, signal: Tensor) -> int:
        return 16 * math.prod(signal.shape[1:])

    def transform(self, signal: Tensor) -> Tensor:
        return torch.cat([image.flatten(1) for image in self.compute_images(signal).values()], 1)

    def get_image_shapes(self, *bag_shape: int) -> dict[str, tuple[int, ...]]:
        """Find the shapes of the images.

        Args:
            *bag_shape: The numbers of segments, channels and samples in a bag.

        Returns:
            The shape of each image by name, in the order in which ``forward`` joins them.
        """
        with torch.no_grad():
            images = self.compute_images(torch.zeros(1, *bag_shape))
        return {name: tuple(image.shape[1:]) for name, image in images.items()}

    def build_single_map(self) -> nn.Module:
        """Return a module that computes ``P`` from ``(..., time)`` at ``sfreq``, for drawing an example."""
        return _SingleMap(self.steady, self.map)

    def compute_images(self, bags: Tensor) -> dict[str, Tensor]:
        """Compute the five images.

        Args:
            bags: Shape ``(bag, segment, channel, time)``.

        Returns:
            The images by name, each with the bag as its first dimension.
        """
        signal = self.steady(bags)
        signal = signal * get_constant(_make_taper, signal.shape[-1], like=signal)
        signal = signal * (signal.square().mean((2, 3), keepdim=True) + _TINY).rsqrt()
        power = self.map(signal).relu()  # (bag, segment, channel, freq, time)
        log_power = (power / (power.mean((1, 3, 4), keepdim=True) + _TINY) + _POWER_FLOOR).log()
        spectrum = log_power.mean((1, 4), keepdim=True)
        fluctuations = (log_power - spectrum).movedim(3, 1).flatten(2)  # (bag, freq, everything else)
        log_coherency = compute_log_correlation(self._compute_cross_spectra(signal))
        return {
            "maps": log_power.mean(2),
            "spectrum": spectrum[:, 0, :, :, 0],
            "comodulation": take_upper_triangle(compute_log_correlation(fluctuations @ fluctuations.mT), 0),
            "coupling": take_upper_triangle(log_coherency.real, 0),
            "lag": take_upper_triangle(log_coherency.imag, 1),
        }

    def _compute_cross_spectra(self, signal: Tensor) -> Tensor:
        """Return complex cross-spectra ``(bag, band, channel, channel)``, summed over the segments."""
        spectrum = torch.fft.rfft(signal).transpose(1, 2)
        band_bins = np.searchsorted(np.fft.rfftfreq(signal.shape[-1], 1 / _RATE), self.bands).tolist()
        bands = [spectrum.narrow(-1, start, stop - start).flatten(2) for start, stop in band_bins]
        return torch.stack([band @ band.mH for band in bands], 1)


class _SingleMap(nn.Module):
    """The time-frequency map of one channel, after nuisance removal."""

    def __init__(self, remove_nuisance: RemoveNuisance, transform: Any) -> None:
        super().__init__()
        self.steady = remove_nuisance
        self.map = transform
        self.freqs = transform.freqs
        self.title = type(transform).__name__

    def forward(self, signal: Tensor) -> Tensor:
        # A channel and its negative have a mean of zero, so the average reference leaves them unchanged.
        return self.map(self.steady(torch.stack([signal, -signal], -2))[..., 0, :])


def _require_usable_input(sfreq: float, seconds: float, requested_fmax: float, usable_fmax: float) -> None:
    """Raise an error if the usable frequencies end below 8 Hz, or the segments last under 0.5 s."""
    if requested_fmax < _MIN_FMAX:
        raise SzdlError(
            f"This model needs frequencies up to {_MIN_FMAX} Hz or more. Raise fmax={requested_fmax:g}."
        )
    if usable_fmax < _MIN_FMAX:
        raise SzdlError(
            f"This model needs a rate of {math.ceil(sfreq * _MIN_FMAX / usable_fmax)} Hz or more, and the "
            f"recordings have {sfreq:g} Hz. Check data.rate and data.sfreq."
        )
    if seconds < _MIN_SECONDS:
        raise SzdlError(
            f"This model needs segments of {_MIN_SECONDS} s or more, and these last {seconds:.2g} s. "
            "Raise data.segment_seconds, or use model=erp for short trials."
        )


def _make_taper(length: int) -> np.ndarray:
    """Return a Tukey window that tapers a tenth of the segment at each end."""
    from scipy.signal import get_window

    return get_window(("tukey", 0.2), length)
