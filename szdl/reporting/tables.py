"""The one writer of tables of runs: as CSV, Markdown and LaTeX. The terminal and the pages show the same."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from szdl.data.store.spreadsheet import write_csv

Record = Mapping[str, Any]

_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{letter: f"{{{letter}}}" for letter in "[]*"},  # After a row's end, these would be its arguments.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


@dataclass
class Table:
    """Cells as a reader sees them."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)

    def without_empty_columns(self) -> "Table":
        kept = [index for index in range(len(self.header)) if any(row[index] for row in self.rows)]
        header, *rows = ([line[index] for index in kept] for line in [self.header, *self.rows])
        return Table(self.title, header, rows, self.notes)

    def markdown(self) -> str:
        def line(cells: Sequence[str]) -> str:
            escaped = (re.sub(r"([\\|<*`]|(?<!\w)_)", r"\\\1", " ".join(cell.split())) for cell in cells)
            return f"| {' | '.join(escaped)} |"

        lines = map(line, [self.header, ["---"] * len(self.header), *self.rows])
        return "\n\n".join([f"## {self.title}", "\n".join(lines), *self.notes])

    def latex(self) -> str:
        """A ``table`` that needs no package."""

        def escaped(text: str) -> str:
            return "".join(_LATEX.get(letter, letter) for letter in " ".join(text.split()))

        header, *rows = (" & ".join(map(escaped, line)) + r" \\" for line in [self.header, *self.rows])
        lines = [
            r"\begin{table}",
            rf"\caption{{{escaped(' '.join([f'{self.title}.', *self.notes]))}}}",
            rf"\begin{{tabular}}{{{'l' * len(self.header)}}}",
            *[r"\hline", header, r"\hline", *rows, r"\hline"],
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines)


def frame(records: Sequence[Record]) -> pl.DataFrame:
    """A column for each key of any record, in the order in which they appear."""
    names = dict.fromkeys(name for record in records for name in record)
    return pl.DataFrame({name: [record.get(name) for record in records] for name in names}, strict=False)


def write_records(path: Path, records: Sequence[Record]) -> None:
    write_csv(path, frame(records))


def number(value: float | None, form: str = ".1f") -> str:
    return "" if value is None else format(value, form)
