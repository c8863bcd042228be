"""Find a study's tables: the main one, which gives the diagnoses, and the extra ones, which add to it."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath

from szdl.data.cohorts.inventory import (
    TABLE_SUFFIXES,
    Inventory,
    describe_broken_links,
    is_broken_link,
    is_label_table,
)
from szdl.data.infer.paths import find_group_folders
from szdl.data.infer.rows import RowIndex
from szdl.data.infer.spellings import normalize_file_name, normalize_subject_id, normalize_token
from szdl.data.labels.columns import Column, Table
from szdl.data.labels.covariates import NonNumericTargetError, avoid_reserved_name
from szdl.data.labels.diagnoses import Diagnoses, Row, TableReader
from szdl.data.labels.levels import read_levels
from szdl.data.labels.missing import require_missing_columns
from szdl.data.labels.tables import read_rows
from szdl.data.recording import Source
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice

_MAX_TABLES_TRIED = 10
_MAX_TABLE_BYTES = 2**25
_TABLE_FOLDERS = {"phenotype", "phenotypes", "clinical", "demographics", "metadata", "tables"}
# Tables with these names describe signals or hold results, rather than facts about the subjects.
_RESULT_NAMES = re.compile(
    r"predict|result|feature|metric|fold|split|events$|channels$|electrodes$|dictionary", re.IGNORECASE
)


@dataclass
class TableFinder:
    """Chooses among the tables in a study's folder, and reads them.

    Attributes:
        inventory: The list of the files in the folder. Notices about the tables are added to its ``notes``.
        reader: The settings for reading a table.
        stated_table: The table that ``data.labels`` names, if any.
        used: The files that ``read_tables`` has used.
        paths_give_groups: Whether the settings take the groups from the recordings' paths.
    """

    inventory: Inventory
    reader: TableReader
    stated_table: Path | None = None
    used: list[Path] = field(default_factory=list)
    paths_give_groups: bool = False

    def __post_init__(self) -> None:
        paths = [PurePosixPath(self.inventory.name(path)) for path in self.inventory.recordings]
        self._has_group_folders = (
            self.paths_give_groups or find_group_folders(paths, self.reader.classes).are_recognized
        )

    def find_main_file(self) -> Path | None:
        """Find the file that most likely gives the diagnoses.

        Returns:
            The stated table, or else the outermost ``participants.*`` or ``labels.*``, or else a table of any
            name that has diagnoses for these recordings. None if there is no such file.
        """
        if self.stated_table:
            return self.stated_table
        inventory = self.inventory
        by_name = [path for path in inventory.tables if is_label_table(path)]
        min_depth = min((len(path.parts) for path in by_name), default=0)
        candidates = [path for path in by_name if len(path.parts) == min_depth]
        if inventory.tables and self._has_group_folders:
            # Beside group folders, a labels.txt may just as well list channels, or a recording's events.
            if len(candidates) > 1 or (candidates and self._is_plain_list(candidates[0])):
                names = format_list(map(inventory.name, candidates))
                text = (
                    f"The diagnoses are taken from the folders' names, and not from {names}. "
                    "To use a table instead, name it with data.labels=FILE."
                )
                inventory.notes.append(Notice("diagnoses_from_folders", "assumption", text))
                return None
        elif not candidates and not inventory.people:
            candidates = self._find_tables_by_content()
        are_scattered = len({path.parent for path in candidates}) > 1
        if are_scattered and not all(map(self._is_study_level, candidates)):
            raise SzdlError(
                f"There is more than one table of diagnoses ({format_list(candidates)}). "
                "Choose one with data.labels=FILE."
            )
        return candidates[0] if candidates else None

    def read_tables(self, main_file: Path | None) -> tuple[Diagnoses | None, list[Diagnoses]]:
        """Read and interpret all tables about the study's subjects.

        Args:
            main_file: The table to try first, normally from ``find_main_file``.

        Returns:
            The main table, if there is one, and the extra tables.
        """
        # By name: the files that a table was read from, and the table.
        tables: dict[str, tuple[list[Path], Table]] = {}
        if main_file:
            if is_broken_link(main_file):
                raise SzdlError(describe_broken_links(main_file.parent, [main_file.name]))
            name = self.inventory.name(main_file) if main_file in self.inventory.tables else main_file.name
            tables[name] = [main_file], self.reader.read(main_file, name)
        if self.inventory.people:  # The columns of a table of all subjects' samples.
            tables[self.inventory.people.name] = [], self.inventory.people
        preferred = list(tables)
        for files, table in self._read_other_tables(main_file):
            tables[table.name] = files, table
        all_columns = [column for _, table in tables.values() for column in table.columns]
        require_missing_columns(all_columns, self.reader.missing)
        main = self._choose_main([table for _, table in tables.values()], preferred)
        was_found_by_content = main_file and not (self.stated_table or is_label_table(main_file))
        if main and was_found_by_content and main.name == preferred[0]:
            self.inventory.notes.append(_describe_chosen_table(main))
        extras = []
        for name, (files, table) in tables.items():
            if main and name == main.name:
                self.used += files
            elif extra := self._interpret_extra(table, files, main):
                extras.append(extra)
        self._require_target([main, *extras] if main else extras)
        return main, extras

    def _is_plain_list(self, path: Path) -> bool:
        """Check whether a file has a single row or a single column."""
        rows = read_rows(path, self.reader.encoding) if path.exists() else []
        return len(rows) == 1 or {len(row) for row in rows} == {1}

    def _find_tables_by_content(self) -> list[Path]:
        """Find tables by their content: those that have diagnoses or the target for these recordings."""
        classes = self.reader.classes
        reader = replace(self.reader, target=None)
        paths = [path for path in self.inventory.tables if not _get_bids_kind(path)]
        usable, with_undecided_groups = [], []
        for path in sorted(paths, key=lambda path: len(path.parts))[:_MAX_TABLES_TRIED]:
            with contextlib.suppress(SzdlError, OSError):
                table = reader.interpret_main(self.reader.read(path), optional=self._has_group_folders)
                rows = list(filter(self._has_recording, table.rows))
                has_both_classes = {row.label for row in rows} >= {0, 1}
                n_groups = len({row.group for row in rows if not row.blank})
                if has_both_classes or (rows and classes.pooled and self._is_study_level(path)):
                    usable.append(path)
                elif n_groups > 1 and (classes.named or self._is_study_level(path)):
                    # The error will then list this table's groups, so that the user can choose among them.
                    with_undecided_groups.append(path)
        return usable or with_undecided_groups

    def _occurs_in_paths(self, name: str) -> bool:
        return bool(name) and normalize_file_name(name) in (self.reader.path_keys or ())

    def _has_recording(self, row: Row) -> bool:
        return self._occurs_in_paths(row.subject) or self._occurs_in_paths(row.file)

    def _is_study_level(self, path: Path) -> bool:
        """Check whether a table's name and location suggest that it describes the whole study.

        It must be in the cohort's folder, in a folder that contains all recordings, or in a subfolder of
        either such as ``phenotype``. A name that suggests results, such as ``predictions.csv``, rules it out.
        """
        folder = path.parent.parent if path.parent.name.lower() in _TABLE_FOLDERS else path.parent
        # The recordings are sorted, so a folder that holds the first and the last holds all of them.
        first_and_last = self.inventory.recordings[:1] + self.inventory.recordings[-1:]
        holds_all = all(recording.is_relative_to(folder) for recording in first_and_last)
        return (folder == self.inventory.folder or holds_all) and not _RESULT_NAMES.search(path.stem)

    def _choose_main(self, tables: list[Table], preferred: list[str]) -> Diagnoses | None:
        """Choose the main table and interpret it, or return None if no table is suitable.

        The tables named in ``preferred`` are tried first. The others are tried only if diagnoses are needed
        and the folders' names do not give them.
        """
        are_diagnoses_optional = self._has_group_folders or self.reader.classes.pooled
        candidates = tables[: len(preferred)] if are_diagnoses_optional else tables
        first_error = None
        for table in candidates:
            if preferred and table.name == preferred[0]:
                try:
                    return self.reader.interpret_main(table, optional=are_diagnoses_optional)
                except SzdlError as error:
                    if self._may_have_diagnoses(table):
                        raise
                    first_error = error
                    continue
            with contextlib.suppress(SzdlError):
                main = self.reader.interpret_main(table, optional=True)
                if main.groups and any(self._occurs_in_paths(row.subject or row.file) for row in main.rows):
                    main.notes.append(_describe_chosen_table(main))
                    return main
        if first_error:
            raise first_error
        return None

    def _may_have_diagnoses(self, table: Table) -> bool:
        """Check whether a table that could not be interpreted may nevertheless contain diagnoses.

        If so, its error is shown to the user. If not, another table can be tried.
        """
        if self.reader.label_column:
            wanted = normalize_token(self.reader.label_column)
            return any(normalize_token(column.name) == wanted for column in table.columns)
        try:
            return self.reader.interpret_main(table, optional=True).groups is not None
        except SzdlError:
            return True

    def _read_other_tables(self, main_file: Path | None) -> Iterator[tuple[list[Path], Table]]:
        """Yield every table but the main one, each with the files that it was read from.

        Tables of subjects come first, then the BIDS tables of sessions, and then those of scans.
        """
        paths = [
            path
            for path in self.inventory.tables
            if not (main_file and path.resolve() == main_file.resolve())
        ]
        for path in paths:
            is_phenotype = _is_phenotype(path) and self.inventory.name(path).count("/") <= 2
            if _get_bids_kind(path) or not (is_phenotype or self._is_study_level(path)):
                continue
            table = self._try_to_read(path, report_failure=is_phenotype)
            if table is None:
                continue
            for column in table.columns:
                # In phenotype/, this is the date of an assessment and not that of the recording.
                if is_phenotype and normalize_token(column.header) == "date":
                    column.name = column.header = f"{column.header} ({path.stem})"
            yield [path], table
        for kind in ("sessions", "scans"):
            tables = {}
            for path in paths:
                if _get_bids_kind(path) == kind and (table := self._try_to_read(path, report_failure=True)):
                    tables[path] = table
            if tables:
                by_name = {PurePosixPath(self.inventory.name(path)): table for path, table in tables.items()}
                yield list(tables), _concatenate_bids_tables(kind, by_name)

    def _try_to_read(self, path: Path, report_failure: bool) -> Table | None:
        """Read a table, or return None if it is unreadable or too large.

        An unreadable table gets a notice only if ``report_failure`` is true.
        """
        name = self.inventory.name(path)
        try:
            if is_broken_link(path):
                raise SzdlError(describe_broken_links(self.inventory.folder, [name]))
            if path.stat().st_size > _MAX_TABLE_BYTES:
                return None
            if _get_bids_kind(path):
                return _read_bids_table(name, path, self.reader.encoding)
            return self.reader.read(path, name)
        except (SzdlError, OSError) as error:
            if report_failure:
                text = f"{name} is not used: {str(error).rstrip('.')}."
                self.inventory.notes.append(Notice("table_not_used", "info", text))
            return None

    def _interpret_extra(self, table: Table, files: list[Path], main: Diagnoses | None) -> Diagnoses | None:
        """Interpret an extra table, or return None if it is not about these subjects."""
        try:
            extra = self.reader.interpret_extra(table, main.header if main else "")
        except NonNumericTargetError:
            raise
        except SzdlError:
            if any(map(_is_phenotype, files)):
                text = f"{table.name} is not used, because none of its columns names the subjects."
                self.inventory.notes.append(Notice("table_not_used", "info", text))
            return None
        if not any(map(self._has_recording, extra.rows)):
            return None
        user_chose_diagnoses = bool(self.stated_table and main and main.groups)
        extra.binding = not user_chose_diagnoses or not files
        extra.of_recordings = any(map(_get_bids_kind, files))
        has_standard_name = all(
            _get_bids_kind(path) or is_label_table(path) or _is_phenotype(path) for path in files
        )
        # Once the user names a table, one without a standard name gives only the target and the relatives.
        is_restricted = bool(self.stated_table) and not has_standard_name
        if is_restricted and main and files != [self.stated_table]:
            wanted = {column.name for column in table.columns if column.is_about_relatives}
            wanted.add(avoid_reserved_name(self.reader.target or ""))
            extra.keep_covariates(wanted - set(main.columns))
            extra.notes = []
            if not extra.columns:
                extra.warnings = []
        if extra.columns or not is_restricted:
            self.used += files
        return extra

    def _require_target(self, tables: list[Diagnoses]) -> None:
        target = self.reader.target
        columns = [name for table in tables for name in table.columns]
        if target and avoid_reserved_name(target) not in columns:
            raise _missing_target_error(target, columns)


def _describe_chosen_table(table: Diagnoses) -> Notice:
    content = "diagnoses" if table.groups else "subjects"
    text = f"The {content} are taken from {table.name}. To use another table, name it with data.labels=FILE."
    return Notice("table_chosen", "assumption", text)


def _is_phenotype(path: Path) -> bool:
    return path.parent.name.lower() == "phenotype"


def _get_bids_kind(path: Path) -> str | None:
    """Return ``scans`` for a BIDS ``*_scans.tsv``, ``sessions`` for ``*_sessions.tsv``, or else None."""
    kind = path.stem.rpartition("_")[2]
    is_bids = path.suffix == ".tsv" and (path.stem.startswith("sub-") or path.stem == "sessions")
    return kind if is_bids and kind in ("scans", "sessions") else None


def _read_bids_table(name: str, path: Path, encoding: str | None) -> Table:
    """Read a table of scans or sessions, which may have a single column and no subjects."""
    rows = [row for row in read_rows(path, encoding) if not row[0].startswith("#")]
    headers = next((row for row in rows if {"filename", "sessionid"} & set(map(normalize_token, row))), None)
    if headers is None:
        raise SzdlError("It has no column filename or session_id.")
    levels = read_levels(path, encoding)
    padding = [""] * len(headers)
    body = [row + padding for row in rows[rows.index(headers) + 1 :] if row != headers]
    columns = [
        Column(header, header, [row[index] for row in body], levels.get(normalize_token(header), {}))
        for index, header in enumerate(headers)
        if header
    ]
    return Table(name, columns)


def _concatenate_bids_tables(kind: str, tables: dict[PurePosixPath, Table]) -> Table:
    """Join the subjects' tables of scans or sessions, so that each column is parsed as a whole."""
    rows = []
    columns: dict[str, Column] = {}
    for path, table in tables.items():
        keys = [normalize_token(column.name) for column in table.columns]
        for key, column in zip(keys, table.columns, strict=True):
            columns.setdefault(key, Column(column.name, column.header, [], column.levels))
        for cells in zip(*(column.cells for column in table.columns), strict=True):
            row = dict(zip(keys, cells, strict=True))
            if kind == "scans":
                row["filename"] = str(path.parent / row.get("filename", "").replace("\\", "/"))
            elif path.stem != "sessions":
                row["participantid"] = path.name.partition("_")[0]
            rows.append(row)
    if kind == "sessions":
        columns.setdefault("participantid", Column("participant_id", "participant_id", []))
    for key, column in columns.items():
        column.cells = [row.get(key, "") for row in rows]
    name = str(next(iter(tables))) if len(tables) == 1 else f"sub-*_{kind}.tsv"
    return Table(name, list(columns.values()))


