"""What all front-ends share: leading dimensions, precision, tiling and cached kernels."""

import math
import os
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from szdl.errors import SzdlError
from szdl.frontends.precision import full_precision

# On a CPU small tiles stay in the cache; a GPU needs large ones to stay busy.
_CPU_TILE_MB, _GPU_TILE_MB = 16, 1024


class FrontEnd(nn.Module):
    """A transform of the last ``signal_dims`` dimensions, applied tile by tile to all that lead them.

    A subclass gives ``transform``, which sees exactly one leading dimension, and ``footprint``.
    """

    signal_dims = 1
    min_length = 1

    def transform(self, signal: Tensor) -> Tensor:
        raise NotImplementedError

    def footprint(self, signal: Tensor) -> int:
        """How many numbers ``transform`` holds at once for each item of ``signal``."""
        return 8 * math.prod(signal.shape[1:])

    def forward(self, signal: Tensor) -> Tensor:
        shape = signal.shape[-self.signal_dims :]
        if signal.ndim < self.signal_dims or shape[-1] < self.min_length or signal.numel() == 0:
            raise SzdlError(
                f"{type(self).__name__} needs {self.signal_dims} or more dimensions and at least "
                f"{self.min_length} samples, but got shape {tuple(signal.shape)}. Use longer segments."
            )
        items = signal.reshape(-1, *shape)
        if items.dtype != torch.float64:
            items = items.float()
        with full_precision(items.device):
            size = items_per_tile(items, self.footprint(items))
            if torch.compiler.is_exporting() or size >= len(items):  # An exported batch has no fixed size.
                output = self.transform(items)
            else:  # Without a gradient there is nothing to recompute, which takes seconds to import.
                with torch.set_grad_enabled(self.needs_gradient(items)):
                    output = torch.cat([recomputed(self.transform, tile) for tile in items.split(size)])
        return output.reshape(signal.shape[: -self.signal_dims] + output.shape[1:])

    def needs_gradient(self, signal: Tensor) -> bool:
        learns = signal.requires_grad or any(parameter.requires_grad for parameter in self.parameters())
        return learns and torch.is_grad_enabled()


def items_per_tile(like: Tensor, footprint: int) -> int:
    """How many items of that footprint fit the memory budget, which ``SZDL_TILE_MB`` sets."""
    default = _CPU_TILE_MB if like.device.type == "cpu" else _GPU_TILE_MB
    budget = float(os.environ.get("SZDL_TILE_MB", default)) * 2**20
    return max(1, int(budget / (max(1, footprint) * like.element_size())))


def recomputed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function`` and keep none of its intermediates: the backward pass computes them again."""
    if not torch.is_grad_enabled():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def constant(design: Callable[..., Any], *arguments: Hashable, like: Tensor) -> Any:
    """``design(*arguments)``, its arrays as tensors beside ``like``, made once per device and dtype.

    Most kernels depend on the length of the signal, so they cannot be buffers made in ``__init__``.
    """
    if type(like) is not Tensor:  # A fake tensor must neither enter the cache nor meet a real one.
        return _as_tensors(design(*arguments), like.device, like.dtype)
    return _cached_constant(design, arguments, like.device, like.dtype)


@lru_cache(maxsize=128)
def _cached_constant(design: Callable[..., Any], arguments: tuple, device: Any, dtype: torch.dtype) -> Any:
    with torch.inference_mode(False):
        return _as_tensors(design(*arguments), device, dtype)


def _as_tensors(value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    if not isinstance(value, np.ndarray):
        return [_as_tensors(item, device, dtype) for item in value]
    tensor = torch.tensor(np.ascontiguousarray(value))
    return tensor.to(device, dtype if tensor.is_floating_point() else tensor.dtype)


def takes_kernel(signal: Tensor) -> bool:
    """Whether a compiled CPU kernel may stand in for the tensor path."""
    needs_gradient = signal.requires_grad and torch.is_grad_enabled()
    return type(signal) is Tensor and signal.device.type == "cpu" and not needs_gradient


def require_positive(owner: object, **settings: float | None) -> None:
    for name, value in settings.items():
        if value is not None and not value > 0:
            raise SzdlError(f"{type(owner).__name__} needs a positive {name}, not {value}.")


def require_band(sfreq: float, fmin: float, fmax: float) -> None:
    if fmax > sfreq / 2:
        raise SzdlError(
            f"fmax={fmax:g} Hz is above the Nyquist frequency, {sfreq / 2:g} Hz at a rate of {sfreq:g} Hz. "
            "Lower fmax."
        )
    if not 0 <= fmin < fmax:
        raise SzdlError(f"The band from fmin={fmin:g} to fmax={fmax:g} Hz is empty. Use 0 <= fmin < fmax.")
