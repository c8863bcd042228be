"""Decides which subjects are the same person, within one cohort or between a cohort and an earlier study.

``find_same_subjects`` combines four detectors: equal IDs (``cohorts/namesakes.py``), equal segments
(``store/identity.py``), shared signal (``survey/overlap.py``) and similar signals (``likeness.py``).
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.cohorts.namesakes import make_id_key
from szdl.data.likeness import find_lookalikes, find_lookalikes_between
from szdl.data.store.identity import fingerprint_cohort, match_fingerprints
from szdl.data.survey.examination import SURVEY_VERSION, iterate_preprocessed_recordings
from szdl.data.survey.overlap import compute_signature, find_overlaps
from szdl.design.study import LOOKALIKES
from szdl.errors import format_list
from szdl.notices import Notice, notify

Evidence = Literal["link", "id", "signal", "likeness"]


class SubjectMatch(NamedTuple):
    """Subjects who must be on the same side of every split.

    Attributes:
        subjects: Their IDs. Between two studies, they are the cohort's subject and then the other study's.
        evidence: ``link`` if the dataset states it, as a pooled one does for subjects with the same ID;
            ``id`` if they have the same ID; ``signal`` if their recordings contain the same signal;
            ``likeness`` if their signals are only very similar.
    """

    subjects: tuple[str, ...]
    evidence: Evidence


@dataclass
class EarlierStudy:
    """What is known of the subjects of another study, such as the run that ``start_from`` names.

    Attributes:
        subject_by_segment: The subject of each of its segments, by the segment's index.
        origin: The ``origin`` of its cohort.
        fingerprints: A random projection that identifies each of its segments, of shape ``(segment, 32)``, if
            available. See ``compute_fingerprints``.
        cohort: Its cohort, if the recordings are available and need to be searched.
    """

    subject_by_segment: Mapping[int, str]
    origin: str | None = None
    fingerprints: np.ndarray | None = None
    cohort: Cohort | None = None


def find_same_subjects(cohort: Cohort, earlier: EarlierStudy | None = None) -> list[SubjectMatch]:
    """Find the subjects who are one person under two names.

    Args:
        cohort: A cohort with its design. ``design.namesakes`` and ``design.together`` say whether equal IDs
            and similar signals count.
        earlier: The study in which to look for the cohort's subjects. By default it is the cohort itself.

    Returns:
        The matches. A pair is listed once for each kind of evidence. Subjects whose signals are merely
        similar are matched only if ``design.together`` lists ``lookalikes``. Otherwise a resemblance to a
        subject of ``earlier`` gives a warning.
    """
    pairs: dict[Evidence, list[tuple[str, ...]]] = {}
    if earlier is None:
        copies = cohort.cached(["copies", SURVEY_VERSION], lambda: _find_copies(cohort))
        pairs["link"] = [tuple(link) for link in cohort.links]
        pairs["signal"] = [(str(first), str(second)) for first, second in copies]
        if LOOKALIKES in cohort.study.together:
            pairs["likeness"] = list(find_lookalikes(cohort))
    else:
        if cohort.study.namesakes != "different":
            pairs["id"] = sorted(_match_ids(cohort, earlier))
        pairs["signal"] = sorted(_match_signals(cohort, earlier))
        lookalikes = [] if earlier.cohort is None else find_lookalikes_between(cohort, earlier.cohort)
        if LOOKALIKES in cohort.study.together:
            pairs["likeness"] = list(lookalikes)
        elif unmatched := sorted(set(lookalikes) - {*pairs.get("id", []), *pairs["signal"]}):
            notify(_describe_lookalikes(unmatched))
    return [SubjectMatch(pair, evidence) for evidence, matches in pairs.items() for pair in matches]


def _describe_lookalikes(pairs: list[tuple[str, str]]) -> Notice:
    listed = format_list((f"{subject} and {other}" for subject, other in pairs), 20)
    text = (
        "In each of these pairs, a subject of this cohort is so similar to one that the earlier run was "
        f"trained on that they may be the same person, which would inflate the score: {listed}. "
        "Set design.together=[lookalikes] to treat each pair as one person."
    )
    return Notice("earlier_lookalikes", "warning", text, dict.fromkeys(subject for subject, _ in pairs))


def _match_ids(cohort: Cohort, earlier: EarlierStudy) -> set[tuple[str, ...]]:
    """Pair IDs that differ at most in spelling, or in a prefix such as the ``moscow/`` of a pooled cohort."""
    subjects, earlier_subjects = set(cohort.subjects), set(earlier.subject_by_segment.values())
    if cohort.origin and cohort.origin == earlier.origin:  # In one study, a/s01 and b/s01 are two subjects.
        return {(subject, subject) for subject in subjects & earlier_subjects}
    earlier_by_key = defaultdict(list)
    for subject in earlier_subjects:
        earlier_by_key[make_id_key(subject.rpartition("/")[2])].append(subject)
    return {
        (subject, namesake)
        for subject in subjects
        for namesake in earlier_by_key[make_id_key(subject.rpartition("/")[2])]
    }


def _match_signals(cohort: Cohort, earlier: EarlierStudy) -> set[tuple[str, ...]]:
    """Pair the cohort's subjects with those of the earlier study whose recordings contain the same signal.

    Identical segments are found by their fingerprints. If the earlier cohort is available, copies that were
    resampled, filtered or cropped differently are found too.
    """
    pairs: set[tuple[str, ...]] = set()
    subject_by_segment = earlier.subject_by_segment
    if earlier.fingerprints is not None:
        equal_segments = match_fingerprints(fingerprint_cohort(cohort), earlier.fingerprints)
        for subject, segments in zip(cohort.subjects, equal_segments, strict=True):
            pairs |= {(subject, subject_by_segment[row]) for row in segments if row in subject_by_segment}
    if earlier.cohort is not None:
        for (first_cohort, first), (second_cohort, second) in _find_shared_signal([cohort, earlier.cohort]):
            if first_cohort != second_cohort:
                pairs.add((first, second))
    return pairs


def _find_copies(cohort: Cohort) -> np.ndarray:
    """Return the pairs of a cohort's subjects who share signal, as strings of shape ``(pair, 2)``."""
    pairs = {
        tuple(sorted([first, second]))
        for (_, first), (_, second) in _find_shared_signal([cohort])
        if first != second
    }
    return np.array(sorted(pairs), str).reshape(-1, 2)


def _find_shared_signal(cohorts: list[Cohort]) -> list[tuple[tuple[int, str], tuple[int, str]]]:
    """Pair the recordings that share signal. Each is given as its cohort's index and its subject."""
    owners, signatures = [], []
    for index, cohort in enumerate(cohorts):
        for source, recording in iterate_preprocessed_recordings(cohort):
            owners.append((index, source.subject))
            signatures.append(compute_signature(recording))
    return [(owners[overlap.first], owners[overlap.second]) for overlap in find_overlaps(signatures)]
