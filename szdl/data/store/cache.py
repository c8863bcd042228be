"""The user's cache: its location, the digests that are its keys, and arrays that are checked when read."""

import hashlib
import json
import logging
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from szdl.data.store.leases import lease_entry
from szdl.files import atomic_write, file_lock, write_text
from szdl.specs import to_spec

log = logging.getLogger(__name__)

# Part of every cache key. Increase it when a change to szdl makes the same settings give other numbers.
CACHE_VERSION = 2

# What np.load raises for a damaged or incomplete .npz file.
NPZ_ERRORS = (OSError, ValueError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile)

# A file of up to this size is hashed faster than its digest could be saved.
_SMALL_FILE_BYTES = 2**22


def get_cache_folder() -> Path:
    """Return the folder that ``SZDL_CACHE`` names, or else the platform's cache folder for szdl."""
    return Path(os.environ.get("SZDL_CACHE") or platformdirs.user_cache_dir("szdl")).expanduser()


def lease_cache_entry(kind: str, name: str) -> Path:
    """Reserve an entry of the cache, so that ``szdl cache clear`` leaves it alone while this job runs.

    Args:
        kind: The folder within the cache, such as ``cohorts`` or ``downloads``.
        name: The entry's name in that folder.

    Returns:
        The entry's path, which need not exist yet.
    """
    path = get_cache_folder() / kind / name
    lease_entry(get_cache_folder(), path)
    return path


def digest(*parts: Any) -> str:
    """Hash plain data, or anything that ``to_spec`` can describe, to 20 hexadecimal digits."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=to_spec).encode()).hexdigest()[:20]


def file_digest(path: Path) -> str:
    """Return the SHA-256 of a file.

    For a large file, the result is cached until the file's size or timestamps change.
    """
    status = path.stat()
    memo = None
    if status.st_size > _SMALL_FILE_BYTES:
        memo = locate_digest_memo(path.resolve(), status)
        if saved := load_digest(memo):
            return saved
    with path.open("rb") as handle:
        value = hashlib.file_digest(handle, "sha256").hexdigest()
    if memo:
        save_digest(memo, value)
    return value


def locate_digest_memo(path: Path, status: os.stat_result) -> Path:
    """Choose where the digest of one version of a file is saved.

    Args:
        path: The file's absolute path.
        status: The file's size and timestamps, or those of the archive that contains it.

    Returns:
        A path in the cache, for ``save_digest`` and ``load_digest``.
    """
    version = digest(str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return get_cache_folder() / "digests" / version


def save_digest(memo: Path, value: str) -> None:
    """Write the digest ``value`` to the file ``memo``, with a checksum that reveals damage."""
    write_text(memo, f"{value} {digest(value)}")


def load_digest(memo: Path) -> str | None:
    """Read what ``save_digest`` wrote. Return None if the file is missing or damaged."""
    if not memo.is_file():
        return None
    value, _, checksum = memo.read_text("utf-8", "replace").partition(" ")
    return value if checksum == digest(value) else None


def crc32(path: Path) -> int:
    """Return the CRC-32 of a file, which detects damage much faster than SHA-256."""
    value = 0
    with path.open("rb") as handle:
        while block := handle.read(2**22):
            value = zlib.crc32(block, value)
    return value


def load_or_compute_arrays(
    path: Path, compute: Callable[[], dict[str, Any]], stamp: int = 0
) -> dict[str, np.ndarray]:
    """Load arrays from the cache, or compute and save them if they are missing, damaged or outdated.

    Jobs that run at the same time wait for each other, so the arrays are computed only once.

    Args:
        path: The ``.npz`` file that holds them.
        compute: Returns the arrays by name.
        stamp: A number that is saved with the arrays. They are outdated if it differs from the saved one.

    Returns:
        The arrays by name.
    """
    if path.parent == get_cache_folder() / "features":
        lease_entry(get_cache_folder(), path)
    with file_lock(path.with_suffix(".lock")):
        if path.exists():
            try:
                with path.open("rb") as handle, np.load(handle) as archive:
                    arrays = dict(archive)
                is_current = arrays.pop("_stamp", 0) == stamp
                # Damage to the zip file's directory can drop or rename an array without any error.
                if sorted(arrays.pop("_names")) != sorted(arrays):
                    raise KeyError("_names")
                if is_current:
                    return arrays
            except NPZ_ERRORS:
                log.warning("The cache entry %s is damaged, so it is computed again.", path)
        arrays = {name: np.asarray(value) for name, value in compute().items()}
        with atomic_write(path) as scratch:
            np.savez(scratch, allow_pickle=False, _names=list(arrays), _stamp=stamp, **arrays)
        return arrays
