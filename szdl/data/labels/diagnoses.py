"""Reading a table of subjects and diagnoses."""

import contextlib
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

from szdl.data.labels import _columns
from szdl.data.labels._classes import Classes, assign, unknown_groups
from szdl.data.labels._columns import Column
from szdl.data.labels._covariates import read_covariates, target_column
from szdl.data.labels._spellings import subject_key, word
from szdl.data.labels.groups import Groups
from szdl.data.labels.levels import contradicted, decoded, levels_beside, levels_in
from szdl.data.labels.occasions import OCCASION_COLUMNS, occasion_key
from szdl.data.labels.tables import is_in_code_page, is_missing, read_sheets
from szdl.errors import SzdlError, format_list

__all__ = ["Classes", "Diagnoses", "Row", "read_diagnoses", "subject_key", "unknown_groups"]


@dataclass
class Row:
    """``label`` is None for a subject whose diagnosis is in doubt, or who is ``left_out`` for that reason.

    ``occasion`` has the keys of its session, run and task. ``table`` is set for a row from another one.
    """

    subject: str
    file: str
    label: int | None
    blank: bool
    covariates: dict[str, str]
    group: str = ""
    left_out: str = ""
    occasion: dict[str, str] = field(default_factory=dict)
    table: str = ""


@dataclass
class Diagnoses:
    """``groups`` is None for a table without a column of diagnoses, and ``header`` is that column's name.

    ``warnings`` are whole sentences for whoever reads the score, and ``columns`` names the covariates.
    A further table is ``binding`` if its diagnoses count as much as the first's, and ``of_recordings``
    if what it says of a recording comes before what the others say of the subject.
    """

    rows: list[Row]
    problems: list[str]
    notes: list[str]
    groups: Groups | None = field(default_factory=Groups)
    name: str = "The table"
    header: str = ""
    warnings: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    binding: bool = True
    of_recordings: bool = False

    @property
    def known(self) -> dict[str, int | None]:
        """The label of each group that is not in doubt, by its ``word``."""
        return {word(row.group): row.label for row in self.rows if row.label is not None or row.left_out}


@dataclass
class Table:
    """Columns of text, of which none has a role yet."""

    name: str
    columns: list[Column]
    notes: list[str] = field(default_factory=list)


