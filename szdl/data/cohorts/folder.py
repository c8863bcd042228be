"""A user's own recordings in a folder, with diagnoses from the names of subfolders or from a table."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import ClassVar

from szdl.data.cohorts.archives import resolve_root_folder
from szdl.data.cohorts.files import FileDataset, to_string_list
from szdl.data.cohorts.inventory import Inventory, describe_broken_links, is_broken_link, take_inventory
from szdl.data.cohorts.layout import Layout
from szdl.data.cohorts.one_table import holds_several_subjects
from szdl.data.infer.assumptions import refuse_guesses, settle_assumptions
from szdl.data.infer.classes import Classes
from szdl.data.infer.columns import link_named_relatives
from szdl.data.infer.guesses import find_groups_in_names, suggest_groups_in_names
from szdl.data.infer.paths import (
    SubjectFrom,
    compile_subject_pattern,
    extract_subject,
    list_path_names,
    strip_session_tags,
)
from szdl.data.infer.spellings import normalize_subject_id, normalize_token
from szdl.data.infer.tables import TableFinder
from szdl.data.labels.covariates import avoid_reserved_name
from szdl.data.labels.dates import DATE_ORDERS
from szdl.data.labels.diagnoses import TableReader
from szdl.data.labels.groups import Groups
from szdl.data.labels.missing import MissingCodes, parse_missing_codes
from szdl.data.manifest import BIDS_SUBJECT, Manifest, build_manifest
from szdl.data.manifest_checks import check_relatives, check_target_kind
from szdl.data.readers import list_recording_files
from szdl.data.readers.base import ReadOptions
from szdl.data.recording import ExcludedFile, Source
from szdl.data.study_file import STUDY_FILE
from szdl.data.template import PathFields, normalize_path
from szdl.errors import SzdlError, condense_problems, format_list, raise_all, require_choice
from szdl.notices import Notice, as_notice, is_collecting_notices, unique_notices
from szdl.specs import added

log = logging.getLogger(__name__)

_SIDECARS = ("channels.tsv", "events.tsv", "electrodes.tsv", "eeg.json", "coordsystem.json", "events.json")
# The command line may give these as numbers, such as data.label_column=2024.
_TEXT_SETTINGS = ("subject_column", "label_column", "variable", "time_column", "target")


@dataclass
class _Scan:
    """What was found in the folder.

    Attributes:
        paths: The file to open for each recording whose content is present, by the recording's name.
        manifest: The recordings' subjects and labels.
        files: All files of each recording, including its sidecars.
        n_unread: The number of files that look like recordings but cannot be read.
    """

    paths: dict[str, Path]
    manifest: Manifest
    files: dict[str, list[Path]]
    n_unread: int


@dataclass
class Folder(FileDataset):
    """Every recording under a folder, at any depth (``data=folder``).

    Subjects and labels are inferred from the paths and tables where the settings do not state them.
    ``notices`` lists what was assumed.

    Args:
        root: The folder, a zip file of it, or one table with the samples of all subjects.
        labels: The table of diagnoses. By default it is a ``participants.*`` or ``labels.*`` under ``root``.
        subject_column: The table's column of subjects, if its header does not make that clear.
        label_column: The table's column of diagnoses, if its header does not make that clear.
        controls: The groups, in the table or as folders, that get label 0.
        patients: The groups that get label 1. If only one of ``controls`` and ``patients`` is set, standard
            names such as ``HC`` are still recognized. If both are set, only the listed groups are compared.
        ignore_groups: The groups to exclude.
        subject_from: Where a recording's subject is: ``auto``, the file's ``stem``, its ``folder``, its
            entire ``path``, a regular expression whose group captures the subject in the path, or a mapping
            from each recording's path to its subject. It takes precedence over ``template``.
        exclude: Subjects or files to exclude.
        rate, unit, columns, encoding, variable, time_column, keep_constant: See ``ReadOptions``.
        date_order: ``dmy``, ``mdy`` or ``ymd``, for a table whose dates do not show their order.
        classes: The groups to compare, in the order of their labels. Any other group is excluded.
        target: A column of numbers to predict by regression. The subjects then need no diagnoses.
        template: The setting ``data.files``: one or more templates of the recordings' paths, such as
            ``{group}/{task}_{subject}.edf``. Other recordings are excluded.
        missing: The tables' codes for a missing value, or a mapping from columns to their codes.
        strict: Whether to refuse a study whose subjects or labels would have to be guessed.
    """

    # These are not settings, so they are kept out of vars().
    __slots__ = ("_last_scan", "_shown_notes", "may_lack_groups")

    root: str
    labels: str | None = None
    subject_column: str | None = None
    label_column: str | None = None
    controls: list[str] = field(default_factory=list)
    patients: list[str] = field(default_factory=list)
    ignore_groups: list[str] = field(default_factory=list)
    subject_from: SubjectFrom = "auto"
    exclude: list[str] = field(default_factory=list)
    rate: float | None = None
    unit: str | None = None
    columns: list[str] | None = None
    encoding: str | None = None
    _: KW_ONLY
    date_order: str | None = None
    variable: str | None = None
    time_column: str | None = None
    keep_constant: bool = False
    classes: list[str] | None = added(None)
    target: str | None = added(None)
    template: str | list[str] | None = added(None)
    missing: MissingCodes | None = added(None)
    strict: bool = added(False)

    name = "folder"
    # The sidecars that count among a source's files, and therefore in the identity of a cohort.
    _identifying_sidecars: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for setting in ("controls", "patients", "ignore_groups", "exclude"):
            setattr(self, setting, to_string_list(getattr(self, setting)))
        for setting in _TEXT_SETTINGS:
            value = getattr(self, setting)
            if value is not None:
                setattr(self, setting, str(value))
        if isinstance(self.subject_from, Mapping):
            self.subject_from = {
                normalize_path(str(name)): str(subject) for name, subject in self.subject_from.items()
            }
        else:
            self.subject_from = "auto" if self.subject_from is None else str(self.subject_from)
        self.missing = parse_missing_codes(self.missing)
        if self.classes is not None:
            self.classes = [str(name) for name in self.classes]
        self.may_lack_groups = False
        self._last_scan: _Scan | None = None
        self._shown_notes: set[Notice] = set()

    @property
    def options(self) -> ReadOptions:
        """The settings for opening the files."""
        return ReadOptions(
            self.rate,
            self.unit,
            self.columns,
            self.encoding,
            variable=self.variable,
            time_column=self.time_column,
            keep_constant=self.keep_constant,
        )

    def check(self, channels: Sequence[str] | None) -> None:
        """Refuse a wrong path or setting without reading any recording."""
        root = Path(str(self.root)).expanduser()
        if not (root.is_file() and root.suffix.lower() == ".zip"):  # A zip file is unpacked later.
            self._find_stated_table(self.resolve_root())
        self._check_settings()

    def resolve_root(self) -> Path:
        """Return the folder of ``root``, unpacked if necessary, or the table of samples that it names."""
        root = Path(str(self.root)).expanduser()
        return (
            root
            if holds_several_subjects(root, self.encoding, self.subject_column)
            else resolve_root_folder(root)
        )

    def sources(self) -> list[Source]:
        """Scan the folder, and list its recordings with their subjects and labels.

        Raises:
            SzdlError: With all problems at once, if some subject or label cannot be decided.
        """
        scan = self._scan()
        manifest = scan.manifest
        # A job shows and stores these through ``notices``. They are logged here outside a job, or if they
        # may explain an error, and only once, because an audit lists the sources several times.
        for note in manifest.notes:
            if note not in self._shown_notes and (manifest.problems or not is_collecting_notices()):
                log.warning("%s: %s", Path(str(self.root)).name, note)
        self._shown_notes.update(manifest.notes)
        if manifest.problems:
            raise_all(manifest.problems + self._list_unreadable_files(scan))
        return [
            Source(
                entry.subject,
                entry.label,
                entry.name,
                self._select_identifying_files(scan.files[entry.name]),
                entry.covariates,
            )
            for entry in manifest.entries
        ]

    def survey(self) -> tuple[dict[str, Path], Manifest]:
        """Scan the folder as ``sources`` does, but return the problems and notices instead of showing them.

        Returns:
            Each recording's file by its name, and the manifest.

        Raises:
            SzdlError: Only if a setting is invalid or the folder has nothing to read.
        """
        scan = self._scan()
        self._shown_notes.update(scan.manifest.notes)
        return scan.paths, scan.manifest

    def table(self, folder: Path) -> Path | None:
        """Return the table of diagnoses that would be used for ``folder``, or None."""
        inventory = self._take_inventory(folder)
        return self._make_table_finder(inventory, self._class_settings, self.subject_from).find_main_file()

    def recordings(self, folder: Path) -> list[Path]:
        """Return the file to open for each recording under ``folder``."""
        return self._take_inventory(folder).recordings

    def files(self, path: Path) -> list[Path]:
        """Return the files whose checksums identify the recording at ``path``, with the main file first."""
        return self._select_identifying_files(list_recording_files(path))

    def sidecars(self, source: Source) -> list[Path]:
        """Return the files besides ``source.files`` that change how a recording is read."""
        files = self._get_scan().files.get(source.name) or list_recording_files(source.files[0])
        return [path for path in files if path not in source.files]

    def groups(self, sources: Sequence[Source]) -> Groups:
        """Return the names of the classes, as the table or the folders give them."""
        return self._get_scan().manifest.groups

    def links(self, sources: Sequence[Source]) -> list[tuple[str, ...]]:
        """Return the pairs of subjects whom a table column such as ``sibling_of`` marks as relatives."""
        return link_named_relatives([(source.subject, source.covariates) for source in sources])

    def left_out(self, sources: Sequence[Source]) -> list[ExcludedFile]:
        """Return every file in the folder that is not part of a used recording, with the reason."""
        return list(self._get_scan().manifest.left_out)

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        """Return the warnings about unread files, doubtful subjects and conflicting tables."""
        scan = self._get_scan()
        warnings = super().warnings(sources)
        if scan.n_unread:
            if scan.n_unread == 1:
                count = "1 file that looks like a recording was"
            else:
                count = f"{scan.n_unread} files that look like recordings were"
            text = f"{count} not read. Run szdl inspect on the folder to see the reason for each."
            warnings.append(Notice("unread_recordings", "warning", text))
        return [*warnings, *scan.manifest.warnings]

    def notices(self, sources: Sequence[Source]) -> list[Notice]:
        """Return the warnings, and everything that was assumed or excluded in finding subjects and labels."""
        return unique_notices([*super().notices(sources), *self._get_scan().manifest.notes])

    def _check_settings(self) -> None:
        compile_subject_pattern(self.subject_from)
        Layout(to_string_list(self.template))  # It validates the templates.
        if self.date_order is not None:
            require_choice("data.date_order", self.date_order, DATE_ORDERS)
        if self.classes and (self.controls or self.patients):
            raise SzdlError(
                "design.groups names the groups, so data.controls and data.patients cannot be set as well. "
                "Use one or the other."
            )
        if self.classes and len(set(map(normalize_token, self.classes))) < len(self.classes):
            raise SzdlError(
                f"design.groups names one group twice ({format_list(self.classes, 10)}). Name each once."
            )
        _ = self.options  # ReadOptions validates its arguments.

    @property
    def _class_settings(self) -> Classes:
        return Classes(
            self.controls, self.patients, self.ignore_groups, self.classes or [], self.may_lack_groups
        )

    def _get_scan(self) -> _Scan:
        """Return what ``sources`` last found, or scan the folder if it has not been called."""
        return self._last_scan or self._scan()

    def _scan(self) -> _Scan:
        """List the folder's files and build the manifest."""
        self._check_settings()
        inventory = self._take_inventory(self.resolve_root())
        layout = Layout(to_string_list(self.template))
        layout.select_recordings(inventory, self.exclude)
        inventory.reasons |= {
            path: "it is a study file" for path in inventory.reasons if path.name == STUDY_FILE
        }
        paths = {inventory.name(path): path for path in inventory.recordings}
        if not paths:
            reasons = "".join(f" {note}" for note in _list_inventory_notes(inventory)[:3])
            raise SzdlError(
                f"{inventory.folder} holds no EDF, BrainVision, EEGLAB, FIF, MATLAB, CSV or other recording "
                f"that szdl reads.{reasons} Check data.root."
            )
        files = {name: list_recording_files(path) for name, path in paths.items()}
        # In a DataLad clone, a file whose content has not been fetched is a dangling link.
        unfetched = {name: list(filter(is_broken_link, files[name])) for name in paths}
        if all(unfetched.values()):
            raise SzdlError(_describe_unfetched(inventory, unfetched.values()))
        manifest = layout.build_manifest(partial(self._build_manifest, inventory, list(paths)))
        if needed := [unfetched[entry.name] for entry in manifest.entries if unfetched[entry.name]]:
            manifest.problems.append(_describe_unfetched(inventory, needed))
        manifest.notes = _list_inventory_notes(inventory) + manifest.notes
        self._review_manifest(manifest)
        manifest.left_out = _list_excluded_files(inventory, manifest, files)
        manifest.entries = [entry for entry in manifest.entries if not unfetched[entry.name]]
        fetched_paths = {name: path for name, path in paths.items() if not unfetched[name]}
        self._last_scan = _Scan(fetched_paths, manifest, files, len(inventory.unread))
        return self._last_scan

    def _take_inventory(self, folder: Path) -> Inventory:
        """Sort the folder's files into recordings, tables and the rest."""
        inventory = take_inventory(folder, self.options, self._find_stated_table(folder))
        inventory.split_by_subject(self.encoding, self.subject_column, self.label_column)
        tasks = inventory.list_entity_values("task")
        if len(tasks) > 1 and "none" not in tasks:
            listed = format_list(tasks, 10)
            text = f"The tasks {listed} are all used. Choose one with data=bids data.task=NAME."
            inventory.notes.append(Notice("all_tasks_used", "assumption", text))
        return inventory

    def _list_given_settings(self) -> set[str]:
        """Return the names of the settings about subjects and labels that the user has given."""
        names = ("labels", "subject_column", "label_column", "controls", "patients", "classes")
        given = {name for name in names if getattr(self, name)}
        if self.template:
            given.add("files")
        if self.subject_from != "auto":
            given.add("subject_from")
        return given

    def _build_manifest(
        self, inventory: Inventory, names: list[str], fields_by_name: Mapping[str, PathFields]
    ) -> Manifest:
        """Build the manifest, with two fallbacks if the first attempt has problems.

        If ``target`` is set and the settings list no groups, the diagnoses are ignored. If the settings do
        list groups, these are looked for in the subjects' names, as in ``sub-hc1``.
        """

        def select_field(field_name: str) -> dict[str, str]:
            return {
                name: fields[field_name] for name, fields in fields_by_name.items() if field_name in fields
            }

        subject_from = self.subject_from
        if subject_from in ("auto", BIDS_SUBJECT):
            subject_from = select_field("subject") or subject_from
        classes, groups = self._class_settings, select_field("group")
        attempt = partial(self._try_to_build_manifest, inventory, names, subject_from)
        manifest = attempt(classes, groups)
        if not manifest.problems:
            return manifest
        lists_groups = self.classes or self.controls or self.patients
        if self.target and not lists_groups:
            return attempt(replace(classes, pooled=True), groups)
        if groups or self.label_column or manifest.entries:
            return manifest
        subjects = {name: extract_subject(PurePosixPath(name), subject_from) or "" for name in names}
        if not lists_groups:
            manifest.problems[-1] = f"{manifest.problems[-1]} {suggest_groups_in_names(subjects)}".strip()
        elif groups := find_groups_in_names(subjects, classes):
            by_names = attempt(classes, groups)
            if by_names.entries:
                examples = format_list(dict.fromkeys(subjects.values()))
                text = f"The groups are read from the names, as in {examples}."
                by_names.add_notices(Notice("groups_in_names", "info", text))
                return by_names
        return manifest

    def _try_to_build_manifest(
        self,
        inventory: Inventory,
        names: list[str],
        subject_from: SubjectFrom,
        classes: Classes,
        groups: Mapping[str, str],
    ) -> Manifest:
        """Read the tables and build the manifest.

        An ``SzdlError`` is not raised. Its message is returned in the ``problems`` of an empty manifest.
        """
        inventory = replace(inventory, notes=[])  # Each attempt has its own notices about the tables.
        try:
            finder = self._make_table_finder(inventory, classes, subject_from, bool(groups))
            main_table, extra_tables = finder.read_tables(self._find_main_table(finder))
            used = {path.resolve() for path in finder.used}
            for path in inventory.tables:
                if path.resolve() in used:
                    inventory.reasons[path] = "it is a table of subjects"
            # The other files that data.exclude names are not recordings, or do not match data.files.
            unread = {inventory.name(path) for path in inventory.reasons} if self.exclude else set()
            exclude = [name for name in self.exclude if name not in unread]
            manifest = build_manifest(names, main_table, classes, subject_from, exclude, extra_tables, groups)
        except SzdlError as error:
            manifest = Manifest(problems=[str(error)])
        manifest.notes = _list_inventory_notes(inventory) + manifest.notes
        return manifest

    def _review_manifest(self, manifest: Manifest) -> None:
        """Check the manifest's relatives and target, and update its notices about guesses, in place.

        A guess that a setting confirms becomes plain information. With ``strict``, each remaining guess about
        subjects or labels becomes an error message.
        """
        table_keys = (
            {normalize_subject_id(row.subject) for row in manifest.table.rows} if manifest.table else set()
        )
        manifest.add_notices(*check_relatives(manifest.entries, table_keys))
        if self.target:
            manifest.add_notices(*check_target_kind(manifest.entries, avoid_reserved_name(self.target)))
        manifest.notes = [
            note.replace_fields(severity="info")
            if note.code == "files_not_read" and set(note.recordings) <= set(self.exclude)
            else note
            for note in settle_assumptions(manifest.notes, self._list_given_settings())
        ]
        if self.strict:
            manifest.problems += refuse_guesses([*manifest.warnings, *manifest.notes])

    def _make_table_finder(
        self,
        inventory: Inventory,
        classes: Classes,
        subject_from: SubjectFrom,
        paths_give_groups: bool = False,
    ) -> TableFinder:
        names = set()
        has_tables = inventory.tables or inventory.people or self.labels
        for recording in inventory.recordings if has_tables else ():
            path = PurePosixPath(inventory.name(recording))
            names.update([*list_path_names(path), extract_subject(path, subject_from) or ""])
        names |= set(map(strip_session_tags, names))
        reader = TableReader(
            classes,
            self.subject_column,
            self.label_column,
            self.encoding,
            self.date_order,
            path_keys={normalize_subject_id(name) for name in names if name},
            exclude=self.exclude,
            target=self.target,
            missing=self.missing,
        )
        stated_table = self._find_stated_table(inventory.folder)
        # If data.labels names a table of all subjects' samples, the inventory has its columns already.
        if stated_table and stated_table.resolve() in {
            path.resolve() for path in set(inventory.parts.values())
        }:
            stated_table = None
        return TableFinder(inventory, reader, stated_table, paths_give_groups=paths_give_groups)

    def _find_main_table(self, finder: TableFinder) -> Path | None:
        """Choose the table to try first. ``Bids`` overrides this."""
        return finder.find_main_file()

    def _find_stated_table(self, root: Path) -> Path | None:
        """Locate ``labels``, which is relative to the working directory or else to the cohort's folder."""
        if not self.labels:
            return None
        path = Path(str(self.labels)).expanduser()
        folder = root.parent if root.is_file() else root
        for candidate in (path, folder / path):
            if candidate.is_file() or is_broken_link(candidate):
                return candidate
        fault = "is a folder" if path.is_dir() else "does not exist"
        raise SzdlError(f"The table {path} {fault}. Check data.labels.")

    def _select_identifying_files(self, files: list[Path]) -> list[Path]:
        """Return a recording's files without the sidecars that are left out of the checksums of its data."""
        main_file, *others = files
        data_files = [path for path in others if not path.name.endswith(_SIDECARS)]
        sidecars = [
            path for ending in self._identifying_sidecars for path in others if path.name.endswith(ending)
        ]
        return [main_file, *data_files, *sidecars]

    def _list_unreadable_files(self, scan: _Scan) -> list[str]:
        """Return an error message for each file that cannot be opened, to report with the table's errors."""
        problems = []
        for entry in scan.manifest.entries:
            try:
                self.header(Source(entry.subject, entry.label, entry.name, [scan.paths[entry.name]]))
            except SzdlError as error:
                problems.append(str(error))
        return condense_problems(problems, [entry.name for entry in scan.manifest.entries])


