"""Tunes the allocator and the garbage collector for speed. The settings affect the entire process."""

import atexit
import ctypes
import gc
from contextlib import suppress

# Parameters of glibc's mallopt, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4


def keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse. Without glibc, as on macOS or Windows, do nothing.

    By default glibc returns the memory of each large tensor to the operating system. The page faults of the
    next allocation then take a third of an epoch's time on the CPU.
    """
    with suppress(OSError, AttributeError):
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


def reduce_garbage_collection() -> None:
    """Run Python's cyclic garbage collector less often, and skip its final pass at exit.

    With the default settings, the collector accounts for much of the time spent importing libraries and
    exiting.
    """
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
