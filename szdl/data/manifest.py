"""The manifest of a study: the subject, label and covariates of each recording.

``build_manifest`` works on names and tables alone, and opens no recording. Its loader only applies settings.
Where they leave the groups or the subjects open, it asks ``szdl.data.infer``, whose guesses become notices.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePosixPath

from szdl.data.infer.classes import IGNORED_GROUP_REASON, Classes, LabelAssignment, assign_labels
from szdl.data.infer.guesses import SubjectGuesser, guess_folder_groups
from szdl.data.infer.paths import SubjectFrom, count_shared_folders, extract_subject, list_path_names
from szdl.data.infer.rows import (
    RowIndex,
    borrow_missing_diagnoses,
    describe_ambiguous_rows,
    label_extra_groups,
    merge_table,
)
from szdl.data.infer.spellings import (
    normalize_file_name,
    normalize_subject_id,
    normalize_token,
)
from szdl.data.infer.subjects import check_stated_names
from szdl.data.labels.diagnoses import Diagnoses, Row
from szdl.data.labels.groups import Groups
from szdl.data.readers.text import parse_number
from szdl.data.recording import ExcludedFile
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice

# The value of data.subject_from for BIDS.
BIDS_SUBJECT = "^(sub-[^/]+)"
# The reason that is stored for a recording that data.exclude names.
EXCLUDED_REASON = "data.exclude leaves it out"
_NO_LABEL = -1


@dataclass
class ManifestEntry:
    """One recording of a manifest.

    Attributes:
        name: The recording's path within the cohort's folder.
        subject: The subject's ID.
        label: The index of the subject's class.
        covariates: The other values that the tables have for the recording, as text.
        group: The subject's group, as the table or the path spells it.
    """

    name: str
    subject: str
    label: int
    covariates: dict[str, str] = field(default_factory=dict)
    group: str = ""


@dataclass
class Manifest:
    """A study's recordings, with what was assumed and excluded in reading them.

    Attributes:
        entries: The recordings to use.
        problems: Error messages. The study cannot be used unless this is empty.
        notes: Notices that say how the study was read: assumptions and information.
        groups: The names of the classes.
        left_out: The files that are not used, with the reasons.
        warnings: Notices that the user should act on before trusting the score.
        table: The main table, if there is one.
    """

    entries: list[ManifestEntry] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    notes: list[Notice] = field(default_factory=list)
    groups: Groups = field(default_factory=lambda: Groups("Control", "Patient", "being a patient"))
    left_out: list[ExcludedFile] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    table: Diagnoses | None = None

    def add_notices(self, *notices: Notice) -> None:
        """Append each notice to ``warnings`` or to ``notes``, according to its severity."""
        for notice in notices:
            if notice.severity == "warning":
                self.warnings.append(notice)
            else:
                self.notes.append(notice)


def build_manifest(
    names: list[str],
    table: Diagnoses | None,
    classes: Classes,
    subject_from: SubjectFrom,
    exclude: list[str],
    others: Sequence[Diagnoses] = (),
    path_groups: Mapping[str, str] | None = None,
) -> Manifest:
    """Decide the subject, label and covariates of every recording.

    Args:
        names: The recordings' paths within the cohort's folder.
        table: The main table. If there is none, or it has no diagnoses, the folders must name the groups.
        classes: The user's names for the groups.
        subject_from: ``auto``, ``stem``, ``folder``, ``path``, a regular expression or each recording's
            subject; see ``Folder``. Only with ``auto`` are the subjects guessed.
        exclude: Subjects, files or folders to exclude.
        others: The study's extra tables.
        path_groups: The group that each recording's path states. By default a folder is looked for.

    Returns:
        The manifest, in which each recording is either listed in ``entries``, listed in ``left_out``, or the
        cause of an error message in ``problems``.

    Raises:
        SzdlError: If ``subject_from`` is a pattern that some path does not match.
    """
    loader = _ManifestLoader(table, others, classes, subject_from, exclude, path_groups or {})
    if subject_from == "auto":
        loader.guesser = SubjectGuesser(loader.index, classes)
    manifest = loader.load([PurePosixPath(name) for name in names])
    if subject_from in ("path", BIDS_SUBJECT):  # Such IDs may name recordings rather than people.
        manifest.add_notices(*check_stated_names(manifest.entries))
    if loader.guesser and not manifest.problems:
        manifest.add_notices(*loader.guesser.review(manifest))
    return manifest


@dataclass
class _GroupSource:
    """A recording's group, and the name of the table that gave it. ``table`` is None for a folder."""

    group: str
    table: str | None = None


