"""The dataset of recordings that were passed to ``szdl.load`` from Python.

The recordings are saved in the cache as *snapshots*, under digests of their content. Other preprocessing, a
worker process or a later audit therefore reads exactly the signals that were loaded, whatever has happened to
the caller's objects since.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path

from szdl.data.cohorts.files import FileDataset, to_string_list
from szdl.data.infer.classes import Classes, LabelAssignment, assign_labels
from szdl.data.infer.spellings import identify_group, is_likely_control, normalize_group
from szdl.data.labels.columns import Column
from szdl.data.labels.groups import Groups
from szdl.data.labels.missing import (
    MissingCodes,
    blank_missing_codes,
    parse_missing_codes,
    require_missing_columns,
)
from szdl.data.manifest import EXCLUDED_REASON
from szdl.data.manifest_checks import check_split_subjects
from szdl.data.preprocessing.quality import add_quality_notices
from szdl.data.readers import list_recording_files, open_recording
from szdl.data.readers.base import Header, ReadOptions
from szdl.data.readers.memory import read_memory
from szdl.data.readers.text import parse_number
from szdl.data.recording import ExcludedFile, Recording, Source
from szdl.data.store.cache import digest, lease_cache_entry
from szdl.data.store.snapshots import open_snapshot
from szdl.errors import SzdlError, format_list, raise_all
from szdl.files import read_json, write_json
from szdl.notices import Notice, as_notice
from szdl.specs import added


@dataclass
class ListedRecording:
    """One recording that was passed to ``szdl.load``, as it is stored in a ``Listing``.

    Attributes:
        name: The recording's name in the cohort.
        subject: The subject's ID.
        group: The label that the caller gave, as text. It is empty in a regression.
        covariates: The subject's other values, as text.
        file: The name of the recording's copy in the cache (its snapshot), or the absolute path of the
            caller's own file.
    """

    name: str
    subject: str
    group: str
    covariates: dict[str, str] = field(default_factory=dict)
    file: str = ""


@dataclass
class Listing:
    """The recordings that were passed to ``szdl.load``. It is stored under a digest of all its fields.

    Attributes:
        entries: The recordings.
        column: The name of the caller's column of labels, if it says more than "diagnosis".
        warnings: The warning that the caller named no subjects, if that is so.
    """

    entries: list[ListedRecording]
    column: str = ""
    warnings: list[str] = field(default_factory=list)

    def save(self, scratch: Path) -> tuple[Path, str]:
        """Write the listing to the cache, and move its snapshots there.

        Args:
            scratch: The folder in which the snapshots were written.

        Returns:
            The ``root`` and the ``listing`` for a ``Memory``.
        """
        root = lease_cache_entry("cohorts", f"memory-{digest(sorted(entry.file for entry in self.entries))}")
        name = f"{digest(asdict(self))}.json"
        root.mkdir(parents=True, exist_ok=True)
        for path in scratch.iterdir():
            path.replace(root / path.name)
        write_json(root / name, asdict(self))
        return root, name


@dataclass
class Memory(FileDataset):
    """The recordings that were passed to ``szdl.load``. Settings not listed here are those of ``Folder``.

    Args:
        root: The folder in the cache that holds the saved copies of the recordings (snapshots) and their
            list.
        listing: The name of the ``Listing``'s file.
        rate: The sampling rate that the recordings share, in hertz. ``predict`` assumes it for a bare array.
        columns: The channels that the recordings share. ``predict`` assumes them for a bare array.
        simulated: Whether the signals are synthetic.
    """

    root: str
    listing: str
    controls: list[str] = field(default_factory=list)
    patients: list[str] = field(default_factory=list)
    ignore_groups: list[str] = field(default_factory=list)
    exclude: list[str] = field(default_factory=list)
    classes: list[str] | None = None
    target: str | None = None
    rate: float | None = None
    unit: str | None = None
    columns: list[str] | None = None
    keep_constant: bool = False
    simulated: bool = False
    missing: MissingCodes | None = added(None)

    name = "memory"

    def __post_init__(self) -> None:
        for setting in ("controls", "patients", "ignore_groups", "exclude"):
            setattr(self, setting, to_string_list(getattr(self, setting)))
        self.missing = parse_missing_codes(self.missing)

    @property
    def options(self) -> ReadOptions:
        """The settings for opening the caller's files."""
        return ReadOptions(self.rate, self.unit, self.columns, keep_constant=self.keep_constant)

    @property
    def notes(self) -> list[Notice]:
        """The notices about how the labels were understood."""
        return self._assignment.notes

    def check(self, channels: Sequence[str] | None) -> None:
        """Refuse invalid settings or labels without reading any recording."""
        _ = self.options, self._assignment

    def sources(self) -> list[Source]:
        """List the recordings that are not excluded, with their subjects and labels."""
        labels = self._assignment.labels
        return [
            Source(entry.subject, labels[entry.group], entry.name, self._list_files(entry), entry.covariates)
            for entry in self._included_entries
            if entry.group in labels
        ]

    def digests(self, source: Source) -> list[str]:
        """Return the digests of a recording's files. A copy in the cache is named after its digest."""
        return [source.files[0].stem] if self._is_snapshot(source) else super().digests(source)

    def header(self, source: Source) -> Header:
        """Open a recording, from its copy in the cache or the caller's own file, and return its header."""
        if not self._is_snapshot(source):
            return open_recording(source.files[0], self.options)
        header = open_snapshot(source.files[0])
        if self.rate and abs(self.rate / header.rates[0] - 1) > 1e-3:
            raise SzdlError(
                f"{source.name} was loaded at {header.rates[0]:g} Hz, which conflicts with "
                f"data.rate={self.rate:g}. To resample, use data.sfreq."
            )
        return replace(header, units=[self.unit] * len(header.units)) if self.unit else header

    def read(self, source: Source, channels: Sequence[str] | None) -> Recording:
        """Read a recording, and check its unit and quality. See ``Dataset.read``."""
        if not self._is_snapshot(source):
            return super().read(source, channels)
        recording = read_memory(self.header(source), source.name, channels)
        return add_quality_notices(recording, unit_stated=self.unit is not None)

    def groups(self, sources: Sequence[Source]) -> Groups:
        """Return the names of the classes, from the caller's labels."""
        return self._assignment.groups

    def left_out(self, sources: Sequence[Source]) -> list[ExcludedFile]:
        """Return the recordings that are not among ``sources``, with the reasons."""
        used = {source.name for source in sources}
        return [
            ExcludedFile(entry.name, self._assignment.excluded.get(entry.group, EXCLUDED_REASON))
            for entry in self._stored_listing.entries
            if entry.name not in used
        ]

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        """Warn if the caller named no subjects, or gave IDs that seem to split one person into several."""
        unnamed = [as_notice(text, "unnamed_subjects") for text in self._stored_listing.warnings]
        return [*unnamed, *check_split_subjects({source.subject: source.label for source in sources})]

    def notices(self, sources: Sequence[Source]) -> list[Notice]:
        """Return the warnings, and what was assumed about the labels."""
        # In Python, labels of 0 and 1 follow scikit-learn's convention, so reading them that way is no guess.
        notes = [
            note.replace_fields(severity="info") if note.code == "zero_one_labels" else note
            for note in self.notes
        ]
        return [*super().notices(sources), *notes]

    @cached_property
    def _folder(self) -> Path:
        """The folder that holds the saved recordings.

        It is ``root`` or, if the cache has moved, the folder of the same name in the current cache.
        """
        for folder in (Path(self.root), lease_cache_entry("cohorts", Path(self.root).name)):
            if (folder / Path(self.listing).name).is_file():
                return folder
        raise SzdlError(
            f"These recordings came from Python, and their copy in the cache ({self.root}) is gone. "
            "Pass the same recordings and labels to szdl.load again, which restores it."
        )

    @cached_property
    def _stored_listing(self) -> Listing:
        fields = read_json(self._folder / Path(self.listing).name)
        entries = [ListedRecording(**entry) for entry in fields["entries"]]
        if self.missing:
            entries = _remove_missing_codes(entries, fields["column"], self.missing)
        return Listing(**(fields | {"entries": entries}))

    @cached_property
    def _included_entries(self) -> list[ListedRecording]:
        """The recordings that ``exclude`` does not name."""
        entries = self._stored_listing.entries
        names = {name for entry in entries for name in (entry.subject, entry.name)}
        if unmatched := [name for name in self.exclude if name not in names]:
            raise SzdlError(
                f"data.exclude names {format_list(unmatched)}, and the subjects are "
                f"{format_list(sorted(names))}. Use only these names."
            )
        return [entry for entry in entries if not {entry.subject, entry.name} & set(self.exclude)]

    @cached_property
    def _assignment(self) -> LabelAssignment:
        members = defaultdict(list)
        for entry in self._included_entries:
            members[entry.group].append(entry.subject)
        classes = Classes(self.controls, self.patients, self.ignore_groups)
        assignment = _assign_given_labels(members, classes, self.classes, self._stored_listing.column)
        raise_all(assignment.problems)
        return assignment

    def _list_files(self, entry: ListedRecording) -> list[Path]:
        return (
            list_recording_files(Path(entry.file))
            if Path(entry.file).is_absolute()
            else [self._folder / entry.file]
        )

    def _is_snapshot(self, source: Source) -> bool:
        return source.files[0].parent == self._folder


