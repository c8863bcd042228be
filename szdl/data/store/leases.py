"""Records which cache entries are in use, so that ``szdl cache clear`` never takes one from a running job.

To *lease* an entry (a file or folder in the cache) is to mark it as in use. Each process lists its leased
entries in a text file under ``in-use/``, and holds a lock beside that file. The operating system releases the
lock when the process dies, which ends its leases.
"""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout


@dataclass
class _LeaseFile:
    """One process's list of leased entries, with its lock and the ID of that process."""

    path: Path
    lock: BaseFileLock
    process: int
    entries: set[str] = field(default_factory=set)


# This process's lease file in each cache folder that it has used.
_lease_files: dict[Path, _LeaseFile] = {}


def lease_entry(cache: Path, entry: Path) -> None:
    """Mark an entry as in use by this process.

    Args:
        cache: The cache folder.
        entry: A file or folder within it, which need not exist yet.
    """
    name = entry.relative_to(cache).as_posix()
    leases = _lease_files.get(cache)
    if leases and (leases.process != os.getpid() or not leases.path.exists()):
        leases = None  # It was inherited from a parent process, or the cache has been deleted.
    if leases and name in leases.entries:
        return
    with _make_lock(cache / "in-use" / "guard"):
        if leases is None:
            path = cache / "in-use" / f"{uuid.uuid4().hex[:12]}.txt"
            leases = _lease_files[cache] = _LeaseFile(path, _make_lock(path), os.getpid())
            leases.lock.acquire()
        with leases.path.open("a", encoding="utf-8") as handle:
            handle.write(f"{name}\n")
        leases.entries.add(name)


@contextmanager
def cache_leases() -> Iterator[None]:
    """On leaving the ``with`` block, release the cache entries that this process has marked as in use.

    Without this context manager, they stay marked until the process exits.
    """
    try:
        yield
    finally:
        while _lease_files:
            _, leases = _lease_files.popitem()
            if leases.process == os.getpid():
                leases.lock.release()
                _remove_lease_file(leases.path)


@contextmanager
def freeze_leases(cache: Path) -> Iterator[set[str]]:
    """Find the cache entries that are in use, and block new leases until the ``with`` block ends.

    Args:
        cache: The cache folder.

    Yields:
        The paths of the leased entries, relative to ``cache``.
    """
    entries: set[str] = set()
    with _make_lock(cache / "in-use" / "guard"):
        for path in cache.glob("in-use/*.txt"):
            if not _is_owner_alive(path):
                _remove_lease_file(path)
            elif path.exists():
                entries.update(path.read_text(encoding="utf-8").splitlines())
        yield entries


def _is_owner_alive(lease_file: Path) -> bool:
    """Return whether a process still holds the lock of this lease file."""
    try:
        with _make_lock(lease_file).acquire(timeout=0):
            return False
    except Timeout:
        return True


def _make_lock(path: Path) -> BaseFileLock:
    """Create the lock that belongs to ``path``, without acquiring it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(path.with_suffix(".lock"), thread_local=False)


def _remove_lease_file(path: Path) -> None:
    """Delete a lease file and its lock."""
    path.unlink(missing_ok=True)
    path.with_suffix(".lock").unlink(missing_ok=True)
