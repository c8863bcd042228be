"""Convert signals to the time-frequency images that a convolutional network takes."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from szdl.errors import require_choice
from szdl.frontends.base import FrontEnd, can_use_cpu_kernel, full_precision, get_constant, require_positive
from szdl.specs import call_with_accepted

_TINY = 1e-20
_LOG_FLOOR = 1e-4
_IMAGENET_MEAN = [0.485, 0.456, 0.406]
_IMAGENET_STD = [0.229, 0.224, 0.225]


class Image(FrontEnd):
    """A time-frequency map of each channel, compressed, standardised and resized::

        image = resize((compress(map / magnitude) - mean) / deviation)

    Here ``magnitude`` is the typical mean absolute value of a map. The input has the shape
    ``(batch, channel, time)``, and the output, which has no unit, ``(batch, plane, height, width)``. The
    pipeline follows Khare, Bajaj and Acharya (2021).

    Args:
        sfreq: The sampling rate, in Hz.
        transform: Makes the front-end that computes the map, such as ``SPWVD``. It is given ``sfreq``.
        size: The side of the square image in pixels, or None to keep the shape of the map.
        compress: ``log`` for ``log(|x| + 1e-4)``, or ``asinh`` for a map that can be negative.
        scaling: ``train`` uses the magnitude, mean and deviation that ``calibrate`` measured on training
            segments, which keeps differences in amplitude. ``image`` measures them on each image, which
            removes those differences.
        planes: How EEG channels become planes, the input channels of the image. ``channels`` makes one plane
            for each EEG channel. ``mean`` averages the channels' maps. ``separate`` makes one image for each
            channel, to be scored separately, so that the output has the shape
            ``(batch, channel, plane, height, width)``.
        colour: A Matplotlib colour map that turns the single plane of ``mean`` or ``separate`` into RGB.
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
            _make_colour_table(colour)  # Raises an error now if the name is unknown.
        self.map = call_with_accepted(transform, sfreq=sfreq)
        self.size = size
        self.compress = compress
        self.scaling = scaling
        self.planes = planes
        self.colour = colour
        self.needs_calibration = scaling == "train"
        self.register_buffer("magnitude", torch.tensor(1.0))
        self.register_buffer("mean", torch.tensor(0.0))
        self.register_buffer("deviation", torch.tensor(1.0))

    @torch.no_grad()
    def calibrate(self, signal: Tensor) -> None:
        """Measure the magnitude, mean and deviation that ``scaling="train"`` uses.

        Args:
            signal: A sample of training segments, of shape ``(segment, channel, time)``.
        """
        maps = self._compute_maps(signal)
        # The median is used because one artefact can outweigh all other segments.
        self.magnitude.copy_(maps.abs().mean((1, 2, 3)).median() + _TINY)
        compressed = maps / self.magnitude
        for part in compressed.split(4):  # Compressing all at once would take a gigabyte of intermediates.
            part.copy_(self._compress(part))
        self.mean.copy_(compressed.mean())
        self.deviation.copy_(compressed.std() + 1e-6)

    def forward(self, signal: Tensor) -> Tensor:
        """Convert segments to images."""
        # Resizing comes after the tiles are joined, so that the large image is written only once.
        return self.resize(self.compute_unresized(signal))

    def compute_unresized(self, signal: Tensor) -> Tensor:
        """Do all of ``forward`` except resizing. Training on a CPU reuses the result in every epoch.

        Args:
            signal: Shape ``(batch, channel, time)``.

        Returns:
            The images, with the height and width of the map.
        """
        return super().forward(signal)

    def resize(self, unresized: Tensor) -> Tensor:
        """Resize images to ``size``.

        Args:
            unresized: The result of ``compute_unresized``, of shape ``(..., plane, height, width)``.

        Returns:
            Shape ``(..., plane, size, size)``, in the channels-last memory format.
        """
        image = unresized.reshape(-1, *unresized.shape[-3:]).contiguous(memory_format=torch.channels_last)
        if self.size:
            with full_precision(image.device):
                image = _resize_bilinear(image, self.size)
        return image if unresized.ndim == 4 else image.reshape(unresized.shape[:-3] + image.shape[1:])

    def estimate_footprint(self, signal: Tensor) -> int:
        return 64 * signal.shape[1] * signal.shape[2]

    def transform(self, signal: Tensor) -> Tensor:
        maps = self._compute_maps(signal)
        if self.scaling == "train":
            image = self._standardize_as_calibrated(maps)
        else:
            magnitude = maps.abs().mean((1, 2, 3), keepdim=True) + _TINY
            image = self._compress(maps / magnitude)
            image = functional.layer_norm(image, image.shape[1:])
        if self.colour:
            image = _apply_colour_map(image[:, 0], self.colour)
        return image.unflatten(0, signal.shape[:2]) if self.planes == "separate" else image

    def _compute_maps(self, signal: Tensor) -> Tensor:
        """Return the maps with the shape ``(image, plane, freq, time)``."""
        maps = self.map(signal)
        if self.planes == "mean":
            return maps.mean(1, keepdim=True)
        if self.planes == "separate":
            return maps.flatten(0, 1)[:, None]
        return maps

    def _compress(self, maps: Tensor) -> Tensor:
        """Apply the logarithm or asinh."""
        absolute = maps.abs()
        if self.compress == "log":
            return (absolute + _LOG_FLOOR).log()
        # torch.asinh is not vectorised on the CPU, and this form is several times faster.
        return torch.copysign((absolute + (absolute.square() + 1).sqrt()).log(), maps)

    def _standardize_as_calibrated(self, maps: Tensor) -> Tensor:
        """Compress and standardise with the statistics of the training segments."""
        if self.compress == "asinh" and maps.dtype == torch.float32 and can_use_cpu_kernel(maps):
            from szdl.frontends.kernels import asinh, run_kernel

            statistics = map(float, (self.magnitude, self.mean, self.deviation))
            rows = maps.flatten(0, 1).flatten(1)
            return run_kernel(asinh.compress_and_standardize, rows, *statistics).view(maps.shape)
        return (self._compress(maps / self.magnitude) - self.mean) / self.deviation


