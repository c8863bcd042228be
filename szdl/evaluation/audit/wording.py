"""The findings of the search for confounds, as sentences for a researcher.

Users search the findings for a cause's name. So a flagged finding must not contain the name of any other
cause, not even within a word: "against" contains "gain", and "separate" contains "rate".
"""

from collections import Counter
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from szdl.data.labels.groups import Groups
from szdl.errors import format_list
from szdl.evaluation.audit.candidates import (
    EXCLUSION_CAUSE,
    INTERPOLATION_CAUSE,
    ConfoundCandidate,
    TableColumn,
    determines_group,
)
from szdl.evaluation.audit.search import CandidateResult, ConfoundSearch
from szdl.evaluation.audit.statistics import ALPHA

TOPIC = "Confounds"
# This many pairs of duplicates get a finding each, and the rest share one.
_MAX_DUPLICATE_FINDINGS = 20


class _Cause(NamedTuple):
    """How a finding introduces a cause, and what the user can do about it."""

    title: str
    advice: str


_MAINS_ADVICE = (
    "Remove the hum from all recordings with data.line_noise={}, or give the model only lower frequencies."
)
_HIGHPASS_ADVICE = "Remove it from all recordings with data.highpass=1."
_CAUSES = {
    "reference": _Cause("The reference", "Give all recordings the same one, with data.reference=average."),
    "gain": _Cause(
        "The gain",
        "Check the amplifier's setting and the unit of each file, or use model=invariant, which ignores it.",
    ),
    "mains at 50 Hz": _Cause("Mains at 50 Hz", _MAINS_ADVICE.format(50)),
    "mains at 60 Hz": _Cause("Mains at 60 Hz", _MAINS_ADVICE.format(60)),
    "low-pass": _Cause(
        "The low-pass edge", "Filter all recordings below the lowest edge, with data.lowpass."
    ),
    "drift": _Cause("Slow drift", _HIGHPASS_ADVICE),
    "offset": _Cause("The offset", _HIGHPASS_ADVICE),
    "muscle": _Cause(
        "Muscle activity",
        "Other broadband noise looks the same. Check whether the score holds on the signal below 20 Hz.",
    ),
    "rank": _Cause(
        "The rank",
        "Removing ICA components or interpolating channels lowers it. Clean both groups in the same way, "
        "starting from the raw files.",
    ),
    "length": _Cause("The length", "Cut all recordings to the same duration."),
    "rate": _Cause(
        "The sampling rate",
        "Resampling does not remove the differences between two setups. Use only the subjects of one setup, "
        "or record both groups on each.",
    ),
    "date": _Cause(
        "The recording date",
        "Equipment and procedures change over time. Record both groups in the same period.",
    ),
    "device": _Cause("The device", "Use only the subjects of one device, or record both groups on each."),
    "format": _Cause(
        "The file format",
        "This suggests two setups or two ways of exporting. Export all recordings in the same way.",
    ),
    EXCLUSION_CAUSE: _Cause(
        "The amount of excluded signal",
        "The groups differ in signal quality. Report this, and compare subjects of similar quality.",
    ),
    INTERPOLATION_CAUSE: _Cause(
        "The number of bad channels",
        "Use only channels that are good in every recording, with data.channels=[...].",
    ),
}
# The causes whose stored names would be unclear in a list.
_CAUSE_NAMES = {EXCLUSION_CAUSE: "excluded signal", INTERPOLATION_CAUSE: "bad channels"}
# szdl gives these columns standard names, whatever the label table calls them.
_COLUMN_TITLES = {
    "age": "Age",
    "sex": "Sex",
    "site": "Site",
    "date": "Recording date",
    # The table's dates a second time, where they are too close together for ``date`` to resolve.
    "day of recording": "Recording date, by day,",
}
_COLUMN_FLAWS = {
    "constant": "is constant",
    "empty": "is mostly empty",
    "one group": "is filled in for one group only, and empty for the other",
    "identifier": "differs for nearly everyone, like a name",
    "diagnosis": "is just the diagnosis under another name",
}


@dataclass
class Plot:
    """The data of the figure that accompanies a flagged finding.

    Args:
        title: The figure's title.
        unit: The unit of the values.
        values: The controls' and the patients' sorted values, which are numbers or text.
        groups: The names of the two groups.
    """

    title: str
    unit: str
    values: list[list[Any]]
    groups: list[str]


