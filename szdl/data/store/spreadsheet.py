"""CSV output in which names from users' files stay text when a spreadsheet opens it."""

import re
from pathlib import Path

import polars as pl

from szdl.errors import SzdlError, first_line
from szdl.files import write_text

# What makes a spreadsheet evaluate a cell, and the apostrophe itself, so that the guard can be undone.
_FORMULA = r"^(\s*[=+\-@]|['\t\r\n])"
# Where the list separator is a semicolon, an unquoted one would start a new cell.
_NEEDS_QUOTES = r'(?s)^(.*[,;"\t\r\n].*)$'


def to_csv(table: pl.DataFrame) -> str:
    text = pl.col(pl.String).str.replace(_FORMULA, "'${1}").str.replace_all('"', '""')
    guarded = table.with_columns(text.str.replace(_NEEDS_QUOTES, '"${1}"'))
    header = (re.sub(_NEEDS_QUOTES, r'"\1"', name.replace('"', '""')) for name in table.columns)
    return ",".join(header) + "\n" + guarded.write_csv(include_header=False, quote_style="never")


def write_csv(path: Path, table: pl.DataFrame) -> None:
    write_text(path, to_csv(table))


def read_csv(path: Path) -> pl.DataFrame:
    """A table that ``write_csv`` wrote."""
    try:
        content = path.read_bytes()
        # Beside each group's probability, a label is a group's name, even if that is 01.
        texts = ["subject", "label"] if b"probability_" in content.partition(b"\n")[0] else ["subject"]
        table = pl.read_csv(
            content, schema_overrides=dict.fromkeys(texts, pl.String), infer_schema_length=None
        )
    except (FileNotFoundError, pl.exceptions.PolarsError) as error:
        raise SzdlError(
            f"{path} is missing or damaged ({first_line(error)}). Restore it, or train again."
        ) from error
    return table.with_columns(pl.col(pl.String).str.strip_prefix("'"))
