"""All of a study's tables: which one gives the diagnoses, and which others are heard beside it."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath

from szdl.data.cohorts._inventory import TABLES, Inventory, how_to_fetch, is_dangling, is_label_table
from szdl.data.labels._columns import Column, file_key
from szdl.data.labels._covariates import NotNumbers, target_name
from szdl.data.labels._paths import filing
from szdl.data.labels._spellings import subject_key, word
from szdl.data.labels.diagnoses import Diagnoses, Reading, Table
from szdl.data.labels.levels import levels_beside
from szdl.data.labels.rows import Rows
from szdl.data.labels.tables import read_rows
from szdl.data.recording import Source
from szdl.errors import SzdlError, format_list

_MOST_TABLES_TRIED = 10
_MOST_BYTES = 2**25
_FOLDERS_OF_TABLES = {"phenotype", "phenotypes", "clinical", "demographics", "metadata", "tables"}
# What szdl and other programs work out from the signals is no part of the study.
_RESULTS = re.compile(
    r"predict|result|feature|metric|fold|split|events$|channels$|electrodes$|dictionary", re.IGNORECASE
)


@dataclass
class Study:
    """``named`` is the table of ``data.labels``. ``used`` gathers the files that were heard."""

    inventory: Inventory
    reading: Reading
    named: Path | None = None
    used: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.paths = [PurePosixPath(self.inventory.name(path)) for path in self.inventory.recordings]
        self.filed = filing(self.paths, self.reading.classes).plain

    def first(self) -> Path | None:
        """The named table, a participants.* or labels.*, or else one that gives these subjects diagnoses."""
        if self.named:
            return self.named
        inventory = self.inventory
        tables = [path for path in inventory.tables if is_label_table(path)]
        depth = min((len(table.parts) for table in tables), default=0)
        found = [path for path in tables if len(path.parts) == depth]
        if inventory.tables and self.filed:
            # Beside class folders, a labels.txt may as well list channels, or each recording's events.
            if len(found) > 1 or (found and self._is_list(found[0])):
                unused = format_list(map(inventory.name, found))
                inventory.notes.append(f"the folders give the diagnoses, and {unused} is not used")
                return None
        elif not found and not inventory.people:
            found = self._fitting()
        if len({path.parent for path in found}) > 1 and not all(map(self._is_beside, found)):
            raise SzdlError(
                f"There is more than one table of diagnoses ({format_list(found)}). Choose with data.labels=FILE."
            )
        return next(iter(found), None)

    def _is_list(self, table: Path) -> bool:
        rows = read_rows(table, self.reading.encoding) if table.exists() else []
        return len(rows) == 1 or {len(row) for row in rows} == {1}

    def _fitting(self) -> list[Path]:
        """The tables, of any name, that give these subjects a diagnosis, or the target."""
        fitting, classes = [], self.reading.classes
        tables = [path for path in self.inventory.tables if not _bids_kind(path)]
        for path in sorted(tables, key=lambda path: len(path.parts))[:_MOST_TABLES_TRIED]:
            with contextlib.suppress(SzdlError, OSError):
                table = replace(self.reading, target=None).diagnoses(self.reading.table(path), self.filed)
                rows = [row for row in table.rows if self._mentions(row.subject) or self._mentions(row.file)]
                has_groups = len({row.group for row in rows if not row.blank}) > 1 and (
                    classes.named or self._is_beside(path)
                )
                if {row.label for row in rows} >= {0, 1} or (
                    rows and classes.pooled and self._is_beside(path)
                ):
                    fitting.append((0, path))
                elif has_groups:  # So that its groups are listed, and the user can choose.
                    fitting.append((1, path))
        best = min((rank for rank, _ in fitting), default=0)
        return [path for rank, path in fitting if rank == best]

    def _mentions(self, name: str) -> bool:
        return bool(name) and file_key(name) in (self.reading.mentioned or ())

    def _is_beside(self, path: Path) -> bool:
        """At the top, in a folder that holds all recordings, or in one that is kept for tables."""
        folder = path.parent.parent if path.parent.name.lower() in _FOLDERS_OF_TABLES else path.parent
        recordings = self.inventory.recordings
        above = all(recording.is_relative_to(folder) for recording in (recordings[:1] + recordings[-1:]))
        return (folder == self.inventory.folder or above) and not _RESULTS.search(path.stem)

    def tables(self, first: Path | None) -> tuple[Diagnoses | None, list[Diagnoses]]:
        """The one that says who is who, and the further ones."""
        if first and is_dangling(first):
            raise SzdlError(how_to_fetch(first.parent, [first.name]))
        tables = {self._name(first): ([first], self.reading.table(first, self._name(first)))} if first else {}
        if self.inventory.people:
            tables[self.inventory.people.name] = [], self.inventory.people
        own = list(tables)
        tables |= {table.name: (paths, table) for paths, table in self._further(first)}
        main = self._main([table for _, table in tables.values()], own)
        if main and first and main.name == own[0] and not (self.named or is_label_table(first)):
            self.inventory.notes.append(
                f"the {'diagnoses' if main.groups else 'subjects'} are taken from {main.name}"
            )
        others = []
        for name, (paths, table) in tables.items():
            if main and name == main.name:
                self.used += paths
            elif other := self._heard(table, paths, main):
                others.append(other)
        self._require_target([main, *others] if main else others)
        return main, others

    def _name(self, path: Path) -> str:
        return self.inventory.name(path) if path in self.inventory.tables else path.name

    def _main(self, tables: list[Table], own: list[str]) -> Diagnoses | None:
        """Where the first table has no diagnoses and no folder names a group, a further one may have them."""
        optional, refusal = self.filed or self.reading.classes.pooled, None
        for table in tables if not optional else tables[: len(own)]:
            is_first = bool(own) and table.name == own[0]
            try:
                found = self.reading.diagnoses(table, optional or not is_first)
            except SzdlError as error:
                refusal = refusal or (error if is_first else None)
                if is_first and self._may_have_diagnoses(table):
                    break
                continue
            if is_first:
                return found
            if found.groups and any(self._mentions(row.subject or row.file) for row in found.rows):
                found.notes.append(f"the diagnoses are taken from {table.name}")
                return found
        if refusal:
            raise refusal
        return None

    def _may_have_diagnoses(self, table: Table) -> bool:
        if self.reading.label_column:
            return any(word(own.name) == word(self.reading.label_column) for own in table.columns)
        try:
            return self.reading.diagnoses(table, True).groups is not None
        except SzdlError:
            return True

    def _further(self, first: Path | None) -> Iterator[tuple[list[Path], Table]]:
        """The more a table is about one recording, the later it comes."""
        tables = [path for path in self.inventory.tables if not (first and path.resolve() == first.resolve())]
        for path in tables:
            is_sure = path.parent.name.lower() == "phenotype" and not self.inventory.name(path).count("/") > 2
            if _bids_kind(path) or not (is_sure or self._is_beside(path)):
                continue
            if (table := self._read(path, is_sure)) is not None:
                for column in table.columns:
                    if is_sure and word(column.header) == "date":  # That of the assessment.
                        column.name = column.header = f"{column.header} ({path.stem})"
                yield [path], table
        for kind in ("sessions", "scans"):
            parts = {
                path: table
                for path in tables
                if _bids_kind(path) == kind and (table := self._read(path, True))
            }
            if parts:
                yield (
                    list(parts),
                    _stacked(
                        kind, {PurePosixPath(self.inventory.name(path)): own for path, own in parts.items()}
                    ),
                )

    def _read(self, path: Path, is_sure: bool) -> Table | None:
        """One that is not ``sure`` to be the study's may be any text."""
        try:
            if is_dangling(path):
                raise SzdlError(how_to_fetch(self.inventory.folder, [self.inventory.name(path)]))
            if path.stat().st_size > _MOST_BYTES:
                return None
            if _bids_kind(path):
                return _plain_table(self.inventory.name(path), path, self.reading.encoding)
            return self.reading.table(path, self.inventory.name(path))
        except (SzdlError, OSError) as error:
            if is_sure:
                self.inventory.notes.append(
                    f"{self.inventory.name(path)} is not used: {str(error).rstrip('.')}"
                )
            return None

    def _heard(self, table: Table, paths: list[Path], main: Diagnoses | None) -> Diagnoses | None:
        """Once the user names a table, the loose ones beside it give only a target and who is related."""
        try:
            found = self.reading.further(table, main.header if main else "")
        except NotNumbers:
            raise
        except SzdlError:
            if any(path.parent.name.lower() == "phenotype" for path in paths):
                self.inventory.notes.append(
                    f"{table.name} is not used, since no column of it names the subjects"
                )
            return None
        if not any(self._mentions(row.subject) or self._mentions(row.file) for row in found.rows):
            return None
        is_loose = any(
            not (_bids_kind(own) or is_label_table(own) or own.parent.name.lower() == "phenotype")
            for own in paths
        )
        found.binding = not (self.named and main and main.groups) or not paths
        found.of_recordings = any(map(_bids_kind, paths))
        aim = target_name(self.reading.target or "")
        if self.named and is_loose and main and paths != [self.named]:
            kept = {aim, *(own.name for own in table.columns if own.names_kin)} - set(main.columns)
            found.notes, found.columns = [], [name for name in found.columns if name in kept]
            found.warnings = found.warnings if found.columns else []
            for row in found.rows:
                row.covariates = {name: value for name, value in row.covariates.items() if name in kept}
        if found.columns or not (self.named and is_loose):
            self.used += paths
        return found

    def _require_target(self, tables: list[Diagnoses]) -> None:
        target = self.reading.target
        names = list(dict.fromkeys(name for table in tables for name in table.columns))
        if target and target_name(target) not in names:
            raise _no_such_target(target, names)


