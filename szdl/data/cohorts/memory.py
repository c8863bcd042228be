"""Recordings that came from Python, as a dataset like any other.

They are kept in the cache under digests of their content. So other preprocessing, a worker or a later audit
reads the very signals that were loaded, whatever has become of the caller's objects.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path

from szdl.data.cohorts.files import FileDataset
from szdl.data.labels._classes import Assignment, Classes, assign
from szdl.data.labels._spellings import kind_of_group, likely_controls, word
from szdl.data.labels.groups import Groups
from szdl.data.labels.tables import number
from szdl.data.preprocessing.quality import vetted
from szdl.data.readers import files_of, open_recording
from szdl.data.readers.base import Header, ReadOptions
from szdl.data.readers.memory import read_memory
from szdl.data.recording import LeftOut, Recording, Source
from szdl.data.store.cache import cache_entry, digest
from szdl.data.store.snapshots import open_snapshot
from szdl.errors import SzdlError, format_list, raise_all
from szdl.files import read_json, write_json


@dataclass
class Entry:
    """One recording. ``file`` is a snapshot's name, or the absolute path of a file of the caller's."""

    name: str
    subject: str
    group: str
    covariates: dict[str, str] = field(default_factory=dict)
    file: str = ""


@dataclass
class Listing:
    """``column`` is the header above the groups, and ``warnings`` are for whoever reads the score."""

    entries: list[Entry]
    column: str = ""
    warnings: list[str] = field(default_factory=list)

    def stored(self, scratch: Path) -> tuple[Path, str]:
        """Move the snapshots from ``scratch`` into the cache. Gives ``Memory``'s root and listing."""
        root = cache_entry("cohorts", f"memory-{digest(sorted(entry.file for entry in self.entries))}")
        name = f"{digest(asdict(self))}.json"
        root.mkdir(parents=True, exist_ok=True)
        for path in scratch.iterdir():
            path.replace(root / path.name)
        write_json(root / name, asdict(self))
        return root, name


