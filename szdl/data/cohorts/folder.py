"""A lab's own recordings, with diagnoses from class folders or from a table."""

import logging
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import ClassVar

from szdl.data.cohorts._inventory import Inventory, how_to_fetch, is_dangling, take_inventory
from szdl.data.cohorts.archives import folder_at
from szdl.data.cohorts.files import FileDataset
from szdl.data.cohorts.one_table import holds_people
from szdl.data.cohorts.study import Study
from szdl.data.labels._dates import ORDERS
from szdl.data.labels._paths import mentions, stated_subject, subject_pattern
from szdl.data.labels._spellings import word
from szdl.data.labels.diagnoses import Classes, Reading, subject_key
from szdl.data.labels.groups import Groups
from szdl.data.labels.kin import named_relatives
from szdl.data.labels.occasions import without_marks
from szdl.data.labels.roster import Roster, draw_up
from szdl.data.readers import files_of
from szdl.data.readers.base import ReadOptions
from szdl.data.recording import LeftOut, Source
from szdl.errors import SzdlError, condense_problems, format_list, raise_all, require_choice
from szdl.specs import added

log = logging.getLogger(__name__)

_SIDECARS = ("channels.tsv", "events.tsv", "electrodes.tsv", "eeg.json", "coordsystem.json", "events.json")


@dataclass
class _Survey:
    """``files`` holds all that belongs to each recording; ``unread`` counts those that only look like one."""

    paths: dict[str, Path]
    roster: Roster
    files: dict[str, list[Path]]
    unread: int


