"""Checks that the parts of a split FIF recording belong together.

Each part stores the file name of the next, and MNE follows that name. Once the files have been renamed, it
may be the name of another subject's part.
"""

import gzip
import re
import struct
from pathlib import Path, PureWindowsPath

from szdl.errors import SzdlError

# A FIF file is a series of tags. Each starts with its kind, type, size in bytes and the next tag's position.
_TAG_HEADER = struct.Struct(">iIii")
_ROLE_TAG, _FILE_NAME_TAG = 115, 118
_PREVIOUS_FILE, _NEXT_FILE = 1, 2


def require_matching_parts(path: Path) -> None:
    """Raise an error if a FIF file continues in a file that seems to be part of another recording.

    Args:
        path: The first part. A file that is not split passes, and so does one whose next part is missing,
            which MNE reports.
    """
    current, visited = path, {path.name}
    next_name = _read_linked_names(path).get(_NEXT_FILE)
    while next_name and (part := path.with_name(next_name)).is_file():
        links = _read_linked_names(part)
        follows_another_file = _names_another_recording(links.get(_PREVIOUS_FILE) or current.name, current)
        if follows_another_file or next_name in visited or not _is_named_after(next_name, path.name):
            raise SzdlError(
                f"{current.name} is a part of a split FIF recording, and names {next_name} as its next part. "
                "The files seem to have been renamed, so that part may hold another subject's signal. "
                "Restore the original names. To rename a split recording, read it with MNE and save it again."
            )
        visited.add(next_name)
        current, next_name = part, links.get(_NEXT_FILE)


def _remove_part_number(name: str) -> str:
    """Turn ``a-1.fif`` into ``a.fif``, and ``a_split-02_eeg.fif`` into ``a_eeg.fif``."""
    if "split-" in name:
        return re.sub(r"_?split-\d+", "", name)
    return re.sub(r"-\d+(?=(\.fif)?(\.gz)?$)", "", name, flags=re.IGNORECASE)


def _is_named_after(part_name: str, first_name: str) -> bool:
    """Tell whether a part's name is that of the first part, apart from its number."""
    return _remove_part_number(part_name) in (first_name, _remove_part_number(first_name))


def _names_another_recording(stated_name: str, path: Path) -> bool:
    """Tell whether ``stated_name``, a part's link to its predecessor, points to a file other than ``path``.

    Only a file that exists in the same folder counts, because some programs store obsolete names. Part
    numbers are ignored, because MNE may leave ``split-01`` out of the link.
    """
    if stated_name == path.name or _is_named_after(path.name, stated_name):
        return False
    return any(stated_name in (file.name, _remove_part_number(file.name)) for file in path.parent.iterdir())


def _read_linked_names(path: Path) -> dict[int, str]:
    """Return the file names of a FIF file's previous part (key 1) and next part (key 2), if it has any."""
    names, role = {}, 0
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as handle:
        while len(header := handle.read(_TAG_HEADER.size)) == _TAG_HEADER.size:
            kind, _, size, _ = _TAG_HEADER.unpack(header)
            if size < 0:
                break
            if kind == _ROLE_TAG:
                role = int.from_bytes(handle.read(size))
            elif kind == _FILE_NAME_TAG:
                names[role] = PureWindowsPath(handle.read(size).decode(errors="replace")).name
            else:
                handle.seek(size, 1)
    return names
