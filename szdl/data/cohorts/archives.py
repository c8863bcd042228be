"""Unpacks zip files into the cache, or reads them in place, within limits on their size.

A file inside an archive is addressed by the path that it would have if the archive were a folder, such as
``a.zip/1.csv``.
"""

import hashlib
import os
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from szdl.data.store.cache import (
    crc32,
    file_digest,
    lease_cache_entry,
    load_digest,
    locate_digest_memo,
    save_digest,
)
from szdl.errors import SzdlError, first_line
from szdl.files import atomic_write, file_lock, remove_partial_files
from szdl.progress import track

# The limits on an archive's unpacked size, number of files and compression ratio.
MAX_BYTES = 200 * 2**30
MAX_MEMBERS = 200_000
MAX_RATIO = 200  # EEG compresses about tenfold at best.
# Up to this unpacked size any ratio is accepted, since a flat test signal compresses far better than EEG.
_RATIO_EXEMPT_BYTES = 2**28
_HIDDEN_PREFIXES = ".", "__MACOSX"


def validate_root(root: str | Path) -> Path:
    """Check that ``data.root`` is a folder or a readable zip file, without unpacking it.

    Args:
        root: The value of the setting.

    Returns:
        Its path, with ``~`` expanded.
    """
    path = Path(root).expanduser()
    if path.is_dir():
        return path
    if not path.exists():
        raise SzdlError(f"{path} does not exist. Point data.root at the cohort's folder or zip file.")
    if not is_zip(path):
        raise SzdlError(f"{path} is neither a folder nor a zip file. Point data.root at the cohort's folder.")
    list_archive_members(path)
    return path


def resolve_root_folder(root: str | Path) -> Path:
    """Find the folder that holds a cohort's files.

    Args:
        root: The value of ``data.root``, which is a folder or a zip file.

    Returns:
        That folder, or the folder in the cache into which the zip file has been unpacked.
    """
    path = validate_root(root)
    return path if path.is_dir() else unpack_archive(path)


def is_zip(path: Path) -> bool:
    """Return whether the path is an existing file with the suffix ``.zip``."""
    return path.suffix.lower() == ".zip" and path.is_file()


def list_files(folder: Path) -> list[Path]:
    """List a folder's files and broken links at any depth, sorted. Links to folders are followed.

    Hidden files, and those that macOS and Microsoft Office leave behind, are skipped.
    """
    files, visited = [], set()
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        resolved = Path(parent).resolve()
        if resolved in visited:
            subfolders.clear()
            continue
        visited.add(resolved)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith(_HIDDEN_PREFIXES))
        files += [Path(parent, name) for name in names if not name.startswith((".", "~$"))]
    return sorted(files)


def unpack_archive(path: Path) -> Path:
    """Unpack a zip file into the cache, unless an intact copy is there, and return that folder."""
    with _open_archive(path) as archive:
        members = _validate_members(path, archive)
        entry = lease_cache_entry("unpacked", file_digest(path)[:20])
        folder = entry / "files"
        with file_lock(entry / "lock"):
            if not all(_is_intact(folder / _get_member_path(member), member) for member in members):
                remove_partial_files(entry)
                _extract(path, archive, members, folder)
    return folder


def list_archive_members(path: Path) -> list[Path]:
    """List the files in a zip file, except hidden ones. Only the archive's directory is read."""
    with _open_archive(path) as archive:
        names = [_get_member_path(member) for member in _validate_members(path, archive)]
    return [
        path / name for name in names if not any(part.startswith(_HIDDEN_PREFIXES) for part in name.parts)
    ]


def search_archives(
    paths: list[Path], is_wanted: Callable[[Path], bool]
) -> tuple[list[Path], list[SzdlError]]:
    """Find the zip files that contain a wanted file.

    Args:
        paths: Any files. Those that are not zip files are ignored.
        is_wanted: Tests the path of a file inside an archive.

    Returns:
        The archives that contain such a file, and an error for each archive that cannot be read.
    """
    archives, errors = [], []
    for path in filter(is_zip, paths):
        try:
            if any(map(is_wanted, list_archive_members(path))):
                archives.append(path)
        except SzdlError as error:
            errors.append(error)
    return archives, errors


def find_enclosing_archive(path: Path) -> Path | None:
    """Return the zip file that the path leads into, or None for an ordinary path."""
    return next(filter(is_zip, path.parents), None)


