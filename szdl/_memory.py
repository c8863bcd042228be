"""Tunes the allocator and the garbage collector for speed. The settings affect the entire process."""

import atexit
import ctypes
import gc
from contextlib import suppress

# Parameters of glibc's mallopt, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4


def keep_freed_memory() -> None:
    """Make glibc reuse freed memory instead of returning it to the system. Elsewhere this does nothing.

    By default glibc returns each large tensor, and the page faults for the next cost a third of a CPU epoch.
    """
    with suppress(OSError, AttributeError):
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


def reduce_garbage_collection() -> None:
    """Search for reference cycles less often, and not at exit.

    That search takes much of the time that it takes to import the libraries, and to exit.
    """
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
