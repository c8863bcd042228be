"""Which folders are people's, and which only sort people by montage, site, session or year."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from szdl.data.labels import _paths
from szdl.data.labels._spellings import PERSON, subject_key, without_repeat, without_subject_prefix
from szdl.data.labels.occasions import is_date, without_marks

NUMBERED = re.compile(r"[^\W\d_]{0,12}[-_ ]?\d+[a-z]?", re.IGNORECASE)
_NEVER_PEOPLE = ("eeg", "raw", "data")
_SORTING = re.compile(
    r"(?<![a-z])(tcp|montage|site|cent(re|er)|hospital|clinic|lab|batch|cohort|group|study|set|subset|node|"
    r"train(ing)?|test(ing)?|eval|dev|(fe)?males?|(wo)?men|adults?|children|edf|bdf|csv|files|recordings|"
    r"(pre)?processed|clean(ed)?|filtered)(?![a-z])|\d ?(hz|ch)(?![a-z])|^(19[89]|20[0-3])\d$|^[rvt]\d$",
    re.IGNORECASE,
)


@dataclass
class _Place:
    """A recording: the folders within its group's, then its name."""

    chain: list[str]
    label: int

    @property
    def folder(self) -> str:
        return self.chain[0]

    @property
    def inner(self) -> str:
        """The next name below the folder, less its marks; nothing if all are runs, states and dates."""
        folders = [name for name in self.chain[1:-1] if not _only_sorts(name)]
        names = [without_marks(name) for name in [*folders, self.chain[-1]]]
        return next((name for name in names if name and not is_date(name)), "")

    def begins_with(self, name: str) -> bool:
        return name.casefold() in _paths.beginnings(self.chain[-1].casefold())


def subjects_by_path(
    paths: Sequence[PurePosixPath], group_depths: Sequence[int], labels: Sequence[int]
) -> tuple[list[str], list[str], list[str]]:
    """Each path's subject; the folders that were passed over; and those that were kept in doubt."""
    places = []
    for path, depth, label in zip(paths, group_depths, labels, strict=True):
        folders = [part for part in path.parent.parts[depth + 1 :] if part.lower() not in _NEVER_PEOPLE]
        places.append(_Place([*folders, without_repeat(_paths.stem(path))], label))
    passed: list[str] = []
    while True:
        nested = [place for place in places if len(place.chain) > 1]
        worded = [place for place in nested if _only_sorts(place.folder)]
        sorting = next((own for own in (worded, nested) if own and _sort_people(own)), None)
        if not sorting:
            names = [(passed and without_marks(own.folder)) or own.folder for own in places]
            return names, passed, _crowded(nested)
        passed += sorted({place.folder for place in sorting})
        for place in sorting:
            del place.chain[0]


def _only_sorts(folder: str) -> bool:
    """By its wording: ``ses-1``, ``eyes_closed``, ``01_tcp_ar`` and ``site2``, but not ``site2_s01``."""
    has_person = any(PERSON.fullmatch(own) for own in re.split("[-_ ]", folder))
    return not without_marks(folder) or (bool(_SORTING.search(folder)) and not has_person)


def _are_people(names: list[str], places: list[_Place]) -> bool:
    """A person has one diagnosis, whereas ``rest`` or ``s1`` comes in every group."""
    labelled = {(name, place.label) for name, place in zip(names, places, strict=True)}
    return all(names) and len(labelled) == len(set(names))


def _has_prefix(name: str) -> bool:
    return without_subject_prefix(name) != name


def _sort_people(places: list[_Place]) -> bool:
    """Whether the people are rather the names within these folders than the folders themselves."""
    folders, names = [own.folder for own in places], [subject_key(own.inner) for own in places]
    pairs, n_folders = set(zip(folders, names, strict=True)), len(set(folders))
    if any(map(_has_prefix, folders)) or not all(names) or not n_folders <= len(set(names)) > 1:
        return False
    if len(pairs) == n_folders:
        return False
    are_worded, in_two_groups = all(map(_only_sorts, folders)), not _are_people(folders, places)
    if not _are_people(names, places):
        return are_worded and in_two_groups  # So that the message names the people.
    in_two_folders = len(pairs) > len(set(names))
    are_named = all(_has_prefix(own.inner) or PERSON.fullmatch(own.inner) for own in places)
    have_marks = all(without_marks(own.chain[-1]) != own.chain[-1] for own in places)
    if are_worded:
        are_many = len(pairs) >= n_folders**2 or not any(map(without_marks, folders))
        return in_two_groups or in_two_folders or are_named or have_marks or are_many
    if any(own.begins_with(own.folder) for own in places):
        return False
    if all(map(NUMBERED.fullmatch, folders)):
        are_confirmed = all(len(own.chain) > 2 and own.begins_with(own.inner) for own in places)
        are_sure = all(_has_prefix(own.inner) for own in places)
        return are_sure or (are_named and in_two_folders) or (are_confirmed and in_two_groups)
    return are_named or in_two_groups or (in_two_folders and (have_marks or len(pairs) >= 2 * n_folders))


def _crowded(places: list[_Place]) -> list[str]:
    """Folders that each hold more names than there are folders."""
    names = [subject_key(place.inner) for place in places]
    counts = Counter(folder for folder, _ in {(own.folder, subject_key(own.inner)) for own in places})
    is_crowded = len(counts) > 1 and _are_people(names, places) and min(counts.values()) > len(counts)
    return sorted(counts) if is_crowded and not all(map(NUMBERED.fullmatch, counts)) else []
