"""Split the rows of a table of subjects into named columns."""

from collections import Counter
from dataclasses import dataclass, field

from szdl.data.infer.spellings import (
    ALL_DIAGNOSIS_COLUMNS,
    ALL_SUBJECT_COLUMNS,
    COVARIATE_COLUMNS,
    FILE_COLUMNS,
    IDENTIFIER_ENDINGS,
    RECORD_COLUMNS,
    SUMMARY_ROWS,
    identify_group,
    normalize_token,
)
from szdl.data.readers.text import is_missing
from szdl.design.relatives import KINSHIP_STEMS
from szdl.errors import SzdlError, format_list
from szdl.notices import Notice

_HEADERS_BY_ROLE = [ALL_SUBJECT_COLUMNS | RECORD_COLUMNS, ALL_DIAGNOSIS_COLUMNS, FILE_COLUMNS]
_MAX_HEADER_CANDIDATES = 20
# A spreadsheet's error values start with "#", as comments do.
_CELL_ERRORS = ("#N/A", "#DIV", "#VAL", "#REF")


@dataclass(eq=False)
class Column:
    """One column of a table, as text.

    Attributes:
        name: The header, made unique: ``age (2)`` for a second ``age``, and ``column 5`` if there is none.
        header: The header as the table has it.
        cells: One cell for each row.
        levels: The description of each code, by the normalized code.
    """

    name: str
    header: str
    cells: list[str]
    levels: dict[str, str] = field(default_factory=dict)

    def is_named(self, spellings: set[str]) -> bool:
        """Check whether the normalized header is one of ``spellings``.

        A list of codes after the name is ignored, as in ``group (0=patient, 1=control)``.
        """
        name = self.header.partition("(")[0] if self.levels else self.header
        return normalize_token(name).rstrip("+-") in spellings or normalize_token(self.header) in spellings

    @property
    def is_about_relatives(self) -> bool:
        """Whether the header mentions families, twins, matched pairs or the like."""
        token = normalize_token(self.header)
        return token == "fid" or any(stem in token for stem in KINSHIP_STEMS)

    @property
    def is_identifier(self) -> bool:
        """Whether the header is that of an ID, such as ``family_id``."""
        return normalize_token(self.header).endswith(IDENTIFIER_ENDINGS) or self.is_named(RECORD_COLUMNS)

    @property
    def is_plain_diagnosis(self) -> bool:
        """Whether the header is empty or says only "diagnosis", unlike a header such as ``ADHD``."""
        return self.is_named(ALL_DIAGNOSIS_COLUMNS) or not self.header

    @property
    def distinct_values(self) -> list[str]:
        """The values that are not missing, in the order of their first occurrence."""
        return [cell for cell in dict.fromkeys(self.cells) if not is_missing(cell)]


@dataclass
class Table:
    """A table as it was read, before its columns of subjects, files and diagnoses have been identified.

    Attributes:
        name: What to call the table in messages.
        columns: Its columns.
        notes: Notices about how the file was read.
    """

    name: str
    columns: list[Column]
    notes: list[Notice] = field(default_factory=list)


def find_header_row(rows: list[list[str]], stated_headers: list[str]) -> int | None:
    """Find the header: the first of the rows that have the most recognized column names.

    Args:
        rows: The table's rows. Those above the header are titles.
        stated_headers: The names of the columns that the user's settings refer to.

    Returns:
        The header's index, or None if no row near the top has a recognized name.
    """
    roles = [*_HEADERS_BY_ROLE, *({normalize_token(name)} for name in stated_headers)]

    def count_recognized(index: int) -> tuple[int, int]:
        """Score a row as a possible header, by counting the column names that are recognized in it.

        The first count is of subject, diagnosis, file and user-named columns. The second, which breaks ties,
        is of standard covariates such as age.
        """
        tokens = set(map(normalize_token, rows[index]))
        n_roles = sum(bool(tokens & headers) for headers in roles)
        # On its own, "patient" is a diagnosis and not the header of the subjects.
        if n_roles == 0 or (n_roles == 1 and "patient" in tokens):
            return 0, 0
        return n_roles, sum(bool(tokens & headers) for headers in COVARIATE_COLUMNS.values())

    candidates = [
        index for index, row in enumerate(rows) if _has_several_cells(row) and not row[0].startswith("# ")
    ]
    best = max(candidates[:_MAX_HEADER_CANDIDATES], key=count_recognized, default=None)
    return best if best is not None and count_recognized(best)[0] else None


