"""Reads a paper's tables from the YAML file of its name.

The values are percentages. Where a paper misnames a metric, the file uses the correct name.
"""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from szdl.errors import SzdlError, require_choice
from szdl.jobs.overrides import Overrides, deduplicate_overrides

_FOLDER = Path(__file__).parent
PAPER_NAMES = sorted(path.stem for path in _FOLDER.glob("*.yaml"))
# Metrics that are not stored, because they are 100 minus another.
_COMPLEMENTS = {"false_positive_rate": "specificity", "false_negative_rate": "sensitivity"}


@dataclass
class PaperTable:
    """One table of a paper.

    Attributes:
        name: A short name, which ``--only`` accepts.
        title: Its title in the report.
        settings: The overrides of a row, in which ``{axis}`` stands for the row's label on that axis.
        metrics: The names of the metrics. The first is the accuracy.
        rows: For each row, a label for each axis, followed by the values of the first few metrics.
        axes: The names of what the rows vary, such as ``classifier``.
        across: The axis that the paper lays out as columns.
        cohort_axis: The axis whose labels exist only in the paper's cohort, such as its channels.
        best_of: Alternative overrides, of which the paper reports whichever scores best.
        protocol: A description of the cross-validation, if it differs from that of the paper's other tables.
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

    def make_cell(self, labels: dict[str, str], published: dict[str, float] | None = None) -> "Cell":
        """Make a cell of this table.

        Args:
            labels: The cell's label on each axis. The setting of an axis without a label is omitted.
            published: The paper's metrics for the cell, in per cent.

        Returns:
            The cell, with the labels filled into its settings.
        """
        unfilled = [f"{{{axis}}}" for axis in self.axes if axis not in labels]
        settings = [
            template.format_map(labels)
            for template in self.settings
            if not any(placeholder in template for placeholder in unfilled)
        ]
        return Cell(self, labels, settings, published or {})

    @property
    def cells(self) -> list["Cell"]:
        """The table's experiments: one ``Cell`` for each entry of ``rows``."""
        cells = []
        for row in self.rows:
            labels = dict(zip(self.axes, map(str, row), strict=False))
            values = zip(self.metrics, row[len(self.axes) :], strict=False)
            published = {metric: float(value) for metric, value in values if value is not None}
            for metric, complement in _COMPLEMENTS.items():
                if metric in self.metrics and complement in published:
                    published[metric] = round(100 - published[complement], 2)
            cells.append(self.make_cell(labels, published))
        return cells


@dataclass
class Cell:
    """One experiment in a paper's table.

    Attributes:
        table: The table that it belongs to.
        labels: Its label on each axis of the table.
        settings: The overrides that select it.
        published: The paper's metrics for it, in per cent. Empty if the paper has none.
    """

    table: PaperTable
    labels: dict[str, str]
    settings: list[str]
    published: dict[str, float]


@dataclass
class Paper:
    """A paper, with its tables and what is needed to reproduce them.

    Attributes:
        name: The name of its YAML file here and in configs/experiment.
        title: Its citation.
        cohort: The option of ``data`` that it uses.
        size: The numbers of ``subjects`` and ``segments`` in that cohort.
        protocol: A description of its cross-validation.
        defaults: The overrides that select its main result, together with ``experiment=name``.
        figures: The names of the figures to draw for it.
        departures: Where szdl deviates from it, or fills in what it does not state.
        tables: Its tables.
        as_written: The overrides that change the experiment's defaults to what the paper states.
        as_written_words: A description of those overrides, for a run that lacks them.
        on_cohort: More overrides like ``as_written``, which apply only on the paper's own cohort. Each list
            applies to the cells that have an override starting with the list's key.
        notes: Remarks on the published values.
        level: Whether its metrics count each ``segment`` or each ``subject``.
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
        """The cells of all tables."""
        return [cell for table in self.tables for cell in table.cells]

    def make_overrides(self, cell: Cell, *, as_written: bool = True, paper_cohort: bool = True) -> Overrides:
        """List the overrides that reproduce a cell.

        Args:
            cell: A cell of one of the paper's tables.
            as_written: Whether to follow the paper where the experiment's defaults deviate from it.
            paper_cohort: Whether the run is on the paper's cohort.

        Returns:
            The overrides for ``szdl train``, with one for each key.
        """
        stated = list(self.as_written) if as_written else []
        if as_written and paper_cohort:
            for prefix, overrides in self.on_cohort.items():
                if any(setting.startswith(prefix) for setting in cell.settings):
                    stated += overrides
        return deduplicate_overrides([f"experiment={self.name}", *self.defaults, *stated, *cell.settings])


@functools.cache
def load_paper(name: str) -> Paper:
    """Read a paper's YAML file.

    Args:
        name: One of ``PAPER_NAMES``.

    Returns:
        The paper. Every call returns the same object.
    """
    require_choice("experiment", name, PAPER_NAMES)
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    fields = yaml.load((_FOLDER / f"{name}.yaml").read_bytes(), loader)
    fields["tables"] = [PaperTable(**table) for table in fields["tables"]]
    return Paper(name, **fields)


def get_paper_accuracy(paper_name: str, table_name: str, *labels: object) -> float:
    """Look up a published accuracy. The files in configs/experiment call this as ``${paper_accuracy:...}``.

    Args:
        paper_name: One of ``PAPER_NAMES``.
        table_name: The name of one of the paper's tables.
        labels: The row's label on each axis of that table.

    Returns:
        The accuracy in per cent.
    """
    row_name = " ".join(map(str, [table_name, *labels]))
    accuracies = _index_accuracies(paper_name)
    if row_name not in accuracies:
        raise SzdlError(f"{paper_name} reports no accuracy for {row_name}. Check the table and the labels.")
    return accuracies[row_name]


@functools.cache
def _index_accuracies(paper_name: str) -> dict[str, float]:
    """Map the table's name and the labels of each row to its accuracy."""
    return {
        " ".join([cell.table.name, *cell.labels.values()]): cell.published["accuracy"]
        for cell in load_paper(paper_name).cells
        if "accuracy" in cell.published
    }
