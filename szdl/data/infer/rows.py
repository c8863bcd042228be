"""Match the rows of a study's tables to its recordings, and merge what the extra tables say.

The *main table* gives the diagnoses. The *extra tables* add covariates, and may contradict the diagnoses.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import TYPE_CHECKING

from szdl.data.infer.classes import Classes, is_illness
from szdl.data.infer.paths import (
    SubjectFrom,
    extract_subject,
    find_occasions,
    list_prefixes,
    strip_ambiguous_tags,
    strip_extension,
    strip_session_tags,
)
from szdl.data.infer.spellings import (
    DIAGNOSIS_COLUMNS,
    has_subject_prefix,
    normalize_file_name,
    normalize_subject_id,
    normalize_token,
)
from szdl.data.labels.diagnoses import Diagnoses, Row
from szdl.data.readers.text import parse_number
from szdl.errors import format_list
from szdl.notices import Notice

if TYPE_CHECKING:
    from szdl.data.manifest import ManifestEntry

# The label of each group by its normalized name. It is None for a group that is excluded.
GroupLabels = Mapping[str, int | None]

# For these covariates, the value of a session replaces the value of the subject.
_SESSION_COVARIATES = ("age", "day of recording", "site")


class RowIndex:
    """A table's rows, indexed so that they can be found from a recording's path.

    Args:
        rows: The table's rows.
        subject_from: The setting ``data.subject_from``.

    Attributes:
        by_subject: The rows of each normalized subject ID.
        by_file: The rows of each normalized file name.
        varying: The covariates that differ between the rows of some subject. If such a value is missing for
            one session, it is not filled in from the subject's other sessions.
    """

    def __init__(self, rows: list[Row], subject_from: SubjectFrom) -> None:
        self.rows = rows
        self.subject_from = subject_from
        self.by_subject: dict[str, list[Row]] = {}
        self.by_file: dict[str, list[Row]] = {}
        self._file_rows_cache: dict[PurePosixPath, list[Row]] = {}
        for row in rows:
            if row.subject:
                self.by_subject.setdefault(normalize_subject_id(row.subject), []).append(row)
            if row.file:
                self.by_file.setdefault(normalize_file_name(row.file), []).append(row)
        self.varying: set[str] = set()
        for subject_rows in self.by_subject.values():
            self.varying.update(_list_differing_covariates(subject_rows))
            sessions = {row.occasion["session"] for row in subject_rows if "session" in row.occasion}
            if len(sessions) > 1:
                self.varying |= {"age", "date", "day of recording"}

    def find_file_rows(self, path: PurePosixPath) -> list[Row]:
        """Return the rows that name this file, by its path or its name, with or without the extension."""
        if self.by_file and path not in self._file_rows_cache:
            stem = strip_extension(path)
            keys = map(normalize_subject_id, (str(path), str(path.parent / stem), path.name, stem))
            self._file_rows_cache[path] = next((self.by_file[key] for key in keys if key in self.by_file), [])
        return self._file_rows_cache.get(path, [])

    def match_subjects(self, path: PurePosixPath) -> dict[str, list[Row]]:
        """Find the subjects that a recording could belong to.

        Args:
            path: The recording's path.

        Returns:
            The rows of each such subject, starting with those that name the file. More than one subject means
            that the path is ambiguous.
        """
        stated = extract_subject(path, self.subject_from) or ""
        is_stated_by_file = isinstance(self.subject_from, dict) and bool(stated)
        if file_rows := self.find_file_rows(path):
            key = normalize_subject_id(file_rows[0].subject)
            subject = stated if is_stated_by_file else key or stated or strip_extension(path)
            return {subject: file_rows + self.by_subject.get(key, [])}
        if matches := self._look_up(self._list_names(path)):
            return matches
        if is_stated_by_file:
            # The table may have a row for each recording, under a name that contains the stated subject.
            names = [*list_prefixes(strip_extension(path)), *path.parent.parts]
            longer = self._look_up([name for name in names if stated in name and not name.isdecimal()])
            return {stated: next(iter(longer.values()))} if longer else {}
        return self._look_up(self._list_untagged_names(path))

    def needs_ambiguous_tag(self, path: PurePosixPath) -> bool:
        """Check whether a recording matches its subject only after an ambiguous affix is removed.

        An affix is ambiguous if it could be either a session or a part of the ID, as the ``b`` in ``s01b``.
        """
        untagged = map(strip_session_tags, [strip_extension(path), *path.parent.parts])
        return not (self.find_file_rows(path) or self._look_up([*self._list_names(path), *untagged]))

    def _look_up(self, names: list[str]) -> dict[str, list[Row]]:
        """Return the table's rows for each of ``names`` that is a subject ID in the table."""
        # The path's spelling is kept, so that the table's spelling cannot change the folds.
        spellings = {normalize_subject_id(name): name for name in names}
        return {name: self.by_subject[key] for key, name in spellings.items() if key in self.by_subject}

    def _list_names(self, path: PurePosixPath) -> list[str]:
        """List the parts of a path that could be the subject's ID, without removing any session tags."""
        if self.subject_from != "auto":
            return [extract_subject(path, self.subject_from) or ""]
        prefixes = list_prefixes(strip_extension(path))
        file_name = next(
            (name for name in prefixes if normalize_subject_id(name) in self.by_subject), path.name
        )
        names = [file_name, *path.parent.parts]
        # In subject_10/1/rest.edf, the bare number is a session.
        if any(map(has_subject_prefix, names)):
            return [name for name in names if not name.isdecimal()]
        return names

    def _list_untagged_names(self, path: PurePosixPath) -> list[str]:
        """List possible subject IDs, by removing session tags such as ``_run2`` from the parts of a path.

        If none of the results is a subject in the table, ambiguous affixes such as the ``b`` in ``s01b`` are
        removed from the file's name instead.
        """
        if self.subject_from != "auto" or not self.by_subject:
            return []
        parts = [strip_extension(path), *path.parent.parts]
        names = [strip_session_tags(part) for part in parts if not part.isdecimal()]
        if not names or self._look_up(names):
            return names
        return [name for name in strip_ambiguous_tags(names[0]) if name]

    def select_recording_rows(self, path: PurePosixPath, subject: str, subject_rows: list[Row]) -> list[Row]:
        """Select the table rows that are specific to one recording, or to its session, run or task.

        Args:
            path: The recording's path.
            subject: Its subject.
            subject_rows: All rows of that subject.

        Returns:
            The rows that name the file, or else those whose session, run or task is in the path. There may be
            none.
        """
        if file_rows := self.find_file_rows(path):
            return file_rows
        if not any(row.occasion for row in subject_rows):
            return []
        occasions = find_occasions(path, subject)
        has_sessions = _has_bids_session(path) and any("session" in row.occasion for row in subject_rows)
        selected = subject_rows
        for kind, keys in occasions.items():
            matching = [row for row in selected if row.occasion.get(kind) in keys]
            if kind == "session" and has_sessions and not matching:
                return []
            selected = matching or selected
        return [row for row in selected if any(key in occasions[kind] for kind, key in row.occasion.items())]

    def collect_covariates(
        self, path: PurePosixPath, subject: str, subject_rows: list[Row]
    ) -> dict[str, str]:
        """Collect a recording's covariates.

        Table rows that are specific to the recording take precedence. Next come the subject's general rows,
        which name no file, session, run or task. The rows of other recordings contribute only covariates that
        are constant within every subject.

        Args:
            path: The recording's path.
            subject: Its subject.
            subject_rows: All rows of that subject.

        Returns:
            The values by the covariates' names. Unknown values are omitted.
        """
        recording_rows = self.select_recording_rows(path, subject, subject_rows)
        general_rows = [row for row in subject_rows if not (row.occasion or row.file)]
        cannot_choose = not recording_rows and not _has_bids_session(path)
        if cannot_choose or len(general_rows) == len(subject_rows):
            return _merge_covariates(recording_rows or subject_rows)
        constant = {
            name: value for name, value in _merge_covariates(subject_rows).items() if name not in self.varying
        }
        return constant | _merge_covariates([*recording_rows, *general_rows])

    def list_ambiguous_covariates(
        self, path: PurePosixPath, subject: str, subject_rows: list[Row]
    ) -> list[str]:
        """List the covariates for which the table rows that match a recording give conflicting values.

        Args:
            path: The recording's path.
            subject: Its subject.
            subject_rows: All rows of that subject.

        Returns:
            The covariates' names. ``collect_covariates`` takes the first value of each.
        """
        covariates = self.collect_covariates(path, subject, subject_rows)
        rows = self.select_recording_rows(path, subject, subject_rows) or subject_rows
        return [name for name in _list_differing_covariates(rows) if name in covariates]


