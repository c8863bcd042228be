"""Progress bars for Jupyter: one output that is updated in place, and needs no widgets."""

import html
import itertools
import time
from dataclasses import dataclass
from typing import Any

# Quick work shows nothing, and slow work does not flood the notebook.
_SECONDS_BETWEEN = 0.5


@dataclass
class _Task:
    description: str
    total: float | None
    done: float = 0

    def __str__(self) -> str:
        state = f' value="{self.done:g}" max="{self.total:g}"' if self.total else ""
        share = f" {self.done / self.total:.0%}" if self.total else ""
        return f"<div><progress{state}></progress> {html.escape(self.description)}{share}</div>"


class NotebookBars:
    """As much of rich's ``Progress`` as szdl uses."""

    def __init__(self) -> None:
        self.tasks: dict[int, _Task] = {}
        self.disable, self._numbers, self._drawn = False, itertools.count(), 0.0
        self._output: Any = None

    def start(self) -> None:
        if not self.tasks:
            self._drawn = time.monotonic()

    def add_task(self, description: str, total: float | None) -> int:
        number = next(self._numbers)
        self.tasks[number] = _Task(description, total)
        self._draw()
        return number

    def advance(self, number: int, amount: float) -> None:
        self.tasks[number].done += amount
        self._draw()

    def remove_task(self, number: int) -> None:
        del self.tasks[number]

    def stop(self) -> None:
        if self._output:
            self._output.update({"text/html": "", "text/plain": ""}, raw=True)
        self._output = None

    def _draw(self) -> None:
        if self.disable or time.monotonic() - self._drawn < _SECONDS_BETWEEN:
            return
        from IPython.display import display

        self._drawn = time.monotonic()
        content = {"text/html": "".join(map(str, list(self.tasks.values()))), "text/plain": ""}
        if self._output:
            self._output.update(content, raw=True)
        else:
            self._output = display(content, raw=True, display_id=True)