@dataclass
class Reading:
    """How to read a study's tables.

    Args:
        date_order: ``dmy``, ``mdy`` or ``ymd``, for dates that do not show it.
        mentioned: the ``subject_key`` of each name in the recordings' paths, which tells columns apart.
        exclude: subjects whose groups do not count.
        target: a column of numbers, which keeps this name.
    """

    classes: Classes = field(default_factory=Classes)
    subject_column: str | None = None
    label_column: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    mentioned: set[str] | None = None
    exclude: Collection[str] = ()
    target: str | None = None

    def table(self, path: Path, name: str | None = None) -> Table:
        table, stated = Table(name or path.name, []), [self.subject_column, self.label_column, self.target]
        names = [own for own in stated if own]
        sheets = read_sheets(path, self.encoding)
        lines = next((own for own in sheets if _columns.header_line(own, names) is not None), sheets[0])
        levels = levels_beside(path, self.encoding)
        for column in _columns.columns_of(table.name, lines, names):
            column.levels = levels.get(word(column.header)) or levels_in(column.header.partition("(")[2])
            table.columns.append(column)
        if not self.encoding and is_in_code_page(path):
            table.notes.append(
                f"{table.name} is not UTF-8 and is read as Windows-1252; data.encoding names another code "
                "page"
            )
        return table

    def diagnoses(self, table: Table, optional: bool = False) -> Diagnoses:
        """As the study's first table. The diagnoses are ``optional`` where something else may give them."""
        files, subjects, others = self._roles(table, self.subject_column)
        candidates, labels = self._decoded(others), None
        if self.label_column:
            labels = _columns.chosen(table.name, candidates, self.label_column, "data.label_column")
        else:
            with contextlib.suppress(*[SzdlError] * self.classes.pooled):
                labels = _columns.label_column(table.name, candidates, self.classes, optional)
        kept = [own for own in others if self.classes.pooled or not labels or own.name != labels.name]
        found = self._rows(table, files, subjects, labels, kept)
        if labels is None or self.classes.pooled:
            for row in found.rows:
                row.left_out = "data.ignore_groups leaves it out" if self.classes.ignores(row.group) else ""
            return found
        members, unwanted = defaultdict(list), set(map(subject_key, self.exclude))
        for index, row in enumerate(found.rows):
            if not row.blank and subject_key(row.subject or row.file) not in unwanted:
                members[row.group].append(row.subject or row.file or f"row {index + 1}")
        assigned = assign(
            table.name, members, self.classes, "" if labels.is_plain_diagnosis else labels.header
        )
        for row in found.rows:
            row.label, row.left_out = assigned.labels.get(row.group), assigned.left_out.get(row.group, "")
        if wrong := contradicted(labels.levels, self.classes):
            described = format_list(f"{code} is {labels.levels[word(code)]}" for code in wrong)
            found.warnings.append(
                f"By the levels that describe {table.name}, {described}. data.controls or data.patients says "
                "otherwise, and is followed."
            )
        return replace(
            found, problems=assigned.problems, notes=assigned.notes + found.notes, groups=assigned.groups
        )

    def further(self, table: Table, header: str = "") -> Diagnoses:
        """As one that adds to the first, whose diagnoses are under ``header``. Its rows have no labels."""
        has_it = any(word(own.name) == word(self.subject_column or "") for own in table.columns)
        files, subjects, others = self._roles(table, self.subject_column if has_it else None)
        candidates, labels = self._decoded(others), None
        with contextlib.suppress(SzdlError):
            labels = (
                None
                if self.label_column
                else _columns.label_column(table.name, candidates, self.classes, True)
            )
        labels = labels or next(
            (own for own in candidates if header and word(own.name) == word(header)), None
        )
        # A column that nobody filled in is common in these, and no mistake.
        filled = [own for own in others if own.groups or own is target_column(others, self.target)]
        found = self._rows(table, files, subjects, labels, filled)
        keys = {own.name for own in filled if any(map(own.is_named, OCCASION_COLUMNS.values()))}
        found.columns = [name for name in found.columns if name not in keys]
        for row in found.rows:
            row.covariates = {name: value for name, value in row.covariates.items() if name not in keys}
        return found

    def _roles(self, table: Table, stated: str | None) -> tuple[Column | None, Column | None, list[Column]]:
        files = _columns.file_column(table.columns, self.mentioned)
        subjects = (
            _columns.chosen(table.name, table.columns, stated, "data.subject_column")
            if stated
            else _columns.subject_column(table.name, table.columns, self.mentioned, files is not None)
        )
        return files, subjects, [column for column in table.columns if column not in (files, subjects)]

    def _decoded(self, columns: list[Column]) -> list[Column]:
        """Those that could hold the diagnosis, with groups for their codes."""
        target = None if self.label_column else target_column(columns, self.target)
        return [
            replace(own, cells=decoded(own.cells, own.levels, self.classes)) if own.levels else own
            for own in columns
            if own is not target
        ]

    def _rows(
        self,
        table: Table,
        files: Column | None,
        subjects: Column | None,
        labels: Column | None,
        others: list[Column],
    ) -> Diagnoses:
        covariates, rows = read_covariates(table.name, others, self.date_order, self.target), []
        occasions = {
            kind: own
            for own in reversed(others)
            for kind, names in OCCASION_COLUMNS.items()
            if own.is_named(names)
        }
        cells = (
            own.cells if own else [""] * len(table.columns[0].cells) for own in (subjects, files, labels)
        )
        for index, (subject, file, group) in enumerate(zip(*cells, strict=True)):
            blank = is_missing(group) and self.classes.listed_as(group) is None
            keys = {
                kind: occasion_key(own.cells[index])
                for kind, own in occasions.items()
                if not is_missing(own.cells[index])
            }
            rows.append(Row(subject, file, None, blank, covariates.of_row(index), group, occasion=keys))
        notes, header = covariates.notes + table.notes, labels.name if labels else ""
        return Diagnoses(
            rows, [], notes, None, table.name, header, covariates.warnings, list(covariates.values)
        )


def read_diagnoses(
    path: Path,
    classes: Classes,
    subject_column: str | None,
    label_column: str | None,
    encoding: str | None,
    *,
    date_order: str | None = None,
    mentioned: set[str] | None = None,
    exclude: Collection[str] = (),
    filed: bool = False,
) -> Diagnoses:
    """Every column but the subject's, the file's and the diagnosis becomes a covariate.

    ``filed`` says that folders give the diagnoses, so the table need not. See ``Reading`` for the rest.
    """
    reading = Reading(classes, subject_column, label_column, encoding, date_order, mentioned, exclude)
    return reading.diagnoses(reading.table(path), filed)
