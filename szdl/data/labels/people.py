"""Who is one person, where only paths and names can tell."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath

from szdl.data.labels import _paths
from szdl.data.labels._spellings import PERSON, subject_key
from szdl.data.labels.folders import NUMBERED, subjects_by_path
from szdl.data.labels.occasions import doubtful_heads, is_date, without_marks
from szdl.errors import format_list

_KEEPS_APART = "data.subject_from=stem keeps them apart"


@dataclass
class Entry:
    """``name`` is the recording's path within the cohort's folder."""

    name: str
    subject: str
    label: int
    covariates: dict[str, str] = field(default_factory=dict)


@dataclass
class Remarks:
    """``notes`` say what was done, and ``doubts`` what may have been left wrong."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def name_by_path(entries: Sequence[Entry], group_depths: Sequence[int], remarks: Remarks) -> None:
    """Each gets the first folder within its group's that is a person's, or else its file's name."""
    paths, labels = [PurePosixPath(entry.name) for entry in entries], [entry.label for entry in entries]
    subjects, passed, crowded = subjects_by_path(paths, group_depths, labels)
    for entry, subject in zip(entries, subjects, strict=True):
        entry.subject = subject
    if passed:
        remarks.notes.append(
            f"the folders {format_list(passed)} hold several people, so the subjects are named as within them "
            f"({format_list(dict.fromkeys(subjects))}); data.subject_from=folder takes each recording's folder"
        )
    if crowded:
        remarks.doubts.append(
            f"Each of the folders {format_list(crowded)} is taken for one subject, though it holds many names. "
            "If those are people, set data.subject_from=stem; data.subject_from=folder confirms the folders."
        )


def join_repeats(entries: Sequence[Entry], remarks: Remarks) -> None:
    """Guessed names that differ only by a mark become one: the other mistake would leak."""
    _join(_by_first_word(entries), "files that begin alike", remarks)
    join_marked(entries, remarks)
    for alike in _by_doubtful_marks(entries):
        if any(map(_disagree, alike.values())):
            remarks.doubts.append(_may_be_one(alike, "Give a table whose subject column tells who is who"))
        else:
            _join(alike, "names that differ only at one end", remarks)


def join_files(entries: Sequence[Entry], remarks: Remarks) -> None:
    """For a table that lists files and no subjects: each is its own, unless the paths tell of people."""
    paths = [PurePosixPath(entry.name) for entry in entries]
    guessed, said = [replace(entry) for entry in entries], Remarks()
    folders = {path.parent for path in paths}
    # Few folders are groups or sites, whatever their names.
    are_personal = len(folders) > 3 and all(NUMBERED.fullmatch(folder.name) for folder in folders)
    name_by_path(guessed, [len(path.parts) - (3 if are_personal else 2) for path in paths], said)
    join_repeats(guessed, said)
    pairs = {(entry.subject, guess.subject) for entry, guess in zip(entries, guessed, strict=True)}
    is_other = len(pairs) > min(len({one for one, _ in pairs}), len({other for _, other in pairs}))
    if (
        is_other
        and not any(map(_disagree, _grouped(guessed, str).values()))
        and not _are_groups(_grouped(guessed, str))
    ):
        for entry, guess in zip(entries, guessed, strict=True):
            entry.subject = guess.subject
        names = format_list(dict.fromkeys(entry.subject for entry in entries))
        remarks.notes.append(f"the table names no subjects, so the paths do ({names}); {_KEEPS_APART}")


def join_marked(entries: Sequence[Entry], remarks: Remarks) -> None:
    """``S01R1`` and ``S01R2``. If they differ in diagnosis, that is for the roster to report."""
    if alike := _by_marks(entries):
        for entry in entries:
            entry.subject = without_marks(entry.subject) or entry.subject
        _join(alike, "names that differ only by a run or a session", remarks)
        return
    alike = _shared(_grouped(entries, without_marks))
    sizes = [len({entry.subject for entry in own}) for own in alike.values()]
    if len(alike) > 1 and max(sizes) <= len(alike) and all(map(_disagree, alike.values())):
        remarks.doubts.append(
            _may_be_one(alike, "They differ in diagnosis; to choose one, use data.exclude=[...]")
        )


