"""Lists and removes the entries of the cache, for the ``szdl cache`` command."""

import json
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from szdl.data.store.cache import get_cache_folder
from szdl.data.store.leases import freeze_leases
from szdl.errors import SzdlError, format_list

# In these folders of the cache, each subfolder is one entry.
_FOLDERS_OF_ENTRIES = {
    "downloads": "a download",
    "unpacked": "an unpacked archive",
    "cohorts": "a prepared cohort",
    "receipts": "checksums that identify deleted downloads",
}
# These folders hold many small files, and each counts as a single entry.
_SINGLE_ENTRY_FOLDERS = {
    "features": "features and embeddings",
    "figures": "figures of cohorts, for reports",
    "digests": "checksums of large files",
}


@dataclass(frozen=True)
class CacheEntry:
    """A part of the cache that can be listed and removed.

    Args:
        name: Its path relative to the cache folder, such as ``downloads/moscow``.
        what: A description of its content.
        size: Its size in bytes.
        in_use: Whether a running job has leased it, or something within it.
    """

    name: str
    what: str
    size: int
    in_use: bool


def list_cache_entries() -> list[CacheEntry]:
    """Return the entries of the user's cache."""
    cache = get_cache_folder()
    if not cache.is_dir():
        return []
    with freeze_leases(cache) as leased:
        return _scan_cache(cache, leased)


def clear_cache_entries(names: Sequence[str]) -> tuple[int, list[str]]:
    """Delete entries of the cache, except what running jobs are using.

    Args:
        names: Names of entries, such as ``downloads/moscow``, or of kinds of entries, such as ``cohorts``.
            Nothing else is deleted, so a download is kept unless it or ``downloads`` is listed.

    Returns:
        The number of bytes that were freed, and the names of the entries that were kept because they are
        in use.
    """
    cache = get_cache_folder()
    with freeze_leases(cache) as leased:
        entries = _scan_cache(cache, leased)
        selected = dict.fromkeys(entry for name in names for entry in _select(name.strip("/"), entries))
        freed = 0
        for entry in selected:
            path = cache / entry.name
            parts = list(path.iterdir()) if entry.name in _SINGLE_ENTRY_FOLDERS else [path]
            freed += sum(_remove(part) for part in parts if not _is_in_use(part, cache, leased))
    return freed, [entry.name for entry in selected if entry.in_use]


def _select(name: str, entries: list[CacheEntry]) -> list[CacheEntry]:
    """Return the entry of that name, or all entries of that kind."""
    selected = [entry for entry in entries if name in (entry.name, entry.name.partition("/")[0])]
    if not selected and name not in _FOLDERS_OF_ENTRIES | _SINGLE_ENTRY_FOLDERS:
        available = format_list([entry.name for entry in entries], 6) or "nothing"
        raise SzdlError(
            f"The cache has no entry {name} (it has {available}). Nothing was removed. "
            "Run szdl cache to list the entries."
        )
    return selected


def _scan_cache(cache: Path, leased: set[str]) -> list[CacheEntry]:
    """Describe every entry in the cache folder."""
    descriptions = {
        path: description
        for kind, description in _FOLDERS_OF_ENTRIES.items()
        for path in sorted((cache / kind).glob("[!.]*"))
    }
    for kind, description in _SINGLE_ENTRY_FOLDERS.items():
        if (cache / kind).is_dir():
            descriptions[cache / kind] = description
    return [
        CacheEntry(
            path.relative_to(cache).as_posix(),
            _describe_cohort(path, description),
            _measure_size(path),
            _is_in_use(path, cache, leased),
        )
        for path, description in descriptions.items()
    ]


def _is_in_use(path: Path, cache: Path, leased: set[str]) -> bool:
    """Return whether a running job needs ``path``.

    That is so if the path is a leased (reserved) entry, contains one, or is the lock file or the unfinished
    copy of one.
    """
    name = path.relative_to(cache).as_posix()
    if name in leased or name.removesuffix(".lock") + ".npz" in leased:
        return True
    if any(entry.startswith(f"{name}/") for entry in leased):
        return True
    return ".partial-" in name and any(name.endswith(Path(entry).name) for entry in leased)


def _describe_cohort(path: Path, default: str) -> str:
    """Describe the prepared cohort at ``path``, or return ``default`` if there is none."""
    with suppress(OSError, ValueError, KeyError):
        metadata = json.loads((path / "store" / "cohort.json").read_bytes())
        name, n_channels = metadata.get("name", default), len(metadata["channels"])
        return f"{name}, prepared: {n_channels} channels at {metadata['sfreq']:g} Hz"
    return default


def _is_real_folder(path: Path) -> bool:
    """Return whether ``path`` is a folder, and not a link to one."""
    return path.is_dir() and not path.is_symlink()


def _measure_size(path: Path) -> int:
    """Return the size of a file or folder in bytes, without following links."""
    total = 0
    for file in path.rglob("*") if _is_real_folder(path) else [path]:
        with suppress(FileNotFoundError):  # A running job may rename the file meanwhile.
            if not file.is_dir():
                total += file.lstat().st_size
    return total


def _remove(path: Path) -> int:
    """Delete a file or folder, and return the number of bytes freed."""
    size = _measure_size(path)
    if _is_real_folder(path):
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
    return size