def _list_inventory_notes(inventory: Inventory) -> list[Notice]:
    return [as_notice(note, "folder_note", "info") for note in inventory.notes]


def _describe_unfetched(inventory: Inventory, links_by_recording: Iterable[list[Path]]) -> str:
    """Write the error message for dangling links."""
    links = dict.fromkeys(link for links in links_by_recording for link in links)
    names = [inventory.name(link) if link.is_relative_to(inventory.folder) else link.name for link in links]
    return describe_broken_links(inventory.folder, names)


def _list_excluded_files(
    inventory: Inventory, manifest: Manifest, files: dict[str, list[Path]]
) -> list[ExcludedFile]:
    """List the folder's unused files, each with the reason why it is not used.

    The files of a recording that has an error in ``manifest.problems`` are not listed.
    """
    reasons_by_recording = {file.name: file.reason for file in manifest.left_out}
    reasons = dict(inventory.reasons)
    used = set(inventory.parts.values())
    for name, recording_files in files.items():
        if name in reasons_by_recording:
            reasons |= dict.fromkeys(recording_files, reasons_by_recording[name])
        else:
            used.update(recording_files)

    def find_reason(file: Path) -> str:
        """Return why the file is excluded. A file inherits the reason of the nearest excluded folder."""
        for path in (file, *file.parents):
            if path in reasons:
                return reasons[path]
        return "it belongs to a recording that is not read"

    used_folders = {path for path in used if path.is_dir()}
    unused = [path for path in inventory.files if path not in used and used_folders.isdisjoint(path.parents)]
    unused += [path for path in inventory.parts if path not in used]
    return [ExcludedFile(inventory.name(path), find_reason(path)) for path in unused]
