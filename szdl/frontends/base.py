"""The base class of front-ends, and the tools that they share: tiling, precision and cached constants."""

import math
import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from szdl.errors import SzdlError

# On a CPU, small tiles stay in the cache. A GPU needs large ones to stay busy.
_CPU_TILE_MB = 16
_GPU_TILE_MB = 1024


class FrontEnd(nn.Module):
    """A transform from signals to features or images, which a model applies before its classifier.

    The last ``signal_dims`` dimensions of the input are one item, and any leading dimensions are a batch.
    ``forward`` flattens the batch and passes it to ``transform`` in chunks, called *tiles*, that fit a memory
    budget. It computes in float32, or in float64 for float64 input, even under mixed precision.

    A subclass implements ``transform``, and ``estimate_footprint`` if it needs much memory.

    Attributes:
        signal_dims: The number of dimensions of one item: 1 for ``(time,)``, 2 for ``(channel, time)``.
        min_length: The fewest samples that an item may have.
    """

    signal_dims = 1
    min_length = 1

    def transform(self, signal: Tensor) -> Tensor:
        """Transform one chunk of the flattened batch. Subclasses implement this, and ``forward`` calls it.

        Args:
            signal: The items, with exactly one leading dimension.

        Returns:
            The result for each item, with the same leading dimension.
        """
        raise NotImplementedError

    def estimate_footprint(self, signal: Tensor) -> int:
        """Estimate how many numbers ``transform`` holds in memory at once for each item of ``signal``."""
        return 8 * math.prod(signal.shape[1:])

    def forward(self, signal: Tensor) -> Tensor:
        """Transform every item of a batch with any leading dimensions, which the result keeps."""
        batch_shape, item_shape = signal.shape[: -self.signal_dims], signal.shape[-self.signal_dims :]
        if signal.ndim < self.signal_dims or item_shape[-1] < self.min_length or signal.numel() == 0:
            raise SzdlError(
                f"{type(self).__name__} needs {self.signal_dims} or more dimensions and at least "
                f"{self.min_length} samples, but got shape {tuple(signal.shape)}. Use longer segments."
            )
        items = signal.reshape(-1, *item_shape)
        if items.dtype != torch.float64:
            items = items.float()
        with full_precision(items.device):
            tile_size = count_items_per_tile(items, self.estimate_footprint(items))
            # An exported model has no fixed batch size, so it cannot be tiled.
            if torch.compiler.is_exporting() or tile_size >= len(items):
                output = self.transform(items)
            else:
                # Checkpointing takes seconds to import, so it is switched off unless a gradient is needed.
                with torch.set_grad_enabled(self.needs_gradient(items)):
                    tiles = items.split(tile_size)
                    output = torch.cat([call_checkpointed(self.transform, tile) for tile in tiles])
        return output.reshape(batch_shape + output.shape[1:])

    def needs_gradient(self, signal: Tensor) -> bool:
        """Return whether autograd is on, and the signal or one of the parameters requires a gradient."""
        requires_grad = signal.requires_grad or any(
            parameter.requires_grad for parameter in self.parameters()
        )
        return requires_grad and torch.is_grad_enabled()


def count_items_per_tile(like: Tensor, footprint: int) -> int:
    """Return how many batch items to process at once within the memory budget.

    The budget is 16 MB on a CPU and 1024 MB on a GPU, unless the environment variable ``SZDL_TILE_MB`` is
    set.

    Args:
        like: A tensor with the device and the dtype of the computation.
        footprint: The number of tensor elements that processing one item holds in memory.

    Returns:
        The number of items, which is at least 1.
    """
    default_mb = _CPU_TILE_MB if like.device.type == "cpu" else _GPU_TILE_MB
    budget_bytes = float(os.environ.get("SZDL_TILE_MB", default_mb)) * 2**20
    return max(1, int(budget_bytes / (max(1, footprint) * like.element_size())))


