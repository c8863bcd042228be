"""How one job among many ended. A failure is kept as words, so that it costs no other job."""

import errno
import gc
import logging
import os
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from szdl.errors import SzdlError, first_line

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """The ``folder`` of a finished job or the ``cause`` of a failed one; neither, if it has not been run."""

    folder: Path | None = None
    cause: str | None = None
    inner_score: float | None = None


def attempt(title: str, train: "Callable[[], Run]") -> Outcome:
    """Say at once if ``train`` fails, and free what it held."""
    try:
        run = train()
        return Outcome(run.folder.absolute(), inner_score=run.metrics.get("inner_auc"))
    except Exception as error:
        cause = explanation(error)
        if cause is None or os.environ.get("SZDL_DEBUG"):
            traceback.print_exc()
        cause = cause or f"{type(error).__name__}: {first_line(error)}."
    log.error("%s failed: %s", title, cause)
    gc.collect()  # The exception is gone by now, but Lightning's objects hold each other.
    if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():
        torch.cuda.empty_cache()
    return Outcome(cause=cause)


def explanation(error: BaseException) -> str | None:
    """A plain message for an error that a user can act on."""
    if isinstance(error, SzdlError):
        return str(error)
    # Libraries written in Rust or C++ pass the system's message on without its number.
    is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    if is_full or "No space left" in str(error):
        return (
            "The disk is full. Free some space, or move SZDL_CACHE or output_dir, "
            "and run the same command again."
        )
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return "Out of memory. Lower model.batch_size, or set SZDL_TILE_MB to a smaller number."
    return None
