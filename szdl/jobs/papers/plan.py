"""The jobs behind each row of a paper's tables, on the cohort and with the overrides that a user gives."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from szdl.data.store import prepare
from szdl.errors import SzdlError, format_list
from szdl.jobs.build import Config, build_data
from szdl.jobs.choices import shared_out
from szdl.jobs.compose import composed
from szdl.jobs.grid import Job, folder_for
from szdl.jobs.overrides import choices_of, key_of, value_of
from szdl.jobs.papers.paper import Cell, Paper, PaperTable, last_of_each
from szdl.jobs.papers.published import changes_the_run, differences

log = logging.getLogger(__name__)

_OWN_FLAGS = {"output_dir": "--output", "experiment": "the paper's name", "cv.fold": "szdl train -m"}


@dataclass
class Row:
    """``candidates`` follow the paper's protocol, and the best counts. ``new_subjects`` leaks nothing."""

    cell: Cell
    candidates: list[Job]
    new_subjects: Job

    @property
    def jobs(self) -> list[Job]:
        return [*self.candidates, self.new_subjects]

    @property
    def words(self) -> set[str]:
        """What ``--only`` may call it."""
        cell = self.cell
        words = [cell.table.name, *cell.labels.values(), *cell.settings, *map(value_of, cell.settings)]
        return {word.lower() for word in [*words, *(f"{axis}={own}" for axis, own in cell.labels.items())]}


