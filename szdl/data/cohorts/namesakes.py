"""Decide whether subjects with the same ID in two combined cohorts are the same person.

Two studies often number their subjects in the same way by coincidence. The setting ``design.namesakes`` can
state the answer. Otherwise it is estimated from the IDs, the labels and the similarity of the signals.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.infer.spellings import normalize_subject_id
from szdl.data.recording import Dataset
from szdl.errors import format_list
from szdl.notices import Notice

NAMESAKE_CHOICES = ("auto", "same", "different")

# Thresholds for the p-value of the signals' similarity. If the shared IDs look like a coincidence, the
# subjects are linked below the strict one and warned of below the lenient one. If not, the lenient one links.
_STRICT_P = 0.001
_LENIENT_P = 0.02
# A few pairs cannot reach such small p-values, so they are warned of at a higher one.
_FEW_PAIRS = 5
_FEW_PAIRS_P = 0.08
_N_DRAWS = 10_000


@dataclass
class _Subject:
    """A subject of a combined cohort.

    ``name`` is ``dataset/ID``, and ``row`` is the index of the subject's first segment.
    """

    name: str
    label: float
    sex: str | None
    row: int

    @property
    def member(self) -> str:
        return self.name.partition("/")[0]


def link_namesakes(cohort: Cohort, members: Mapping[str, Dataset], namesakes: str) -> Cohort:
    """Link the subjects who appear in two of the combined datasets, so that they share a fold.

    Args:
        cohort: The combined cohort. Each subject's ID starts with its member's name and a slash.
        members: The datasets that were combined, by name.
        namesakes: Whether subjects with the same ID are the ``same`` person, ``different``, or ``auto``.

    Returns:
        The cohort with the links, and with a warning for each decision that was estimated or left open. If
        there is nothing to add, it is the same object.
    """
    if namesakes == "different" or (cohort.simulated and namesakes == "auto"):
        return cohort
    subjects = _index_subjects(cohort)
    links, warnings = [], []
    for first, second in combinations(members, 2):
        in_first, in_second = subjects[first], subjects[second]
        pairs = [(subject, in_second[key]) for key, subject in in_first.items() if key in in_second]
        if not pairs:
            continue
        if namesakes == "same" or _have_same_root(members[first], members[second]):
            p_value = 0.0
        else:
            p_value = _test_similarity(cohort, pairs, [*in_first.values(), *in_second.values()])
        looks_coincidental = _are_numbered_from_start(in_first, in_second) or _often_disagree(pairs)
        link_threshold = _STRICT_P if looks_coincidental else _LENIENT_P
        warning_threshold = _LENIENT_P if len(pairs) > _FEW_PAIRS else _FEW_PAIRS_P
        if p_value < link_threshold:
            links += [(subject.name, namesake.name) for subject, namesake in pairs]
            if namesakes == "auto":
                warnings.append(_describe_pairs(pairs, are_linked=True))
        elif p_value < warning_threshold or not looks_coincidental:
            warnings.append(_describe_pairs(pairs, are_linked=False))
    if not links and not warnings:
        return cohort
    return replace(cohort, links=[*cohort.links, *links], caveats=[*cohort.caveats, *warnings])


def _describe_pairs(pairs: list[tuple[_Subject, _Subject]], are_linked: bool) -> Notice:
    ids = format_list((subject.name.partition("/")[2] for subject, _ in pairs), 50)
    verb = "are" if len(pairs) > 1 else "is"
    opening = f"{ids} {verb} in both cohorts, {pairs[0][0].member} and {pairs[0][1].member}"
    subjects = [subject.name for pair in pairs for subject in pair]
    if are_linked:
        text = (
            f"{opening}, and each is taken to be the same person, who stays on one side of every split. "
            "If they are different people, set design.namesakes=different."
        )
        return Notice("same_ids_linked", "warning", text, subjects)
    text = (
        f"{opening}, and each may be the same person, although the signals do not settle it. They are "
        "treated as different people. Confirm that with design.namesakes=different, or keep each on one side "
        "of every split with design.namesakes=same."
    )
    return Notice("same_ids_undecided", "warning", text, subjects)


def make_id_key(subject_id: str) -> str:
    """Normalize an ID for comparison between studies, so that ``sub-S_01`` and ``s1`` become equal."""
    return re.sub(r"(?<=\D)[-_ .]|[-_ .](?=\D)", "", normalize_subject_id(subject_id))


def _index_subjects(cohort: Cohort) -> dict[str, dict[str, _Subject]]:
    """Index the subjects by the name of their dataset, and then by their normalized ID."""
    subjects: dict[str, dict[str, _Subject]] = defaultdict(dict)
    for name, row in zip(*np.unique(cohort.subjects, return_index=True), strict=True):
        values = cohort.table.row(int(row), named=True)
        member, _, subject_id = name.partition("/")
        subjects[member][make_id_key(subject_id)] = _Subject(
            name, values["label"], values.get("sex"), int(row)
        )
    return subjects


def _have_same_root(first: Dataset, second: Dataset) -> bool:
    """Check whether two datasets read one folder, as two tasks or sessions of a study do."""
    roots = [first.get_root(), second.get_root()]
    return all(roots) and len({Path(str(root)).expanduser().resolve() for root in roots}) == 1


def _are_numbered_from_start(first: Mapping[str, _Subject], second: Mapping[str, _Subject]) -> bool:
    """Check whether both cohorts simply number their subjects from about 1, as in s01, s02 and so on.

    If so, shared IDs are probably a coincidence.
    """
    numbered_id = re.compile(r"(.*?)(\d{1,9})\D?")
    if not all(map(numbered_id.fullmatch, first.keys() & second.keys())):
        return False

    def collect_series(keys: Mapping[str, _Subject]) -> dict[str, set[int]]:
        numbers_by_prefix = defaultdict(set)
        for match in filter(None, map(numbered_id.fullmatch, keys)):
            numbers_by_prefix[match[1]].add(int(match[2]))
        return numbers_by_prefix

    first_series, second_series = collect_series(first), collect_series(second)
    for prefix in first_series.keys() & second_series.keys():
        series = [first_series[prefix], second_series[prefix]]
        shared = series[0] & series[1]
        # The hundreds are ignored, because a series may also start at 101 or 2001.
        start_near_one = all(min(numbers) % 100 <= 3 for numbers in series)
        mostly_overlap = len(shared) > 0.6 * min(map(len, series))
        if shared and not (start_near_one and mostly_overlap):
            return False
    return True


def _often_disagree(pairs: list[tuple[_Subject, _Subject]]) -> bool:
    """Check whether subjects with the same ID differ in label or sex too often to be the same people.

    The threshold is a third of the pairs, and at least two.
    """
    n_differing = sum(
        subject.label != namesake.label or {subject.sex, namesake.sex} == {"m", "f"}
        for subject, namesake in pairs
    )
    return n_differing >= max(2, len(pairs) / 3)


def _test_similarity(
    cohort: Cohort, pairs: list[tuple[_Subject, _Subject]], everyone: list[_Subject]
) -> float:
    """Return a Monte Carlo p-value for the null hypothesis that subjects with the same ID are unrelated.

    In each pair, the second subject is ranked by signal distance from the first, among all subjects of the
    second's cohort and class. The sum of the log ranks is compared with sums for uniformly random ranks.
    """
    # Both modules import this one.
    from szdl.data.cohorts.pooled import get_recorded_channels
    from szdl.data.likeness import measure_subject_distances

    first_channels, second_channels = (get_recorded_channels(cohort, subject.row) for subject in pairs[0])
    channels = sorted(set(first_channels) & set(second_channels))
    if not channels:
        return 1
    similarity = measure_subject_distances(cohort, [subject.name for subject in everyone], channels)
    index = {name: position for position, name in enumerate(similarity.subjects)}
    peers = defaultdict(list)
    for subject in everyone:
        if subject.name in index:
            peers[subject.member, subject.label].append(index[subject.name])
    random = np.random.default_rng(0)
    observed = 0.0
    simulated = np.zeros(_N_DRAWS)
    for subject, namesake in pairs:
        if subject.name in index and namesake.name in index:
            distances = similarity.wholes[index[subject.name]]
            peer_distances = distances[peers[namesake.member, namesake.label]]
            observed += np.log((peer_distances <= distances[index[namesake.name]]).sum())
            simulated += np.log(random.integers(1, len(peer_distances) + 1, _N_DRAWS))
    return float((simulated <= observed + 1e-9).mean())
