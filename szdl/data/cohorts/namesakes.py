"""Subjects of one name in two cohorts: one person, or two studies that number their people alike."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np

from szdl.data.cohort import Cohort
from szdl.data.labels._spellings import subject_key
from szdl.data.recording import Dataset
from szdl.errors import format_list

CHOICES = ("auto", "same", "different")
# How seldom strangers would be as alike: below the first they are one person, and below the second they
# may be.
_SURE, _POSSIBLE = 0.001, 0.02
# A few namesakes can never be that unlikely, so less is asked of them.
_FEW, _HINTED = 5, 0.08


@dataclass
class _Person:
    name: str
    label: float
    sex: str | None
    row: int


def with_namesakes(cohort: Cohort, members: Mapping[str, Dataset], namesakes: str) -> Cohort:
    """With links for those who are one person, and a caveat for them and for those who may be.

    Each subject's name begins with that of its member and a slash.
    """
    if namesakes == "different" or (cohort.simulated and namesakes == "auto"):
        return cohort
    people, links, caveats = _people(cohort), [], []
    for first, second in combinations(members, 2):
        pairs = [(own, people[second][key]) for key, own in people[first].items() if key in people[second]]
        if not pairs:
            continue
        names = format_list((one.name.partition("/")[2] for one, _ in pairs), 50)
        where = f"{names} {'are' if len(pairs) > 1 else 'is'} in both cohorts, {first} and {second}"
        are_same = namesakes == "same" or _share_a_root(members[first], members[second])
        chance = (
            0 if are_same else _chance(cohort, pairs, [*people[first].values(), *people[second].values()])
        )
        are_coincidence = _count_alike(people[first], people[second]) or _mostly_differ(pairs)
        if chance < (_SURE if are_coincidence else _POSSIBLE):
            links += [(one.name, other.name) for one, other in pairs]
            if namesakes == "auto":
                caveats.append(
                    f"{where}, and each is taken to be the same person, who stays on one side of every "
                    "split. "
                    "design.namesakes=different takes them for two."
                )
        elif chance < (_POSSIBLE if len(pairs) > _FEW else _HINTED) or not are_coincidence:
            caveats.append(
                f"{where}, and each may be the same person, though the signals do not settle it. "
                "design.namesakes=same keeps each on one side of every split; design.namesakes=different "
                "takes them for two, as now."
            )
    return (
        replace(cohort, links=[*cohort.links, *links], caveats=[*cohort.caveats, *caveats])
        if links or caveats
        else cohort
    )


def _people(cohort: Cohort) -> dict[str, dict[str, _Person]]:
    """By member, and by what their names have in common however they are spelled."""
    people: dict[str, dict[str, _Person]] = defaultdict(dict)
    for name, row in zip(*np.unique(cohort.subjects, return_index=True), strict=True):
        facts, (member, _, own) = cohort.table.row(int(row), named=True), name.partition("/")
        key = re.sub(r"(?<=\D)[-_ .]|[-_ .](?=\D)", "", subject_key(own))
        people[member][key] = _Person(name, facts["label"], facts.get("sex"), int(row))
    return people


def _share_a_root(first: Dataset, second: Dataset) -> bool:
    """Two tasks or sessions of one study."""
    roots = [getattr(own, "root", None) for own in (first, second)]
    return all(roots) and len({Path(str(root)).expanduser().resolve() for root in roots}) == 1


def _count_alike(first: Mapping[str, _Person], second: Mapping[str, _Person]) -> bool:
    """Each series of names that both have, such as s01, s02, runs from the start in both."""
    numbers: list[dict[str, set[int]]] = [defaultdict(set), defaultdict(set)]
    for own, people in zip(numbers, (first, second), strict=True):
        for key in people:
            match = re.fullmatch(r"(.*?)(\d{1,9})\D?", key)
            if match:
                own[match[1]].add(int(match[2]))
            elif key in first and key in second:
                return False
    return all(
        max(min(one) % 100, min(other) % 100) <= 3 and len(one & other) > 0.6 * min(len(one), len(other))
        for one, other in (
            (numbers[0][series], numbers[1][series]) for series in set(numbers[0]) & set(numbers[1])
        )
        if one & other
    )


def _mostly_differ(pairs: list[tuple[_Person, _Person]]) -> bool:
    """In diagnosis or sex, more often than mistakes and new diagnoses would make them."""
    differ = [one.label != other.label or {one.sex, other.sex} == {"m", "f"} for one, other in pairs]
    return sum(differ) >= max(2, len(pairs) / 3)


def _chance(cohort: Cohort, pairs: list[tuple[_Person, _Person]], everyone: list[_Person]) -> float:
    """Of namesakes being so near each other among their groups' people, if they were strangers."""
    from szdl.data.cohorts.pooled import own_channels
    from szdl.data.likeness import likeness

    channels = sorted(set(own_channels(cohort, pairs[0][0].row)) & set(own_channels(cohort, pairs[0][1].row)))
    if not channels:
        return 1
    found = likeness(cohort, [own.name for own in everyone], channels)
    place, rivals = {name: n for n, name in enumerate(found.subjects)}, defaultdict(list)
    for own in everyone:
        if own.name in place:
            rivals[own.name.partition("/")[0], own.label].append(place[own.name])
    random, observed, drawn = np.random.default_rng(0), 0.0, np.zeros(10_000)
    for one, other in pairs:
        if one.name in place and other.name in place:
            distances = found.wholes[place[one.name], rivals[other.name.partition("/")[0], other.label]]
            observed += np.log((distances <= found.wholes[place[one.name], place[other.name]]).sum())
            drawn += np.log(random.integers(1, len(distances) + 1, len(drawn)))
    return float((drawn <= observed + 1e-9).mean())
