"""Deciding whose each recording is, and what their diagnosis is."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from szdl.data.labels import _paths, other_tables, people
from szdl.data.labels._classes import Assignment, Classes, assign
from szdl.data.labels._columns import file_key
from szdl.data.labels._spellings import subject_key, word
from szdl.data.labels.diagnoses import Diagnoses, Row
from szdl.data.labels.groups import Groups
from szdl.data.labels.people import Entry, Remarks
from szdl.data.labels.rows import Rows
from szdl.data.labels.tables import number
from szdl.data.recording import LeftOut
from szdl.errors import SzdlError, format_list

__all__ = ["Entry", "Roster", "draw_up"]

BIDS_SUBJECT = "^(sub-[^/]+)"


@dataclass
class Roster:
    """``notes`` say how the study was read; ``warnings`` are whole sentences for whoever reads the score."""

    entries: list[Entry] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    groups: Groups = field(default_factory=lambda: Groups("Control", "Patient", "being a patient"))
    left_out: list[LeftOut] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass
class _Draft(Roster):
    """``said`` has who gave each recording which group, and ``outside`` those whose group is left out."""

    said: dict[str, tuple[str, str]] = field(default_factory=dict)
    outside: list[tuple[Entry, str]] = field(default_factory=list)
    known: dict[str, int | None] = field(default_factory=dict)
    undecided: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    @property
    def remarks(self) -> Remarks:
        return Remarks(self.notes, self.warnings)


def draw_up(
    names: list[str],
    table: Diagnoses | None,
    classes: Classes,
    subject_from: str,
    exclude: list[str],
    others: Sequence[Diagnoses] = (),
) -> Roster:
    """Every recording becomes an entry, a problem, or is left out with its reason.

    ``others`` are the study's further tables.
    """
    roster = (
        _Draft([], list(table.problems), list(table.notes), warnings=list(table.warnings))
        if table
        else _Draft()
    )
    lent = other_tables.lacking_rows(table, others, classes) if table and table.groups else []
    rows = Rows(table.rows + lent if table else [], subject_from)
    paths = _without_excluded([PurePosixPath(name) for name in names], rows, exclude, roster)
    if unmatched := [path for path in paths if not (rows.of_file(path) or rows.stated_subject(path))]:
        raise SzdlError(
            f"data.subject_from={subject_from} is not auto, stem, folder, path "
            f"or a pattern that {format_list(unmatched)} matches."
        )
    if not paths:
        roster.problems.append("data.exclude leaves out every recording. Shorten it.")
    elif table and table.groups:
        roster.groups, roster.known = table.groups, table.known
        _from_table(paths, table.name, rows, classes, exclude, roster)
    else:
        _from_folders(paths, rows, classes, roster)
        rowless = [entry.name for entry in roster.entries if not entry.covariates]
        if rowless and table and table.columns and not classes.pooled:
            roster.notes.append(f"the table says nothing of {format_list(rowless, 10)}")
    if table and roster.undecided:
        roster.notes.append(other_tables.undecided_note(table.name, roster.undecided))
    for other in others:
        _hear(other, table.header if table else "", classes, subject_from, roster)
    _settle_names(rows, roster)
    _unite(roster)
    if classes.named:
        _count_outsiders(roster)
    return roster


def _hear(table: Diagnoses, header: str, classes: Classes, subject_from: str, roster: _Draft) -> None:
    labels = {} if classes.pooled else other_tables.claims(table, roster.known, classes, header)
    said = {name: f"{source} gives {group}" for name, (source, group) in roster.said.items()}
    heard = other_tables.hear(table, roster.entries, said, labels, subject_from)
    roster.notes += heard.notes
    roster.warnings += table.warnings
    if not heard.disagreements:
        return
    found = dict(heard.disagreements)
    listed = format_list((f"for {subject}, {text}" for subject, text in found.items()), 10)
    if table.binding:
        roster.problems.append(
            f"Two sources disagree on a diagnosis: {listed}. Correct one, leave them out with "
            f"data.exclude=[{','.join(list(found)[:10])}], or choose the table to follow with "
            "data.labels=FILE."
        )
    else:
        roster.warnings.append(f"Two sources disagree on a diagnosis, and data.labels is followed: {listed}.")


def _settle_names(rows: Rows, roster: _Draft) -> None:
    """Names that a table states may be those of recordings, too."""
    if rows.subject_from in ("path", BIDS_SUBJECT):
        people.doubt_repeats(roster.entries, roster.remarks)
    elif rows.subject_from == "auto":
        found = {entry.name: rows.of(PurePosixPath(entry.name)) for entry in roster.entries}
        listed = [entry for entry in roster.entries if len(found[entry.name]) == 1]
        by_file = [entry for entry in listed if not next(iter(found[entry.name].values()))[0].subject]
        stated = [entry for entry in listed if next(iter(found[entry.name].values()))[0].subject]
        people.join_files(by_file, roster.remarks)
        people.join_marked(stated, roster.remarks)
        people.doubt_repeats(stated, roster.remarks)
        if doubtful := [own for own in stated if rows.is_doubtful(PurePosixPath(own.name))]:
            taken = format_list(f"{own.name} for {own.subject}" for own in doubtful)
            roster.notes.append(
                f"the end of a name is read as a mark, which takes {taken}; data.subject_from=stem does not"
            )


def _count_outsiders(roster: _Draft) -> None:
    groups = defaultdict(set)
    for entry, group in roster.outside:
        groups[group].add(subject_key(entry.subject))
    if groups:
        counts = format_list((f"{len(own)} {group}" for group, own in groups.items()), 20)
        total = len(set().union(*groups.values()))
        roster.warnings.append(
            f"design.groups leaves out {total} subject{'s' if total > 1 else ''}: {counts}."
        )


def _without_excluded(
    paths: list[PurePosixPath], rows: Rows, exclude: list[str], roster: Roster
) -> list[PurePosixPath]:
    unwanted = {file_key(str(name)): str(name) for name in exclude}
    hits = {path: unwanted.keys() & _excluding_keys(path, rows) for path in paths} if unwanted else {}
    left_out = [path for path, keys in hits.items() if keys]
    if left_out:
        roster.notes.append(f"data.exclude leaves out {format_list(left_out, 10)}")
        roster.left_out += [LeftOut(str(path), "data.exclude leaves it out") for path in left_out]
    known = set(rows.by_subject).union(*hits.values())
    if idle := [name for key, name in unwanted.items() if key not in known]:
        roster.notes.append(f"data.exclude names {format_list(idle, 10)}, which is no subject or file here")
    return [path for path in paths if not hits.get(path)]


def _excluding_keys(path: PurePosixPath, rows: Rows) -> set[str]:
    """Its file, folders and subject. ``1`` is not ``1_2`` or a session of ``2``, if those are subjects."""
    owners = set(map(subject_key, rows.of(path)))
    keys = set(map(subject_key, [*_paths.mentions(path), rows.stated_subject(path) or path.name]))
    own_names = {subject_key(str(path)), subject_key(path.name)}
    return owners | own_names | (keys - rows.by_subject.keys() if owners else keys)


def _from_folders(paths: list[PurePosixPath], rows: Rows, classes: Classes, roster: _Draft) -> None:
    filing, members = _paths.filing(paths, classes), defaultdict(list)
    for path in paths:
        members[filing.group(path) or ""].append(path.name)
    if classes.pooled:
        assigned = Assignment({group: 0 for group in members if not classes.ignores(group)})
        assigned.left_out = {
            group: "data.ignore_groups leaves it out" for group in members if classes.ignores(group)
        }
    elif (found := _sorted_folders(members, classes, roster)) is None:
        return
    else:
        assigned = found
    guessed, outside = list[Entry](), list[Entry]()
    for path in paths:
        group, listed = filing.group(path) or "", rows.of(path)
        if group not in assigned.labels and group not in assigned.left_out:
            continue
        entry = Entry(str(path), rows.stated_subject(path) or "", assigned.labels.get(group, -1))
        roster.said[entry.name], reason = (f"the folder of {path}", group), assigned.left_out.get(group)
        if len(listed) == 1:
            entry.subject, own = listed.popitem()
            entry.covariates = _covariates(path, entry.subject, own, rows, roster)
            reason = reason or own[0].left_out
        elif rows.subject_from == "auto":
            (outside if reason else guessed).append(entry)
        if reason:
            roster.left_out.append(LeftOut(entry.name, reason))
            roster.outside.append((entry, group))
        else:
            roster.entries.append(entry)
    top = _paths.shared_depth(paths) - 1
    for entries, remarks in [(guessed, roster.remarks), (outside, Remarks())]:
        depths = filing.depths if filing.plain or not classes.pooled else {}
        people.name_by_path(entries, [depths.get(PurePosixPath(own.name), top) for own in entries], remarks)
        people.join_repeats(entries, remarks)


def _sorted_folders(members: dict[str, list[str]], classes: Classes, roster: _Draft) -> Assignment | None:
    loose = members.pop("", [])
    assigned = assign("The folder", members, classes)
    if not (assigned.labels or assigned.left_out):
        folders = f" The folders are {format_list(members, 10)}." if members else ""
        roster.problems.append(
            "No diagnoses were found: no folder is named for a class, and there is no "
            f"participants.* or labels.* table.{folders} "
            "Give data.labels=FILE, or data.controls=[...] and data.patients=[...]."
        )
        return None
    roster.groups = assigned.groups
    roster.known = {
        word(group): assigned.labels.get(group) for group in [*assigned.labels, *assigned.left_out]
    }
    roster.problems += assigned.problems
    roster.notes += assigned.notes
    if loose:
        roster.problems.append(
            f"No group's folder holds {format_list(loose, 10)}. Move them, or set data.exclude=[...]."
        )
    return assigned


def _covariates(
    path: PurePosixPath, subject: str, own: list[Row], rows: Rows, roster: _Draft
) -> dict[str, str]:
    for name in rows.undecided(path, subject, own):
        roster.undecided[name].append(subject)
    return rows.covariates(path, subject, own)


def _from_table(
    paths: list[PurePosixPath], table: str, rows: Rows, classes: Classes, exclude: list[str], roster: _Draft
) -> None:
    filed_as = _labels_by_folder(paths, rows.all, classes)
    used, rowless, unclear = set(), [], []
    for path in paths:
        found = rows.of(path)
        used |= {id(row) for matched in found.values() for row in matched}
        if not found:
            rowless.append(path)
        elif len(found) > 1:
            unclear.append(f"{path} could belong to subject {' or '.join(found)}")
        else:
            subject, own = found.popitem()
            entry = Entry(str(path), subject, -1, _covariates(path, subject, own, rows, roster))
            visit = [row for row in rows.own(path, subject, own) if not row.blank]
            _enter(entry, table, visit or own, filed_as.get(path), bool(classes.named), roster)
    if unclear:
        roster.problems.append(
            f"{format_list(unclear)}. Settle it with data.subject_from=folder, stem or a pattern."
        )
    if rowless:
        roster.problems.append(
            f"The table has no row for {format_list(rowless, 50)}. "
            "Add them, leave them out with data.exclude=[...], "
            "or, if the table is in another code page, name that with data.encoding."
        )
    unwanted = {subject_key(str(name)) for name in exclude}
    absent = [
        row.subject or row.file
        for row in rows.all
        if id(row) not in used and row.label is not None and not row.table
    ]
    if absent := [name for name in absent if subject_key(name) not in unwanted]:
        roster.notes.append(f"the table lists {format_list(absent, 50)}, with no recording")


def _labels_by_folder(
    paths: list[PurePosixPath], rows: list[Row], classes: Classes
) -> dict[PurePosixPath, tuple[str, int]]:
    """By the innermost folder that is named for a class, or as the table names one of its groups."""
    in_table = {
        word(row.group): row.label for row in rows if number(row.group) is None and len(row.group) > 1
    }
    folders = {part for path in paths for part in path.parent.parts}
    labels = {name: in_table.get(word(name), classes.label(name)) for name in folders}
    top = _paths.shared_depth(paths)
    return {
        path: (part, label)
        for path in paths
        for part in path.parent.parts[top:]
        if (label := labels[part]) is not None
    }


def _enter(
    entry: Entry, table: str, rows: list[Row], filed_as: tuple[str, int] | None, named: bool, roster: _Draft
) -> None:
    """``rows`` are those of its visit, or else all of its subject's."""
    stating = {row.label: row for row in rows if not row.blank}
    way_out = f"Correct it, or leave the subject out with data.exclude=[{entry.subject}]."
    if not stating and named:
        roster.left_out.append(LeftOut(entry.name, "the table gives it no group"))
        roster.outside.append((entry, "without a group"))
    elif not stating:
        roster.problems.append(f"The table gives no diagnosis for {entry.subject}. {way_out}")
    elif len(stating) > 1:
        listed = " and ".join(f"{row.group}{_when(row)} in {row.table or table}" for row in stating.values())
        if any(row.occasion for row in stating.values()):
            way_out += " To choose a visit, name each recording for its own, or keep only that visit's row."
        roster.problems.append(f"The table gives two diagnoses for {entry.subject} ({listed}). {way_out}")
    elif (row := next(iter(stating.values()))).label is None:
        if row.left_out:  # A group in doubt is among the table's own problems.
            roster.left_out.append(LeftOut(entry.name, row.left_out))
            roster.outside.append((entry, row.group))
            roster.said[entry.name] = table, row.group
    elif filed_as and filed_as[1] != row.label:
        roster.problems.append(
            f"{entry.name} is in the folder of one diagnosis, and the table gives another: the folder is "
            f"{filed_as[0]}, and {row.table or table} gives {row.group}. {way_out}"
        )
    else:
        entry.label, roster.said[entry.name] = row.label, (row.table or table, row.group)
        roster.entries.append(entry)
        if row.table:
            roster.notes.append(f"the diagnosis of {entry.subject} is taken from {row.table}")