@dataclass
class Folder(FileDataset):
    """Every recording under ``root``, at any depth. ``root`` may also be one table of everyone's samples.

    Args:
        labels: the table of diagnoses; by default a ``participants.*`` or ``labels.*`` under ``root``.
        subject_column, label_column: the table's columns, where their names do not settle it.
        controls, patients, ignore_groups: names of groups, in the table or of folders. One of the first two
            adds to the usual names; both together pick the two groups to compare.
        subject_from: ``auto``, the file's ``stem``, its ``folder``, its whole ``path``, or a regular
            expression whose group picks the subject out of the path.
        exclude: subjects or files to leave out.
        date_order: ``dmy``, ``mdy`` or ``ymd``, for a table whose dates do not show it.
        rate, unit, columns, encoding, variable, time_column, keep_constant: see ``ReadOptions``.
        classes: the groups to tell apart, in the order of their labels. Any other is left out.
        target: a column of numbers to predict. With it, nobody needs a diagnosis.
    """

    # These are no settings, so they are kept out of vars().
    __slots__ = ("_latest", "_said", "may_lack_groups")

    root: str
    labels: str | None = None
    subject_column: str | None = None
    label_column: str | None = None
    controls: list[str] = field(default_factory=list)
    patients: list[str] = field(default_factory=list)
    ignore_groups: list[str] = field(default_factory=list)
    subject_from: str = "auto"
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

    name = "folder"
    # The sidecars that count among a source's files, and so in the identity of a cohort.
    _identifying: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for setting in ("controls", "patients", "ignore_groups", "exclude"):
            value = getattr(self, setting)
            items = value if isinstance(value, list | tuple) else [value] * (value is not None)
            setattr(self, setting, [str(item) for item in items])
        for setting in (
            "subject_column",
            "label_column",
            "subject_from",
            "variable",
            "time_column",
            "target",
        ):
            if (value := getattr(self, setting)) is not None:
                setattr(self, setting, str(value))
        if self.classes is not None:
            self.classes = [str(name) for name in self.classes]
        self.may_lack_groups = False  # As one of several cohorts.
        self._latest: _Survey | None = None
        self._said: set[str] = set()

    @property
    def options(self) -> ReadOptions:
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
        root = Path(str(self.root)).expanduser()
        if not (root.is_file() and root.suffix.lower() == ".zip"):  # A zip file is unpacked later.
            self._named_table(self.place())
        self._check_settings()

    def place(self) -> Path:
        """The folder of ``root``, unpacked if need be, or the table of everyone that it names."""
        root = Path(str(self.root)).expanduser()
        return root if holds_people(root, self.encoding, self.subject_column) else folder_at(root)

    def _check_settings(self) -> None:
        subject_pattern(self.subject_from)
        if self.date_order is not None:
            require_choice("data.date_order", self.date_order, ORDERS)
        if self.classes and (self.controls or self.patients):
            raise SzdlError("design.groups names the groups, so leave out data.controls and data.patients.")
        if self.classes and len(set(map(word, self.classes))) < len(self.classes):
            raise SzdlError(
                f"design.groups names one group twice ({format_list(self.classes, 10)}). Name each once."
            )
        _ = self.options

    def _named_table(self, folder: Path) -> Path | None:
        """``labels`` counts from the working folder, or else from ``root``."""
        if not self.labels:
            return None
        path = Path(str(self.labels)).expanduser()
        for place in (path, (folder.parent if folder.is_file() else folder) / path):
            if place.is_file() or is_dangling(place):
                return place
        fault = "is a folder" if path.is_dir() else "does not exist"
        raise SzdlError(f"The table {path} {fault}. Check data.labels.")

    def table(self, folder: Path) -> Path | None:
        return self._study(self._inventory(folder), self._classes).first()

    @property
    def _classes(self) -> Classes:
        return Classes(
            self.controls, self.patients, self.ignore_groups, self.classes or [], self.may_lack_groups
        )

    def _study(self, inventory: Inventory, classes: Classes) -> Study:
        paths = [PurePosixPath(inventory.name(path)) for path in inventory.recordings]
        names = {
            name for path in paths for name in [*mentions(path), stated_subject(path, self.subject_from)]
        }
        names |= {without_marks(name) for name in names if name}
        reading = Reading(
            classes,
            self.subject_column,
            self.label_column,
            self.encoding,
            self.date_order,
            {subject_key(name) for name in names if name},
            self.exclude,
            self.target,
        )
        named = self._named_table(inventory.folder)
        is_divided = named and named.resolve() in {path.resolve() for path in set(inventory.parts.values())}
        return Study(inventory, reading, None if is_divided else named)

    def _inventory(self, folder: Path) -> Inventory:
        inventory = take_inventory(folder, self.options, self._named_table(folder))
        inventory.divide(self.encoding, self.subject_column, self.label_column)
        if len(tasks := inventory.entities("task")) > 1 and "none" not in tasks:
            inventory.notes.append(
                f"the tasks {format_list(tasks, 10)} are all used; data=bids data.task=NAME picks one"
            )
        return inventory

    def recordings(self, folder: Path) -> list[Path]:
        return self._inventory(folder).recordings

    def survey(self) -> tuple[dict[str, Path], Roster]:
        """Every recording by name, and what is known of whose it is. Problems are listed, not raised.

        Only a folder with nothing to read is an error.
        """
        survey = self._survey()
        self._said.update(survey.roster.notes)  # The caller shows them.
        return survey.paths, survey.roster

    def _survey(self) -> _Survey:
        self._check_settings()
        inventory = self._inventory(self.place())
        paths = {inventory.name(path): path for path in inventory.recordings}
        if not paths:
            unread = f" ({'; '.join(inventory.notes[:3])})" if inventory.notes else ""
            raise SzdlError(
                f"{inventory.folder} holds no EDF, BrainVision, EEGLAB, FIF, MATLAB, CSV or other recording "
                f"that szdl reads{unread}. Check data.root."
            )
        files = {name: files_of(path) for name, path in paths.items()}
        links = {name: list(filter(is_dangling, own)) for name, own in files.items()}
        if all(links.values()):
            raise SzdlError(how_to_fetch(inventory.folder, _names(inventory, list(links.values()))))
        roster = self._roster(inventory, list(paths))
        if hollow := [entry.name for entry in roster.entries if links[entry.name]]:
            lacking = _names(inventory, [links[name] for name in hollow])
            roster.problems.append(how_to_fetch(inventory.folder, lacking))
        roster.notes[:0] = inventory.notes
        roster.left_out = _all_left_out(inventory, roster, files)
        roster.entries = [entry for entry in roster.entries if not links[entry.name]]
        present = {name: path for name, path in paths.items() if not links[name]}
        self._latest = _Survey(present, roster, files, len(inventory.unread))
        return self._latest

    def _roster(self, inventory: Inventory, names: list[str]) -> Roster:
        """A study of a number keeps its diagnoses if they are plain, and does without them otherwise."""
        notes = list(inventory.notes)
        roster = self._drawn_up(inventory, names, self._classes)
        if roster.problems and self.target and not (self.classes or self.controls or self.patients):
            inventory.notes[:] = notes
            return self._drawn_up(inventory, names, replace(self._classes, pooled=True))
        return roster

    def _drawn_up(self, inventory: Inventory, names: list[str], classes: Classes) -> Roster:
        try:
            study = self._study(inventory, classes)
            table, others = study.tables(self._first_table(study))
            used = {path.resolve() for path in study.used}
            own = [path for path in inventory.tables if path.resolve() in used]
            inventory.reasons |= dict.fromkeys(own, "it is a table of subjects")
            return draw_up(names, table, classes, self.subject_from, self.exclude, others)
        except SzdlError as error:
            return Roster(problems=[str(error)])

    def _first_table(self, study: Study) -> Path | None:
        return study.first()

    def sources(self) -> list[Source]:
        survey = self._survey()
        roster = survey.roster
        for note in roster.notes:
            if note not in self._said:  # An audit lists the sources several times.
                log.warning("%s: %s.", Path(str(self.root)).name, note)
        self._said.update(roster.notes)
        if roster.problems:
            raise_all(roster.problems + self._unreadable(survey.paths, roster))
        return [
            Source(own.subject, own.label, own.name, self._own(survey.files[own.name]), own.covariates)
            for own in roster.entries
        ]

    def files(self, path: Path) -> list[Path]:
        return self._own(files_of(path))

    def _own(self, files: list[Path]) -> list[Path]:
        path, *others = files
        sidecars = [own for ending in self._identifying for own in others if own.name.endswith(ending)]
        return [path, *(own for own in others if not own.name.endswith(_SIDECARS)), *sidecars]

    def sidecars(self, source: Source) -> list[Path]:
        """The files beside ``source.files`` that change how it is read."""
        files = self._known.files.get(source.name) or files_of(source.files[0])
        return [path for path in files if path not in source.files]

    @property
    def _known(self) -> _Survey:
        """What ``sources`` last found."""
        return self._latest or self._survey()

    def groups(self, sources: Sequence[Source]) -> Groups:
        return self._known.roster.groups

    def links(self, sources: Sequence[Source]) -> list[tuple[str, ...]]:
        return named_relatives([(source.subject, source.covariates) for source in sources])

    def left_out(self, sources: Sequence[Source]) -> list[LeftOut]:
        return list(self._known.roster.left_out)

    def warnings(self, sources: Sequence[Source]) -> list[str]:
        count = self._known.unread
        files = (
            "file that looks like a recording was" if count == 1 else "files that look like recordings were"
        )
        unread = f"{count} {files} not read; szdl inspect names each, with the reason."
        return [*super().warnings(sources), *([unread] if count else []), *self._known.roster.warnings]

    def _unreadable(self, paths: dict[str, Path], roster: Roster) -> list[str]:
        """So that the files' problems are listed along with the table's."""
        problems = []
        for entry in roster.entries:
            try:
                self.header(Source(entry.subject, entry.label, entry.name, [paths[entry.name]]))
            except SzdlError as error:
                problems.append(str(error))
        return condense_problems(problems, [entry.name for entry in roster.entries])


def _names(inventory: Inventory, groups: list[list[Path]]) -> list[str]:
    paths = dict.fromkeys(path for group in groups for path in group)
    return [inventory.name(path) if path.is_relative_to(inventory.folder) else path.name for path in paths]


def _all_left_out(inventory: Inventory, roster: Roster, files: dict[str, list[Path]]) -> list[LeftOut]:
    """Every file that belongs to no entry. One whose recording is in doubt is among the problems instead."""
    decided = {file.name: file.reason for file in roster.left_out}
    reasons, used = dict(inventory.reasons), set()
    for name, own in files.items():
        if name in decided:
            reasons |= dict.fromkeys(own, decided[name])
        else:
            used.update(own)

    def reason(path: Path) -> str:
        stated = (reasons[place] for place in (path, *path.parents) if place in reasons)
        return next(stated, "it belongs to a recording that is not read")

    used |= set(inventory.parts.values())
    folders = {path for path in used if path.is_dir()}
    unused = [path for path in inventory.files if path not in used and folders.isdisjoint(path.parents)]
    unused += [path for path in inventory.parts if path not in used]
    return [LeftOut(inventory.name(path), reason(path)) for path in unused]