def _has_bids_session(path: PurePosixPath) -> bool:
    return "ses-" in str(path)


def _merge_covariates(rows: list[Row]) -> dict[str, str]:
    """Combine the rows' covariates. The first row that has a value wins."""
    return {name: value for row in reversed(rows) for name, value in row.covariates.items()}


def _list_differing_covariates(rows: list[Row]) -> list[str]:
    values = defaultdict(set)
    for row in rows:
        for name, value in row.covariates.items():
            values[name].add(value)
    return [name for name in values if len(values[name]) > 1]


def describe_ambiguous_rows(table_name: str, subjects_by_covariate: Mapping[str, list[str]]) -> Notice:
    """Report that the first of several differing rows was used.

    Args:
        table_name: What to call the table.
        subjects_by_covariate: For each ambiguous covariate, the subjects concerned.

    Returns:
        The notice. It is not an assumption, because no setting can state which row is meant.
    """
    subjects = dict.fromkeys(subject for names in subjects_by_covariate.values() for subject in names)
    return Notice(
        "first_row_used",
        "info",
        f"{table_name} has several rows for {format_list(subjects)} that differ in "
        f"{format_list(subjects_by_covariate)}, and the first row is used. To match each row to its "
        "recording, add a column of sessions or files.",
        subjects,
        subjects_by_covariate,
    )