def split_into_columns(table_name: str, rows: list[list[str]], stated_headers: list[str]) -> list[Column]:
    """Turn a table's rows into columns, dropping titles, comments, totals and row numbers.

    Args:
        table_name: What to call the table in an error.
        rows: The rows from ``read_rows``.
        stated_headers: The names of the columns that the user's settings refer to.

    Returns:
        The columns, all of the same length.
    """
    header_index = find_header_row(rows, stated_headers)
    if header_index is None:
        header_index = next((index for index, row in enumerate(rows) if _has_several_cells(row)), None)
        if header_index is None:
            raise SzdlError(
                f"{table_name} has fewer than two columns. It needs one of subjects and one of diagnoses."
            )
        if any(identify_group(cell) == "control" for cell in rows[header_index]):
            raise SzdlError(f"{table_name} has no header line. Add one, such as subject,diagnosis.")
    headers = rows[header_index]
    # The header is repeated in tables that were concatenated.
    body = [row for row in rows[header_index + 1 :] if row != headers and _is_data_row(row)]
    if not body:
        raise SzdlError(f"{table_name} has no rows below its header. Add one for each subject.")
    if all(len(row) == len(headers) + 1 for row in body) and _are_row_numbers([row[0] for row in body]):
        headers = ["", *headers]  # R's write.table gives its row numbers no header.
    columns = []
    name_counts = Counter[str]()
    for index in range(max(map(len, [headers, *body]))):
        header, *cells = (row[index] if index < len(row) else "" for row in [headers, *body])
        is_unnamed = header in ("", "Unnamed: 0")
        if is_unnamed and (not any(cells) or _are_row_numbers(cells)):
            continue
        name = header or f"column {index + 1}"
        name_counts[name.casefold()] += 1
        count = name_counts[name.casefold()]
        columns.append(Column(f"{name} ({count})" if count > 1 else name, header, cells))
    return columns


def get_column(table_name: str, columns: list[Column], name: str, setting: str) -> Column:
    """Look up the column that a setting names. Without an exact match, case and punctuation are ignored.

    Args:
        table_name: What to call the table in an error.
        columns: The table's columns.
        name: The value of the setting.
        setting: The setting's key, for the error.

    Returns:
        The first column with that name.
    """
    matches = [column for column in columns if column.name == name]
    matches = matches or [
        column for column in columns if normalize_token(column.name) == normalize_token(name)
    ]
    if not matches:
        names = format_list((column.name for column in columns), 10)
        raise SzdlError(f"{table_name} has no column {name} (it has {names}). Check {setting}.")
    return matches[0]


def _has_several_cells(row: list[str]) -> bool:
    return sum(map(bool, row)) > 1


def _is_data_row(row: list[str]) -> bool:
    """Check that a row holds data, and is not a comment, separator, code fence, total or row of units."""
    cells = [cell for cell in row if cell]
    is_rule = not "".join(cells).strip("-=:` ")
    is_units = all(cell[0] + cell[-1] in ("()", "[]") for cell in cells)
    is_comment = row[0].startswith("#") and not row[0].upper().startswith(_CELL_ERRORS)
    is_summary = normalize_token(cells[0]) in SUMMARY_ROWS and not any(map(identify_group, cells))
    return not (is_rule or is_units or is_comment or is_summary)


def _are_row_numbers(cells: list[str]) -> bool:
    """Check whether the cells count up from 0 or from 1."""
    return any(cells == [str(start + offset) for offset in range(len(cells))] for start in (0, 1))