def call_checkpointed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function without storing its intermediate tensors, which the backward pass then recomputes.

    Args:
        function: A deterministic function of tensors.
        *arguments: Its arguments.

    Returns:
        The function's result.
    """
    if not torch.is_grad_enabled():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def get_constant(design: Callable[..., Any], *arguments: Hashable, like: Tensor) -> Any:
    """Return a window, a filter or another constant as tensors, computed once for each device and dtype.

    Most such constants depend on the length of the signal, so they cannot be buffers made in ``__init__``.

    Args:
        design: Returns a NumPy array, or nested sequences of arrays.
        *arguments: The arguments of ``design``, which are also the cache key.
        like: Gives the device, and the dtype for floating-point arrays.

    Returns:
        A tensor, or nested lists of tensors. They are shared, and must not be changed.
    """
    if type(like) is not Tensor:  # A fake tensor must neither enter the cache nor be mixed with real ones.
        return _to_tensors(design(*arguments), like.device, like.dtype)
    return _make_cached_constant(design, arguments, like.device, like.dtype)


@lru_cache(maxsize=128)
def _make_cached_constant(
    design: Callable[..., Any], arguments: tuple, device: Any, dtype: torch.dtype
) -> Any:
    """Make a constant outside inference mode, so that training can use it later."""
    with torch.inference_mode(False):
        return _to_tensors(design(*arguments), device, dtype)


def _to_tensors(value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """Convert an array, or nested sequences of arrays, to tensors."""
    if not isinstance(value, np.ndarray):
        return [_to_tensors(item, device, dtype) for item in value]
    tensor = torch.tensor(np.ascontiguousarray(value))
    return tensor.to(device, dtype if tensor.is_floating_point() else tensor.dtype)


def can_use_cpu_kernel(signal: Tensor) -> bool:
    """Return whether a numba kernel can replace torch: the tensor is on the CPU and needs no gradient."""
    needs_gradient = signal.requires_grad and torch.is_grad_enabled()
    return type(signal) is Tensor and signal.device.type == "cpu" and not needs_gradient


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32 within a ``with`` block.

    Their rounding errors would change features that compare samples, such as entropies and binary patterns.

    cuDNN convolves in TF32 by default, and matrix products follow ``torch.set_float32_matmul_precision``.

    Args:
        device: The device of the computation.
    """
    with torch.autocast(device.type, enabled=False), ExitStack() as restore:
        if not torch.compiler.is_compiling():
            _disable_tf32(restore)
        yield


def _disable_tf32(restore: ExitStack) -> None:
    """Switch off TF32, and register callbacks that restore the user's settings."""
    backends: Any = torch.backends
    try:
        convolves_in_tf32 = backends.cudnn.allow_tf32
        matmul_precision = torch.get_float32_matmul_precision()
    except RuntimeError:  # Those settings cannot be read after the newer ones of torch 2.9 have been used.
        for operation in (backends.cudnn.conv, backends.cuda.matmul):
            restore.callback(setattr, operation, "fp32_precision", operation.fp32_precision)
            operation.fp32_precision = "ieee"
        return
    if convolves_in_tf32:
        restore.callback(setattr, backends.cudnn, "allow_tf32", True)
        backends.cudnn.allow_tf32 = False
    if matmul_precision != "highest":
        restore.callback(torch.set_float32_matmul_precision, matmul_precision)
        torch.set_float32_matmul_precision("highest")


def compute_column_bounds(length: int, n_times: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the samples that ``adaptive_avg_pool1d`` averages, so that a transform can include the averaging.

    Args:
        length: The number of samples.
        n_times: The number of time bins (columns of a time-frequency map) to average the samples into.

    Returns:
        The first sample of each column, and the sample after its last. Both have the shape ``(n_times,)``.
    """
    columns = np.arange(n_times)
    starts = columns * length // n_times
    stops = ((columns + 1) * length + n_times - 1) // n_times
    return starts, stops


def require_positive(owner: object, **settings: float | None) -> None:
    """Raise an error if a setting is not positive.

    Args:
        owner: The front-end, whose class the error names.
        **settings: The values to check. None is skipped.
    """
    for name, value in settings.items():
        if value is not None and not value > 0:
            raise SzdlError(f"{type(owner).__name__} needs a positive {name}, not {value}.")


def require_band(sfreq: float, fmin: float, fmax: float) -> None:
    """Raise an error if a frequency band is empty or exceeds the Nyquist frequency.

    Args:
        sfreq: The sampling rate, in Hz.
        fmin: The lower edge, in Hz.
        fmax: The upper edge, in Hz.
    """
    if fmax > sfreq / 2:
        raise SzdlError(
            f"fmax={fmax:g} Hz is above the Nyquist frequency, which is {sfreq / 2:g} Hz at a sampling rate "
            f"of {sfreq:g} Hz. Lower fmax."
        )
    if not 0 <= fmin < fmax:
        raise SzdlError(f"The band from fmin={fmin:g} to fmax={fmax:g} Hz is empty. Use 0 <= fmin < fmax.")
