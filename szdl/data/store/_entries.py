"""What the cache holds, entry by entry, and removing entries."""

import json
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from szdl.data.store._claims import claimed
from szdl.data.store.cache import cache_folder
from szdl.errors import SzdlError, format_list

# Each folder within these is an entry of its own.
_BY_FOLDER = {
    "downloads": "a download",
    "unpacked": "an unpacked archive",
    "cohorts": "a prepared cohort",
    "receipts": "checksums that stand in for dropped downloads",
}
# These hold many small files, and count as one entry.
_AS_ONE = {
    "features": "features and embeddings",
    "figures": "figures of cohorts, for reports",
    "digests": "checksums of large files",
}


@dataclass(frozen=True)
class Entry:
    """``name`` is its path under the cache."""

    name: str
    what: str
    size: int
    in_use: bool


def entries() -> list[Entry]:
    cache = cache_folder()
    if not cache.is_dir():
        return []
    with claimed(cache) as used:
        return _entries(cache, used)


def clear(names: Sequence[str]) -> tuple[int, list[str]]:
    """Remove those entries, or all entries of those kinds. Gives the bytes freed and what was kept, in use.

    A download is removed only by its own name or by ``downloads``.
    """
    cache = cache_folder()
    with claimed(cache) as used:
        present = _entries(cache, used)
        chosen = dict.fromkeys(entry for name in names for entry in _named(name.strip("/"), present))
        freed = 0
        for entry in chosen:
            path = cache / entry.name
            parts = list(path.iterdir()) if entry.name in _AS_ONE else [path]
            freed += sum(_remove(part) for part in parts if not _is_used(part, cache, used))
    return freed, [entry.name for entry in chosen if entry.in_use]


def _named(name: str, present: list[Entry]) -> list[Entry]:
    found = [entry for entry in present if name in (entry.name, entry.name.partition("/")[0])]
    if not found and name not in _BY_FOLDER | _AS_ONE:
        known = format_list([entry.name for entry in present], 6) or "nothing"
        raise SzdlError(
            f"The cache has no entry {name} (it has {known}). Nothing was removed; see szdl cache."
        )
    return found


def _entries(cache: Path, used: set[str]) -> list[Entry]:
    paths = {path: what for kind, what in _BY_FOLDER.items() for path in sorted((cache / kind).glob("[!.]*"))}
    paths |= {cache / kind: what for kind, what in _AS_ONE.items() if (cache / kind).is_dir()}
    return [
        Entry(
            path.relative_to(cache).as_posix(),
            _described(path, what),
            _size(path),
            _is_used(path, cache, used),
        )
        for path, what in paths.items()
    ]


def _is_used(path: Path, cache: Path, used: set[str]) -> bool:
    """It, something within it, or the file that it is the lock or the unfinished copy of."""
    name = path.relative_to(cache).as_posix()
    twins = (name, name.removesuffix(".lock") + ".npz")
    return any(
        own in twins or own.startswith(f"{name}/") or (".partial-" in name and name.endswith(Path(own).name))
        for own in used
    )


def _described(path: Path, what: str) -> str:
    with suppress(OSError, ValueError, KeyError):
        facts = json.loads((path / "store" / "cohort.json").read_bytes())
        return (
            f"{facts.get('name', what)}, prepared: {len(facts['channels'])} channels at {facts['sfreq']:g} Hz"
        )
    return what


def _size(path: Path) -> int:
    total = 0
    for file in path.rglob("*") if path.is_dir() and not path.is_symlink() else [path]:
        with suppress(FileNotFoundError):  # A running job may rename it meanwhile.
            total += 0 if file.is_dir() else file.lstat().st_size
    return total


def _remove(path: Path) -> int:
    size = _size(path)
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
    return size