def _bids_kind(path: Path) -> str | None:
    """``scans`` or ``sessions``, for BIDS's tables of that ending."""
    kind = path.stem.rpartition("_")[2]
    is_bids = path.suffix == ".tsv" and (path.stem.startswith("sub-") or path.stem == "sessions")
    return kind if is_bids and kind in ("scans", "sessions") else None


def _plain_table(name: str, path: Path, encoding: str | None) -> Table | None:
    """It may have a single column, or no subjects."""
    rows = [row for row in read_rows(path, encoding) if not row[0].startswith("#")]
    top = next((n for n, row in enumerate(rows) if {"filename", "sessionid"} & set(map(word, row))), None)
    if top is None:
        raise SzdlError("It has no column filename or session_id.")
    header, levels = rows[top], levels_beside(path, encoding)
    body = [row + [""] * len(header) for row in rows[top + 1 :] if row != header]
    columns = [
        Column(own, own, [row[n] for row in body], levels.get(word(own), {}))
        for n, own in enumerate(header)
        if own
    ]
    return Table(name, columns)


def _stacked(kind: str, parts: dict[PurePosixPath, Table]) -> Table:
    """Each subject's table as rows of one, so that a column is read as a whole."""
    rows, columns = [], dict[str, Column]()
    for path, table in parts.items():
        for own in table.columns:
            columns.setdefault(word(own.name), Column(own.name, own.header, [], own.levels))
        for cells in zip(*(own.cells for own in table.columns), strict=True):
            row = dict(zip((word(own.name) for own in table.columns), cells, strict=True))
            if kind == "scans":
                row["filename"] = str(path.parent / row.get("filename", "").replace("\\", "/"))
            elif path.stem != "sessions":
                row["participantid"] = path.name.partition("_")[0]
            rows.append(row)
    if kind == "sessions":
        columns.setdefault("participantid", Column("participant_id", "participant_id", []))
    for key, column in columns.items():
        column.cells = [row.get(key, "") for row in rows]
    return Table(str(next(iter(parts))) if len(parts) == 1 else f"sub-*_{kind}.tsv", list(columns.values()))


