"""The search's results in a researcher's words.

People search findings for a cause, so a worrying text holds no other cause's name, not even within a word.
"""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from szdl.data.labels.groups import Groups
from szdl.errors import format_list
from szdl.evaluation.audit.columns import TITLES, Column, restates
from szdl.evaluation.audit.search import Result, Search
from szdl.evaluation.audit.statistics import ALPHA
from szdl.evaluation.audit.suspects import Suspect

TOPIC = "Confounds"
_MOST_PAIRS = 20
_MAINS = "Remove the hum from all recordings with data.line_noise={}, or keep the model below it."
# Each cause's title, and what to do about it.
_CAUSES = {
    "reference": ("The reference", "Give all recordings the same one, with data.reference=average."),
    "gain": (
        "The gain",
        "Check the amplifier's setting and the unit of each file, or use model=invariant, which ignores it.",
    ),
    "mains at 50 Hz": ("Mains at 50 Hz", _MAINS.format(50)),
    "mains at 60 Hz": ("Mains at 60 Hz", _MAINS.format(60)),
    "low-pass": ("The low-pass edge", "Filter all recordings below the lowest edge, with data.lowpass."),
    "drift": ("Slow drift", "Remove it from all recordings with data.highpass=1."),
    "offset": ("The offset", "Remove it from all recordings with data.highpass=1."),
    "muscle": (
        "Muscle activity",
        "Other broadband noise looks the same. See whether the score holds on the signal below 20 Hz.",
    ),
    "rank": (
        "The rank",
        "Removing ICA components or interpolating channels lowers it. Clean both groups in the same way, "
        "starting from the raw files.",
    ),
    "length": ("The length", "Cut all recordings to the same duration."),
    "rate": (
        "The sampling rate",
        "Resampling does not undo what two setups did. Keep the subjects of one, or add both groups to each.",
    ),
    "date": (
        "The recording date",
        "Equipment and habits change with time. Record both groups in one period.",
    ),
    "device": ("The device", "Keep the subjects of one device, or record both groups on each."),
    "format": ("The file format", "It points to two setups or exports. Export all recordings in one way."),
    "left out": ("What was left out", "The groups differ in quality. Report it, and compare like with like."),
    "rebuilt": ("What was rebuilt", "Keep to channels that are good in everyone, with data.channels=[...]."),
}
_COLUMN_ADVICE = "Match the groups on it, or report the score within matched subjects."
_FLAWS = {
    "constant": "is constant",
    "empty": "is mostly empty",
    "one group": "is filled in for one group only, and empty for the other",
    "identifier": "differs for nearly everyone, like a name",
    "diagnosis": "is just the diagnosis under another name",
}


@dataclass
class Plot:
    """``values`` has the controls' and the patients', sorted: numbers, or text."""

    title: str
    unit: str
    values: list[list[Any]]
    groups: list[str]


@dataclass
class Finding:
    """An entry of ``findings``. What is None does not apply, and is not written."""

    topic: str
    text: str
    worrying: bool = False
    cause: str | None = None
    auc: float | None = None
    p: float | None = None
    plot: Plot | None = None
    dependence_p: float | None = None
    matched: dict[str, Any] | None = None

    def entry(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}


def title(suspect: Suspect) -> str:
    if suspect.column:
        return TITLES.get(suspect.cause, f'The column "{suspect.cause}"')
    return _CAUSES[suspect.cause][0] if suspect.cause in _CAUSES else capitalised(suspect.cause)


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def finding(result: Result, search: Search) -> Finding:
    suspect, labels = result.suspect, search.people.labels
    found = Finding(TOPIC, "", result.worrying, suspect.cause, result.auc, result.p)
    strength = f"AUC {result.auc:.2f}, corrected p = {result.p:.2g}"
    if not result.worrying:
        found.text = f"{title(suspect)} alone gives {strength}. {verdict(result)}"
        return found
    values = [sorted(suspect.values[suspect.known & (labels == label)].tolist()) for label in (0, 1)]
    advice = _COLUMN_ADVICE if suspect.column else _CAUSES.get(suspect.cause, ("", ""))[1]
    if suspect.column and restates(suspect, labels):
        advice = (
            "It is the diagnosis under another name. If that is all it means, ignore this; if it says how or "
            "where people were recorded, no analysis of these data can tell the two apart."
        )
    found.plot = Plot(title(suspect), suspect.unit, values, search.groups.names[:2])
    found.text = (
        f"{title(suspect)} alone tells the groups apart ({strength}): "
        f"{_contrast(suspect, values, search.groups)}. {advice}"
    )
    return found


