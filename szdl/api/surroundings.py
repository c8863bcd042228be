"""Leaving the caller's process as it was. Training reseeds generators, and libraries set much else."""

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


@contextmanager
def undisturbed() -> Iterator[None]:
    """Afterwards the working folder, logging, signal handlers and random generators are as before."""
    with ExitStack() as undo:
        undo.callback(os.chdir, Path.cwd())
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())
        undo.enter_context(warnings.catch_warnings())
        for logger in (logging.getLogger(), logging.getLogger("szdl")):
            undo.callback(logger.setLevel, logger.level)
            undo.callback(setattr, logger, "handlers", list(logger.handlers))
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                undo.callback(_restore_handler, number, signal.getsignal(number))
        # As in the command's own process, for as long as the work lasts.
        undo.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(max(100_000, gc.get_threshold()[0]))
        undo.callback(_give_back_memory)
        keep_freed_memory()
        undo.callback(_restore_determinism, *_determinism())
        if torch := sys.modules.get("torch"):
            undo.callback(torch.set_rng_state, torch.get_rng_state())
            undo.enter_context(torch.enable_grad())
        yield


def _give_back_memory() -> None:
    """glibc's settings cannot be read. These are the ones that it reaches by itself with large arrays."""
    m_trim_threshold, m_mmap_threshold, m_mmap_max = -1, -3, -4
    with suppress(OSError, AttributeError):
        libc = ctypes.CDLL("libc.so.6")
        for setting, value in [(m_mmap_max, 2**16), (m_mmap_threshold, 2**25), (m_trim_threshold, 2**26)]:
            libc.mallopt(setting, value)
        libc.malloc_trim(0)


def _restore_handler(number: int, handler: Any) -> None:
    if handler is not None and signal.getsignal(number) != handler:
        signal.signal(number, handler)


def _determinism() -> tuple[bool, bool]:
    if torch := sys.modules.get("torch"):
        return (
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
        )
    return False, False


def _restore_determinism(enabled: bool, warn_only: bool) -> None:
    """Lightning's Trainer sets it for the whole process."""
    if _determinism() != (enabled, warn_only):
        sys.modules["torch"].use_deterministic_algorithms(enabled, warn_only=warn_only)