def _when(row: Row) -> str:
    return "".join(f" at {kind} {key}" for kind, key in row.occasion.items())


def _unite(roster: _Draft) -> None:
    """One spelling and one diagnosis for each subject."""
    subjects, respelled, elsewhere = defaultdict(list), [], defaultdict(list)
    for entry in roster.entries:
        subjects[subject_key(entry.subject)].append(entry)
    for entry, _ in roster.outside:
        if entry.name in roster.said and not roster.said[entry.name][0].startswith("the folder"):
            elsewhere[subject_key(entry.subject)].append(entry)
    for key, entries in subjects.items():
        spellings = {entry.subject.casefold(): entry.subject for entry in entries}
        for entry in entries:
            entry.subject = entries[0].subject
        if len({entry.label for entry in entries + elsewhere[key]}) > 1:
            roster.problems.append(_two_diagnoses(entries + elsewhere[key], roster))
        elif len(spellings) > 1:
            respelled.append(" and ".join(spellings.values()))
    if respelled:
        roster.notes.append(f"names that differ only in spelling are one subject ({format_list(respelled)})")


def _two_diagnoses(entries: list[Entry], roster: _Draft) -> str:
    first = list({entry.label: entry for entry in reversed(entries)}.values())[::-1]
    said = [(entry.name, *roster.said[entry.name]) for entry in first]
    listed = "; ".join(
        f"{name} is {group}" + ("" if source.startswith("the folder") else f" in {source}")
        for name, source, group in said
    )
    session = re.search(r"ses-([a-zA-Z0-9]+)", entries[0].name)
    visit = f"data=bids data.session={session[1]}" if session else f"data.exclude=[{first[-1].name}]"
    return (
        f"Subject {entries[0].subject} has two diagnoses ({listed}). If it changed between visits, choose "
        "one, "
        f"as with {visit}. If these are different people, set data.subject_from=path, or stem where the "
        "files' "
        f"names differ; else correct it, or use data.exclude=[{entries[0].subject}]."
    )
