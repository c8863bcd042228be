"""From signals to the images that a network sees."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from szdl.errors import require_choice
from szdl.frontends.base import FrontEnd, constant, require_positive, takes_kernel
from szdl.frontends.precision import full_precision
from szdl.specs import call_with_accepted

_FLOOR = 1e-20


class Image(FrontEnd):
    """A time-frequency map per channel, compressed, standardised and resized.

    Maps ``(batch, channel, time)`` to ``(batch, plane, height, width)``.

    Args:
        transform: makes the map, given ``sfreq``.
        size: the side of the square image, or None to keep the map's own shape.
        compress: ``log``, or ``asinh`` for a signed map. Both act on the map over its typical magnitude.
        scaling: ``train`` takes that magnitude, the mean and the deviation from ``calibrate``, and so keeps
            differences in amplitude; ``image`` takes them from each image, and discards those.
        planes: ``channels`` makes a plane of each; ``mean`` averages their maps; ``separate`` makes an image
            of each, ``(batch, channel, plane, height, width)``, to be scored alone.
        colour: turns the single plane of ``mean`` or ``separate`` into RGB by this Matplotlib colour map.
    """

    signal_dims = 2
    magnitude: Tensor
    mean: Tensor
    deviation: Tensor

    def __init__(
        self,
        *,
        sfreq: float,
        transform: Callable[..., nn.Module],
        size: int | None = 227,
        compress: str = "log",
        scaling: str = "train",
        planes: str = "channels",
        colour: str | None = None,
    ) -> None:
        super().__init__()
        require_positive(self, size=size)
        require_choice("compress", compress, ["log", "asinh"])
        require_choice("scaling", scaling, ["train", "image"])
        require_choice("planes", planes, ["mean", "separate"] if colour else ["channels", "mean", "separate"])
        if colour:
            _colour_table(colour)  # Refuses an unknown name.
        self.map = call_with_accepted(transform, sfreq=sfreq)
        self.size, self.compress, self.scaling, self.planes, self.colour = (
            size,
            compress,
            scaling,
            planes,
            colour,
        )
        self.needs_calibration = scaling == "train"
        for name, value in [("magnitude", 1.0), ("mean", 0.0), ("deviation", 1.0)]:
            self.register_buffer(name, torch.tensor(value))

    @torch.no_grad()
    def calibrate(self, signal: Tensor) -> None:
        """Take the scale from a sample of training segments."""
        maps = self._maps(signal)
        # The median, because one artefact can outweigh all other segments.
        self.magnitude.copy_(maps.abs().mean((1, 2, 3)).median() + _FLOOR)
        compressed = maps / self.magnitude
        for part in compressed.split(4):  # The intermediates of the whole sample would take a gigabyte.
            part.copy_(self._compressed(part))
        self.mean.copy_(compressed.mean())
        self.deviation.copy_(compressed.std() + 1e-6)

    def _maps(self, signal: Tensor) -> Tensor:
        maps = self.map(signal)
        if self.planes == "mean":
            return maps.mean(1, keepdim=True)
        return maps.flatten(0, 1)[:, None] if self.planes == "separate" else maps

    def _compressed(self, maps: Tensor) -> Tensor:
        if self.compress == "log":
            return (maps.abs() + 1e-4).log()
        # torch.asinh is not vectorised on the CPU; this form is several times faster.
        size = maps.abs()
        return torch.copysign((size + (size.square() + 1).sqrt()).log(), maps)

    def _on_training_scale(self, maps: Tensor) -> Tensor:
        if self.compress == "asinh" and maps.dtype == torch.float32 and takes_kernel(maps):
            from szdl.frontends.kernels import asinh, run

            scale = map(float, (self.magnitude, self.mean, self.deviation))
            return run(asinh.standardised_asinh, maps.flatten(0, 1).flatten(1), *scale).view(maps.shape)
        return (self._compressed(maps / self.magnitude) - self.mean) / self.deviation

    def footprint(self, signal: Tensor) -> int:
        return 64 * signal.shape[1] * signal.shape[2]

    def transform(self, signal: Tensor) -> Tensor:
        maps = self._maps(signal)
        if self.scaling == "train":
            image = self._on_training_scale(maps)
        else:
            image = self._compressed(maps / (maps.abs().mean((1, 2, 3), keepdim=True) + _FLOOR))
            image = functional.layer_norm(image, image.shape[1:])
        if self.colour:
            image = _coloured(image[:, 0], self.colour)
        return image.unflatten(0, signal.shape[:2]) if self.planes == "separate" else image

    def forward(self, signal: Tensor) -> Tensor:
        # Resizing comes after the tiles are joined, so that the large image is written only once.
        return self.resized(self.unresized(signal))

    def unresized(self, signal: Tensor) -> Tensor:
        """The first half of ``forward``, which training on a CPU keeps from epoch to epoch."""
        return super().forward(signal)

    def resized(self, small: Tensor) -> Tensor:
        image = small.reshape(-1, *small.shape[-3:]).contiguous(memory_format=torch.channels_last)
        if self.size:
            with full_precision(image.device):
                image = _resized(image, self.size)
        return image.reshape(small.shape[:-3] + image.shape[1:]) if small.ndim != 4 else image


def _resized(image: Tensor, size: int) -> Tensor:
    """Bilinear, and smoothed where it shrinks. Off the CPU, torch's deterministic form of that is slow."""
    if image.device.type != "cpu":
        return _resized_by_products(image, size)
    shrinks = max(image.shape[-2:]) > size
    return functional.interpolate(image, (size, size), mode="bilinear", antialias=shrinks)


def _resized_by_products(image: Tensor, size: int) -> Tensor:
    height, width = image.shape[-2:]
    if width != size:
        image = image @ constant(_interpolation, width, size, like=image).mT
    if height != size:
        image = constant(_interpolation, height, size, like=image) @ image
    return image.contiguous(memory_format=torch.channels_last)


def _interpolation(length: int, size: int) -> np.ndarray:
    """``(size, length)``: a triangle about the centre of each new pixel, as wide as the coarser grid."""
    step = length / size
    distance = np.abs(np.arange(length) + 0.5 - step * (np.arange(size)[:, None] + 0.5))
    weights = np.maximum(1 - distance / max(step, 1), 0)
    return weights / weights.sum(1, keepdims=True)


def _coloured(plane: Tensor, name: str) -> Tensor:
    """Spread three deviations either side of the mean over a look-up table, with linear interpolation."""
    table = constant(_colour_table, name, like=plane)
    position = (plane / 6 + 0.5).clamp(0, 1) * (len(table) - 1)
    below = position.detach().long().clamp(max=len(table) - 2)
    return torch.lerp(table[below], table[below + 1], (position - below)[..., None]).movedim(-1, 1)


def _colour_table(name: str) -> np.ndarray:
    """RGB, standardised as ImageNet networks expect."""
    from matplotlib import colormaps

    require_choice("colour", name, sorted(colormaps))
    return (colormaps[name](np.linspace(0, 1, 256))[:, :3] - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
