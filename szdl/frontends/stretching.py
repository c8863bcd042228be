"""Resizing maps that have their image's width already, on a CPU and without a gradient."""

import functools

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional


def only_stretches(maps: Tensor, size: int | None) -> bool:
    """Whether ``stretched`` can make square images of that side from ``(batch, plane, height, width)``."""
    return maps.ndim == 4 and 1 < maps.shape[2] < maps.shape[3] == size


def stretched(maps: list[Tensor], size: int) -> Tensor:
    """The images of maps that are each ``(1, plane, height, size)``, as one batch with its planes last."""
    from szdl.frontends.kernels import share_threads, stretch

    share_threads()
    _, planes, height, _ = maps[0].shape
    images = maps[0].new_empty(len(maps), size, size * planes)
    for image, own in zip(images.numpy(), maps, strict=True):
        stretch.stretch_into(image, own[0].movedim(0, -1).flatten(1).numpy(), *_mixtures(height, size))
    return images.unflatten(2, (size, planes)).movedim(-1, 1)


@functools.cache
def _mixtures(height: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each new row's two sources and their weights. They are read off torch's, for the same rounding."""
    single_rows = torch.eye(height)[None, :, :, None].contiguous(memory_format=torch.channels_last)
    shares = functional.interpolate(single_rows, (size, 1), mode="bilinear")[0, :, :, 0].T.numpy()
    sources = (shares > 0).argmax(1).clip(max=height - 2)[:, None] + [0, 1]
    return sources, np.take_along_axis(shares, sources, 1)