def _remove_missing_codes(
    entries: list[ListedRecording], label_header: str, missing: MissingCodes
) -> list[ListedRecording]:
    """Remove covariate values that are codes in ``data.missing``. Raise if a label is such a code."""
    names = dict.fromkeys(name for entry in entries for name in entry.covariates)
    columns = [Column(name, name, [entry.covariates.get(name, "") for entry in entries]) for name in names]
    labels = Column(label_header or "diagnosis", label_header, [entry.group for entry in entries])
    require_missing_columns([labels, *columns], missing)
    labels, *columns = blank_missing_codes([labels, *columns], missing)
    if unlabelled := [
        entry.name for entry, label in zip(entries, labels.cells, strict=True) if entry.group != label
    ]:
        raise SzdlError(
            f"The label of {format_list(unlabelled)} is one of the codes in data.missing. Fill in those "
            "labels, or remove those recordings."
        )
    return [
        replace(entry, covariates={column.name: column.cells[row] for column in columns if column.cells[row]})
        for row, entry in enumerate(entries)
    ]


def _assign_given_labels(
    members: dict[str, list[str]], classes: Classes, named_groups: list[str] | None, header: str
) -> LabelAssignment:
    """Map the group names that were passed to ``szdl.load`` to class indices.

    Two recognized groups are labelled as they would be in a table. Unlike in a table, unrecognized names are
    accepted too: each becomes a class, with the controls first and the others in sorted order.
    """
    if set(members) == {""}:  # A regression.
        return LabelAssignment({"": 0})
    spellings: dict[str, str] = {}
    for group in members:
        if not classes.ignores(group):
            spellings.setdefault(normalize_group(group), group)
    if named_groups:
        if absent := [name for name in named_groups if normalize_group(name) not in spellings]:
            raise SzdlError(
                f"design.groups names {format_list(absent)}, and the labels are {format_list(members, 10)}. "
                "Use only these names."
            )
        return _assign_in_order(members, named_groups)
    names = sorted(spellings.values(), key=lambda name: _rank_group(name, list(members)))
    if len(names) < 2:
        raise SzdlError(
            f"Every label is {format_list(names) or 'excluded'}. A cohort needs two groups or more."
        )
    standard = assign_labels("labels=", members, classes, header)
    has_both_classes = not standard.problems and set(standard.labels.values()) == {0, 1}
    if classes.controls or classes.patients or (len(names) == 2 and has_both_classes):
        return standard
    assignment = _assign_in_order(members, names)
    if len(names) == 2:
        text = (
            f"The label {names[0]} is taken to mean the controls, and {names[1]} the patients. "
            "To reverse that, set data.controls=[...]."
        )
        assignment.notes.append(Notice("labels_inferred", "assumption", text))
    elif all(parse_number(name) is not None for name in names):
        text = (
            f"The labels {format_list(names, 10)} are treated as classes. "
            "To predict them by regression, set design.target=NAME."
        )
        assignment.notes.append(Notice("numbers_read_as_classes", "assumption", text))
    return assignment


def _rank_group(name: str, names: list[str]) -> tuple[bool, float, str]:
    """Return a sort key that puts the controls first, and the others by number or by name."""
    is_control = identify_group(name) == "control" or is_likely_control(name, names)
    return not is_control, parse_number(name) or 0, name


def _assign_in_order(members: dict[str, list[str]], names: list[str]) -> LabelAssignment:
    """Label each group by its position in ``names``, and exclude the groups that are not there."""
    keys = [normalize_group(name) for name in names]
    assignment = LabelAssignment(groups=Groups.from_names(names))
    for group in members:
        if normalize_group(group) in keys:
            assignment.labels[group] = keys.index(normalize_group(group))
        else:
            assignment.excluded[group] = f"its group, {group}, is not compared"
    return assignment