def target_beside(
    sources: Sequence[Source], target: str, named: str | None, folders: list[Path], known: list[str]
) -> tuple[list[dict[str, str]], list[str]]:
    """Each source's target, and warnings about it, from the first table that has it."""
    if named:
        places = [Path(named).expanduser(), *(folder / named for folder in folders)]
        paths = [next((path for path in places if path.is_file()), places[0])]
    else:
        paths = [
            path for folder in folders for path in sorted(folder.iterdir()) if path.suffix.lower() in TABLES
        ]
    keys, name = [subject_key(source.subject) for source in sources], target_name(target)
    reading, present = Reading(mentioned=set(keys), target=target), list(known)
    for path in paths:
        try:
            if not named and path.stat().st_size > _MOST_BYTES:
                continue
            table = reading.further(reading.table(path))
        except (SzdlError, OSError) as error:
            if named or isinstance(error, NotNumbers):
                raise
            continue
        rows = Rows(table.rows, "auto")
        if any(key in rows.by_subject for key in keys):
            present += table.columns
            if name in table.columns:
                found = [
                    rows.covariates(PurePosixPath(source.name), source.subject, rows.by_subject.get(key, []))
                    for source, key in zip(sources, keys, strict=True)
                ]
                return [{name: own[name]} if name in own else {} for own in found], table.warnings
    raise _no_such_target(target, present)


def _no_such_target(target: str, columns: list[str]) -> SzdlError:
    present = (
        f"there are {format_list(dict.fromkeys(columns), 20)}"
        if columns
        else "no table of these subjects was found"
    )
    return SzdlError(
        f"design.target={target} is no column: {present}. Check it, or give a table with data.labels=FILE."
    )
