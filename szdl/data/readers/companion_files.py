"""Location of the data and marker files that belong to a header file, even if they have all been renamed."""

from pathlib import Path, PureWindowsPath

from szdl.data.readers.text import read_text_start
from szdl.errors import SzdlError
from szdl.notices import Notice


def is_file_or_link(path: Path) -> bool:
    """Tell whether a file exists. A dangling link counts, because DataLad may yet fetch its content."""
    try:
        return path.is_file() or (path.is_symlink() and not path.is_dir())
    except OSError:  # A damaged header may give a name that is too long for the file system.
        return False


def require_content(path: Path) -> None:
    """Raise an error if the path is a dangling link, as in a DataLad clone whose files were not fetched."""
    if path.is_symlink() and not path.exists():
        raise SzdlError(
            f"{path.name} is a link to a file that does not exist. In a DataLad clone, run datalad get."
        )


def find_siblings(path: Path, *suffixes: str) -> list[Path]:
    """Find the files that differ from a given one only in their suffix.

    Args:
        path: The file whose folder and stem are used.
        *suffixes: The suffixes to look for. Each is tried in lower case and then in upper case.

    Returns:
        At most one file for each suffix.
    """
    siblings = []
    for suffix in suffixes:
        candidates = [path.with_name(path.stem + spelling) for spelling in (suffix.lower(), suffix.upper())]
        if sibling := next(filter(is_file_or_link, candidates), None):
            siblings.append(sibling)
    return siblings


def parse_header_entries(text: str) -> dict[str, str]:
    """Parse the ``key=value`` lines of a header file.

    Args:
        text: The header's text.

    Returns:
        The values by their keys in lower case. If a key is repeated, its first value is kept.
    """
    entries = [line.partition("=") for line in text.split("\n") if "=" in line]
    return {key.strip().lower(): value.strip() for key, _, value in reversed(entries)}


def read_header_entry(header_path: Path, key: str) -> str:
    """Read one value from the start of a header file.

    Args:
        header_path: A file of ``key=value`` lines.
        key: The key in lower case.

    Returns:
        The value, or an empty string if the key is absent.
    """
    return parse_header_entries(read_text_start(header_path)).get(key, "")


def find_companion(header_path: Path, stated_name: str, default_suffix: str) -> Path | None:
    """Find the data or marker file that belongs to a header file.

    A file with the same stem as the header is preferred to the file that the header names. Renaming a
    recording's files leaves the old name inside the header, and by now that name may belong to another
    subject.

    Args:
        header_path: The header file.
        stated_name: The file name or relative path that the header gives. It may be empty.
        default_suffix: The suffix that such a file normally has.

    Returns:
        The file, or None if there is none.
    """
    stated = PureWindowsPath(stated_name)
    folder = header_path.parent
    as_stated = [folder / stated.name, folder / stated.as_posix()] if stated.name else []
    if stated.stem == header_path.stem and is_file_or_link(as_stated[0]):
        return as_stated[0]
    with_same_stem = find_siblings(header_path, *filter(None, [stated.suffix, default_suffix]))
    for candidate in [*with_same_stem, *as_stated]:
        if candidate != header_path and is_file_or_link(candidate):
            return candidate
    return None


def locate_data_file(header_path: Path, stated_name: str, default_suffix: str) -> tuple[Path, list[str]]:
    """Find a header's data file, which must exist and must not belong to another header.

    Args:
        header_path: The header file.
        stated_name: The file name or relative path that the header gives. It may be empty.
        default_suffix: The suffix that the data file normally has.

    Returns:
        The data file, and a list that holds a notice if the file has been renamed.
    """
    data_path = find_companion(header_path, stated_name, default_suffix)
    stated_file_name = PureWindowsPath(stated_name).name
    if data_path is None:
        raise SzdlError(
            f"{header_path.name} needs its data file, {stated_file_name or default_suffix}. "
            "Put that file in the same folder."
        )
    require_content(data_path)
    if data_path.stem != header_path.stem and find_siblings(data_path, header_path.suffix):
        raise SzdlError(
            f"{header_path.name} points at {data_path.name}, which belongs to "
            f"{data_path.stem}{header_path.suffix}. Put its own data in the same folder as "
            f"{header_path.stem}{data_path.suffix}, or leave it out with data.exclude=[...]."
        )
    if data_path.name.lower() == stated_file_name.lower():
        return data_path, []
    notice = Notice(
        "data_file_renamed",
        "info",
        f"The header names the data file {stated_file_name}, but the files have been renamed, "
        f"so {data_path.name} was read.",
    )
    return data_path, [notice]