def label_extra_groups(
    table: Diagnoses, main_labels: GroupLabels, classes: Classes, main_header: str = ""
) -> GroupLabels:
    """Label the groups of an extra table, if its column of groups really holds diagnoses.

    A ``group`` of control and placebo, for example, is the arm of a trial. Codes such as 1 and 2 are assumed
    to mean the same as in the main table only if the two columns have the same header.

    Args:
        table: The extra table.
        main_labels: The labels of the groups in the main table or the folders.
        classes: The user's names for the groups.
        main_header: The header of the main table's diagnoses.

    Returns:
        The labels by normalized group. It is empty if the column does not seem to hold diagnoses.
    """
    header = normalize_token(table.header)
    groups = {row.group for row in table.rows if not row.blank}
    labels: dict[str, int | None] = {}
    for group in groups:
        key = normalize_token(group)
        is_code = parse_number(group) is not None or len(group) == 1
        if key in main_labels and (not is_code or header == normalize_token(main_header)):
            labels[key] = main_labels[key]
        elif not is_code and classes.label(group) is not None:
            labels[key] = classes.label(group)
    are_all_labelled = len(labels) == len(set(map(normalize_token, groups)))
    has_numbers = any(parse_number(group) is not None for group in groups)
    if header in DIAGNOSIS_COLUMNS[0]:
        is_clearly_diagnosis = header != "group" and not has_numbers
        if is_clearly_diagnosis and 0 in labels.values() and not classes.named:
            # In a column of diagnoses that has controls, any illness is a patient's.
            labels = {normalize_token(group): 1 for group in groups if is_illness(group)} | labels
        if are_all_labelled or is_clearly_diagnosis:
            return labels
    has_two_classes = len(set(labels.values())) > 1
    return labels if has_two_classes and (are_all_labelled or not has_numbers) else {}


