"""szdl's CSV writer, and the matching reader.

Subject IDs and other names come from users' files. They are escaped so that a spreadsheet program shows
them as text, and never evaluates them as formulas.
"""

import csv
import io
import re
from pathlib import Path

import polars as pl

from szdl.errors import SzdlError, first_line
from szdl.files import write_text

# A cell that starts like this gets a leading apostrophe. That includes a cell that starts with an apostrophe
# already, so that read_csv can always remove the first one.
_FORMULA_START = r"^(\s*[=+\-@]|['\t\r\n])"
# A semicolon is quoted too, since it starts a new cell in locales where it is the list separator.
_NEEDS_QUOTES = r'(?s)^(.*[,;"\t\r\n].*)$'


def to_csv(table: pl.DataFrame) -> str:
    """Format a table as CSV with a header, escaping text that a spreadsheet would evaluate."""
    escaped = pl.col(pl.String).str.replace(_FORMULA_START, "'${1}").str.replace_all('"', '""')
    quoted = table.with_columns(escaped.str.replace(_NEEDS_QUOTES, '"${1}"'))
    header = (re.sub(_NEEDS_QUOTES, r'"\1"', name.replace('"', '""')) for name in table.columns)
    return ",".join(header) + "\n" + quoted.write_csv(include_header=False, quote_style="never")


def write_csv(path: Path, table: pl.DataFrame) -> None:
    """Write ``table`` to the file ``path`` atomically, in the format of ``to_csv``."""
    write_text(path, to_csv(table))


def read_csv(path: Path) -> pl.DataFrame:
    """Read a table that ``write_csv`` wrote, and undo its escaping. Subject IDs always stay text."""
    try:
        content = path.read_bytes()
        text_columns = ["subject"]
        # In multiclass predictions a label is the name of a group, even if it looks like a number, as 01.
        if b"probability_" in content.partition(b"\n")[0]:
            text_columns.append("label")
        table = pl.read_csv(
            content, schema_overrides=dict.fromkeys(text_columns, pl.String), infer_schema_length=None
        )
    except (FileNotFoundError, pl.exceptions.PolarsError) as error:
        raise SzdlError(
            f"{path} is missing or damaged ({first_line(error)}). Restore it from a backup, or train again."
        ) from error
    if any('"' in name for name in table.columns):  # polars leaves the quotes in a header doubled.
        table.columns = next(csv.reader(io.StringIO(content.decode())))
    return table.with_columns(pl.col(pl.String).str.strip_prefix("'"))
