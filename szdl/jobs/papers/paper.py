"""A paper's tables, from the YAML file of its name. Figures are in per cent, under their true names."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from szdl.errors import require_choice

_HERE = Path(__file__).parent
NAMES = sorted(path.stem for path in _HERE.glob("*.yaml"))
_COMPLEMENTS = {"false_positive_rate": "specificity", "false_negative_rate": "sensitivity"}


@dataclass
class PaperTable:
    """Each of ``rows`` has a label for each of ``axes``, then the leading ``metrics``.

    Args:
        settings: the overrides of a row, with its labels filled in.
        across: the axis that the paper lays out as columns.
        cohort_axis: the axis whose labels are those of the paper's cohort.
        best_of: overrides, of which the paper reports whichever scores best.
    """

    name: str
    title: str
    settings: list[str]
    metrics: list[str]
    rows: list[list[Any]]
    axes: list[str] = field(default_factory=list)
    across: str | None = None
    cohort_axis: str | None = None
    best_of: list[str] = field(default_factory=list)
    protocol: str | None = None

    def cell(self, labels: dict[str, str], published: dict[str, float] | None = None) -> "Cell":
        """A setting whose axis has no label is left out."""
        absent = [f"{{{axis}}}" for axis in self.axes if axis not in labels]
        settings = [
            word.format_map(labels) for word in self.settings if not any(own in word for own in absent)
        ]
        return Cell(self, labels, settings, published or {})

    @property
    def cells(self) -> list["Cell"]:
        cells = []
        for row in self.rows:
            labels = dict(zip(self.axes, map(str, row), strict=False))
            stated = zip(self.metrics, row[len(self.axes) :], strict=False)
            published = {name: float(value) for name, value in stated if value is not None}
            for name, other in _COMPLEMENTS.items():
                if name in self.metrics and other in published:
                    published[name] = round(100 - published[other], 2)
            cells.append(self.cell(labels, published))
        return cells


@dataclass
class Cell:
    table: PaperTable
    labels: dict[str, str]
    settings: list[str]
    published: dict[str, float]


@dataclass
class Paper:
    """``experiment=name`` with ``defaults`` is its main run.

    Args:
        as_written: the overrides that take the experiment to what the paper states.
        on_cohort: more of them, on its own cohort, for the cells that have a setting which begins so.
        level: whether the paper counts segments or subjects.
    """

    name: str
    title: str
    cohort: str
    size: dict[str, int]
    protocol: str
    defaults: list[str]
    figures: list[str]
    departures: list[str]
    tables: list[PaperTable]
    as_written: list[str] = field(default_factory=list)
    as_written_words: str = ""
    on_cohort: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    level: str = "segment"

    @property
    def cells(self) -> list[Cell]:
        return [cell for table in self.tables for cell in table.cells]

    def overrides(self, cell: Cell, *, as_written: bool = True, own_cohort: bool = True) -> list[str]:
        written = list(self.as_written) if as_written else []
        for start, more in self.on_cohort.items():
            if as_written and own_cohort and any(word.startswith(start) for word in cell.settings):
                written += more
        return last_of_each([f"experiment={self.name}", *self.defaults, *written, *cell.settings])


def last_of_each(overrides: Iterable[str]) -> list[str]:
    return list({word.partition("=")[0].lstrip("+"): word for word in overrides}.values())


@functools.cache
def paper_named(name: str) -> Paper:
    require_choice("experiment", name, NAMES)
    facts = yaml.load((_HERE / f"{name}.yaml").read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return Paper(name, **facts | {"tables": [PaperTable(**table) for table in facts["tables"]]})
