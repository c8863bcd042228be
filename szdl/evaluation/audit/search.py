"""The search for confounds: what differs between the groups, and which differences are side effects."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from szdl.data.labels.groups import Groups
from szdl.data.survey.examination import ExaminedRecording
from szdl.data.survey.overlap import find_overlaps
from szdl.design.folds import encode_as_integers
from szdl.evaluation.audit.candidates import (
    ConfoundCandidate,
    SubjectRecordings,
    TableColumn,
    list_encodings,
    make_file_candidates,
    make_signal_candidates,
    read_table_columns,
)
from szdl.evaluation.audit.statistics import ALPHA, compute_candidate_auc, compute_corrected_p, is_testable

# Two recordings, and the seconds of signal that they have in common.
SharedSignal = tuple[ExaminedRecording, ExaminedRecording, float]

# One difference between the groups often brings others with it. Each rule names a cause, its consequence,
# and the conditions under which the cause explains the consequence:
#   same:   both are higher in the same group;
#   other:  they are higher in different groups;
#   slight: the consequence is less than three times its ``min_difference``.
# "cause:kind" selects one kind of a cause's measures. The rules apply in this order, and a difference that
# has been explained cannot explain another.
_CONSEQUENCES: list[tuple[str, str, list[str]]] = [
    ("reference:named", "rank", ["slight"]),
    ("muscle:low", "low-pass:end", ["same"]),
    ("low-pass:end", "muscle", ["same"]),
    ("low-pass:end", "mains", ["same"]),
    ("muscle", "low-pass:knee", []),
    ("rank", "drift", ["slight"]),
    ("rank", "muscle", ["slight"]),
    ("drift", "rank", ["other"]),
    ("muscle", "rank", ["other"]),
    ("rank", "reference:shape", []),
    ("rank", "gain", ["other"]),
    ("rank", "mains", ["other"]),
    ("drift", "offset", ["same"]),
    ("length", "drift", ["slight"]),
    ("muscle", "mains", ["other"]),
    ("muscle", "gain", ["slight", "same"]),
    ("drift", "gain", ["slight", "same"]),
]


@dataclass(slots=True)
class CandidateResult:
    """The result of testing one possible confound.

    Args:
        candidate: What was tested.
        p: The p-value, corrected for all candidates.
        auc: The AUC of the candidate alone.
        difference: The patients' mean value minus the controls'. It is 0 for text.
        is_large: Whether the difference is as large as its cause would make it.
        explained_by: Another cause that explains the difference, if there is one.
    """

    candidate: ConfoundCandidate
    p: float
    auc: float
    difference: float
    is_large: bool
    explained_by: str | None = None

    @property
    def is_flagged(self) -> bool:
        """Whether the difference is significant, large, and not explained by another cause."""
        return self.p <= ALPHA and self.is_large and not self.explained_by

    def matches(self, selector: str) -> bool:
        """Tell whether the candidate has the cause in ``selector``, such as ``"mains"`` or ``"muscle:low"``.

        The part after a colon must equal the candidate's ``kind``.
        """
        cause, _, kind = selector.partition(":")
        candidate = self.candidate
        return not candidate.is_column and candidate.cause.startswith(cause) and kind in ("", candidate.kind)


@dataclass
class ConfoundSearch:
    """The outcome of a search for confounds.

    Args:
        subjects: The examined recordings.
        strata: Each subject's stratum, ``(subject,)``. The groups were compared within these.
        groups: The names of the two groups.
        results: The most informative result for each cause.
        n_tests: The number of candidates that were tested.
        untested: The columns of the participants table that could not be tested.
        shared: The result of ``find_shared_signal``, if the caller has added it.
    """

    subjects: SubjectRecordings
    strata: np.ndarray
    groups: Groups
    results: list[CandidateResult]
    n_tests: int
    untested: list[TableColumn]
    shared: list[SharedSignal] = field(default_factory=list)


def search_confounds(
    examined: Sequence[ExaminedRecording],
    groups: Groups | None = None,
    *,
    within: Sequence[str] = (),
    extra_candidates: Sequence[ConfoundCandidate] = (),
    n_searches: int = 1,
) -> ConfoundSearch:
    """Test whether two groups differ in anything that is not brain activity.

    Args:
        examined: The recordings, with the labels 0 and 1.
        groups: The groups' names.
        within: Columns of the participants table. Only subjects who agree in them are compared.
        extra_candidates: Further candidates to test under the same correction.
        n_searches: The number of searches on this cohort, such as one per group. The p-values are also
            corrected for it.

    Returns:
        The outcome of the search.
    """
    subjects = SubjectRecordings(examined)
    groups = groups or Groups()
    labels = subjects.labels
    strata = encode_as_integers(
        subjects.find_most_common(
            lambda recording: repr([recording.source.covariates.get(name) for name in within])
        )
    )

    columns = [
        column for column in read_table_columns(subjects, groups) if column.candidate.cause not in within
    ]
    candidates = [*make_signal_candidates(subjects), *make_file_candidates(subjects), *extra_candidates]
    for column in columns:
        if not column.flaw:
            candidates += list_encodings(column.candidate)
    candidates = [candidate for candidate in candidates if is_testable(candidate, labels, strata)]

    results = []
    for candidate, p in zip(candidates, compute_corrected_p(candidates, labels, strata), strict=True):
        auc = compute_candidate_auc(candidate, labels, strata)
        difference, is_large = _measure_effect(candidate, labels, strata)
        results.append(CandidateResult(candidate, min(1.0, n_searches * float(p)), auc, difference, is_large))
    _mark_consequences(results)

    best_by_cause: dict[tuple[bool, str], CandidateResult] = {}
    for result in sorted(results, key=_get_precedence):
        best_by_cause.setdefault((result.candidate.is_column, result.candidate.cause), result)
    untested = [column for column in columns if column.flaw]
    return ConfoundSearch(subjects, strata, groups, list(best_by_cause.values()), len(candidates), untested)


def find_shared_signal(examined: Sequence[ExaminedRecording]) -> list[SharedSignal]:
    """Find recordings of different subjects that contain the same signal.

    Recordings of one subject may overlap, since they stay on the same side of every split.

    Args:
        examined: The recordings.

    Returns:
        Each pair, with the seconds of signal that it shares.
    """
    shared = []
    for overlap in find_overlaps([recording.signature for recording in examined]):
        first, second = examined[overlap.first], examined[overlap.second]
        if first.source.subject != second.source.subject:
            shared.append((first, second, overlap.seconds))
    return shared


def _get_precedence(result: CandidateResult) -> tuple[bool, bool, float, float]:
    """Return a key that sorts the most informative result first.

    Flagged results come first, led by any that identifies the EEG reference by name. Smaller p-values come
    next. Among equal ones, a categorical candidate precedes a numeric one only if its AUC is higher by more
    than 0.05.
    """
    names_reference = result.is_flagged and result.candidate.kind == "named"
    numeric_bonus = 0.05 if result.candidate.is_numeric else 0
    return not result.is_flagged, not names_reference, max(result.p, 0.01), -result.auc - numeric_bonus


def _measure_effect(
    candidate: ConfoundCandidate, labels: np.ndarray, strata: np.ndarray
) -> tuple[float, bool]:
    """Return the mean difference between the groups, and whether it reaches ``candidate.min_difference``."""
    if not candidate.is_numeric:
        return 0.0, True
    difference = _compute_mean_difference(candidate.values, labels, strata)
    to_check = [difference]
    if candidate.supporting_values is not None:
        supporting = [
            _compute_mean_difference(values, labels, strata) for values in candidate.supporting_values.T
        ]
        to_check.append(float(np.median(supporting)))
    minimum = candidate.min_difference
    return difference, not minimum or all(value * np.sign(difference) >= minimum for value in to_check)


def _compute_mean_difference(values: np.ndarray, labels: np.ndarray, strata: np.ndarray) -> float:
    """Return the mean patient-minus-control difference over all pairs within the same stratum.

    The mean is used because a median would miss an artefact that affects only part of a group.
    """
    differences = values[labels == 1][:, None] - values[labels == 0]
    is_comparable = np.isfinite(differences) & (strata[labels == 1][:, None] == strata[labels == 0])
    return float(differences[is_comparable].mean()) if is_comparable.any() else 0.0


def _mark_consequences(results: list[CandidateResult]) -> None:
    """Set ``explained_by`` on each group difference that is a known side effect of another flagged one."""

    def select_flagged(selector: str) -> list[CandidateResult]:
        return [result for result in results if result.is_flagged and result.matches(selector)]

    def attribute_to_reference(selector: str) -> None:
        if not select_flagged(selector):
            return
        for result in results:
            if result.candidate.depends_on_reference and not result.explained_by:
                result.explained_by = "reference"

    attribute_to_reference("reference:named")
    for cause_selector, consequence_selector, conditions in _CONSEQUENCES:
        for cause in select_flagged(cause_selector):
            for consequence in select_flagged(consequence_selector):
                if _explains(cause, consequence, conditions):
                    consequence.explained_by = cause.candidate.cause
    attribute_to_reference("reference")


def _explains(cause: CandidateResult, consequence: CandidateResult, conditions: list[str]) -> bool:
    """Whether the difference ``cause`` explains ``consequence``, given a rule's ``conditions``.

    The conditions are defined above ``_CONSEQUENCES``.
    """
    holds = {
        "same": cause.difference * consequence.difference > 0,
        "other": cause.difference * consequence.difference < 0,
        "slight": abs(consequence.difference) < 3 * consequence.candidate.min_difference,
    }
    return all(holds[condition] for condition in conditions)
