"""Sets up the process of a command: logging, signals, memory, and messages in place of tracebacks."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from szdl._memory import keep_freed_memory
from szdl.jobs.outcomes import explain_error
from szdl.shell import escape_unencodable_output

STOPPED = "Stopped. Run the same command again to go on from here."
# By convention, a process that a signal ends exits with this plus the signal's number.
_SIGNAL_EXIT_BASE = 128


class Stopped(SystemExit):
    """Raised on SIGTERM, with which a scheduler ends a job. Finished work is already on disk."""


class _TerminalHandler(logging.Handler):
    """Prints log messages on standard error, above any progress bars."""

    def emit(self, record: logging.LogRecord) -> None:
        from szdl.progress import console  # It loads rich, which --help does not need.

        if record.levelno >= logging.ERROR:
            console.print(f"Error: {record.getMessage()}", style="red")
        elif record.levelno >= logging.WARNING:
            label = getattr(record, "severity", "warning").capitalize()  # A notice can be an assumption.
            console.print(f"{label}: {record.getMessage()}", style="yellow")
        else:
            console.print(record.getMessage())


def prepare_process() -> None:
    """Configure logging, SIGTERM, the allocator and the output streams. Calling it again does no harm."""
    logger = logging.getLogger("szdl")
    logger.handlers = [_TerminalHandler()]
    logger.propagate = False
    logger.setLevel(logging.INFO)
    if _is_main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, raise_stopped)
    keep_freed_memory()
    escape_unencodable_output()


@contextmanager
def restore_sigterm_on_exit() -> Iterator[None]:
    """Restore the default SIGTERM handler on exit, for a Python program that calls ``main`` and goes on."""
    try:
        yield
    finally:
        if _is_main_thread() and signal.getsignal(signal.SIGTERM) is raise_stopped:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _is_main_thread() -> bool:
    """Tell whether this thread may set signal handlers."""
    return threading.current_thread() is threading.main_thread()


def raise_stopped(number: int, frame: object) -> None:
    """Handle a signal by raising ``Stopped``.

    Args:
        number: The number of the signal.
        frame: The interrupted stack frame, which is not used.
    """
    raise Stopped(_SIGNAL_EXIT_BASE + number)


def is_stop_request(exit_request: SystemExit) -> bool:
    """Tell whether a ``SystemExit`` was caused by SIGTERM.

    If Lightning caught the signal, the exception is not a ``Stopped``, so the exit code is checked too.
    """
    return isinstance(exit_request, Stopped) or exit_request.code == _SIGNAL_EXIT_BASE + signal.SIGTERM


def run_with_error_messages(action: Callable[[], int]) -> int:
    """Call a function, and print a message for an interruption or for an error that the user can fix.

    Other errors keep their traceback, and so do all errors with ``SZDL_DEBUG=1``.

    Args:
        action: A function that returns an exit code.

    Returns:
        That code, 1 after an error, 130 after Ctrl+C, or 143 after SIGTERM.
    """
    try:
        return action()
    except (SystemExit, KeyboardInterrupt) as interruption:
        if isinstance(interruption, SystemExit) and not is_stop_request(interruption):
            raise
        print(STOPPED, file=sys.stderr)
        return int(getattr(interruption, "code", _SIGNAL_EXIT_BASE + signal.SIGINT))
    except Exception as error:
        message = explain_error(error)
        if message is None or os.environ.get("SZDL_DEBUG"):
            raise
        print(f"Error: {message}", file=sys.stderr)
        return 1
