"""The table of results that the terminal, the HTML pages and the Markdown and LaTeX files all show."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from szdl.data.store.spreadsheet import write_csv
from szdl.files import write_text

# Square brackets are special only in a link or a footnote, and an ampersand only in an entity such as &amp;.
_MARKDOWN_SPECIAL = re.compile(r"([\\|<*`$~]|(?<!\w)_|\[(?=\^|.*\][(\[:])|\](?=[(\[:])|&(?=#?\w+;))")
_LATEX_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # At the start of a row, LaTeX would read these as arguments of the preceding line break.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


@dataclass
class Table:
    """A table whose cells are already formatted as text.

    Attributes:
        title: The heading or caption.
        header: The name of each column.
        rows: The cells of each row, unescaped.
        notes: Sentences to show below the table.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)

    def drop_empty_columns(self) -> "Table":
        """Return a copy without the columns whose cells are all empty."""
        columns = [index for index in range(len(self.header)) if any(row[index] for row in self.rows)]
        header = [self.header[index] for index in columns]
        rows = [[row[index] for index in columns] for row in self.rows]
        return Table(self.title, header, rows, self.notes)

    def to_markdown(self) -> str:
        """Return a Markdown section with the title, the table and the notes."""
        rule = ["---"] * len(self.header)
        lines = [_format_markdown_row(cells) for cells in [self.header, rule, *self.rows]]
        return "\n\n".join(
            [f"## {escape_markdown(self.title)}", "\n".join(lines), *map(escape_markdown, self.notes)]
        )

    def to_latex(self) -> str:
        """Return a LaTeX ``table`` environment that needs no extra package."""
        caption = _escape_latex(" ".join([f"{self.title}.", *self.notes]))
        alignment = "l" * len(self.header)
        lines = [
            r"\begin{table}",
            rf"\caption{{{caption}}}",
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\hline",
            _format_latex_row(self.header),
            r"\hline",
            *map(_format_latex_row, self.rows),
            r"\hline",
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines)


def write_tables(folder: Path, stem: str, tables: Sequence[Table], footnotes: Sequence[str] = ()) -> None:
    """Write tables as Markdown and as LaTeX.

    Args:
        folder: Where to write ``<stem>.md`` and ``<stem>.tex``.
        stem: The name of both files, without an extension.
        tables: The tables, in order.
        footnotes: Paragraphs that end the Markdown file.
    """
    sections = [table.to_markdown() for table in tables]
    write_text(folder / f"{stem}.md", "\n\n".join([*sections, *map(escape_markdown, footnotes)]) + "\n")
    write_text(folder / f"{stem}.tex", "\n\n".join(table.to_latex() for table in tables) + "\n")


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """Write unformatted values as CSV.

    Args:
        path: The CSV file.
        records: One mapping per row. Each key becomes a column, in order of first appearance.
    """
    names = dict.fromkeys(name for record in records for name in record)
    columns = {name: [record.get(name) for record in records] for name in names}
    write_csv(path, pl.DataFrame(columns, strict=False))


def format_number(value: float | None, spec: str = ".1f") -> str:
    """Format a number for a table cell.

    Args:
        value: The number, or None if there is none.
        spec: A format specification, as for ``format``.

    Returns:
        The formatted number, or an empty string for None.
    """
    return "" if value is None else format(value, spec)


def _collapse_whitespace(text: str) -> str:
    return " ".join(text.split())


def escape_markdown(text: str) -> str:
    """Put text on one line, and escape whatever Markdown would read as inline markup."""
    return _MARKDOWN_SPECIAL.sub(r"\\\1", _collapse_whitespace(text))


def _format_markdown_row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(map(escape_markdown, cells))} |"


def _escape_latex(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in _collapse_whitespace(text))


def _format_latex_row(cells: Sequence[str]) -> str:
    return " & ".join(map(_escape_latex, cells)) + r" \\"
