"""What a recording's path says of its subject and its group."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import PurePosixPath

from szdl.data.labels._classes import Classes
from szdl.data.labels._spellings import likely_controls
from szdl.errors import SzdlError

_WAYS = ("auto", "stem", "folder", "path")


def stem(path: PurePosixPath) -> str:
    """The name without its format. A recording that is a folder, such as ``1.2``, may have none."""
    plain = PurePosixPath(path.name.removesuffix(".gz"))
    name = plain.name if plain.suffix[1:].isdecimal() else plain.stem
    if plain.suffix.lower() == ".fif":  # MNE's ending for epochs.
        name = name.removesuffix("-epo").removesuffix("_epo") or name
    return name.strip()


def beginnings(name: str) -> list[str]:
    """``s01_rest_2``, ``s01_rest``, ``s01``."""
    cuts = [cut.start() for cut in re.finditer(r"[-_ .]", name) if cut.start()]
    return [name, *(name[:cut] for cut in reversed(cuts))]


def mentions(path: PurePosixPath) -> list[str]:
    """Every name by which a table or a setting could mean this recording."""
    return [str(path), path.name, str(path.parent / stem(path)), *beginnings(stem(path)), *path.parent.parts]


def subject_pattern(subject_from: str) -> re.Pattern[str] | None:
    try:
        return None if subject_from in _WAYS else re.compile(subject_from)
    except re.error as error:
        raise SzdlError(
            f"data.subject_from={subject_from} is not {', '.join(_WAYS)} or a valid pattern."
        ) from error


def stated_subject(path: PurePosixPath, subject_from: str) -> str | None:
    """None if ``subject_from`` is a pattern that the path does not match."""
    if pattern := subject_pattern(subject_from):
        match = pattern.search(str(path))
        return (match[match.lastindex or 0] or None) if match else None
    if subject_from == "folder" and path.suffix:  # Without a suffix, the recording is that folder.
        return path.parent.name or stem(path)
    return str(path.parent / stem(path)) if subject_from == "path" else stem(path)


def first_numbered_word(name: str, start: int = 0) -> str | None:
    """``s01`` of ``s01_a``, and ``study_s01`` of ``study_s01_a``; the digit is sought from ``start``."""
    match = re.compile(r"\d[^_ ]*").search(name, start)
    return name[: match.end()] if match else None


@dataclass
class Filing:
    """For each path, the depth of the folder that names its group. ``plain`` if some name is a known one."""

    depths: dict[PurePosixPath, int]
    plain: bool

    def group(self, path: PurePosixPath) -> str | None:
        return path.parts[self.depths[path]] if path in self.depths else None


def shared_depth(paths: list[PurePosixPath]) -> int:
    """How many folders lie above all of the paths."""
    levels = list(zip(*(path.parent.parts for path in paths), strict=False))
    return next((depth for depth, names in enumerate(levels) if len(set(names)) > 1), len(levels))


def filing(paths: list[PurePosixPath], classes: Classes) -> Filing:
    """A group's folder is the innermost one with a known name, or else one that lies as deep as those do."""
    top, names = shared_depth(paths), list({part for path in paths for part in path.parent.parts})
    usual = {name for name in names if classes.label(name) is not None or classes.ignores(name)}
    # A folder above all recordings is the study's, unless no other says anything.
    depths = _innermost(paths, usual, top)
    if not depths:
        depths = _innermost(paths, {name for name in names if likely_controls(name, names)}, top)
    depths = depths or _innermost(paths, usual, 0)
    level = Counter(depths.values()).most_common(1)[0][0] if depths else top
    beside = {path: min(level, len(path.parts) - 2) for path in paths if len(path.parts) - 1 > top}
    return Filing(beside | depths, plain=bool(depths))


def _innermost(paths: list[PurePosixPath], names: set[str], top: int) -> dict[PurePosixPath, int]:
    return {
        path: depth
        for path in paths
        for depth, part in enumerate(path.parent.parts)
        if depth >= top and part in names
    }
