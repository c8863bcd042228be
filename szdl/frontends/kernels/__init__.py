"""Compiled CPU versions of what tensors express badly. Each is tested against its tensor path.

They are imported on first use, since numba is slow to load, and their machine code is cached on disk.
"""

from collections.abc import Callable
from typing import Any

import numba
import torch


def share_threads() -> None:
    """Give the kernels as many threads as torch uses."""
    threads = torch.get_num_threads()
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
    if torch.get_num_threads() != threads:  # Starting numba's pool resets the OpenMP setting that both share.
        torch.set_num_threads(threads)


def run(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``kernel`` on tensors, and return tensors."""
    share_threads()
    result = kernel(*(x.detach().contiguous().numpy() if torch.is_tensor(x) else x for x in arguments))
    return tuple(map(torch.from_numpy, result)) if isinstance(result, tuple) else torch.from_numpy(result)