class _ManifestLoader:
    """Applies the settings to the paths and tables. It guesses subjects only if it is given a ``guesser``."""

    def __init__(
        self,
        table: Diagnoses | None,
        extra_tables: Sequence[Diagnoses],
        classes: Classes,
        subject_from: SubjectFrom,
        exclude: list[str],
        path_groups: Mapping[str, str],
    ) -> None:
        self.guesser: SubjectGuesser | None = None
        self.path_groups = path_groups
        self.table = table
        self.extra_tables = extra_tables
        self.classes = classes
        self.subject_from = subject_from
        self.exclude = [str(name) for name in exclude]
        self.manifest = Manifest()
        rows = []
        if table:
            self.manifest = Manifest(
                [], list(table.problems), list(table.notes), warnings=list(table.warnings), table=table
            )
            rows = list(table.rows)
            if table.groups:
                rows += borrow_missing_diagnoses(table, extra_tables, classes)
        self.index = RowIndex(rows, subject_from)
        # By recording: its group, and where that came from.
        self.group_sources: dict[str, _GroupSource] = {}
        # By normalized group: its label, or None if it is excluded.
        self.group_labels: dict[str, int | None] = {}
        # The recordings that are excluded because of their group, each with that group.
        self.outsiders: list[tuple[ManifestEntry, str]] = []
        # By covariate: the subjects who have several values for one recording.
        self.ambiguous_covariates: dict[str, list[str]] = defaultdict(list)

    def load(self, paths: list[PurePosixPath]) -> Manifest:
        paths = self._drop_excluded(paths)
        self._require_pattern_matches(paths)
        if not paths:
            self.manifest.problems.append("data.exclude excludes every recording. Remove some names from it.")
        elif self.table and self.table.groups:
            self.manifest.groups = self.table.groups
            self._label_from_table(paths, self.table)
        else:
            self._label_from_folders(paths)
            self._report_recordings_without_covariates()
        if self.table and self.ambiguous_covariates:
            self.manifest.add_notices(describe_ambiguous_rows(self.table.name, self.ambiguous_covariates))
        for table in self.extra_tables:
            self._merge_extra_table(table)
        if self.guesser:
            self.manifest.add_notices(*self.guesser.merge_listed(self.manifest.entries))
        self._unify_subjects()
        if self.classes.named:
            self._report_outsiders()
        return self.manifest

    def _drop_excluded(self, paths: list[PurePosixPath]) -> list[PurePosixPath]:
        """Apply ``data.exclude``, and return the paths that remain."""
        if not self.exclude:
            return paths
        names_by_key = {normalize_file_name(name): name for name in self.exclude}
        matches = {path: names_by_key.keys() & self._list_exclusion_keys(path) for path in paths}
        if excluded := [str(path) for path, keys in matches.items() if keys]:
            text = f"data.exclude excludes {format_list(excluded, 10)}."
            self.manifest.add_notices(Notice("recordings_excluded", "info", text, recordings=excluded))
            self.manifest.left_out += [ExcludedFile(name, EXCLUDED_REASON) for name in excluded]
        existing = set(self.index.by_subject).union(*matches.values())
        if unmatched := [name for key, name in names_by_key.items() if key not in existing]:
            text = f"data.exclude names {format_list(unmatched, 10)}, but there is no such subject or file."
            self.manifest.add_notices(Notice("exclusion_unmatched", "warning", text, unmatched))
        return [path for path in paths if not matches[path]]

    def _list_exclusion_keys(self, path: PurePosixPath) -> set[str]:
        """List the normalized file, folder and subject names by which a recording can be excluded."""
        subjects = set(map(normalize_subject_id, self.index.match_subjects(path)))
        names = [*list_path_names(path), extract_subject(path, self.subject_from) or path.name]
        keys = set(map(normalize_subject_id, names))
        if subjects:
            # Excluding the subject 1 must not exclude the subject 1_2, nor session 1 of another subject.
            keys -= self.index.by_subject.keys()
        if isinstance(self.subject_from, dict) and (stated := extract_subject(path, self.subject_from)):
            keys = (keys - self._stated_subject_keys) | {normalize_subject_id(stated)}
        return subjects | keys | {normalize_subject_id(str(path)), normalize_subject_id(path.name)}

    @cached_property
    def _stated_subject_keys(self) -> set[str]:
        """The normalized IDs of the subjects that a template or a mapping of files states."""
        stated = self.subject_from.values() if isinstance(self.subject_from, dict) else []
        return set(map(normalize_subject_id, stated))

    def _require_pattern_matches(self, paths: list[PurePosixPath]) -> None:
        unmatched = [
            path
            for path in paths
            if not (self.index.find_file_rows(path) or extract_subject(path, self.subject_from))
        ]
        if unmatched and isinstance(self.subject_from, dict):
            raise SzdlError(
                f"data.subject_from gives no subject for {format_list(unmatched)}. "
                "Add those files to it, or exclude them with data.exclude=[...]."
            )
        if unmatched:
            raise SzdlError(
                f"data.subject_from={self.subject_from} finds no subject in {format_list(unmatched)}. "
                "Set it to auto, stem, folder, path or a pattern that matches every recording's path."
            )

    def _collect_covariates(
        self, path: PurePosixPath, subject: str, subject_rows: list[Row]
    ) -> dict[str, str]:
        """Return a recording's covariates from the main table, and note those with conflicting values."""
        for name in self.index.list_ambiguous_covariates(path, subject, subject_rows):
            self.ambiguous_covariates[name].append(subject)
        return self.index.collect_covariates(path, subject, subject_rows)

    def _exclude_for_group(self, entry: ManifestEntry, group: str, reason: str) -> None:
        self.manifest.left_out.append(ExcludedFile(entry.name, reason))
        self.outsiders.append((entry, group))

    def _label_from_folders(self, paths: list[PurePosixPath]) -> None:
        """Take the labels from the folders, and the subjects from the table where it has them."""
        groups = self.path_groups or guess_folder_groups(paths, self.classes)
        members = defaultdict(list)
        for path in paths:
            members[groups.get(str(path), "")].append(path.name)
        assignment = self._assign_folder_labels(members)
        if assignment is None:
            return
        unnamed: list[ManifestEntry] = []
        unnamed_outsiders: list[ManifestEntry] = []
        for path in paths:
            group = groups.get(str(path), "")
            if not assignment.is_decided(group):
                continue
            subject = extract_subject(path, self.subject_from) or ""
            entry = ManifestEntry(str(path), subject, assignment.labels.get(group, _NO_LABEL), group=group)
            self.group_sources[entry.name] = _GroupSource(group)
            reason = assignment.excluded.get(group)
            matches = self.index.match_subjects(path)
            if len(matches) == 1:
                entry.subject, subject_rows = matches.popitem()
                entry.covariates = self._collect_covariates(path, entry.subject, subject_rows)
                reason = reason or subject_rows[0].left_out
            elif reason:
                unnamed_outsiders.append(entry)
            else:
                unnamed.append(entry)
            if reason:
                self._exclude_for_group(entry, group, reason)
            else:
                self.manifest.entries.append(entry)
        if self.guesser:
            self.manifest.add_notices(*self.guesser.name_unlisted(unnamed, unnamed_outsiders, paths))

    def _assign_folder_labels(self, members: dict[str, list[str]]) -> LabelAssignment | None:
        """Map the names of the group folders to labels. ``members`` lists the files in each folder.

        If no folder is named after a group, record that as a problem and return None.
        """
        if self.classes.pooled:
            return LabelAssignment(
                labels={group: 0 for group in members if not self.classes.ignores(group)},
                excluded={group: IGNORED_GROUP_REASON for group in members if self.classes.ignores(group)},
            )
        outside_folders = members.pop("", [])
        assignment = assign_labels("The folder", members, self.classes)
        if not (assignment.labels or assignment.excluded or self.path_groups):
            listed = f" The folders are {format_list(members, 10)}." if members else ""
            self.manifest.problems.append(
                "No diagnoses were found: no folder is named after a class, and there is no participants.* "
                f"or labels.* table.{listed} Give a table with data.labels=FILE, or name the folders with "
                "data.controls=[...] and data.patients=[...]."
            )
            return None
        self.group_labels = {
            normalize_token(group): assignment.labels.get(group)
            for group in [*assignment.labels, *assignment.excluded]
        }
        self.manifest.groups = assignment.groups
        self.manifest.problems += assignment.problems
        self.manifest.add_notices(*assignment.notes)
        if outside_folders:
            self.manifest.problems.append(
                f"No group's folder holds {format_list(outside_folders, 10)}. "
                "Move those files into one, or exclude them with data.exclude=[...]."
            )
        return assignment

    def _report_recordings_without_covariates(self) -> None:
        if not (self.table and self.table.columns) or self.classes.pooled:
            return
        if names := [entry.name for entry in self.manifest.entries if not entry.covariates]:
            text = f"{self.table.name} has no covariates for {format_list(names, 10)}."
            self.manifest.add_notices(Notice("recordings_without_covariates", "info", text, recordings=names))

    def _label_from_table(self, paths: list[PurePosixPath], table: Diagnoses) -> None:
        """Take the subjects and the labels from the main table."""
        self.group_labels = table.group_labels
        folder_labels = self._find_folder_labels(paths)
        used_row_ids = set()
        without_row, ambiguous = [], []
        for path in paths:
            matches = self.index.match_subjects(path)
            used_row_ids |= {id(row) for rows in matches.values() for row in rows}
            if not matches:
                without_row.append(path)
            elif len(matches) > 1:
                ambiguous.append(f"{path} could belong to subject {' or '.join(matches)}")
            else:
                subject, subject_rows = matches.popitem()
                covariates = self._collect_covariates(path, subject, subject_rows)
                entry = ManifestEntry(str(path), subject, _NO_LABEL, covariates)
                recording_rows = self.index.select_recording_rows(path, subject, subject_rows)
                rows = [row for row in recording_rows if not row.blank] or subject_rows
                self._label_entry(entry, rows, table.name, folder_labels.get(path))
        if ambiguous:
            self.manifest.problems.append(
                f"{format_list(ambiguous)}. Say where the subject is in the path with "
                "data.subject_from=folder, stem or a pattern."
            )
        if without_row:
            self.manifest.problems.append(
                f"The table has no row for {format_list(without_row, 50)}. Add the rows, exclude the files "
                "with data.exclude=[...], or, if the table is in another code page, set data.encoding."
            )
        self._report_unused_rows([row for row in self.index.rows if id(row) not in used_row_ids], table.name)

    def _report_unused_rows(self, rows: list[Row], table_name: str) -> None:
        excluded = set(map(normalize_subject_id, self.exclude))
        names = [row.subject or row.file for row in rows if row.label is not None and not row.table]
        if names := [name for name in names if normalize_subject_id(name) not in excluded]:
            text = f"{table_name} lists {format_list(names, 50)}, with no recording."
            self.manifest.add_notices(Notice("subjects_without_recording", "info", text, names))

    def _find_folder_labels(self, paths: list[PurePosixPath]) -> dict[PurePosixPath, tuple[str, int]]:
        """Find the name and label of each path's innermost folder that is named after a group."""
        table_labels = {
            normalize_token(row.group): row.label
            for row in self.index.rows
            if parse_number(row.group) is None and len(row.group) > 1
        }
        folders = {folder for path in paths for folder in path.parent.parts} | {*self.path_groups.values()}
        labels = {name: table_labels.get(normalize_token(name), self.classes.label(name)) for name in folders}
        n_shared = count_shared_folders(paths)
        folder_labels = {}
        for path in paths:
            stated = self.path_groups.get(str(path))
            for folder in [stated] if stated else path.parent.parts[n_shared:]:
                label = labels[folder]
                if label is not None:
                    folder_labels[path] = folder, label
        return folder_labels

    def _label_entry(
        self, entry: ManifestEntry, rows: list[Row], table_name: str, folder_label: tuple[str, int] | None
    ) -> None:
        """Label a recording from its table rows, and add it to the manifest.

        A recording of an excluded group is left out instead. A diagnosis that is missing or contradictory is
        normally recorded as a problem.
        """
        rows_by_label = {row.label: row for row in rows if not row.blank}
        advice = f"Correct it, or exclude the subject with data.exclude=[{entry.subject}]."
        if not rows_by_label:
            if self.classes.named:
                self._exclude_for_group(entry, "without a group", "the table gives it no group")
            else:
                self.manifest.problems.append(f"The table gives no diagnosis for {entry.subject}. {advice}")
            return
        if len(rows_by_label) > 1:
            differing = rows_by_label.values()
            listed = " and ".join(
                f"{row.group}{_describe_occasion(row)} in {row.table or table_name}" for row in differing
            )
            if any(row.occasion for row in differing):
                advice += (
                    " To choose a visit, put it in each recording's name, or keep only that visit's row."
                )
            self.manifest.problems.append(
                f"The table gives two diagnoses for {entry.subject} ({listed}). {advice}"
            )
            return
        [row] = rows_by_label.values()
        if row.label is None:
            if row.left_out:  # Otherwise the group is undecided, which is among the table's problems already.
                self._exclude_for_group(entry, row.group, row.left_out)
                self.group_sources[entry.name] = _GroupSource(row.group, table_name)
            return
        if folder_label and folder_label[1] != row.label:
            self.manifest.problems.append(
                f"{entry.name} is in the folder of one diagnosis, and the table gives another: the folder is "
                f"{folder_label[0]}, and {row.table or table_name} gives {row.group}. {advice}"
            )
            return
        entry.label, entry.group = row.label, row.group
        self.group_sources[entry.name] = _GroupSource(row.group, row.table or table_name)
        self.manifest.entries.append(entry)
        if row.table:
            text = f"The diagnosis of {entry.subject} is taken from {row.table}, since {table_name} has none."
            self.manifest.add_notices(Notice("diagnosis_borrowed", "assumption", text, [entry.subject]))

    def _merge_extra_table(self, table: Diagnoses) -> None:
        """Add an extra table's covariates, and report its diagnoses that contradict the assigned labels."""
        main_header = self.table.header if self.table else ""
        labels = (
            {}
            if self.classes.pooled
            else label_extra_groups(table, self.group_labels, self.classes, main_header)
        )
        conflicts, notices = merge_table(table, self.manifest.entries, labels, self.subject_from)
        self.manifest.add_notices(*notices, *table.warnings)
        if not conflicts:
            return
        descriptions = {}
        for entry, row in conflicts:
            source = self.group_sources[entry.name]
            source_name = source.table or f"the folder of {entry.name}"
            descriptions[entry.subject] = (
                f"for {entry.subject}, {source_name} gives {source.group}, "
                f"and {row.table or table.name} gives {row.group}"
            )
        listed = format_list(descriptions.values(), 10)
        subjects = list(descriptions)
        if table.binding:
            self.manifest.problems.append(
                f"Two sources disagree on a diagnosis: {listed}. Correct one of them, exclude the subjects "
                f"with data.exclude=[{','.join(subjects[:10])}], or choose the table to follow with "
                "data.labels=FILE."
            )
        else:
            text = f"Two sources disagree on a diagnosis, and data.labels is followed: {listed}."
            self.manifest.add_notices(Notice("diagnoses_disagree", "warning", text, subjects))

    def _unify_subjects(self) -> None:
        """Give each subject one spelling, and require that it has one diagnosis."""
        entries_by_subject = defaultdict(list)
        for entry in self.manifest.entries:
            entries_by_subject[normalize_subject_id(entry.subject)].append(entry)
        # If a table puts one of a subject's recordings in an excluded group, that is a second diagnosis too.
        outsiders_by_subject = defaultdict(list)
        for entry, _ in self.outsiders:
            source = self.group_sources.get(entry.name)
            if source and source.table is not None:
                outsiders_by_subject[normalize_subject_id(entry.subject)].append(entry)
        respelled = {}
        for key, entries in entries_by_subject.items():
            spellings = {entry.subject.casefold(): entry.subject for entry in entries}
            subject = entries[0].subject
            for entry in entries:
                entry.subject = subject
            all_entries = entries + outsiders_by_subject[key]
            if len({entry.label for entry in all_entries}) > 1:
                self.manifest.problems.append(self._describe_two_diagnoses(all_entries))
            elif len(spellings) > 1:
                respelled[subject] = " and ".join(spellings.values())
        if respelled:
            text = (
                "IDs that differ only in spelling are treated as one subject "
                f"({format_list(respelled.values())})."
            )
            self.manifest.add_notices(Notice("spellings_merged", "assumption", text, respelled))

    def _describe_two_diagnoses(self, entries: list[ManifestEntry]) -> str:
        """Write the error message for a subject whose recordings have different labels."""
        examples = list({entry.label: entry for entry in reversed(entries)}.values())[::-1]
        descriptions = []
        for entry in examples:
            source = self.group_sources[entry.name]
            in_table = "" if source.table is None else f" in {source.table}"
            descriptions.append(f"{entry.name} is {source.group}{in_table}")
        session = re.search(r"ses-([a-zA-Z0-9]+)", entries[0].name)
        one_visit = (
            f"data=bids data.session={session[1]}" if session else f"data.exclude=[{examples[-1].name}]"
        )
        subject = entries[0].subject
        return (
            f"Subject {subject} has two diagnoses ({'; '.join(descriptions)}). If the diagnosis changed "
            f"between visits, choose one visit, as with {one_visit}. If these are different people, set "
            "data.subject_from=path, or stem if the files' names differ. Otherwise correct the diagnosis, or "
            f"use data.exclude=[{subject}]."
        )

    def _report_outsiders(self) -> None:
        """Warn of the subjects whose groups are not in ``design.groups``."""
        keys_by_group = defaultdict(set)
        for entry, group in self.outsiders:
            keys_by_group[group].add(normalize_subject_id(entry.subject))
        if not keys_by_group:
            return
        counts = format_list((f"{len(keys)} {group}" for group, keys in keys_by_group.items()), 20)
        n_subjects = len(set().union(*keys_by_group.values()))
        noun = "subject" if n_subjects == 1 else "subjects"
        text = f"design.groups excludes {n_subjects} {noun}: {counts}."
        subjects = dict.fromkeys(entry.subject for entry, _ in self.outsiders)
        self.manifest.add_notices(Notice("other_groups_excluded", "warning", text, subjects))


def _describe_occasion(row: Row) -> str:
    return "".join(f" at {kind} {key}" for kind, key in row.occasion.items())