class Plan:
    """An override of what a table varies picks those of its rows; any other applies to every run."""

    def __init__(self, paper: Paper, overrides: Sequence[str], home: Path) -> None:
        for word in overrides:
            if "=" not in word:
                raise SzdlError(f"{word} is not an override. Write it as key=value.")
            if key_of(word) in _OWN_FLAGS:
                raise SzdlError(f"reproduce does not take {key_of(word)}=. Use {_OWN_FLAGS[key_of(word)]}.")
        self.paper, self.home, self.overrides = paper, home, last_of_each(overrides)
        varied = {key_of(word) for table in paper.tables if table.axes for word in table.settings}
        self._picks = {key_of(word): choices_of(word) for word in self.overrides if key_of(word) in varied}
        self._common = [word for word in self.overrides if key_of(word) not in self._picks]
        of_data = [word for word in self.overrides if key_of(word).split(".")[0] in ("data", "design")]
        self._of_data = [
            f"experiment={paper.name}",
            *paper.as_written,
            *(choices_of(word)[0] if key_of(word) in varied else word for word in of_data),
        ]
        self.config: Config = composed(last_of_each(self._of_data))
        self._unlike: dict[object, list[str]] = {}
        self.is_own_cohort = self.config["data"]["name"] == paper.cohort

    @cached_property
    def rows(self) -> list[Row]:
        cells = [cell for table in self.paper.tables for cell in self._picked(table)]
        if not cells:
            raise SzdlError(
                f"No table of {self.paper.name} varies all of {format_list(self._picks)}. Give lists for fewer."
            )
        overrides = [self._overrides(cell) for cell in cells]
        if any(
            not key_of(word).startswith(("data", "cv", "design", "logger", "seed")) for word in self._common
        ):
            overrides = shared_out(overrides, composed)
        return [self._row(cell, own) for cell, own in zip(cells, overrides, strict=True)]

    def chosen(self, only: Sequence[str]) -> list[Row]:
        """The rows that any of ``only`` names. Words that are joined by commas must all hold."""
        named = {
            text: [row for row in self.rows if set(text.lower().split(",")) <= row.words] for text in only
        }
        if unknown := [text for text, rows in named.items() if not rows]:
            tables = ", ".join(table.name for table in self.paper.tables)
            raise SzdlError(
                f"--only {unknown[0]} names no row. Give a table ({tables}), or a label that --list shows."
            )
        wanted = {id(row) for rows in named.values() for row in rows}
        return [row for row in self.rows if not only or id(row) in wanted]

    def unlike_the_paper(self, row: Row) -> list[str]:
        """The keys that keep the published figures from standing beside ``row``."""
        if not self.is_own_cohort:
            return ["data"]
        own = set(filter(changes_the_run, row.candidates[0].overrides))
        if not row.cell.published or own == set(self.paper.overrides(row.cell)):
            return []
        # Composing is slow, and what the user's overrides change depends on the model and entropy alone.
        shaping = [word for word in row.cell.settings if key_of(word) in ("model", "entropy")]
        kind = row.cell.table.name, frozenset(own ^ set(self.paper.overrides(row.cell))), *shaping
        if kind not in self._unlike:
            self._unlike[kind] = differences(row.candidates[0].config, self.paper, row.cell)
        return self._unlike[kind] or [
            key_of(word) for word in row.cell.table.best_of[len(row.candidates) :][:1]
        ]

    def _cells(self, table: PaperTable) -> list[Cell]:
        if self.is_own_cohort or table.cohort_axis is None:
            return table.cells
        if table.cohort_axis == "channel":
            every = composed(last_of_each([*self._of_data, "data.channels=null"]))
            channels = [] if "data.channels" in self._picks else prepare(*build_data(every)).channels
            return [table.cell({"channel": name}) for name in channels] or [table.cell({"channel": "Cz"})]
        rest = [
            {axis: own for axis, own in cell.labels.items() if axis != table.cohort_axis}
            for cell in table.cells
        ]
        return [table.cell(labels) for index, labels in enumerate(rest) if labels not in rest[:index]]

    def _picked(self, table: PaperTable) -> list[Cell]:
        cells = self._cells(table)
        for key, words in self._picks.items():
            if any(key_of(word) == key for word in cells[0].settings):
                cells = [cell for word in words for cell in _with(cells, word)]
            elif len(words) > 1:
                return []
        return cells

    def _overrides(self, cell: Cell) -> list[str]:
        varied = set(map(key_of, cell.settings))
        single = [words[0] for key, words in self._picks.items() if key not in varied]
        own = self.paper.overrides(cell, own_cohort=self.is_own_cohort)
        return last_of_each([*own, *single, *self._common, *cell.settings])

    def _row(self, cell: Cell, overrides: list[str]) -> Row:
        given = set(map(key_of, self.overrides))
        rivals = [word for word in cell.table.best_of if key_of(word) not in given]
        candidates = [self._job(cell, last_of_each([*overrides, word]), word) for word in rivals]
        candidates = candidates or [self._job(cell, overrides)]
        # Nothing is chosen among the candidates, since their scores have seen every subject.
        honest = _without_leaks(candidates[0].overrides)
        is_same = honest == candidates[0].overrides
        return Row(cell, candidates, candidates[0] if is_same else self._job(cell, honest, "on new subjects"))

    def _job(self, cell: Cell, overrides: list[str], more: str = "") -> Job:
        title = " ".join(filter(None, [*cell.settings, more]))
        varied = {key_of(word) for word in self.paper.defaults} | {"data.conditions"}
        name = "-".join(value_of(word).strip("[]") for word in overrides if key_of(word) in varied)
        return Job(title, overrides, self.home / "runs" / folder_for(name, overrides), report=False)


def _with(cells: list[Cell], word: str) -> list[Cell]:
    """Those that have this setting. If none has, new ones, for which nothing is published."""

    def value(own: str) -> str:
        return value_of(own).strip("[]")

    def setting(cell: Cell) -> str:
        return next(own for own in cell.settings if key_of(own) == key_of(word))

    if found := [cell for cell in cells if value(setting(cell)).lower() == value(word).lower()]:
        return found
    table = cells[0].table
    template = next(own for own in table.settings if key_of(own) == key_of(word))
    axes = [axis for axis in table.axes if f"{{{axis}}}" in template]
    labels = dict.fromkeys(axes, "") | {axes[0]: value(word)}
    return [
        replace(
            cell, labels=cell.labels | labels, settings=last_of_each([*cell.settings, word]), published={}
        )
        for cell in cells
        if setting(cell) == setting(cells[0])
    ]


def _without_leaks(overrides: list[str]) -> list[str]:
    values = {key_of(word): value_of(word) for word in overrides}
    mends = []
    if values.get("cv", "segment") == "segment":
        mends.append("cv=subject" if values.get("cv.test_fraction", "null") == "null" else "cv=holdout")
    if values.get("model.selection.subjects") == "all" and values.get("model.selection.method") != "null":
        mends.append("model.selection.subjects=train")
    return last_of_each([*overrides, *mends])
