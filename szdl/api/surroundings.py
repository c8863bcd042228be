"""Leaving the caller's process as it was. Training reseeds generators, and libraries set much else."""

import logging
import os
import random
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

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
        undo.callback(_restore_determinism, *_determinism())
        if torch := sys.modules.get("torch"):
            undo.callback(torch.set_rng_state, torch.get_rng_state())
            undo.enter_context(torch.enable_grad())
        yield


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