def find_target_values(
    sources: Sequence[Source],
    target: str,
    stated_table: str | None,
    folders: list[Path],
    existing_columns: list[str],
) -> tuple[list[dict[str, str]], list[Notice]]:
    """Look up ``design.target`` for a public cohort, in the first table that has it.

    Args:
        sources: The cohort's recordings.
        target: The setting ``design.target``.
        stated_table: The setting ``data.labels``. If it is set, no other table is tried.
        folders: The folders whose tables are tried, and to which ``stated_table`` may be relative.
        existing_columns: The covariates that the cohort has already, which an error lists.

    Returns:
        For each source, the target as a covariate (an empty dict if it has no value); and warnings about it.
    """
    if stated_table:
        options = [Path(stated_table).expanduser(), *(folder / stated_table for folder in folders)]
        paths = [next((path for path in options if path.is_file()), options[0])]
    else:
        paths = [
            path
            for folder in folders
            for path in sorted(folder.iterdir())
            if path.suffix.lower() in TABLE_SUFFIXES
        ]
    keys = [normalize_subject_id(source.subject) for source in sources]
    name = avoid_reserved_name(target)
    reader = TableReader(path_keys=set(keys), target=target)
    available = list(existing_columns)
    for path in paths:
        try:
            if not stated_table and path.stat().st_size > _MAX_TABLE_BYTES:
                continue
            table = reader.interpret_extra(reader.read(path))
        except (SzdlError, OSError) as error:
            if stated_table or isinstance(error, NonNumericTargetError):
                raise
            continue
        index = RowIndex(table.rows, "auto")
        if index.by_subject.keys().isdisjoint(keys):
            continue
        available += table.columns
        if name in table.columns:
            values = []
            for source, key in zip(sources, keys, strict=True):
                rows = index.by_subject.get(key, [])
                covariates = index.collect_covariates(PurePosixPath(source.name), source.subject, rows)
                values.append({name: covariates[name]} if name in covariates else {})
            return values, table.warnings
    raise _missing_target_error(target, available)


def _missing_target_error(target: str, columns: list[str]) -> SzdlError:
    if columns:
        available = f"the columns are {format_list(dict.fromkeys(columns), 20)}"
    else:
        available = "no table of these subjects was found"
    return SzdlError(
        f"design.target={target} is not a column: {available}. "
        "Check the name, or give a table with data.labels=FILE."
    )
