"""Checked downloads of published files into the user's cache."""

import logging
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from szdl.data.cohorts.archives import in_words, require_space
from szdl.data.store.cache import file_digest
from szdl.errors import SzdlError
from szdl.files import file_lock

log = logging.getLogger(__name__)

_MISMATCH = "it does not have the expected SHA-256 checksum"


@dataclass(frozen=True)
class Published:
    """A file at ``url`` that belongs at ``path``."""

    url: str
    path: Path
    size: int
    sha256: str


def download(url: str, path: Path, *, sha256: str, size: int, verify: bool, by_hand: str) -> Path:
    """Fetch ``url`` to ``path``, unless it is there already. ``by_hand`` says where else to get it."""
    download_all([Published(url, path, size, sha256)], verify=verify, by_hand=by_hand)
    return path


def require_room(files: Sequence[Published]) -> None:
    if absent := [file for file in files if not file.path.exists()]:
        require_space(sum(file.size for file in absent), absent[0].path.parent, "The download")


def download_all(files: Sequence[Published], *, verify: bool, by_hand: str) -> None:
    """Fetch those of one folder's ``files`` that are not there, or not sound."""
    folder = files[0].path.parent
    with file_lock(folder / ".lock"):
        needed = [file for file in files if not file.path.exists() or _fault(file.path, file, verify)]
        if needed:
            require_room(needed)
            log.info("Downloading %s to %s.", in_words(sum(file.size for file in needed)), folder)
            _fetch(needed, verify, by_hand)


def _fetch(files: Sequence[Published], verify: bool, by_hand: str) -> None:
    import requests

    from szdl.data.cohorts import _transfer

    def ask(url: str, headers: dict[str, str]) -> requests.Response:
        return requests.get(url, headers=headers, stream=True, timeout=_transfer.TIMEOUT)

    def finish(file: Published, part: Path, _: bool) -> None:
        if fault := _fault(part, file, verify):
            raise _transfer.WrongReply(fault)
        if file_digest(part.replace(file.path)) != file.sha256:
            log.warning("%s does not have the expected checksum; it is used as it is.", file.path.name)

    transfers = _transfer.Transfers()
    for file in files:
        try:
            limit = 10 * file.size + 2**28
            transfers.fetch(partial(ask, file.url), file.path, partial(finish, file), limit=limit)
        except _transfer.Failed as failure:
            first = (
                "Accept it as it is with data.verify=false"
                if str(failure) == _MISMATCH
                else "Run the same command again to go on from there"
            )
            raise SzdlError(
                f"{file.url} could not be downloaded: {failure}. "
                f"{first}, or get the files from {by_hand} and pass data.root=FOLDER."
            ) from failure


def _fault(path: Path, file: Published, verify: bool) -> str | None:
    """Why ``path`` cannot stand for ``file``. Unverified, it must still be whole and of its kind."""
    if file_digest(path) == file.sha256:
        return None
    kind = file.path.suffix.lower()
    try:
        is_whole = path.stat().st_size > 0 and _IS_WHOLE.get(kind, Path.exists)(path)
    except Exception:  # Each format's library has errors of its own.
        is_whole = False
    if not is_whole:
        return f"the {path.stat().st_size} bytes that came are not a whole {kind} file"
    return _MISMATCH if verify else None


def _is_whole_zip(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return bool(archive.namelist()) and archive.testzip() is None


def _is_whole_edf(path: Path) -> bool:
    """The header states how many records of how many 16-bit samples follow it."""
    with path.open("rb") as handle:
        fixed = handle.read(256)
        records, channels = int(fixed[236:244]), int(fixed[252:256])
        handle.seek(256 + 216 * channels)
        samples = sum(int(handle.read(8)) for _ in range(channels))
    return path.stat().st_size >= 256 * (1 + channels) + 2 * max(records, 1) * samples


def _is_whole_mat(path: Path) -> bool:
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(path):
        with h5py.File(path) as content:
            return len(content) > 0
    with path.open("rb") as handle, warnings.catch_warnings(action="ignore"):
        return any(not name.startswith("__") for name in loadmat(handle))


_IS_WHOLE = {".zip": _is_whole_zip, ".edf": _is_whole_edf, ".mat": _is_whole_mat}
