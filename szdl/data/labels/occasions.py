"""The marks that tell one person's recordings apart: runs, sessions, visits and states."""

import functools
import re
from collections import defaultdict
from pathlib import PurePosixPath

from szdl.data.labels import _paths
from szdl.data.labels._spellings import subject_key, word

_VISITS = "session|sess|ses|visit|vis|timepoint|tp|wave|day|night|week|wk|month|phase"
_RUNS = "run|recording|rec|trial|part|block|take|segment|seg|epoch|chunk|scan"
_STATES = (
    "resting|rest|task|eyes[-_ ]?(?:open|closed?)|eo|ec|open|closed|pre|post|before|after|baseline|"
    "follow[-_ ]?up|fu|retest|repeat|copy|raw|eeg"
)
_START = r"(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[A-Z][a-z])))"  # Of a word, also within annaRun2.
_MARKS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"_s\d{3}_t\d{3}$",  # Temple University's session and token.
        r"(?<![a-z])(?:ses|run|task|acq)-[a-z0-9]+",
        rf"{_START}(?:{_VISITS}|{_RUNS})[-_ ]?\d+",
        rf"(?<=\d)[-_ .]*(?:{_STATES})\d*(?![a-z])",
        rf"{_START}(?:{_STATES})(?![a-z])",
        r"(?<=\d)[-_ .]*[rvt]\d{1,3}(?=$|[-_ .]|[a-z]\d)",
    )
]
_DATE = r"(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d(?:[-_T ]?[\d.-]{4,8})?"
# What may be a mark, or as well a part of the name. Dates come first.
_DOUBTFUL = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<head>.+?)[-_ .]+{_DATE}|{_DATE}[-_ .]+(?P<rest>.*[a-z].*)",
        r"(?P<head>.*\d)(?:[-_ .]?[a-z]{1,3}\d{1,2}|[a-z]|[-_ .][a-z]+)",
        r"(?P<head>.+?)[-_ .]+\(?[a-z]?\d{1,2}\)?",
        r"(?P<head>[^\W\d_]{3,})\d",
        r"[rvt]\d{1,2}(?:[-_ .]+|(?=[a-z]))(?P<head>.+)",
    )
]

# A table's columns that say which of a subject's recordings a row is of.
OCCASION_COLUMNS = {
    "session": {
        *(
            name + ending
            for name in ("session", "ses", "visit", "timepoint", "wave", "event", "redcapevent")
            for ending in ("", "id", "name", "no", "nr", "num", "number", "code", "label")
        ),
        "viscode",
    },
    "run": {"run", "runid", "runno", "runnumber"},
    "task": {"task", "taskid", "taskname"},
}


@functools.lru_cache(2**14)
def without_marks(name: str) -> str:
    """``S01`` of ``S01R2``, ``ses-1_S01`` and ``S01eyesClosed``; nothing of ``rest_run2``."""
    for mark in _MARKS:
        name = mark.sub("\0", name)
    return re.sub(r"[-_ .]*\0[-_ .\0]*", "_", name).strip("-_ .")


def doubtful_heads(name: str) -> list[str | None]:
    """The name without each kind of doubtful mark: ``s01`` of ``s01b``, ``s01-2`` and ``V2_s01``."""
    matches = (pattern.fullmatch(name) for pattern in _DOUBTFUL)
    return [match[match.lastindex or 0] if match else None for match in matches]


def is_date(name: str) -> bool:
    return bool(re.fullmatch(_DATE, name))


def occasion_key(text: str) -> str:
    """What ``ses-01``, ``Visit 1``, ``V1``, ``1`` and REDCap's ``visit_1_arm_1`` have in common."""
    text = re.sub(r"^(?:ses|run|task)-|_arm_\d+$| ?\(arm \d.*\)$", "", text.strip(), flags=re.IGNORECASE)
    return subject_key(re.sub(rf"^(?:{_VISITS}|{_RUNS}|[svtr])(?=\d)", "", word(text)))


def occasions_of(path: PurePosixPath, subject: str) -> dict[str, set[str]]:
    """The ``occasion_key`` of each session, run and task that the path could state."""
    text = "/".join([*path.parent.parts, _paths.stem(path)])
    before = "(?:^|(?<=/))" if subject.isdecimal() else r"(?<![a-z\d])"  # A number may be a session's too.
    text = re.sub(rf"{before}{re.escape(subject)}(?!\d)", "/", text, flags=re.IGNORECASE)
    stated = defaultdict(set)
    for kind, pattern in [
        ("session", rf"(?<![a-z])(?:ses-([a-z\d]+)|(?:{_VISITS}|[svt])[-_ ]?(\d+))"),
        ("run", rf"(?<![a-z])(?:{_RUNS}|r)[-_ ]?(\d+)"),
    ]:
        for match in re.finditer(pattern, text, re.IGNORECASE):
            stated[kind].add(occasion_key(match[match.lastindex or 0]))
    words = [own for own in re.split(r"[-_ ./]+", text) if own]
    loose = {
        occasion_key(own) for own in [*words, *map(str.__add__, words, words[1:]), *text.split("/")] if own
    }
    named = {own for own in loose if not own.isdecimal()}
    return {kind: stated[kind] | (named if stated[kind] else loose) for kind in OCCASION_COLUMNS}
