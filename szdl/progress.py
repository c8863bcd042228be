"""Shows progress bars, on standard error if that is a terminal, or in the cell of a Jupyter notebook."""

import html
import itertools
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

T = TypeVar("T")

# With this delay, quick work shows no bar in a notebook, and slow work does not flood it with updates.
_NOTEBOOK_REDRAW_SECONDS = 0.5


@dataclass
class _NotebookTask:
    """The state of one bar in a notebook."""

    description: str
    total: float | None
    completed: float = 0

    def to_html(self) -> str:
        """Render the bar. Without a total, it is an indeterminate one."""
        attributes = f' value="{self.completed:g}" max="{self.total:g}"' if self.total else ""
        percentage = f" {self.completed / self.total:.0%}" if self.total else ""
        return f"<div><progress{attributes}></progress> {html.escape(self.description)}{percentage}</div>"


class _NotebookProgress:
    """A replacement for rich's ``Progress`` in notebooks. It draws plain HTML, so it needs no widgets."""

    def __init__(self) -> None:
        self.tasks: dict[int, _NotebookTask] = {}
        self.disable = False
        self._task_ids = itertools.count()
        self._last_draw_time = 0.0
        self._display_handle: Any = None

    def start(self) -> None:
        if not self.tasks:
            self._last_draw_time = time.monotonic()

    def add_task(self, description: str, total: float | None) -> int:
        task_id = next(self._task_ids)
        self.tasks[task_id] = _NotebookTask(description, total)
        self._draw()
        return task_id

    def advance(self, task_id: int, amount: float) -> None:
        self.tasks[task_id].completed += amount
        self._draw()

    def remove_task(self, task_id: int) -> None:
        del self.tasks[task_id]

    def stop(self) -> None:
        if self._display_handle:
            self._display_handle.update({"text/html": "", "text/plain": ""}, raw=True)
        self._display_handle = None

    def _draw(self) -> None:
        """Update the output, unless it was updated a moment ago."""
        if self.disable or time.monotonic() - self._last_draw_time < _NOTEBOOK_REDRAW_SECONDS:
            return
        from IPython.display import display  # It is installed only where there are notebooks.

        self._last_draw_time = time.monotonic()
        tasks = list(self.tasks.values())  # Another thread may add or remove one.
        content = {"text/html": "".join(task.to_html() for task in tasks), "text/plain": ""}
        if self._display_handle:
            self._display_handle.update(content, raw=True)
        else:
            self._display_handle = display(content, raw=True, display_id=True)


console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)
_progress: Any
if console.is_jupyter:
    _progress = _NotebookProgress()
else:
    _progress = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )


def hide_progress() -> None:
    """Turn off the bars in this process. A worker does so, because its parent shows the progress."""
    _progress.disable = True


@contextmanager
def show_progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show a progress bar for the duration of the block, below any that are already shown.

    Args:
        description: The label of the bar.
        total: The amount of work, in any unit, or None if it is unknown.

    Yields:
        A function that advances the bar by an amount.
    """
    _progress.start()
    task = _progress.add_task(description, total=total)
    try:
        yield lambda amount: _progress.advance(task, amount)
    finally:
        _progress.remove_task(task)
        if not _progress.tasks:
            _progress.stop()


def track(items: Collection[T], description: str) -> Iterator[T]:
    """Iterate over items while showing a progress bar.

    Args:
        items: The items, whose number must be known.
        description: The label of the bar.

    Yields:
        Each item.
    """
    with show_progress(description, len(items)) as advance:
        for item in items:
            yield item
            advance(1)
