"""What a study's further tables add to the first, and where they contradict it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath

from szdl.data.labels._classes import Classes
from szdl.data.labels._spellings import DIAGNOSIS_COLUMNS, subject_key, word
from szdl.data.labels.diagnoses import Diagnoses, Row
from szdl.data.labels.levels import names_an_illness
from szdl.data.labels.people import Entry
from szdl.data.labels.rows import Rows
from szdl.data.labels.tables import number
from szdl.errors import format_list

# The label of each group by its ``word``; None for one that is left out.
Known = Mapping[str, int | None]

_OF_THE_OCCASION = ("age", "date", "day of recording", "site")


@dataclass
class Heard:
    """``disagreements`` pairs a subject with who says what."""

    disagreements: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def claims(table: Diagnoses, known: Known, classes: Classes, header: str = "") -> Known:
    """The labels of its groups, if its column is one of diagnoses. ``header`` is that of the first table's.

    A ``group`` of control and placebo is a trial's arm, and codes mean the same only under one header.
    """
    groups, labels = {row.group for row in table.rows if not row.blank}, dict[str, int | None]()
    for group in groups:
        is_code = number(group) is not None or len(group) == 1
        if word(group) in known and (not is_code or word(table.header) == word(header)):
            labels[word(group)] = known[word(group)]
        elif not is_code and (label := classes.label(group)) is not None:
            labels[word(group)] = label
    are_all_known = len(labels) == len(set(map(word, groups)))
    has_codes = any(number(group) is not None for group in groups)
    if word(table.header) in DIAGNOSIS_COLUMNS[0]:
        says_diagnosis = word(table.header) != "group" and not has_codes
        if says_diagnosis and 0 in labels.values() and not classes.named:
            # Beside controls, whatever else it names is an illness.
            labels = {word(group): 1 for group in groups if names_an_illness(group)} | labels
        if are_all_known or says_diagnosis:
            return labels
    return labels if len(set(labels.values())) > 1 and (are_all_known or not has_codes) else {}


def lacking_rows(main: Diagnoses, others: Sequence[Diagnoses], classes: Classes) -> list[Row]:
    """Rows of further tables, for the subjects whom the first gives no diagnosis."""
    diagnosed = {subject_key(row.subject) for row in main.rows if not row.blank}
    if not any(row.subject for row in main.rows):
        return []
    found = []
    for table in (own for own in others if own.binding):
        labels = claims(table, main.known, classes, main.header)
        found += [
            replace(row, label=labels[word(row.group)], covariates={}, table=table.name)
            for row in table.rows
            if row.subject
            and subject_key(row.subject) not in diagnosed
            and labels.get(word(row.group)) is not None
            and (word(row.group) in main.known or classes.label(row.group) is not None)
        ]
    return found


def hear(
    table: Diagnoses, entries: Sequence[Entry], said: Mapping[str, str], labels: Known, subject_from: str
) -> Heard:
    """Adds its covariates to the entries. ``said`` has, by recording, who gave which diagnosis."""
    heard, rows = Heard([], list(table.notes)), Rows(table.rows, subject_from)
    values, undecided = [], defaultdict(list)
    for entry in entries:
        path = PurePosixPath(entry.name)
        found = rows.of(path)
        own = next(iter(found.values())) if len(found) == 1 else []
        if not rows.of_file(path):
            own = rows.by_subject.get(subject_key(entry.subject), own)
        values.append(rows.covariates(path, entry.subject, own))
        for name in rows.undecided(path, entry.subject, own):
            undecided[name].append(entry.subject)
        stating = [row for row in rows.own(path, entry.subject, own) if not row.blank] or own
        if labels:
            values[-1].pop(table.header, None)
        if other := next(
            (row for row in stating if labels.get(word(row.group), entry.label) != entry.label), None
        ):
            text = f"{said[entry.name]}, and {other.table or table.name} gives {other.group}"
            heard.disagreements.append((entry.subject, text))
    if undecided:
        heard.notes.append(undecided_note(table.name, undecided))
    _add(table, entries, values)
    return heard


def undecided_note(table: str, undecided: Mapping[str, list[str]]) -> str:
    subjects = dict.fromkeys(subject for own in undecided.values() for subject in own)
    return (
        f"{table} has several rows for {format_list(subjects)} that differ in {format_list(undecided)}, and the first "
        "is used; "
        "a column of sessions or files ties each row to its recording"
    )


def _add(table: Diagnoses, entries: Sequence[Entry], values: list[dict[str, str]]) -> None:
    """A value of the occasion replaces the subject's.

    Any other that differs gets the table's name beside its own.
    """
    pairs = list(zip(entries, values, strict=True))
    is_of_occasions = any(row.occasion or row.file for row in table.rows)
    taken = {name for entry in entries for name in entry.covariates}
    for name in dict.fromkeys(name for own in values for name in own):
        stated = [(entry, own[name]) for entry, own in pairs if name in own]
        differs = any(entry.covariates.get(name, value) != value for entry, value in stated)
        replaces = table.of_recordings or (is_of_occasions and name in _OF_THE_OCCASION and name != "date")
        if name == "day of recording" and not table.of_recordings and "date" in taken:
            continue
        own_name = f"{name} ({PurePosixPath(table.name).stem})" if differs and not replaces else name
        for entry, value in stated:
            entry.covariates = entry.covariates | {own_name: value}