def borrow_missing_diagnoses(
    main: Diagnoses, extra_tables: Sequence[Diagnoses], classes: Classes
) -> list[Row]:
    """Take diagnoses from the extra tables for the subjects who have none in the main table.

    Args:
        main: The main table.
        extra_tables: The other tables. Only those whose diagnoses count as much as the main table's are used
            (``Diagnoses.binding``).
        classes: The user's names for the groups.

    Returns:
        Labelled rows without covariates, each with the name of the table that it came from.
    """
    if not any(row.subject for row in main.rows):
        return []
    diagnosed = {normalize_subject_id(row.subject) for row in main.rows if not row.blank}
    main_labels = main.group_labels
    borrowed = []
    for table in extra_tables:
        if not table.binding:
            continue
        labels = label_extra_groups(table, main_labels, classes, main.header)
        for row in table.rows:
            if not row.subject or normalize_subject_id(row.subject) in diagnosed:
                continue
            key = normalize_token(row.group)
            if labels.get(key) is not None and (key in main_labels or classes.label(row.group) is not None):
                borrowed.append(replace(row, label=labels[key], covariates={}, table=table.name))
    return borrowed


def merge_table(
    table: Diagnoses, entries: Sequence[ManifestEntry], labels: GroupLabels, subject_from: SubjectFrom
) -> tuple[list[tuple[ManifestEntry, Row]], list[Notice]]:
    """Add an extra table's covariates to the recordings, and find where its diagnoses contradict theirs.

    Args:
        table: The extra table.
        entries: The recordings, whose covariates are changed.
        labels: The labels of the table's groups, from ``label_extra_groups``.
        subject_from: The setting ``data.subject_from``.

    Returns:
        The conflicts and the table's notices. A conflict is a recording, paired with the table row that gives
        it a different label.
    """
    index = RowIndex(table.rows, subject_from)
    covariates_by_entry, conflicts = [], []
    ambiguous = defaultdict(list)
    for entry in entries:
        path = PurePosixPath(entry.name)
        matches = index.match_subjects(path)
        subject_rows = next(iter(matches.values())) if len(matches) == 1 else []
        if not index.find_file_rows(path):
            subject_rows = index.by_subject.get(normalize_subject_id(entry.subject), subject_rows)
        covariates = index.collect_covariates(path, entry.subject, subject_rows)
        if labels:  # The diagnosis itself must not become a covariate.
            covariates.pop(table.header, None)
        covariates_by_entry.append(covariates)
        for name in index.list_ambiguous_covariates(path, entry.subject, subject_rows):
            ambiguous[name].append(entry.subject)
        recording_rows = index.select_recording_rows(path, entry.subject, subject_rows)
        for row in [row for row in recording_rows if not row.blank] or subject_rows:
            if labels.get(normalize_token(row.group), entry.label) != entry.label:
                conflicts.append((entry, row))
                break
    _add_covariates(table, entries, covariates_by_entry)
    notices = list(table.notes)
    if ambiguous:
        notices.append(describe_ambiguous_rows(table.name, ambiguous))
    return conflicts, notices


def _add_covariates(
    table: Diagnoses, entries: Sequence[ManifestEntry], covariates_by_entry: list[dict[str, str]]
) -> None:
    """Add an extra table's covariates to the recordings, in place.

    A table of single recordings overwrites existing values. A table of sessions overwrites only age, site and
    day of recording. Otherwise a covariate that conflicts with an existing one is added with the table's name
    appended, such as ``total (panss)``.
    """
    describes_occasions = any(row.occasion or row.file for row in table.rows)
    have_dates = any("date" in entry.covariates for entry in entries)
    for name in dict.fromkeys(name for covariates in covariates_by_entry for name in covariates):
        if name == "day of recording" and have_dates and not table.of_recordings:
            continue
        values = [
            (entry, covariates[name])
            for entry, covariates in zip(entries, covariates_by_entry, strict=True)
            if name in covariates
        ]
        differs = any(entry.covariates.get(name, value) != value for entry, value in values)
        replaces = table.of_recordings or (describes_occasions and name in _SESSION_COVARIATES)
        new_name = f"{name} ({PurePosixPath(table.name).stem})" if differs and not replaces else name
        for entry, value in values:
            entry.covariates = entry.covariates | {new_name: value}
