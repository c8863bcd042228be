"""Time-frequency images that do not depend on the amplifier, for ``model=spwvd_cnn_robust``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from szdl.frontends.bag_images import _SingleMap
from szdl.frontends.image import Image
from szdl.frontends.nuisance import RemoveNuisance

__all__: list[str] = []

# The lowest round sampling rate that holds 45 Hz. A window in samples then lasts equally long in any cohort.
_RATE = 100
# The share of the mean variance that is added to each direction before whitening. The average reference
# leaves one direction without any variance, and others may hold little but sensor noise.
_SHRINKAGE = 0.05
_TINY = 1e-12


class RobustImage(Image):
    """A time-frequency image of each channel, invariant to gain, reference, offset, drift and mains::

        y = W x / rms(x),  where x = RemoveNuisance(signal)
        image = resize((log(|map(y)| / magnitude + 1e-4) - mean) / deviation - baseline)

    ``W`` is the inverse square root of the training segments' covariance between channels. It removes what
    neighbouring electrodes share through volume conduction, so that each plane shows more local activity.
    ``baseline`` is the training segments' mean for each plane and frequency. It removes the 1/f slope that
    all subjects share. The input has the shape ``(batch, channel, time)``, and the output, which has no unit,
    ``(batch, channel, height, width)``.

    Args:
        sfreq: The sampling rate, in Hz.
        n_channels: The number of channels.
        transform: Makes the front-end that computes the map. It is given ``fmax``, and a ``sfreq`` of 100 Hz.
        fmax: The highest frequency, in Hz. It is lowered if ``sfreq`` is too low for it.
        size: The side of the square image in pixels, or None to keep the shape of the map.
        scaling: ``train`` takes all statistics from the segments given to ``calibrate``. ``image`` scales
            each image by itself, and uses neither ``W`` nor ``baseline``.
        whiten: Whether to apply ``W``.
        center: Whether to subtract ``baseline``.
    """

    invariances = ("gain", "reference", "offset", "drift", "mains")
    whitening: Tensor
    baseline: Tensor

    def __init__(
        self,
        *,
        sfreq: float,
        n_channels: int,
        transform: Callable[..., nn.Module],
        fmax: float = 45,
        size: int | None = None,
        scaling: str = "train",
        whiten: bool = True,
        center: bool = True,
    ) -> None:
        remove_nuisance = RemoveNuisance(sfreq=sfreq, fmax=fmax, rate=_RATE)
        limited_transform = partial(transform, fmax=remove_nuisance.fmax)
        super().__init__(sfreq=_RATE, transform=limited_transform, size=size, scaling=scaling)
        self.remove_nuisance = remove_nuisance
        self.whiten = whiten
        self.center = center
        time_frequency_map: Any = self.map
        self.register_buffer("whitening", torch.eye(n_channels))
        self.register_buffer("baseline", torch.zeros(n_channels, len(time_frequency_map.freqs), 1))

    @torch.no_grad()
    def calibrate(self, signal: Tensor) -> None:
        """Measure ``W``, the scale of the images and ``baseline``.

        Args:
            signal: A sample of training segments, of shape ``(segment, channel, time)``.
        """
        if self.whiten:
            normalized = self._normalize(signal).double()
            covariance = (normalized @ normalized.mT).mean(0) / normalized.shape[-1]
            variances, directions = torch.linalg.eigh(covariance)
            gains = (variances + _SHRINKAGE * variances.mean() + _TINY).rsqrt()
            self.whitening.copy_(directions * gains @ directions.T)
        super().calibrate(signal)
        if self.center:
            self.baseline.zero_()
            self.baseline.copy_(self.compute_unresized(signal).mean((0, 3))[..., None])

    def transform(self, signal: Tensor) -> Tensor:
        return super().transform(signal) - self.baseline

    def build_single_map(self) -> nn.Module:
        """Return a module that computes the map of ``(..., time)`` at ``sfreq``, for drawing an example."""
        return _SingleMap(self.remove_nuisance, self.map)

    def _normalize(self, signal: Tensor) -> Tensor:
        """Apply ``RemoveNuisance``, and scale each segment to unit power."""
        cleaned = self.remove_nuisance(signal)
        return cleaned * (cleaned.square().mean((1, 2), keepdim=True) + _TINY).rsqrt()

    def _compute_maps(self, signal: Tensor) -> Tensor:
        return self.map(self.whitening.to(signal.dtype) @ self._normalize(signal))
