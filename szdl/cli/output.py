"""Prints text and tables on standard output. Names from users' files are never interpreted as markup."""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

from szdl.notices import as_notice

if TYPE_CHECKING:
    from szdl.reporting import tables

_WIDTH_IN_FILES = 200


def echo(text: str = "", style: str | None = None) -> None:
    """Print a line.

    Args:
        text: The text, which is not wrapped.
        style: A style of the library rich, such as ``bold`` or ``red``.
    """
    _make_console().print(_replace_control_characters(text), style=style, soft_wrap=True)


def warn(text: str) -> None:
    """Print a warning.

    Args:
        text: One or more complete sentences.
    """
    echo(f"Warning: {text}", "yellow")


def print_notice(message: str) -> None:
    """Print a notice, prefixed with "Note", "Assumption" or "Warning" according to its severity.

    Args:
        message: A ``Notice``. Plain text counts as a warning.
    """
    notice = as_notice(message)
    if notice.severity == "info":
        echo(f"Note: {notice}")
    elif notice.severity == "assumption":
        echo(f"Assumption: {notice}", "yellow")
    else:
        warn(notice)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table.

    Args:
        header: The title of each column.
        rows: The cells of each row, which are converted with ``str``.
    """
    rich_table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for title in header:
        rich_table.add_column(title, overflow="fold")
    for row in rows:
        rich_table.add_row(*(_replace_control_characters(str(cell)) for cell in row))
    _make_console().print(rich_table)


def show_table(table: "tables.Table") -> None:
    """Print a table of the report, with its title and its notes.

    Args:
        table: The table.
    """
    echo(table.title, "bold")
    print_table(table.header, table.rows)
    for note in table.notes:
        echo(note)


def _make_console() -> Console:
    """Make a console for the current standard output, which may have been redirected."""
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = _WIDTH_IN_FILES
    return console


def _replace_control_characters(text: str) -> str:
    """Replace all control characters but the newline, so that a file's name cannot control the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)