def _resize_bilinear(image: Tensor, size: int) -> Tensor:
    """Resize bilinearly, with anti-aliasing if the image shrinks."""
    if image.device.type != "cpu":  # On a GPU, the deterministic form of torch's resizing is slow.
        return _resize_by_matrix_products(image, size)
    shrinks = max(image.shape[-2:]) > size
    return functional.interpolate(image, (size, size), mode="bilinear", antialias=shrinks)


def _resize_by_matrix_products(image: Tensor, size: int) -> Tensor:
    """Resize the width and the height, each by a product with an interpolation matrix."""
    height, width = image.shape[-2:]
    if width != size:
        image = image @ get_constant(_make_interpolation_matrix, width, size, like=image).mT
    if height != size:
        image = get_constant(_make_interpolation_matrix, height, size, like=image) @ image
    return image.contiguous(memory_format=torch.channels_last)


def _make_interpolation_matrix(length: int, size: int) -> np.ndarray:
    """Return the matrix ``(size, length)`` of anti-aliased linear interpolation from ``length`` pixels."""
    step = length / size
    distance = np.abs(np.arange(length) + 0.5 - step * (np.arange(size)[:, None] + 0.5))
    weights = np.maximum(1 - distance / max(step, 1), 0)
    return weights / weights.sum(1, keepdims=True)


def needs_only_height_stretch(maps: Tensor, size: int | None) -> bool:
    """Tell whether resizing maps to ``size`` x ``size`` only enlarges their height.

    If so, the faster ``stretch_height`` can be used. The maps have the shape
    ``(batch, plane, height, width)``.
    """
    if maps.ndim != 4:
        return False
    height, width = maps.shape[2:]
    return width == size and 1 < height < width


def stretch_height(maps: list[Tensor], size: int) -> Tensor:
    """Resize maps for which ``needs_only_height_stretch`` holds, on the CPU and without a gradient.

    Args:
        maps: Tensors of shape ``(1, plane, height, size)``.
        size: The side of the square image.

    Returns:
        One batch of shape ``(len(maps), plane, size, size)``, in the channels-last memory format.
    """
    from szdl.frontends.kernels import match_torch_threads, stretch

    match_torch_threads()
    _, n_planes, height, _ = maps[0].shape
    source_rows, weights = _make_row_weights(height, size)
    images = maps[0].new_empty(len(maps), size, size * n_planes)
    for image, single_map in zip(images.numpy(), maps, strict=True):
        rows = single_map[0].movedim(0, -1).flatten(1).numpy()
        stretch.stretch_into(image, rows, source_rows, weights)
    return images.unflatten(2, (size, n_planes)).movedim(-1, 1)


@functools.cache
def _make_row_weights(height: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each new row's two source rows and their weights, both of shape ``(size, 2)``."""
    # Resizing an identity matrix gives torch's weights, including their rounding.
    identity = torch.eye(height)[None, :, :, None].contiguous(memory_format=torch.channels_last)
    weights = functional.interpolate(identity, (size, 1), mode="bilinear")[0, :, :, 0].T.numpy()
    source_rows = (weights > 0).argmax(1).clip(max=height - 2)[:, None] + [0, 1]
    return source_rows, np.take_along_axis(weights, source_rows, 1)


def _apply_colour_map(plane: Tensor, name: str) -> Tensor:
    """Map the values from -3 to 3 to RGB, interpolating linearly within the colour table."""
    table = get_constant(_make_colour_table, name, like=plane)
    position = (plane / 6 + 0.5).clamp(0, 1) * (len(table) - 1)
    below = position.detach().long().clamp(max=len(table) - 2)
    return torch.lerp(table[below], table[below + 1], (position - below)[..., None]).movedim(-1, 1)


def _make_colour_table(name: str) -> np.ndarray:
    """Return 256 RGB colours, standardised as networks trained on ImageNet expect."""
    from matplotlib import colormaps

    require_choice("colour", name, sorted(colormaps))
    return (colormaps[name](np.linspace(0, 1, 256))[:, :3] - _IMAGENET_MEAN) / _IMAGENET_STD
