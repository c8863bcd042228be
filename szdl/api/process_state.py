"""Restores the global state of the caller's Python process, which training and its libraries change."""

import ctypes
import gc
import logging
import os
import random
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from szdl._memory import keep_freed_memory

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]
# The parameters of glibc's mallopt.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_MMAP_MAX = -4


@contextmanager
def preserve_process_state() -> Iterator[None]:
    """Restore the working directory, logging, warning filters, signal handlers and random generators on exit.

    Within the block, garbage collection and memory allocation are tuned as they are for szdl's commands, and
    torch's gradients are enabled. torch is not imported if the caller has not loaded it.
    """
    with ExitStack() as cleanup:
        cleanup.callback(os.chdir, Path.cwd())
        cleanup.callback(random.setstate, random.getstate())
        cleanup.callback(np.random.set_state, np.random.get_state())
        cleanup.enter_context(warnings.catch_warnings())
        for logger in (logging.getLogger(), logging.getLogger("szdl")):
            cleanup.callback(logger.setLevel, logger.level)
            cleanup.callback(setattr, logger, "handlers", list(logger.handlers))
        if threading.current_thread() is threading.main_thread():
            for signal_number in _SIGNALS:
                cleanup.callback(_restore_signal_handler, signal_number, signal.getsignal(signal_number))
        cleanup.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(max(100_000, gc.get_threshold()[0]))
        cleanup.callback(_release_freed_memory)
        keep_freed_memory()
        cleanup.callback(_restore_determinism, *_get_determinism())
        if torch := sys.modules.get("torch"):
            cleanup.callback(torch.set_rng_state, torch.get_rng_state())
            cleanup.enter_context(torch.enable_grad())
        yield


def _release_freed_memory() -> None:
    """Undo ``keep_freed_memory``, so that freed memory is returned to the operating system again.

    glibc's previous malloc settings cannot be read. They are therefore set to the values that glibc itself
    arrives at in a program that uses large arrays.
    """
    with suppress(OSError, AttributeError):
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(_M_MMAP_MAX, 2**16)
        libc.mallopt(_M_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**26)
        libc.malloc_trim(0)


def _restore_signal_handler(signal_number: int, handler: Any) -> None:
    if handler is not None and signal.getsignal(signal_number) != handler:
        signal.signal(signal_number, handler)


def _get_determinism() -> tuple[bool, bool]:
    """Return whether torch uses deterministic algorithms, and whether it only warns if it cannot."""
    if torch := sys.modules.get("torch"):
        return (
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
        )
    return False, False


def _restore_determinism(enabled: bool, warn_only: bool) -> None:
    """Restore torch's determinism, which Lightning's Trainer sets for the entire process."""
    if _get_determinism() != (enabled, warn_only):
        sys.modules["torch"].use_deterministic_algorithms(enabled, warn_only=warn_only)