@contextmanager
def open_binary(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for reading, whether or not it is inside an archive."""
    if archive_path := find_enclosing_archive(path):
        with (
            _open_archive(archive_path) as archive,
            archive.open(_find_member(archive, archive_path, path)) as handle,
        ):
            yield handle
    else:
        with path.open("rb") as handle:
            yield handle


def get_file_size(path: Path) -> int:
    """Return a file's unpacked size in bytes, whether or not it is inside an archive."""
    if archive_path := find_enclosing_archive(path):
        with _open_archive(archive_path) as archive:
            return _find_member(archive, archive_path, path).file_size
    return path.stat().st_size


def hash_file_content(path: Path) -> str:
    """Return a file's SHA-256 like ``file_digest``, whether or not it is inside an archive."""
    archive_path = find_enclosing_archive(path)
    if not archive_path:
        return file_digest(path)
    memo = locate_digest_memo(path.absolute(), archive_path.stat())
    if saved := load_digest(memo):
        return saved
    with open_binary(path) as handle:
        value = hashlib.file_digest(handle, "sha256").hexdigest()  # type: ignore[call-overload]
    save_digest(memo, value)
    return value


def require_space(size: float, folder: Path, what: str, advice: str = "") -> None:
    """Raise ``SzdlError`` if the disk has less than ``size`` bytes free. Call this before writing.

    Args:
        size: The number of bytes needed.
        folder: Where they will be written. It need not exist yet.
        what: The subject of the error's first sentence, such as ``The download``.
        advice: Text to append to the error.
    """
    existing = next(path for path in [folder, *folder.parents] if path.exists())
    free = shutil.disk_usage(existing).free
    if size > free:
        raise SzdlError(
            f"{what} needs {format_size(size)} in {folder}, but only {format_size(free)} are free. "
            f"Free some space, or move SZDL_CACHE to a larger disk.{advice}"
        )


def format_size(size: float) -> str:
    """Format a number of bytes in MiB or GiB."""
    mebibytes, gibibytes = size / 2**20, size / 2**30
    if mebibytes < 1:
        return f"{mebibytes:.2f} MiB"
    if gibibytes < 1:
        return f"{mebibytes:.0f} MiB"
    if gibibytes < 10:
        return f"{gibibytes:.1f} GiB"
    return f"{gibibytes:.0f} GiB"


@contextmanager
def _open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    """Open a zip file. Errors from a damaged archive within the ``with`` block become ``SzdlError``."""
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise SzdlError(f"{path} cannot be unpacked ({first_line(error)}). Download it again.") from error


def _get_member_path(member: zipfile.ZipInfo) -> PurePosixPath:
    """Return a member's path within its archive. Some Windows tools write it with backslashes."""
    return PurePosixPath(member.filename.replace("\\", "/"))


def _find_member(archive: zipfile.ZipFile, archive_path: Path, path: Path) -> zipfile.ZipInfo:
    """Return the one member to which ``path`` refers."""
    members = [
        member
        for member in archive.infolist()
        if archive_path / _get_member_path(member) == path and not member.is_dir()
    ]
    if len(members) != 1:
        name = path.relative_to(archive_path)
        raise SzdlError(f"{archive_path} holds {len(members)} files named {name}. Download it again.")
    return members[0]


def _validate_members(path: Path, archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """Return the archive's files, after checking that it is safe to unpack.

    Raise if there are too many files or bytes, or if a path leads outside the destination folder.
    """
    members = [member for member in archive.infolist() if not member.filename.endswith(("/", "\\"))]
    size = sum(member.file_size for member in members)
    max_size = min(MAX_BYTES, max(_RATIO_EXEMPT_BYTES, MAX_RATIO * path.stat().st_size))
    if len(members) > MAX_MEMBERS or size > max_size:
        raise SzdlError(
            f"{path} claims {size / 2**30:.1f} GiB in {len(members)} files, but the limits for an archive "
            f"are {MAX_BYTES // 2**30} GiB, {MAX_MEMBERS} files and {MAX_RATIO} times its own size. "
            "If you trust it, unpack it yourself."
        )
    for member in members:
        name = _get_member_path(member)
        if name.is_absolute() or ".." in name.parts or not name.parts or ":" in name.parts[0]:
            raise SzdlError(
                f"{path} would write outside its folder ({member.filename}), so it is not unpacked. "
                "Get the files from a source that you trust."
            )
    return members


def _is_intact(path: Path, member: zipfile.ZipInfo) -> bool:
    """Return whether an unpacked file has the size and checksum that the archive records."""
    return path.is_file() and path.stat().st_size == member.file_size and crc32(path) == member.CRC


def _extract(path: Path, archive: zipfile.ZipFile, members: list[zipfile.ZipInfo], folder: Path) -> None:
    """Unpack the members into ``folder``, which appears only when it is complete."""
    require_space(sum(member.file_size for member in members), folder.parent, f"Unpacking {path}")
    with atomic_write(folder) as scratch:
        scratch.mkdir()
        for member in track(members, f"Unpacking {path.name}"):
            file = scratch / _get_member_path(member)
            file.parent.mkdir(parents=True, exist_ok=True)
            with archive.open(member) as packed, file.open("wb") as handle:
                shutil.copyfileobj(packed, handle)
