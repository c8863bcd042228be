"""Records how a job ended, and explains errors to the user.

The command line imports this module when it starts, so it must load no heavy library.
"""

import errno
from dataclasses import dataclass
from pathlib import Path

from szdl.errors import SzdlError, is_out_of_memory


@dataclass(frozen=True)
class Outcome:
    """How one of many jobs ended. All fields are None if it has not been run.

    Attributes:
        folder: The folder of the run or trial, if the job finished.
        cause: The error message, if the job failed. It is text, so that it keeps no tensor alive.
        inner_score: The primary metric within the training subjects, if the job computed it.
    """

    folder: Path | None = None
    cause: str | None = None
    inner_score: float | None = None


def explain_error(error: BaseException) -> str | None:
    """Write the message for an error that a user can fix.

    Args:
        error: Any exception.

    Returns:
        The message, or None if the error is unexpected and its traceback should be shown.
    """
    if isinstance(error, SzdlError):
        return str(error)
    is_disk_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    # Libraries written in Rust or C++ pass on the system's message without its error number.
    if is_disk_full or "No space left" in str(error):
        return (
            "The disk is full. Free some space, or move SZDL_CACHE or output_dir, "
            "and run the same command again."
        )
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if is_out_of_memory(error):
        return "Out of memory. Lower model.batch_size, or set SZDL_TILE_MB to a smaller number."
    return None
