"""What every command's process needs: messages, signals, memory settings and plain errors."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from szdl._memory import keep_freed_memory
from szdl.jobs.outcomes import explanation as explanation
from szdl.shell import write_any_name

STOPPED = "Stopped. Run the same command again to go on from here."


class Stopped(SystemExit):
    """A scheduler asked the process to end. Finished work is already on disk."""


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from szdl.progress import console

        if record.levelno >= logging.ERROR:
            console.print(f"Error: {record.getMessage()}", style="red")
        elif record.levelno >= logging.WARNING:
            console.print(f"Warning: {record.getMessage()}", style="yellow")
        else:
            console.print(record.getMessage())


def prepare_process() -> None:
    """Called by the command, and again by each job, which a launcher may run in a process of its own."""
    logger = logging.getLogger("szdl")
    logger.handlers, logger.propagate = [_Messages()], False
    logger.setLevel(logging.INFO)
    if (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    ):
        signal.signal(signal.SIGTERM, stop)
    keep_freed_memory()
    write_any_name()


@contextmanager
def stoppable() -> Iterator[None]:
    """Take szdl's answer to SIGTERM back afterwards, since a program that called a command goes on."""
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is stop and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def stop(number: int, frame: object) -> None:
    raise Stopped(128 + number)


def is_stop(leaving: SystemExit) -> bool:
    """Where Lightning has caught the signal, a fit ends with a plain exit of that code."""
    return isinstance(leaving, Stopped) or leaving.code == 128 + signal.SIGTERM


def explained(action: Callable[[], int]) -> int:
    """``action``'s exit code, with errors as messages. ``SZDL_DEBUG=1`` keeps the traceback."""
    try:
        return action()
    except (SystemExit, KeyboardInterrupt) as stopped:
        if isinstance(stopped, SystemExit) and not is_stop(stopped):
            raise
        print(STOPPED, file=sys.stderr)
        return int(getattr(stopped, "code", 128 + signal.SIGINT))
    except Exception as error:
        message = explanation(error)
        if message is None or os.environ.get("SZDL_DEBUG"):
            raise
        print(f"Error: {message}", file=sys.stderr)
        return 1
