"""The user's cache: where it is, the digests that key it, and arrays that are checked when read."""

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

from szdl.data.store._claims import claim
from szdl.files import atomic_write, file_lock, write_text
from szdl.specs import to_spec

log = logging.getLogger(__name__)

# Raise this when the same settings come to give other cached numbers.
CACHE_VERSION = 2


def cache_folder() -> Path:
    return Path(os.environ.get("SZDL_CACHE") or platformdirs.user_cache_dir("szdl")).expanduser()


def cache_entry(kind: str, name: str) -> Path:
    """The path of an entry of the cache, which ``szdl cache clear`` leaves alone while this job runs."""
    path = cache_folder() / kind / name
    claim(cache_folder(), path)
    return path


def digest(*parts: Any) -> str:
    """A short name for plain data."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=to_spec).encode()).hexdigest()[:20]


def file_digest(path: Path) -> str:
    """SHA-256 of the content, remembered until the file's size or times change."""
    status = path.stat()
    stamp = digest(str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    memo = cache_folder() / "digests" / stamp
    remembers = status.st_size > 2**22  # A small file is hashed faster than a memo is written.
    if remembers and memo.exists():
        value, _, check = memo.read_text(errors="replace").partition(" ")
        if check == digest(value):
            return value
    with path.open("rb") as handle:
        value = hashlib.file_digest(handle, "sha256").hexdigest()
    if remembers:
        write_text(memo, f"{value} {digest(value)}")
    return value


def crc32(path: Path) -> int:
    value = 0
    with path.open("rb") as handle:
        while block := handle.read(2**22):
            value = zlib.crc32(block, value)
    return value


def cached_arrays(path: Path, compute: Callable[[], dict[str, Any]], stamp: int = 0) -> dict[str, np.ndarray]:
    """What ``compute`` gives, kept at ``path``. It is made again if damaged or of another ``stamp``."""
    if path.parent == cache_folder() / "features":
        claim(cache_folder(), path)
    with file_lock(path.with_suffix(".lock")):
        if path.exists():
            try:
                with path.open("rb") as handle, np.load(handle) as archive:
                    arrays = dict(archive)
                is_current = arrays.pop("_stamp", 0) == stamp
                if sorted(arrays.pop("_names")) != sorted(arrays):
                    raise KeyError("_names")
                if is_current:
                    return arrays
            except (OSError, ValueError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile):
                log.warning("The cache entry %s is damaged; making it again.", path)
        arrays = {name: np.asarray(value) for name, value in compute().items()}
        with atomic_write(path) as scratch:
            np.savez(scratch, allow_pickle=False, _names=list(arrays), _stamp=stamp, **arrays)
        return arrays
