"""Progress bars, on standard error if that is a terminal, or in a notebook's cell."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from szdl.notebook_bars import NotebookBars

T = TypeVar("T")

console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)
_bars: Any = (
    NotebookBars()
    if console.is_jupyter
    else Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )
)


def hide() -> None:
    """For a worker, whose parent draws the one display."""
    _bars.disable = True


@contextmanager
def bar(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show a bar, under any that are open, and yield the function that advances it."""
    _bars.start()
    task = _bars.add_task(description, total=total)
    try:
        yield lambda amount: _bars.advance(task, amount)
    finally:
        _bars.remove_task(task)
        if not _bars.tasks:
            _bars.stop()


def track(items: Collection[T], description: str) -> Iterator[T]:
    with bar(description, len(items)) as advance:
        for item in items:
            yield item
            advance(1)
