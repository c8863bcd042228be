"""What a recording's path says about its subject, its group and its session.

Paths are relative to the cohort's folder. A *session tag* is a part of a name that distinguishes the
recordings of one subject: a run, a session, a visit or a state, such as ``R2``, ``ses-1`` or ``eyesClosed``.
"""

import functools
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import pairwise
from pathlib import PurePosixPath

from szdl.data.infer.classes import Classes
from szdl.data.infer.spellings import (
    OCCASION_COLUMNS,
    is_likely_control,
    normalize_subject_id,
    normalize_token,
)
from szdl.errors import SzdlError

# The setting data.subject_from: a keyword, a regular expression, or the subject of each recording.
SubjectFrom = str | dict[str, str]
# The values of data.subject_from that are not regular expressions.
_SUBJECT_FROM_KEYWORDS = ("auto", "stem", "folder", "path")

_VISITS = "session|sess|ses|visit|vis|timepoint|tp|wave|day|night|week|wk|month|phase"
_RUNS = "run|recording|rec|trial|part|block|take|segment|seg|epoch|chunk|scan"
_STATES = (
    "resting|rest|task|eyes[-_ ]?(?:open|closed?)|eo|ec|open|closed|pre|post|before|after|baseline|"
    "follow[-_ ]?up|fu|retest|repeat|copy|raw|eeg"
)
_TOKEN_START = r"(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[A-Z][a-z])))"  # Also matches inside annaRun2.
_SESSION_TAGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"_s\d{3}_t\d{3}$",  # The session and token of Temple University's corpus.
        r"(?<![a-z])(?:ses|run|task|acq)-[a-z0-9]+",  # BIDS entities.
        rf"{_TOKEN_START}(?:{_VISITS}|{_RUNS})[-_ ]?\d+",  # visit_2, Run1
        rf"(?<=\d)[-_ .]*(?:{_STATES})\d*(?![a-z])",  # 101EO, s01_rest2
        rf"{_TOKEN_START}(?:{_STATES})(?![a-z])",  # anna_pre
        r"(?<=\d)[-_ .]*[rvt]\d{1,3}(?=$|[-_ .]|[a-z]\d)",  # S01R2, S01V1R2
    )
]
_DATE = r"(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d(?:[-_T ]?[\d.-]{4,8})?"
# Affixes that may be a session tag, or may be a part of the subject's ID. Each pattern captures the rest of
# the name. Dates must come first, because infer.subjects treats the first pattern differently.
_AMBIGUOUS_TAGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(.+?)[-_ .]+{_DATE}|{_DATE}[-_ .]+(.*[a-z].*)",  # anna_2019-01-02, 20190102_s01
        r"(.*\d)(?:[-_ .]?[a-z]{1,3}\d{1,2}|[a-z]|[-_ .][a-z]+)",  # S01S2, s01b, s01_left
        r"(.+?)[-_ .]+\(?[a-z]?\d{1,2}\)?",  # anna_1, b1 (2)
        r"([^\W\d_]{3,})\d",  # anna1
        r"[rvt]\d{1,2}(?:[-_ .]+|(?=[a-z]))(.+)",  # V2_s01
    )
]
N_AMBIGUOUS_TAG_KINDS = len(_AMBIGUOUS_TAGS)


@functools.lru_cache(2**16)
def strip_extension(path: PurePosixPath) -> str:
    """Return a recording's name without the extension of its format.

    Args:
        path: The recording's path.

    Returns:
        ``a`` for ``a.edf``, ``a.fif.gz`` and ``a-epo.fif``. A numeric extension is kept, because a recording
        that is a folder may have a name such as ``1.2``.
    """
    unzipped = PurePosixPath(path.name.removesuffix(".gz"))
    name = unzipped.name if unzipped.suffix[1:].isdecimal() else unzipped.stem
    if unzipped.suffix.lower() == ".fif":  # MNE ends the names of epoch files in -epo.fif.
        name = name.removesuffix("-epo").removesuffix("_epo") or name
    return name.strip()


def list_prefixes(name: str) -> list[str]:
    """List a name and each of its prefixes that ends before a dash, underscore, space or dot.

    Args:
        name: A name such as ``s01_rest_2``.

    Returns:
        The prefixes from the longest to the shortest: ``s01_rest_2``, ``s01_rest`` and ``s01``.
    """
    ends = [match.start() for match in re.finditer(r"[-_ .]", name) if match.start()]
    return [name, *(name[:end] for end in reversed(ends))]