def verdict(result: Result) -> str:
    """Why it is not worrying."""
    if result.p > ALPHA:
        return "No sign of a confound."
    if result.follows:
        return f"That probably follows from the difference in {result.follows}."
    return "The groups differ, but not by enough to rule out the brain as the cause."


def _contrast(suspect: Suspect, values: list[list[Any]], groups: Groups) -> str:
    if suspect.numeric:
        typical = [np.median(own) for own in values]
        typical = typical if typical[0] != typical[1] else [np.mean(own) for own in values]
        words = [f"{value:.{6 if abs(value) >= 1000 else 3}g} {suspect.unit}".strip() for value in typical]
    else:
        words = [
            format_list((f"{text[:40]} ({count})" for text, count in Counter(own).most_common()), 4)
            for own in values
        ]
    verb = "is typically" if suspect.numeric else "is"
    return f"{suspect.measure} {verb} {words[1]} in {groups.patients}, but {words[0]} in {groups.controls}"


def untested(column: Column) -> Finding:
    text = f'The column "{column.suspect.cause}" {_FLAWS[column.flaw or ""]}, so it was not tested.'
    return Finding(TOPIC, text, cause=column.suspect.cause)


def duplicates(search: Search) -> list[Finding]:
    found = []
    for first, second, seconds in search.shared[:_MOST_PAIRS]:
        whole = seconds >= 0.9 * max(first.stated.seconds, second.stated.seconds)
        kind = "are duplicates" if whole else "overlap, as partial duplicates"
        across = "" if first.source.label == second.source.label else " They are even in different groups."
        text = (
            f"{first.source.name} and {second.source.name} {kind}: they hold the same signal for about "
            f"{seconds:.0f} s, under the subjects {first.source.subject} and {second.source.subject}."
            f"{across} They stay in one fold, but one person may count twice. Remove one file, or give both "
            "one subject."
        )
        found.append(Finding(TOPIC, text, True, "duplicates"))
    if rest := search.shared[_MOST_PAIRS:]:
        names = ", ".join(f"{first.source.name} and {second.source.name}" for first, second, _ in rest[:500])
        found.append(
            Finding(TOPIC, f"{len(rest)} more pairs are duplicates or overlap: {names}.", True, "duplicates")
        )
    return found


def summary(search: Search, unread: list[str]) -> Finding:
    """What was looked for in vain, so that silence does not pass for a clean bill."""
    tested = {result.suspect.cause: result for result in search.results if not result.suspect.column}
    clean = [cause for cause in _CAUSES if cause in tested and tested[cause].p > ALPHA]
    sentences = [f"{search.tests} tests on {len(search.people.names)} subjects, under one correction."]
    if clean:
        sentences.append(f"No sign of a difference in: {', '.join(clean)}.")
    if absent := [cause for cause in _CAUSES if cause not in tested]:
        sentences.append(f"The same for everyone, or not to be had from these files: {', '.join(absent)}.")
    if not search.shared:
        sentences.append("No two subjects share signal.")
    if np.bincount(search.people.labels, minlength=2).min() < 10:
        sentences.append("With under 10 subjects in a group, even a large difference may go unnoticed.")
    if unread:
        sentences.append(f"Not examined, since they could not be read: {format_list(unread)}.")
    return Finding("Search", " ".join(sentences))


def worth_telling(result: Result) -> bool:
    """The others are in the summary."""
    return result.suspect.column or result.p <= ALPHA
