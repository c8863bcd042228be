"""Read a CSV file, a TSV file or a spreadsheet as rows of text."""

import csv
import io
import re
from pathlib import Path

from szdl.data.readers.text import clean_cell, detect_delimiter, read_text
from szdl.errors import SzdlError, first_line

_SPREADSHEET_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")


def read_rows(path: Path, encoding: str | None = None) -> list[list[str]]:
    """Read a table, or the first sheet of a spreadsheet that holds one.

    Args:
        path: The file.
        encoding: The encoding of a text file. By default it is detected.

    Returns:
        The cleaned cells of every row that is not empty, including titles and headers.
    """
    return read_sheets(path, encoding)[0]


def read_sheets(path: Path, encoding: str | None = None) -> list[list[list[str]]]:
    """Read every table in a file.

    Args:
        path: A spreadsheet, or a text file, which counts as one sheet.
        encoding: The encoding of a text file. By default it is detected.

    Returns:
        The rows of each sheet, as in ``read_rows``. There is at least one sheet, which may be empty.
    """
    if not path.is_file():
        raise SzdlError(f"The table {path} does not exist. Check data.labels.")
    raw_sheets = _read_spreadsheet(path) if _is_spreadsheet(path) else [_read_delimited_text(path, encoding)]
    sheets = []
    for raw_rows in raw_sheets:
        rows = [[clean_cell(cell) for cell in row] for row in raw_rows]
        sheets.append([row for row in rows if any(row)])
    return sheets or [[]]


def is_in_code_page(path: Path) -> bool:
    """Check whether a file is text that is neither UTF-8 nor UTF-16, so that its encoding is uncertain."""
    if _is_spreadsheet(path):
        return False
    content = path.read_bytes()
    is_utf16 = b"\0" in content[:400]
    return not is_utf16 and content.decode(errors="ignore").encode() != content


def _is_spreadsheet(path: Path) -> bool:
    return path.suffix.lower() in _SPREADSHEET_SUFFIXES


def _read_delimited_text(path: Path, encoding: str | None) -> list[list[str]]:
    """Split a text file into cells, skipping the line ``sep=;`` that Excel understands."""
    text = re.sub(r"\Asep=.\n", "", read_text(path, encoding))
    try:
        return list(csv.reader(io.StringIO(text), delimiter=detect_delimiter(text), skipinitialspace=True))
    except csv.Error as error:
        raise SzdlError(f"{path.name} is not a table ({first_line(error)}). Save it as CSV.") from error


def _read_spreadsheet(path: Path) -> list[list[list[str]]]:
    """Read the visible sheets that have at least two rows and two columns."""
    import fastexcel

    try:
        book = fastexcel.read_excel(path)
        sheets = [book.load_sheet(name, header_row=None, dtypes="string") for name in book.sheet_names]
        tables = [sheet.to_polars() for sheet in sheets if sheet.visible == "visible"]
    except fastexcel.FastExcelError as error:
        raise SzdlError(f"{path.name} cannot be opened ({first_line(error)}). Save it as CSV.") from error
    return [
        [[cell or "" for cell in row] for row in table.rows()] for table in tables if min(table.shape) > 1
    ]