def list_path_names(path: PurePosixPath) -> list[str]:
    """List every name by which a table or a setting could refer to a recording.

    Args:
        path: The recording's path.

    Returns:
        The path and the file's name, each with and without the extension; the name's prefixes; the folders.
    """
    stem = strip_extension(path)
    return [str(path), path.name, str(path.parent / stem), *list_prefixes(stem), *path.parent.parts]


def compile_subject_pattern(subject_from: SubjectFrom) -> re.Pattern[str] | None:
    """Compile the setting ``data.subject_from``, and refuse it if it is invalid.

    Args:
        subject_from: ``auto``, ``stem``, ``folder``, ``path``, a regular expression or a mapping.

    Returns:
        The regular expression, or None for a keyword or a mapping.
    """
    if isinstance(subject_from, dict) or subject_from in _SUBJECT_FROM_KEYWORDS:
        return None
    try:
        return re.compile(subject_from)
    except re.error as error:
        raise SzdlError(
            f"data.subject_from={subject_from} is not a valid pattern ({error}). "
            f"Give a regular expression, or one of {', '.join(_SUBJECT_FROM_KEYWORDS)}."
        ) from error


def extract_subject(path: PurePosixPath, subject_from: SubjectFrom) -> str | None:
    """Take the subject's ID from a path in the way that ``data.subject_from`` states.

    Args:
        path: The recording's path.
        subject_from: The setting. Here ``auto`` gives the same as ``stem``.

    Returns:
        The ID, or None if the setting is a pattern or a mapping that the path does not match.
    """
    if isinstance(subject_from, dict):
        return subject_from.get(str(path))
    if pattern := compile_subject_pattern(subject_from):
        match = pattern.search(str(path))
        return (_last_group(match) or None) if match else None
    if subject_from == "folder" and path.suffix:  # Without a suffix, the recording itself is the folder.
        return path.parent.name or strip_extension(path)
    if subject_from == "path":
        return str(path.parent / strip_extension(path))
    return strip_extension(path)


def _last_group(match: re.Match[str]) -> str:
    """Return the last capture group that matched, or the entire match if there is none."""
    return match[match.lastindex or 0]


@dataclass
class GroupFolders:
    """The folders that name the recordings' groups.

    Attributes:
        depths: For each recording in such a folder, the folder's index among the parts of the path.
        are_recognized: Whether any of the folders has a name that szdl or the settings know as a group's.
    """

    depths: dict[PurePosixPath, int]
    are_recognized: bool

    def get_group(self, path: PurePosixPath) -> str:
        """Return the name of a recording's group folder, or an empty string if it is in none."""
        return path.parts[self.depths[path]] if path in self.depths else ""


def count_shared_folders(paths: list[PurePosixPath]) -> int:
    """Count the leading folders that all paths have in common.

    Args:
        paths: Paths of files.

    Returns:
        The index of the first part in which the paths' folders can differ.
    """
    levels = list(zip(*(path.parent.parts for path in paths), strict=False))
    return next((depth for depth, names in enumerate(levels) if len(set(names)) > 1), len(levels))


def find_group_folders(paths: list[PurePosixPath], classes: Classes) -> GroupFolders:
    """Find the folder that names each recording's group.

    It is the innermost folder with a recognized name. For a recording that has none, it is the folder at the
    depth where most of the recognized ones are.

    Args:
        paths: The paths of all recordings.
        classes: The user's names for the groups.

    Returns:
        The group folders. A recording that lies directly in the study's folder has none.
    """
    n_shared = count_shared_folders(paths)
    folders = list({folder for path in paths for folder in path.parent.parts})
    recognized = {name for name in folders if classes.label(name) is not None or classes.ignores(name)}
    depths = _find_innermost(paths, recognized, n_shared)
    if not depths:
        likely_controls = {name for name in folders if is_likely_control(name, folders)}
        depths = _find_innermost(paths, likely_controls, n_shared)
    if not depths:
        # A folder that holds all recordings is normally the study's, so it is the last resort.
        depths = _find_innermost(paths, recognized, 0)
    common_depth = Counter(depths.values()).most_common(1)[0][0] if depths else n_shared
    default_depths = {
        path: min(common_depth, len(path.parts) - 2) for path in paths if len(path.parts) - 1 > n_shared
    }
    return GroupFolders(default_depths | depths, are_recognized=bool(depths))