@dataclass
class Finding:
    """One entry of ``findings`` in audit.json. Fields that do not apply are None, and are not stored.

    Args:
        topic: The heading under which it is shown.
        text: The finding, in complete sentences.
        worrying: Whether it is flagged as a problem.
        cause: The cause or the column that it is about.
        auc: The AUC of that cause alone.
        p: The corrected p-value of the difference between the groups.
        plot: The data for a figure.
        dependence_p: The p-value of the test of whether the model's predictions depend on the cause.
        matched: The model's scores among the subjects for whom the cause is ruled out.
        code: The kind of finding, for programs. It plays the same part as the code of a notice.
        subjects: The subjects concerned.
    """

    topic: str
    text: str
    worrying: bool = False
    cause: str | None = None
    auc: float | None = None
    p: float | None = None
    plot: Plot | None = None
    dependence_p: float | None = None
    matched: dict[str, Any] | None = None
    _: KW_ONLY
    code: str | None = None
    subjects: list[str] | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the finding as plain data for audit.json."""
        return {key: value for key, value in asdict(self).items() if value is not None}


def capitalise(text: str) -> str:
    """Put the first letter in upper case and, unlike ``str.capitalize``, leave the others alone."""
    return text[:1].upper() + text[1:]


def deserves_finding(result: CandidateResult) -> bool:
    """Tell whether a test result is reported in a finding of its own, and not just in the summary.

    That is so for every column of the participants table, and for any significant difference.
    """
    return result.candidate.is_column or result.p <= ALPHA


def describe_result(result: CandidateResult, search: ConfoundSearch) -> Finding:
    """Describe the test of one possible confound.

    Args:
        result: One of the search's results.
        search: The result of ``search_confounds``.

    Returns:
        The finding. If it is flagged, it gives the values in each group, advice, and the data for a figure.
    """
    candidate = result.candidate
    title = _get_title(candidate)
    strength = f"AUC {result.auc:.2f}, corrected p = {result.p:.2g}"
    if not result.is_flagged:
        text = f"{title} alone gives {strength}. {explain_why_not_flagged(result)}"
        return Finding(TOPIC, text, False, candidate.cause, result.auc, result.p, code="confound_not_flagged")

    labels = search.subjects.labels
    values = [sorted(candidate.values[candidate.has_value & (labels == label)].tolist()) for label in (0, 1)]
    text = (
        f"{title} alone tells the groups apart ({strength}): "
        f"{_describe_difference(candidate, values, search.groups)}. {_get_advice(candidate, labels)}"
    )
    plot = Plot(title, candidate.unit, values, search.groups.names[:2])
    return Finding(TOPIC, text, True, candidate.cause, result.auc, result.p, plot, code="confound")


def explain_why_not_flagged(result: CandidateResult) -> str:
    """Return a sentence that says why this result is not flagged."""
    if result.p > ALPHA:
        return "There is no sign of a confound."
    if result.explained_by:
        return f"That probably follows from the difference in {result.explained_by}."
    return "The groups differ, but the difference is small enough to come from the brain."


def describe_untested_column(column: TableColumn) -> Finding:
    """Return the finding that says why this column of the participants table was not tested."""
    name = column.candidate.cause
    text = f'The column "{name}" {_COLUMN_FLAWS[column.flaw or ""]}, so it was not tested.'
    return Finding(TOPIC, text, cause=name, code="column_untested")


def describe_duplicates(search: ConfoundSearch) -> list[Finding]:
    """Describe the recordings of different subjects that share signal.

    Args:
        search: A search whose ``shared`` has been filled in.

    Returns:
        Flagged findings.
    """
    texts = []
    pairs = [[first.source.subject, second.source.subject] for first, second, _ in search.shared]
    subjects = pairs[:_MAX_DUPLICATE_FINDINGS]
    for first, second, seconds in search.shared[:_MAX_DUPLICATE_FINDINGS]:
        is_complete_copy = seconds >= 0.9 * max(first.stated.seconds, second.stated.seconds)
        relation = "are duplicates" if is_complete_copy else "overlap, as partial duplicates"
        conflict = "" if first.source.label == second.source.label else " They are even in different groups."
        texts.append(
            f"{first.source.name} and {second.source.name} {relation}: they hold the same signal for about "
            f"{seconds:.0f} s, under the subjects {first.source.subject} and {second.source.subject}."
            f"{conflict} They stay in one fold, but one person may be counted twice. Remove one file, or "
            "give both the same subject ID."
        )
    if remaining := search.shared[_MAX_DUPLICATE_FINDINGS:]:
        names = ", ".join(
            f"{first.source.name} and {second.source.name}" for first, second, _ in remaining[:500]
        )
        texts.append(f"{len(remaining)} more pairs are duplicates or overlap: {names}.")
        subjects.append(sorted({subject for pair in pairs[_MAX_DUPLICATE_FINDINGS:] for subject in pair}))
    return [
        Finding(TOPIC, text, True, "duplicates", code="duplicate_signal", subjects=concerned)
        for text, concerned in zip(texts, subjects, strict=True)
    ]


def summarise_search(search: ConfoundSearch, unreadable: list[str]) -> Finding:
    """Summarise which confounds were not significant, and which could not be tested at all.

    They are listed separately, so that a reader does not take an untested confound to be ruled out.

    Args:
        search: The result of ``search_confounds``.
        unreadable: The names of the recordings that could not be read.

    Returns:
        A finding that is not flagged.
    """
    p_by_cause = {
        result.candidate.cause: result.p for result in search.results if not result.candidate.is_column
    }
    not_significant = [cause for cause in _CAUSES if cause in p_by_cause and p_by_cause[cause] > ALPHA]
    not_tested = [cause for cause in _CAUSES if cause not in p_by_cause]

    sentences = [
        f"szdl ran {search.n_tests} tests on {len(search.subjects.names)} subjects, "
        "and corrected them together for multiple comparisons."
    ]
    if not_significant:
        sentences.append(f"The groups do not differ significantly in: {_list_causes(not_significant)}.")
    if not_tested:
        sentences.append(
            "These were not tested, because they are absent, are the same for everyone, or cannot be "
            f"measured in these files: {_list_causes(not_tested)}."
        )
    if not search.shared:
        sentences.append("No two subjects share signal.")
    if np.bincount(search.subjects.labels, minlength=2).min() < 10:
        sentences.append("With under 10 subjects in a group, even a large difference may go unnoticed.")
    if unreadable:
        sentences.append(f"These recordings could not be read, and were skipped: {format_list(unreadable)}.")
    return Finding("Search", " ".join(sentences), code="search_summary")


def _list_causes(causes: list[str]) -> str:
    return ", ".join(_CAUSE_NAMES.get(cause, cause) for cause in causes)


def _get_title(candidate: ConfoundCandidate) -> str:
    """Return the name of a possible confound at the start of a sentence, such as ``The gain``."""
    if candidate.is_column:
        return _COLUMN_TITLES.get(candidate.cause, f'The column "{candidate.cause}"')
    return _CAUSES[candidate.cause].title if candidate.cause in _CAUSES else capitalise(candidate.cause)


def _get_advice(candidate: ConfoundCandidate, labels: np.ndarray) -> str:
    """Return advice on what the user can do about a flagged confound."""
    if not candidate.is_column:
        return _CAUSES[candidate.cause].advice if candidate.cause in _CAUSES else ""
    if determines_group(candidate, labels):
        return (
            "It is the diagnosis under another name. If that is all it means, ignore this. If it says how or "
            "where subjects were recorded, no analysis of these data can tell its effect from the illness."
        )
    return "Match the groups on it, or report the score within matched subjects."


def _describe_difference(candidate: ConfoundCandidate, values: list[list[Any]], groups: Groups) -> str:
    """Describe a confound's typical value in each group. ``values`` is ``[controls, patients]``."""
    if candidate.is_numeric:
        verb = "is typically"
        typical = [np.median(group_values) for group_values in values]
        if typical[0] == typical[1]:
            typical = [np.mean(group_values) for group_values in values]
        descriptions = [_format_amount(value, candidate.unit) for value in typical]
    else:
        verb = "is"
        descriptions = [_format_counts(group_values) for group_values in values]
    in_controls, in_patients = descriptions
    return (
        f"{candidate.measure} {verb} {in_patients} in {groups.patients}, "
        f"but {in_controls} in {groups.controls}"
    )


def _format_amount(value: float, unit: str) -> str:
    digits = 6 if abs(value) >= 1000 else 3
    return f"{value:.{digits}g} {unit}".strip()


def _format_counts(texts: list[str]) -> str:
    """List the most common texts, each with its count."""
    return format_list((f"{text[:40]} ({count})" for text, count in Counter(texts).most_common()), 4)
