"""Downloads published files into the user's cache, and checks them."""

import logging
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from szdl.data.cohorts.archives import format_size, require_space
from szdl.data.store.cache import file_digest
from szdl.errors import SzdlError, format_list
from szdl.files import file_lock
from szdl.notices import Notice, notify

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PublishedFile:
    """A file of a public cohort.

    Args:
        url: Where it is published.
        path: Where it is to be saved.
        size: Its size in bytes.
        sha256: Its checksum.
    """

    url: str
    path: Path
    size: int
    sha256: str


def download(url: str, path: Path, *, sha256: str, size: int, verify: bool, by_hand: str) -> Path:
    """Download one file, unless a usable copy is already there.

    Args:
        url: Where the file is published.
        path: Where to save it.
        sha256: Its published checksum.
        size: Its size in bytes.
        verify: Whether to refuse a complete file that has another checksum.
        by_hand: The web page to which an error refers the user for a manual download.

    Returns:
        ``path``.
    """
    download_all([PublishedFile(url, path, size, sha256)], verify=verify, by_hand=by_hand)
    return path


def require_download_space(files: Sequence[PublishedFile]) -> None:
    """Raise if the disk is too full for those of the files that have not been downloaded yet."""
    if missing := [file for file in files if not file.path.exists()]:
        require_space(sum(file.size for file in missing), missing[0].path.parent, "The download")


def download_all(files: Sequence[PublishedFile], *, verify: bool, by_hand: str) -> None:
    """Download the files of which there is no usable copy.

    Args:
        files: Files that are all saved in one folder.
        verify: Whether to refuse a complete file that does not have the published checksum.
        by_hand: The web page to which an error refers the user for a manual download.
    """
    folder = files[0].path.parent
    with file_lock(folder / ".lock"):
        needed = [file for file in files if not _is_usable(file, verify)]
        if needed:
            require_download_space(needed)
            log.info("Downloading %s to %s.", format_size(sum(file.size for file in needed)), folder)
            _fetch_files(needed, verify, by_hand)


def make_checksum_warning(names: Sequence[str]) -> Notice:
    """Make the warning that the files of these names differ from the published ones."""
    text = (
        f"The checksum of {format_list(names)} is not the published one, so the data may have been changed. "
        "Download them again, or accept them with data.verify=false."
    )
    return Notice("checksum_mismatch", "warning", text)


def _is_usable(file: PublishedFile, verify: bool) -> bool:
    """Return whether the file has already been downloaded, and can be used.

    It must have the published checksum. If ``verify`` is false, any complete file of its format will do.
    """
    if not file.path.exists():
        return False
    return file_digest(file.path) == file.sha256 or (not verify and _is_complete(file.path, file.path.suffix))


def _fetch_files(files: Sequence[PublishedFile], verify: bool, by_hand: str) -> None:
    """Download the files one after another, and stop at the first that fails."""
    import requests

    from szdl.data.cohorts import transfer

    def send_request(url: str, headers: dict[str, str]) -> requests.Response:
        return requests.get(url, headers=headers, stream=True, timeout=transfer.TIMEOUT)

    def finish(file: PublishedFile, part: Path, _: bool) -> None:
        is_identical = file_digest(part) == file.sha256
        if not is_identical and not _is_complete(part, file.path.suffix):
            raise transfer.WrongContentError(
                f"the {part.stat().st_size} bytes that arrived are not a complete {file.path.suffix} file"
            )
        if not is_identical and verify:
            raise transfer.ChecksumError("it does not have the expected SHA-256 checksum")
        part.replace(file.path)
        if not is_identical:
            # Only information: the user has accepted this with data.verify=false.
            text = f"{file.path.name} does not have the published checksum, but is used as it is."
            notify(Notice("unverified_download", "info", text))

    downloader = transfer.Downloader()
    for file in files:
        try:
            limit = 10 * file.size + 2**28
            downloader.fetch(partial(send_request, file.url), file.path, partial(finish, file), limit=limit)
        except transfer.DownloadError as error:
            advice = "Run the same command again to resume the download"
            if isinstance(error, transfer.ChecksumError):
                advice = "Accept it as it is with data.verify=false"
            raise SzdlError(
                f"{file.url} could not be downloaded: {error}. "
                f"{advice}, or get the files from {by_hand} and pass data.root=FOLDER."
            ) from error


def _is_complete(path: Path, suffix: str) -> bool:
    """Return whether a file is intact and not truncated, judged as the format that ``suffix`` names."""
    check = _COMPLETENESS_CHECKS.get(suffix.lower(), Path.exists)
    try:
        return path.stat().st_size > 0 and check(path)
    except Exception:  # Each format's library raises its own errors.
        return False


def _is_complete_zip(path: Path) -> bool:
    """Return whether a zip file has members, and all have the recorded checksums."""
    with zipfile.ZipFile(path) as archive:
        return bool(archive.namelist()) and archive.testzip() is None


def _is_complete_edf(path: Path) -> bool:
    """Return whether an EDF file holds as many records of 16-bit samples as its header states."""
    with path.open("rb") as handle:
        header = handle.read(256)
        n_records, n_channels = int(header[236:244]), int(header[252:256])
        handle.seek(256 + 216 * n_channels)
        samples_per_record = sum(int(handle.read(8)) for _ in range(n_channels))
    return path.stat().st_size >= 256 * (1 + n_channels) + 2 * max(n_records, 1) * samples_per_record


def _is_complete_mat(path: Path) -> bool:
    """Return whether a MATLAB file can be opened and has a variable."""
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(path):
        with h5py.File(path) as content:
            return len(content) > 0
    with path.open("rb") as handle, warnings.catch_warnings(action="ignore"):
        return any(not name.startswith("__") for name in loadmat(handle))


_COMPLETENESS_CHECKS = {".zip": _is_complete_zip, ".edf": _is_complete_edf, ".mat": _is_complete_mat}
