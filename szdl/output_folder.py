"""Writes a new folder for the user, without ever replacing a file of theirs."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from szdl.errors import SzdlError, format_list
from szdl.files import atomic_write


def require_empty_folder(output: str | PathLike) -> Path:
    """Return the absolute path of an output folder, or raise ``SzdlError`` unless it is new or empty."""
    if not isinstance(output, str | PathLike):
        raise SzdlError(f"The output must be the path of a folder, but it is a {type(output).__name__}.")
    folder = Path(output).expanduser().resolve()
    nearest = next(path for path in [folder, *folder.parents] if path.exists())
    if not nearest.is_dir():
        raise SzdlError(f"{nearest} is a file, so it cannot hold the output. Name a new or empty folder.")
    if folder.exists() and (names := sorted(path.name for path in folder.iterdir())):
        raise SzdlError(
            f"{output} already holds {format_list(names)}, and nothing is overwritten. "
            "Name a new or empty folder as the output."
        )
    return folder


@contextmanager
def write_new_folder(output: str | PathLike) -> Iterator[Path]:
    """Yield a temporary folder, whose content is moved to ``output`` if the ``with`` block succeeds."""
    folder = require_empty_folder(output)
    if not folder.exists():
        with atomic_write(folder) as scratch:
            scratch.mkdir()
            yield scratch
            require_empty_folder(output)  # Another program may have written to it in the meantime.
        return
    # An existing folder is kept, because it may be the working directory or a mount point.
    scratch = folder / ".partial-output"
    scratch.mkdir()
    try:
        yield scratch
        if taken := [path.name for path in scratch.iterdir() if (folder / path.name).exists()]:
            raise SzdlError(
                f"{output} received other files while szdl was working ({format_list(taken)}), and szdl does "
                "not overwrite them. Name a new or empty folder."
            )
        for path in list(scratch.iterdir()):
            path.rename(folder / path.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
