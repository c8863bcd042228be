"""Writes files atomically, so that an interrupted job never leaves half a file, and locks folders."""

import json
import logging
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from szdl.errors import SzdlError

log = logging.getLogger(__name__)

_RETRY_SECONDS = 3.0


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and move it to ``path`` if the ``with`` block succeeds.

    The caller may create a file or a folder there.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch, outdated = (path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}") for _ in range(2))
    try:
        yield scratch
        for file in scratch.rglob("*") if scratch.is_dir() else [scratch]:
            # Without this a full disk or a power cut can surface after the rename. Windows syncs only a
            # writable handle, and a file that may not be written to is a link to a finished one.
            if file.is_file() and os.access(file, os.W_OK):
                with file.open("r+b") as handle:
                    os.fsync(handle.fileno())
        if path.is_dir():  # Move it aside first, since deleting would stop halfway at an open file.
            _retry_move(path, lambda: path.replace(outdated))
        _retry_move(path, lambda: scratch.replace(path))
    finally:
        if outdated.exists() and not path.exists():
            outdated.replace(path)
        _remove(scratch)
        _remove(outdated)


def _retry_move(path: Path, move: Callable[[], Path]) -> Path:
    """Call ``move``, and retry for a few seconds if the file is in use.

    Windows cannot move an open file, and virus scanners open each new file for a moment.
    """
    deadline = time.monotonic() + _RETRY_SECONDS
    while True:
        try:
            return move()
        except PermissionError as error:
            if time.monotonic() > deadline:
                raise SzdlError(
                    f"{path} cannot be replaced ({error.strerror}). Close the program that has it open, "
                    "such as a spreadsheet, or check its permissions. Then run the same command again."
                ) from error
            time.sleep(0.05)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(PermissionError):  # Still open, on Windows. The next job removes it.
            path.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """Delete the temporary files that a killed process left in a folder or its subfolders.

    The caller must hold the folder's lock, or the files of a running job could be deleted.
    """
    for path in list(folder.rglob(".partial-*")):
        _remove(path)


@contextmanager
def file_lock(path: Path) -> Iterator[None]:
    """Hold an exclusive lock on ``path``. The operating system releases it if the process dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path)
    try:
        lock.acquire(timeout=2)
    except Timeout:
        log.info("Waiting for another job that is using %s.", path.parent)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically, without translating line endings."""
    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, content: Any) -> None:
    """Write JSON atomically. NaN is an error, since it is not valid JSON."""
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    """Read a JSON file of a run or model, and raise ``SzdlError`` if it is missing or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError) as error:
        raise SzdlError(
            f"{path} is missing or damaged. Restore it from a backup, or train into a new folder."
        ) from error
