"""What a marker's name means, in any format: a join, bad signal, or one end of a span."""

import re
from collections.abc import Iterable
from functools import lru_cache

from szdl.data.recording import Mark

# Whole names, without case and separators, for a place where the signal jumps.
_JOIN = re.compile(
    "(bad|edge|data|segment)?(boundary|discontinuity)(event)?|newsegment|dc(correction|reset)"
    "|splice|join|concatenat(ed|ion)|bufferoverflow|(data|recording|acquisition)(break|gap)"
    r"|((data|samples?|packets?)(loss|lost|dropped)|(lost|dropped)(data|samples|packets))\d*"
)
# The recorder is switched on or off. A bare "pause" or "break" is the subject's, and the signal runs on.
_RECORDER = "(rec|record|recording|acq|acquisition)"
_ACTION = "((re)?start|resume?|pause?|stopp?|end|interrupt)(s|ed)?"
_SWITCH = re.compile(f"{_RECORDER}{_ACTION}|{_ACTION}{_RECORDER}|paused|resumed?")
# Nihon Kohden adds the montage's name.
_NEW_BLOCK = ("REC START", "Segment: ")
_ARTEFACTS = {"artifact", "artifacts", "artefact", "artefacts"}
_NEGATIONS = {"no", "non", "not", "without", "free", "removed", "corrected", "correct"}
_OPENING = {"start", "starts", "begin", "begins", "onset", "on"}
_CLOSING = {"end", "ends", "stop", "stops", "offset", "off"}
_STATES = {"eyes", "eyesopen", "eyesclosed", "eo", "ec", "rest", "resting"}
# Formats give a marker the length of a sample, and a trigger line holds its code for some more.
INSTANT_SECONDS = 0.25


@lru_cache(2**12)
def _words(name: str) -> list[str]:
    """``Comment/eyesClosed_start`` has comment, eyes, closed and start."""
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _says(mark: Mark, pattern: re.Pattern[str]) -> bool:
    """In its type or its description."""
    return any(pattern.fullmatch("".join(_words(text))) for text in mark.name.split("/")[:2])


def _description(mark: Mark) -> str:
    return mark.name.removeprefix("Comment/").strip()


def is_switch(mark: Mark) -> bool:
    """``Recording resumed``: a join, unless it stands at an end of the recording."""
    return _says(mark, _SWITCH) or _description(mark).startswith(_NEW_BLOCK)


def is_join(mark: Mark) -> bool:
    return _says(mark, _JOIN) or _description(mark) == "EDGE" or is_switch(mark)


def is_bad(mark: Mark) -> bool:
    """``BAD_blink``, ``bad`` and ``Bad Interval``, but not ``badge``; or an artefact that lasts."""
    name = _description(mark)
    if name.startswith("BAD") or (name[:3].lower() == "bad" and not name[3:4].islower()):
        return True
    words = _words(name) if mark.duration > INSTANT_SECONDS else []
    return bool(words) and not _ARTEFACTS.isdisjoint({words[0], words[-1]}) and _NEGATIONS.isdisjoint(words)


def is_fault(mark: Mark) -> bool:
    """It speaks of the signal, and not of what the subject did."""
    return is_bad(mark) or is_join(mark)


def names_a_state(mark: Mark) -> bool:
    return not _STATES.isdisjoint(_words(mark.name))


def paired_spans(marks: Iterable[Mark], end: float) -> list[Mark]:
    """The span ``x`` from each ``x start`` to its ``x end``, or to ``end`` if only the last is not closed."""
    opened: dict[str, float] = {}
    spans = []
    for mark in sorted(marks, key=lambda mark: mark.onset):
        name, opens = _edge_of(_description(mark))
        if not name or mark.duration > INSTANT_SECONDS:
            continue
        if opens:
            opened.setdefault(name, mark.onset)
        elif name in opened:
            onset = opened.pop(name)
            spans.append(Mark(onset, name, mark.onset - onset))
    closed = {span.name for span in spans}
    return spans + [Mark(onset, name, end - onset) for name, onset in opened.items() if name in closed]


@lru_cache(2**12)
def _edge_of(name: str) -> tuple[str, bool]:
    """The name of the span that a marker opens or closes, if any, and whether it opens it."""
    words = _words(name)
    for word, rest in [(words[-1], words[:-1]), (words[0], words[1:])] if words else []:
        if word in _OPENING | _CLOSING:
            return "_".join(rest), word in _OPENING
    return "", False
