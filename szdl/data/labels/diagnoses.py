"""Read a table of subjects into rows with a subject, a label and covariates."""

import contextlib
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

from szdl.data.infer.classes import (
    IGNORED_GROUP_REASON,
    Classes,
    assign_labels,
    decode_groups,
    find_contradicted_codes,
)
from szdl.data.infer.column_choices import review_label_column, review_subject_column
from szdl.data.infer.columns import find_file_column, find_label_column, find_subject_column
from szdl.data.infer.paths import normalize_occasion
from szdl.data.infer.spellings import OCCASION_COLUMNS, normalize_subject_id, normalize_token
from szdl.data.labels.columns import Column, Table, find_header_row, get_column, split_into_columns
from szdl.data.labels.covariates import find_target_column, read_covariates
from szdl.data.labels.groups import Groups
from szdl.data.labels.levels import parse_levels, read_levels
from szdl.data.labels.missing import MissingCodes, blank_missing_codes
from szdl.data.labels.tables import is_in_code_page, read_sheets
from szdl.data.readers.text import is_missing
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice


@dataclass
class Row:
    """One row of a table of subjects.

    Attributes:
        subject: The subject's ID, or an empty string.
        file: The recording that the row names, or an empty string.
        label: The label. It is None if the group is missing, undecided or excluded.
        blank: Whether the row has no group.
        covariates: The values that are not missing, by name.
        group: The group as the table spells it, or the description of its code.
        left_out: The reason why the group is excluded, or an empty string.
        occasion: The normalized ``session``, ``run`` and ``task`` of the row, where it states them.
        table: The table that the row was borrowed from, if that is not the main table.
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
    """A table of subjects that has been interpreted.

    Attributes:
        rows: Its rows.
        problems: Error messages. The study cannot be used unless this is empty.
        notes: What was assumed, excluded or could not be read.
        groups: The names of the classes, or None if the table assigns no labels.
        name: What to call the table in messages.
        header: The name of the column of diagnoses, or an empty string.
        warnings: What a reader of the score must know.
        columns: The names of the covariates.
        binding: For an extra table, whether its diagnoses count as much as the main table's. A disagreement
            is then an error rather than a warning.
        of_recordings: For an extra table, whether its values override what other tables say about the
            subject, because it describes single recordings.
        subject_header: The name of the column of subjects, or an empty string.
    """

    rows: list[Row]
    problems: list[str]
    notes: list[Notice]
    groups: Groups | None = field(default_factory=Groups)
    name: str = "The table"
    header: str = ""
    warnings: list[Notice] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    binding: bool = True
    of_recordings: bool = False
    subject_header: str = ""

    @property
    def group_labels(self) -> dict[str, int | None]:
        """The label of each group, by its normalized name. It is None for an excluded group.

        Groups that could be neither labelled nor excluded are omitted.
        """
        return {
            normalize_token(row.group): row.label
            for row in self.rows
            if row.label is not None or row.left_out
        }

    def keep_covariates(self, names: Collection[str]) -> None:
        """Remove all covariates but these, from ``columns`` and from every row."""
        self.columns = [name for name in self.columns if name in names]
        for row in self.rows:
            row.covariates = {name: value for name, value in row.covariates.items() if name in names}


@dataclass
class TableReader:
    """Reads and interprets a study's tables with the user's settings.

    Attributes:
        classes: The user's names for the groups.
        subject_column: The column of subjects. By default it is inferred.
        label_column: The column of diagnoses. By default it is inferred.
        encoding: The encoding of text files. By default it is detected.
        date_order: ``dmy``, ``mdy`` or ``ymd``, for dates that do not show their order.
        path_keys: The normalized names that occur in the recordings' paths, which help to tell columns apart.
        exclude: Excluded subjects. They are ignored when the groups are mapped to labels.
        target: The column of numbers to predict.
        missing: The codes for a missing value.
    """

    classes: Classes = field(default_factory=Classes)
    subject_column: str | None = None
    label_column: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    path_keys: set[str] | None = None
    exclude: Collection[str] = ()
    target: str | None = None
    missing: MissingCodes | None = None

    def read(self, path: Path, name: str | None = None) -> Table:
        """Read a file into columns, with the descriptions of their codes.

        Args:
            path: The file. Of a spreadsheet, the first sheet with a recognized header is read.
            name: What to call the table in messages. By default it is the file's name.

        Returns:
            The table.
        """
        name = name or path.name
        stated_headers = [
            header for header in (self.subject_column, self.label_column, self.target) if header
        ]
        sheets = read_sheets(path, self.encoding)
        rows = next((rows for rows in sheets if find_header_row(rows, stated_headers) is not None), sheets[0])
        levels = read_levels(path, self.encoding)
        table = Table(name, split_into_columns(name, rows, stated_headers))
        for column in table.columns:
            in_parentheses = column.header.partition("(")[2]
            column.levels = levels.get(normalize_token(column.header)) or parse_levels(in_parentheses)
        if not self.encoding and is_in_code_page(path):
            text = (
                f"{name} is not UTF-8 and is read as Windows-1252. "
                "If it is in another code page, name that with data.encoding."
            )
            table.notes.append(Notice("encoding_assumed", "assumption", text))
        return table

    def interpret_main(self, table: Table, optional: bool = False) -> Diagnoses:
        """Interpret a table as the one that gives the study's subjects and diagnoses.

        Args:
            table: The table.
            optional: Whether it may lack diagnoses, because folders or another table may give them.

        Returns:
            The rows, with their labels if the table has diagnoses.
        """
        files, subjects, others = self._find_keys(table, self.subject_column)
        labels = self._find_main_label_column(table, others, optional)
        if labels and not self.classes.pooled:
            others = [column for column in others if column.name != labels.name]
        diagnoses = self._build_rows(table, files, subjects, labels, others)
        if labels and not self.classes.pooled:
            self._label_rows(diagnoses, labels)
        else:
            for row in diagnoses.rows:
                row.left_out = IGNORED_GROUP_REASON if self.classes.ignores(row.group) else ""
        choices = []
        if subjects and not self.subject_column:
            choices += review_subject_column(table.name, subjects, others, self.path_keys)
        if labels and not (self.label_column or self.classes.pooled):
            choices += review_label_column(
                table.name, labels, self._list_label_candidates(others), self.classes
            )
        diagnoses.notes += [notice for notice in choices if notice.severity != "warning"]
        diagnoses.warnings += [notice for notice in choices if notice.severity == "warning"]
        return diagnoses

    def interpret_extra(self, table: Table, main_header: str = "") -> Diagnoses:
        """Interpret a table as one that adds to the main table.

        Args:
            table: The table.
            main_header: The header of the main table's diagnoses, which this table may use too.

        Returns:
            The rows, with groups but without labels.
        """
        has_stated_column = _find_by_name(table.columns, self.subject_column or "") is not None
        files, subjects, others = self._find_keys(table, self.subject_column if has_stated_column else None)
        candidates = self._list_label_candidates(others)
        labels = None
        if not self.label_column:
            with contextlib.suppress(SzdlError):
                labels = find_label_column(table.name, candidates, self.classes, optional=True)
        if not labels and main_header:
            labels = _find_by_name(candidates, main_header)
        # Columns that nobody filled in are common in extra tables, and are dropped without a notice.
        target = find_target_column(others, self.target)
        filled = [column for column in others if column.distinct_values or column is target]
        diagnoses = self._build_rows(table, files, subjects, labels, filled)
        occasions = {column.name for column in filled if any(map(column.is_named, OCCASION_COLUMNS.values()))}
        diagnoses.keep_covariates(set(diagnoses.columns) - occasions)
        return diagnoses

    def _find_keys(
        self, table: Table, subject_column: str | None
    ) -> tuple[Column | None, Column | None, list[Column]]:
        """Return the column of files, the column of subjects, and all other columns."""
        files = find_file_column(table.columns, self.path_keys)
        subjects: Column | None
        if subject_column:
            subjects = get_column(table.name, table.columns, subject_column, "data.subject_column")
        else:
            subjects = find_subject_column(table.name, table.columns, self.path_keys, files is not None)
        others = [column for column in table.columns if column not in (files, subjects)]
        return files, subjects, blank_missing_codes(others, self.missing)

    def _list_label_candidates(self, columns: list[Column]) -> list[Column]:
        """List the columns that could hold the diagnosis, with their codes replaced by groups."""
        target = None if self.label_column else find_target_column(columns, self.target)
        return [
            replace(column, cells=decode_groups(column.cells, column.levels, self.classes))
            if column.levels
            else column
            for column in columns
            if column is not target
        ]

    def _find_main_label_column(self, table: Table, columns: list[Column], optional: bool) -> Column | None:
        candidates = self._list_label_candidates(columns)
        if self.label_column:
            return get_column(table.name, candidates, self.label_column, "data.label_column")
        try:
            return find_label_column(table.name, candidates, self.classes, optional)
        except SzdlError:
            if self.classes.pooled:  # A regression can do without diagnoses.
                return None
            raise

    def _build_rows(
        self,
        table: Table,
        files: Column | None,
        subjects: Column | None,
        labels: Column | None,
        others: list[Column],
    ) -> Diagnoses:
        """Make unlabelled rows from the columns. ``others`` become the covariates."""
        covariates = read_covariates(table.name, others, self.date_order, self.target)
        # The columns are reversed so that the first one of each kind wins.
        occasion_columns = {
            kind: column
            for column in reversed(others)
            for kind, headers in OCCASION_COLUMNS.items()
            if column.is_named(headers)
        }
        empty = [""] * len(table.columns[0].cells)
        cells = (column.cells if column else empty for column in (subjects, files, labels))
        rows = []
        for index, (subject, file, group) in enumerate(zip(*cells, strict=True)):
            is_blank = is_missing(group) and self.classes.find_listed_label(group) is None
            occasion = {
                kind: normalize_occasion(column.cells[index])
                for kind, column in occasion_columns.items()
                if not is_missing(column.cells[index])
            }
            rows.append(
                Row(subject, file, None, is_blank, covariates.get_row(index), group, occasion=occasion)
            )
        return Diagnoses(
            rows,
            problems=[],
            notes=covariates.notes + table.notes,
            groups=None,
            name=table.name,
            header=labels.name if labels else "",
            warnings=covariates.warnings,
            columns=list(covariates.values),
            subject_header=subjects.name if subjects else "",
        )

    def _label_rows(self, diagnoses: Diagnoses, labels: Column) -> None:
        """Set each row's label from the column ``labels``, and store the class names and notices."""
        excluded = set(map(normalize_subject_id, self.exclude))
        members = defaultdict(list)
        for index, row in enumerate(diagnoses.rows):
            if not row.blank and normalize_subject_id(row.subject or row.file) not in excluded:
                members[row.group].append(row.subject or row.file or f"row {index + 1}")
        header = "" if labels.is_plain_diagnosis else labels.header
        assignment = assign_labels(diagnoses.name, members, self.classes, header)
        for row in diagnoses.rows:
            row.label = assignment.labels.get(row.group)
            row.left_out = assignment.excluded.get(row.group, "")
        diagnoses.problems = assignment.problems
        diagnoses.notes = assignment.notes + diagnoses.notes
        diagnoses.groups = assignment.groups
        if codes := find_contradicted_codes(labels.levels, self.classes):
            meanings = format_list(f"{code} is {labels.levels[normalize_token(code)]}" for code in codes)
            text = (
                f"According to the description of the codes in {diagnoses.name}, {meanings}. "
                "data.controls or data.patients says otherwise, and szdl follows that setting."
            )
            diagnoses.warnings.append(Notice("levels_overridden", "warning", text, columns=[labels.name]))


def _find_by_name(columns: list[Column], name: str) -> Column | None:
    """Return the first column with this name, whatever its case and punctuation."""
    return next((column for column in columns if normalize_token(column.name) == normalize_token(name)), None)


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
    """Read one table of subjects. Every column but the subject, the file and the diagnosis is a covariate.

    Args:
        path: A CSV file, a TSV file or a spreadsheet.
        classes: The user's names for the groups.
        subject_column: The column of subjects, or None to infer it.
        label_column: The column of diagnoses, or None to infer it.
        encoding: The encoding of a text file, or None to detect it.
        date_order: ``dmy``, ``mdy`` or ``ymd``, for dates that do not show their order.
        mentioned: The normalized names that occur in the recordings' paths, which help to tell columns apart.
        exclude: Excluded subjects. They are ignored when the groups are mapped to labels.
        filed: Whether folders give the diagnoses, so that the table need not.

    Returns:
        The table's rows. Groups that cannot be labelled are listed in ``problems`` rather than raised.
    """
    reader = TableReader(classes, subject_column, label_column, encoding, date_order, mentioned, exclude)
    return reader.interpret_main(reader.read(path), optional=filed)