def doubt_repeats(entries: Sequence[Entry], remarks: Remarks) -> None:
    """Of names that a table or a setting states, which therefore stay as they are."""
    if found := next(filter(None, [_by_marks(entries), *_by_doubtful_marks(entries)]), None):
        way = "Give each person one name in a column of the table, and set design.together=[COLUMN]"
        remarks.doubts.append(_may_be_one(found, way))


def _may_be_one(alike: dict[str, list[Entry]], way: str) -> str:
    listed = format_list(
        " and ".join(dict.fromkeys(entry.subject for entry in own)) for own in alike.values()
    )
    return (
        f"By their names, some subjects may be one person's runs or visits, or relatives ({listed}), "
        f"and the folds can divide them. {way}."
    )


def _join(alike: dict[str, list[Entry]], what: str, remarks: Remarks) -> None:
    for head, own in alike.items():
        for entry in own:
            entry.subject = head
    if alike:
        remarks.notes.append(f"{what} are taken for one subject ({format_list(alike)}); {_KEEPS_APART}")


def _grouped(entries: Sequence[Entry], head_of: Callable[[str], str | None]) -> dict[str, list[Entry]]:
    """By each head, as it is first spelled."""
    spelled, alike = dict[str, str](), defaultdict(list)
    for entry in entries:
        head = head_of(entry.subject) or entry.subject
        alike[spelled.setdefault(subject_key(head), head)].append(entry)
    return alike


def _shared(alike: dict[str, list[Entry]]) -> dict[str, list[Entry]]:
    return {head: own for head, own in alike.items() if len({subject_key(one.subject) for one in own}) > 1}


def _disagree(entries: list[Entry]) -> bool:
    return len({entry.label for entry in entries}) > 1


def _by_first_word(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    """``s01_a`` and ``s01_b``. What every name begins with, as in ``2024_01``, is the study and no person."""
    shared = os.path.commonprefix([entry.subject for entry in entries])  # noqa: RUF071
    start, alike = max(shared.rfind("_"), shared.rfind(" ")) + 1, defaultdict(list)
    for entry in entries:
        first = _paths.first_numbered_word(entry.subject, start)
        if (
            first
            and without_marks(first)
            and not is_date(first)
            and not _is_leading_mark(first, entry.subject)
        ):
            alike[first].append(entry)
    return {first: own for first, own in alike.items() if len({entry.subject for entry in own}) > 1}


def _is_leading_mark(first: str, name: str) -> bool:
    return bool(re.fullmatch(r"[rvt]\d", first, re.IGNORECASE) and PERSON.search(name[len(first) :]))


def _by_marks(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    """Not ``site1_v01`` and ``HC_scan01``, where what is left is a site or a whole group."""
    everyone = _grouped(entries, without_marks)
    alike = _shared(everyone)
    are_groups = _are_groups(everyone) and not all(re.search(r"\d", head) for head in alike)
    return {} if are_groups or 2 * sum(map(_disagree, alike.values())) > len(everyone) else alike


def _are_groups(everyone: dict[str, list[Entry]]) -> bool:
    return min(Counter(own[0].label for own in everyone.values()).values(), default=0) < 2


def _by_doubtful_marks(entries: Sequence[Entry]) -> list[dict[str, list[Entry]]]:
    """A mark has few values and the people are many; in ``site1-01`` it is the other way round."""
    plain = {entry.subject: without_marks(entry.subject) or entry.subject for entry in entries}
    heads = {name: [head or plain[name] for head in doubtful_heads(plain[name])] for name in plain}
    for kind in range(len(doubtful_heads(""))):
        everyone = _grouped(entries, {name: own[kind] for name, own in heads.items()}.get)
        alike = _shared(everyone)
        names = {entry.subject for own in alike.values() for entry in own}
        marks = {plain[name].casefold().replace(heads[name][kind].casefold(), "", 1) for name in names}
        is_systematic = len(alike) > 1 or all(len(mark) < 2 or "(" in mark for mark in marks)
        are_few = kind == 0 or len(marks) < len(everyone)
        if alike and is_systematic and are_few and not _are_groups(everyone):
            return [alike] if 2 * sum(map(_disagree, alike.values())) <= len(everyone) else []
    return []
