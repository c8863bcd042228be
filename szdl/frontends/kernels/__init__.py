"""Numba kernels for the loops that tensor operations do slowly on a CPU.

Each kernel is tested against the tensor version in its front-end. The kernels are imported on first use,
because numba is slow to load, and their machine code is cached on disk. Their loops use unsigned indices,
which spare numba the handling of negative indices and so allow vectorisation.
"""

from collections.abc import Callable
from typing import Any

import numba
import torch


def match_torch_threads() -> None:
    """Give the kernels as many threads as torch uses."""
    n_threads = torch.get_num_threads()
    numba.set_num_threads(min(n_threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
    if torch.get_num_threads() != n_threads:  # Starting numba's pool resets the OpenMP setting that both use.
        torch.set_num_threads(n_threads)


def run_kernel(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """Call a kernel on CPU tensors.

    Args:
        kernel: A function of NumPy arrays that returns an array or a tuple of arrays.
        *arguments: Its arguments. Tensors are converted to contiguous arrays.

    Returns:
        The kernel's result as a tensor, or as a tuple of tensors.
    """
    match_torch_threads()
    arrays = [value.detach().contiguous().numpy() if torch.is_tensor(value) else value for value in arguments]
    result = kernel(*arrays)
    return tuple(map(torch.from_numpy, result)) if isinstance(result, tuple) else torch.from_numpy(result)
