"""Which causes tell the groups apart, and which differences only follow from another."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from szdl.data.labels.groups import Groups
from szdl.data.survey.examination import Examined
from szdl.data.survey.overlap import overlaps
from szdl.evaluation.audit.columns import Column, columns, variants
from szdl.evaluation.audit.statistics import ALPHA, corrected_p, separation, testable
from szdl.evaluation.audit.suspects import People, Suspect, from_files, from_signals

# A cause, what follows from it, and when: the consequence is higher in the ``same`` group or in the
# ``other``, or is ``slight``, or ``always``. A word names a cause, or with a colon one kind of its measures.
# The first rules go first, and what has been explained explains nothing.
_CONSEQUENCES = [
    ("reference:named", "rank", "slight"),
    ("muscle:low", "low-pass:end", "same"),
    ("low-pass:end", "muscle", "same"),
    ("low-pass:end", "mains", "same"),
    ("muscle", "low-pass:knee", "always"),
    ("rank", "drift", "slight"),
    ("rank", "muscle", "slight"),
    ("drift", "rank", "other"),
    ("muscle", "rank", "other"),
    ("rank", "reference:shape", "always"),
    ("rank", "gain", "other"),
    ("rank", "mains", "other"),
    ("drift", "offset", "same"),
    ("length", "drift", "slight"),
    ("muscle", "mains", "other"),
    ("muscle", "gain", "slight and same"),
    ("drift", "gain", "slight and same"),
]


@dataclass
class Result:
    """``p`` is corrected. ``gap`` is the patients' typical value less the controls', and 0 for text.

    ``large`` says that the gap is as its cause would make it; ``follows`` names a cause that explains it.
    """

    suspect: Suspect
    p: float
    auc: float
    gap: float
    large: bool
    follows: str | None = None

    @property
    def worrying(self) -> bool:
        return self.p <= ALPHA and self.large and not self.follows

    def answers_to(self, word: str) -> bool:
        cause, _, kind = word.partition(":")
        suspect = self.suspect
        return not suspect.column and suspect.cause.startswith(cause) and kind in ("", suspect.kind)


@dataclass
class Search:
    """``results`` has the most telling of each cause, and ``shared`` two recordings with their seconds."""

    people: People
    strata: np.ndarray
    groups: Groups
    results: list[Result]
    tests: int
    untested: list[Column]
    shared: list[tuple[Examined, Examined, float]] = field(default_factory=list)


def search(
    examined: Sequence[Examined],
    groups: Groups | None = None,
    *,
    within: Sequence[str] = (),
    further: Sequence[Suspect] = (),
    searches: int = 1,
) -> Search:
    """Groups are compared ``within`` the values of those columns. ``further`` join the one correction.

    It is also corrected for the number of ``searches``, one for each of several groups.
    """
    people, groups = People(examined), groups or Groups()
    places = people.usual(lambda one: repr([one.source.covariates.get(name) for name in within]))
    strata, labels = np.unique(places, return_inverse=True)[1], people.labels
    table = [column for column in columns(people, groups) if column.suspect.cause not in within]
    suspects = [*from_signals(people), *from_files(people), *further]
    suspects += [variant for column in table if not column.flaw for variant in variants(column.suspect)]
    suspects = [suspect for suspect in suspects if testable(suspect, labels, strata)]
    results = [
        Result(
            suspect,
            min(1.0, searches * float(p)),
            separation(suspect, labels, strata),
            *_size(suspect, labels, strata),
        )
        for suspect, p in zip(suspects, corrected_p(suspects, labels, strata), strict=True)
    ]
    _explain(results)
    best: dict[tuple[bool, str], Result] = {}
    for result in sorted(results, key=_precedence):
        best.setdefault((result.suspect.column, result.suspect.cause), result)
    untested = [column for column in table if column.flaw]
    return Search(people, strata, groups, list(best.values()), len(suspects), untested)


def _precedence(result: Result) -> tuple[bool, bool, float, float]:
    """A reference that can be named comes first; ranges only where they tell clearly more than numbers."""
    named = result.worrying and result.suspect.kind == "named"
    return not result.worrying, not named, max(result.p, 0.01), -result.auc - 0.05 * result.suspect.numeric


def shared_signal(examined: Sequence[Examined]) -> list[tuple[Examined, Examined, float]]:
    """Between subjects. One person's recordings stay on one side of a split, and may overlap."""
    pairs = [
        (examined[found.first], examined[found.second], found.seconds)
        for found in overlaps([one.signature for one in examined])
    ]
    return [pair for pair in pairs if pair[0].source.subject != pair[1].source.subject]


def _size(suspect: Suspect, labels: np.ndarray, strata: np.ndarray) -> tuple[float, bool]:
    if not suspect.numeric:
        return 0.0, True
    gap = _gap(suspect.values, labels, strata)
    gaps = [gap]
    if suspect.witnesses is not None:
        gaps.append(float(np.median([_gap(values, labels, strata) for values in suspect.witnesses.T])))
    return gap, not suspect.least or all(each * np.sign(gap) >= suspect.least for each in gaps)


def _gap(values: np.ndarray, labels: np.ndarray, strata: np.ndarray) -> float:
    """The mean difference over patient-control pairs. A median would miss a flaw in part of a group."""
    differences = values[labels == 1][:, None] - values[labels == 0]
    pairs = np.isfinite(differences) & (strata[labels == 1][:, None] == strata[labels == 0])
    return float(differences[pairs].mean()) if pairs.any() else 0.0


def _explain(results: list[Result]) -> None:
    def found(word: str) -> list[Result]:
        return [result for result in results if result.worrying and result.answers_to(word)]

    def under_another_reference(word: str) -> None:
        for result in results if found(word) else []:
            if result.suspect.as_recorded and not result.follows:
                result.follows = "reference"

    under_another_reference("reference:named")
    for cause, consequence, when in _CONSEQUENCES:
        for first in found(cause):
            for second in found(consequence):
                if _follows(first, second, when):
                    second.follows = first.suspect.cause
    under_another_reference("reference")


def _follows(cause: Result, consequence: Result, when: str) -> bool:
    holds = {
        "always": True,
        "same": cause.gap * consequence.gap > 0,
        "other": cause.gap * consequence.gap < 0,
        "slight": abs(consequence.gap) < 3 * consequence.suspect.least,
    }
    return all(holds[word] for word in when.split(" and "))