@dataclass
class Memory(FileDataset):
    """What ``szdl.load`` was given. The settings mean what they mean for a ``Folder``.

    Args:
        root: the folder in the cache that holds the snapshots and the ``listing``.
        rate, columns: what the recordings share, which ``predict`` assumes of an array that says nothing.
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

    name = "memory"

    def __post_init__(self) -> None:
        for setting in ("controls", "patients", "ignore_groups", "exclude"):
            value = getattr(self, setting)
            items = [] if value is None else value if isinstance(value, list | tuple) else [value]
            setattr(self, setting, [str(item) for item in items])

    @property
    def options(self) -> ReadOptions:
        return ReadOptions(self.rate, self.unit, self.columns, keep_constant=self.keep_constant)

    @cached_property
    def _home(self) -> Path:
        for folder in (Path(self.root), cache_entry("cohorts", Path(self.root).name)):
            if (folder / Path(self.listing).name).is_file():
                return folder
        raise SzdlError(
            f"These recordings came from Python, and their copy in the cache ({self.root}) is gone. "
            "Pass the same recordings and labels to szdl.load again, which restores it."
        )

    @cached_property
    def _listed(self) -> Listing:
        facts = read_json(self._home / Path(self.listing).name)
        return Listing(**facts | {"entries": [Entry(**entry) for entry in facts["entries"]]})

    @cached_property
    def _wanted(self) -> list[Entry]:
        entries = self._listed.entries
        known = {name for entry in entries for name in (entry.subject, entry.name)}
        if unknown := [name for name in self.exclude if name not in known]:
            raise SzdlError(
                f"data.exclude names {format_list(unknown)}, and the subjects are {format_list(sorted(known))}."
            )
        return [entry for entry in entries if not {entry.subject, entry.name} & set(self.exclude)]

    @cached_property
    def _assigned(self) -> Assignment:
        members = defaultdict(list)
        for entry in self._wanted:
            members[entry.group].append(entry.subject)
        classes = Classes(self.controls, self.patients, self.ignore_groups)
        assigned = _sorted_out(members, classes, self.classes, self._listed.column)
        raise_all(assigned.problems)
        return assigned

    def check(self, channels: Sequence[str] | None) -> None:
        _ = self.options, self._assigned

    def sources(self) -> list[Source]:
        labels = self._assigned.labels
        return [
            Source(own.subject, labels[own.group], own.name, self._files(own), own.covariates)
            for own in self._wanted
            if own.group in labels
        ]

    def _files(self, entry: Entry) -> list[Path]:
        return files_of(Path(entry.file)) if Path(entry.file).is_absolute() else [self._home / entry.file]

    def _is_snapshot(self, source: Source) -> bool:
        return source.files[0].parent == self._home

    def digests(self, source: Source) -> list[str]:
        return [source.files[0].stem] if self._is_snapshot(source) else super().digests(source)

    def header(self, source: Source) -> Header:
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
        if not self._is_snapshot(source):
            return super().read(source, channels)
        recording = read_memory(self.header(source), source.name, channels)
        return vetted(recording, unit_stated=self.unit is not None)

    def groups(self, sources: Sequence[Source]) -> Groups:
        return self._assigned.groups

    def left_out(self, sources: Sequence[Source]) -> list[LeftOut]:
        used, reasons = {source.name for source in sources}, self._assigned.left_out
        return [
            LeftOut(entry.name, reasons.get(entry.group, "data.exclude leaves it out"))
            for entry in self._listed.entries
            if entry.name not in used
        ]

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        return list(self._listed.warnings)

    @property
    def notes(self) -> list[str]:
        """How the labels were understood."""
        return self._assigned.notes


def _sorted_out(
    members: dict[str, list[str]], classes: Classes, named: list[str] | None, column: str
) -> Assignment:
    """As for a table, except that the caller has chosen these labels: any two, or three, are the groups."""
    if set(members) == {""}:
        return Assignment({"": 0})
    spellings: dict[str, str] = {}
    for group in members:
        if not classes.ignores(group):
            spellings.setdefault(_identity(group), group)
    if named:
        if absent := [name for name in named if _identity(name) not in spellings]:
            raise SzdlError(
                f"design.groups names {format_list(absent)}, and the labels are {format_list(members, 10)}."
            )
        return _in_order(members, named)
    names = sorted(spellings.values(), key=lambda name: _rank(name, list(members)))
    if len(names) < 2:
        raise SzdlError(
            f"Every label is {format_list(names) or 'left out'}. A cohort needs two groups or more."
        )
    usual = assign("labels=", members, classes, column)
    has_both = not usual.problems and set(usual.labels.values()) == {0, 1}
    if classes.controls or classes.patients or (len(names) == 2 and has_both):
        return usual
    own = _in_order(members, names)
    if len(names) == 2:
        own.notes.append(
            f"the label {names[0]} is taken for the controls and {names[1]} for the patients; "
            "data.controls=[...] says otherwise"
        )
    elif all(number(name) is not None for name in names):
        own.notes.append(
            f"the labels {format_list(names, 10)} are taken for groups; design.target=NAME predicts them"
        )
    return own


def _identity(group: str) -> str:
    return kind_of_group(group) or word(group)


def _rank(name: str, names: list[str]) -> tuple[bool, float, str]:
    """Controls first, then by number or by name."""
    return kind_of_group(name) != "control" and not likely_controls(name, names), number(name) or 0, name


def _in_order(members: dict[str, list[str]], names: list[str]) -> Assignment:
    order = [_identity(name) for name in names]
    labels = {group: order.index(_identity(group)) for group in members if _identity(group) in order}
    others = {group: f"its group, {group}, is not compared" for group in members if group not in labels}
    return Assignment(labels, others, Groups.of(names))