def _find_innermost(paths: list[PurePosixPath], names: set[str], min_depth: int) -> dict[PurePosixPath, int]:
    """Find the depth of each path's innermost folder whose name is in ``names``."""
    return {
        path: depth
        for path in paths
        for depth, folder in enumerate(path.parent.parts)
        if depth >= min_depth and folder in names
    }


@functools.lru_cache(2**17)
def strip_session_tags(name: str) -> str:
    """Remove the parts of a name that clearly state a run, session, visit or state.

    Args:
        name: The name of a file, a folder or a subject.

    Returns:
        ``S01`` for ``S01R2``, ``ses-1_S01`` and ``S01eyesClosed``. An empty string for ``rest_run2``.
    """
    for pattern in _SESSION_TAGS:
        name = pattern.sub("\0", name)
    return re.sub(r"[-_ .]*\0[-_ .\0]*", "_", name).strip("-_ .")


def strip_ambiguous_tags(name: str) -> list[str | None]:
    """Remove, one kind at a time, the affixes that may or may not be session tags.

    Args:
        name: A name such as ``s01b``, ``s01-2`` or ``V2_s01``.

    Returns:
        For each kind of affix, the name without it (``s01``), or None if the name has no such affix.
    """
    matches = (pattern.fullmatch(name) for pattern in _AMBIGUOUS_TAGS)
    return [_last_group(match) if match else None for match in matches]


@functools.lru_cache(2**16)
def split_tokens(name: str) -> tuple[str, ...]:
    """Split a name into its words and numbers: ``go``, ``Nogo``, ``c`` and ``01`` for ``goNogo_c01``."""
    return tuple(re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)))


def is_date(name: str) -> bool:
    """Check whether a name is a date with the year first, optionally followed by a time."""
    return bool(re.fullmatch(_DATE, name))


def normalize_occasion(text: str) -> str:
    """Reduce the name of a session, run or task to a key that its other spellings share.

    Args:
        text: A cell of a table, or a part of a path.

    Returns:
        The same key for ``ses-01``, ``Visit 1``, ``V1``, ``1`` and REDCap's ``visit_1_arm_1``.
    """
    text = re.sub(r"^(?:ses|run|task)-|_arm_\d+$| ?\(arm \d.*\)$", "", text.strip(), flags=re.IGNORECASE)
    return normalize_subject_id(re.sub(rf"^(?:{_VISITS}|{_RUNS}|[svtr])(?=\d)", "", normalize_token(text)))


def find_occasions(path: PurePosixPath, subject: str) -> dict[str, set[str]]:
    """List the sessions, runs and tasks that a recording's path could be stating.

    Args:
        path: The recording's path.
        subject: The recording's subject, whose ID is ignored where it occurs in the path.

    Returns:
        For each of ``session``, ``run`` and ``task``, the values that the path could be stating, normalized
        by ``normalize_occasion``.
    """
    text = "/".join([*path.parent.parts, strip_extension(path)])
    # A numeric ID is removed only at the start of a name, since elsewhere the number may be a session.
    boundary = "(?:^|(?<=/))" if subject.isdecimal() else r"(?<![a-z\d])"
    text = re.sub(rf"{boundary}{re.escape(subject)}(?!\d)", "/", text, flags=re.IGNORECASE)
    explicit = defaultdict(set)
    for kind, pattern in [
        ("session", rf"(?<![a-z])(?:ses-([a-z\d]+)|(?:{_VISITS}|[svt])[-_ ]?(\d+))"),
        ("run", rf"(?<![a-z])(?:{_RUNS}|r)[-_ ]?(\d+)"),
    ]:
        for match in re.finditer(pattern, text, re.IGNORECASE):
            explicit[kind].add(normalize_occasion(_last_group(match)))
    tokens = [token for token in re.split(r"[-_ ./]+", text) if token]
    token_pairs = [first + second for first, second in pairwise(tokens)]
    all_keys = {normalize_occasion(part) for part in [*tokens, *token_pairs, *text.split("/")] if part}
    text_keys = {key for key in all_keys if not key.isdecimal()}
    # Where the path numbers its session or run explicitly, its other numbers mean something else.
    return {kind: explicit[kind] | (text_keys if explicit[kind] else all_keys) for kind in OCCASION_COLUMNS}
