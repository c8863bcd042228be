"""Zip files, unpacked or read in place, within stated limits.

A file inside an archive has the path that it would have if the archive were a folder: ``a.zip/1.csv``.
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

from szdl.data.store.cache import cache_entry, cache_folder, crc32, digest, file_digest
from szdl.errors import SzdlError, first_line
from szdl.files import atomic_write, file_lock, remove_partial_files, write_text
from szdl.progress import track

MAX_BYTES = 200 * 2**30
MAX_MEMBERS = 200_000
# EEG packs about tenfold at best. Small archives are exempt, since a flat test signal packs far better.
MAX_RATIO, _RATIO_FROM_BYTES = 200, 2**28
_HIDDEN = ".", "__MACOSX"


def checked_root(root: str | Path) -> Path:
    """The folder or zip file that ``data.root`` names. Nothing is unpacked."""
    path = Path(root).expanduser()
    if path.is_dir():
        return path
    if not path.exists():
        raise SzdlError(f"{path} does not exist. Point data.root at the cohort's folder or zip file.")
    if not is_zip(path):
        raise SzdlError(f"{path} is neither a folder nor a zip file. Point data.root at the cohort's folder.")
    members_of(path)
    return path


def folder_at(root: str | Path) -> Path:
    """The folder that ``data.root`` names; a zip file is unpacked into the cache."""
    path = checked_root(root)
    return path if path.is_dir() else unpacked(path)


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and path.is_file()


def files_under(folder: Path) -> list[Path]:
    """Every file and dangling link, through linked folders too, less the hidden ones that systems leave."""
    found, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if Path(parent).resolve() in seen:
            folders.clear()
            continue
        seen.add(Path(parent).resolve())
        folders[:] = sorted(name for name in folders if not name.startswith(_HIDDEN))
        found += [Path(parent, name) for name in names if not name.startswith((".", "~$"))]
    return sorted(found)


def unpacked(path: Path) -> Path:
    with _opened_archive(path) as archive:
        members = _checked_members(path, archive)
        home = cache_entry("unpacked", file_digest(path)[:20])
        with file_lock(home / "lock"):
            if not all(_is_intact(home / "files" / _name_of(member), member) for member in members):
                remove_partial_files(home)
                _extract(path, archive, members, home / "files")
    return home / "files"


def members_of(path: Path) -> list[Path]:
    """The files in an archive, less the hidden ones, from its directory alone."""
    with _opened_archive(path) as archive:
        names = [_name_of(member) for member in _checked_members(path, archive)]
    return [path / name for name in names if not any(part.startswith(_HIDDEN) for part in name.parts)]


def zips_holding(paths: list[Path], is_wanted: Callable[[Path], bool]) -> tuple[list[Path], list[SzdlError]]:
    """Those of ``paths`` that are archives with a wanted member, and the faults of any that are broken."""
    holding, faults = [], []
    for path in filter(is_zip, paths):
        try:
            if any(map(is_wanted, members_of(path))):
                holding.append(path)
        except SzdlError as fault:
            faults.append(fault)
    return holding, faults


def archive_of(path: Path) -> Path | None:
    """The archive that ``path`` lies in, if any."""
    return next(filter(is_zip, path.parents), None)


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """A file for reading, be it in an archive or not."""
    if outer := archive_of(path):
        with _opened_archive(outer) as archive, archive.open(_member(archive, outer, path)) as handle:
            yield handle
    else:
        with path.open("rb") as handle:
            yield handle


def size_of(path: Path) -> int:
    if outer := archive_of(path):
        with _opened_archive(outer) as archive:
            return _member(archive, outer, path).file_size
    return path.stat().st_size


def content_digest(path: Path) -> str:
    """The SHA-256 that ``file_digest`` would give if the file were unpacked, and remembered likewise."""
    outer = archive_of(path)
    if not outer:
        return file_digest(path)
    status = outer.stat()
    stamp = digest(str(path.absolute()), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    memo = cache_folder() / "digests" / stamp
    if known := recalled_digest(memo):
        return known
    with opened(path) as handle:
        value = hashlib.file_digest(handle, "sha256").hexdigest()  # type: ignore[call-overload]
    remember_digest(memo, value)
    return value


def remember_digest(memo: Path, value: str) -> None:
    write_text(memo, f"{value} {digest(value)}")


def recalled_digest(memo: Path) -> str | None:
    """None if the memo is absent or damaged."""
    value, _, check = (memo.read_text("utf-8", "replace") if memo.is_file() else "").partition(" ")
    return value if check == digest(value) else None


def require_space(size: float, folder: Path, what: str, advice: str = "") -> None:
    """Refuse at once what would fill the disk under ``folder``, which need not exist yet."""
    free = shutil.disk_usage(next(path for path in [folder, *folder.parents] if path.exists())).free
    if size > free:
        raise SzdlError(
            f"{what} needs {in_words(size)} in {folder}, and {in_words(free)} are free. "
            f"Free some space, or move SZDL_CACHE to a larger disk.{advice}"
        )


def in_words(size: float) -> str:
    if size < 2**30:
        return f"{size / 2**20:.{0 if size >= 2**20 else 2}f} MiB"
    return f"{size / 2**30:.{0 if size >= 10 * 2**30 else 1}f} GiB"


@contextmanager
def _opened_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise SzdlError(f"{path} cannot be unpacked ({first_line(error)}). Fetch it again.") from error


def _name_of(member: zipfile.ZipInfo) -> PurePosixPath:
    """Some Windows tools write backslashes."""
    return PurePosixPath(member.filename.replace("\\", "/"))


def _member(archive: zipfile.ZipFile, outer: Path, path: Path) -> zipfile.ZipInfo:
    found = [item for item in archive.infolist() if outer / _name_of(item) == path and not item.is_dir()]
    if len(found) != 1:
        raise SzdlError(f"{outer} holds {len(found)} files named {path.relative_to(outer)}. Fetch it again.")
    return found[0]


def _checked_members(path: Path, archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    members = [member for member in archive.infolist() if not member.filename.endswith(("/", "\\"))]
    size = sum(member.file_size for member in members)
    if len(members) > MAX_MEMBERS or size > min(
        MAX_BYTES, max(_RATIO_FROM_BYTES, MAX_RATIO * path.stat().st_size)
    ):
        raise SzdlError(
            f"{path} claims {size / 2**30:.1f} GiB in {len(members)} files; "
            f"the limits are {MAX_BYTES // 2**30} GiB, "
            f"{MAX_MEMBERS} files and {MAX_RATIO} times its own size. If you trust it, unpack it yourself."
        )
    for member in members:
        name = _name_of(member)
        if name.is_absolute() or ".." in name.parts or not name.parts or ":" in name.parts[0]:
            raise SzdlError(
                f"{path} would write outside its folder ({member.filename}), so it is not unpacked."
            )
    return members


def _is_intact(path: Path, member: zipfile.ZipInfo) -> bool:
    return path.is_file() and path.stat().st_size == member.file_size and crc32(path) == member.CRC


def _extract(path: Path, archive: zipfile.ZipFile, members: list[zipfile.ZipInfo], target: Path) -> None:
    require_space(sum(member.file_size for member in members), target.parent, f"Unpacking {path}")
    with atomic_write(target) as scratch:
        scratch.mkdir()
        for member in track(members, f"Unpacking {path.name}"):
            file = scratch / _name_of(member)
            file.parent.mkdir(parents=True, exist_ok=True)
            with archive.open(member) as packed, file.open("wb") as handle:
                shutil.copyfileobj(packed, handle)
