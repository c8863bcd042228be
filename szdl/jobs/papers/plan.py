"""Lists the jobs behind each row of a paper's tables, for the cohort and overrides that a user gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from szdl.data.store import prepare
from szdl.errors import SzdlError, format_list
from szdl.evaluation.runs.splits import SPLITTERS
from szdl.jobs.build import build_data
from szdl.jobs.choices import drop_inapplicable_overrides
from szdl.jobs.compose import compose_user_config
from szdl.jobs.overrides import (
    Overrides,
    deduplicate_overrides,
    expand_override,
    get_override_key,
    get_override_value,
    parse_overrides,
)
from szdl.jobs.papers.paper import Cell, Paper, PaperTable
from szdl.jobs.papers.published import changes_experiment, find_differences_from_paper
from szdl.jobs.runner import Job, make_job_folder_name
from szdl.jobs.settings import Config

# The keys that szdl reproduce rejects, each with what to use instead.
_REJECTED_KEYS = {"output_dir": "--output", "experiment": "the paper's name", "cv.fold": "szdl train -m"}
# Every model accepts the overrides that start like this.
_MODEL_INDEPENDENT_KEYS = ("data", "cv", "design", "logger", "seed")


@dataclass
class Row:
    """The jobs that reproduce one cell of a paper's table.

    Attributes:
        cell: The cell.
        candidates: The jobs that follow the paper's protocol. If there are several, the best one counts.
        new_subjects: The job that tests the same method without leakage, on subjects it was not trained on.
    """

    cell: Cell
    candidates: list[Job]
    new_subjects: Job

    @property
    def jobs(self) -> list[Job]:
        """All jobs of the row."""
        return [*self.candidates, self.new_subjects]

    @property
    def selectors(self) -> set[str]:
        """The terms by which ``--only`` can select the row, in lower case."""
        cell = self.cell
        terms = [
            cell.table.name,
            *cell.labels.values(),
            *cell.settings,
            *map(get_override_value, cell.settings),
            *(f"{axis}={label}" for axis, label in cell.labels.items()),
        ]
        return {term.lower() for term in terms}


class Plan:
    """The rows and jobs of one reproduction.

    Args:
        paper: The paper to reproduce.
        overrides: The user's overrides. One for a setting that a table varies, such as
            ``classifier=knn5,tree``, selects rows of that table. Any other applies to every run.
        output_dir: The folder for the tables and the runs.

    Attributes:
        config: The paper's main configuration, with the user's data and design.
        uses_paper_cohort: Whether the data are the cohort that the paper used.
    """

    def __init__(self, paper: Paper, overrides: Sequence[str], output_dir: Path) -> None:
        for override in overrides:
            key = get_override_key(override)
            if "=" not in override:
                raise SzdlError(f"{override} is not an override. Write it as key=value.")
            if key in _REJECTED_KEYS:
                raise SzdlError(f"szdl reproduce does not take {key}=. Use {_REJECTED_KEYS[key]}.")
        self.paper = paper
        self.output_dir = output_dir
        self.overrides = deduplicate_overrides(overrides)

        varied_keys = {
            get_override_key(setting) for table in paper.tables if table.axes for setting in table.settings
        }
        # By key, the overrides that select rows. The other overrides are common to all rows.
        self._selections: dict[str, Overrides] = {}
        self._common: Overrides = []
        self._data_overrides = [f"experiment={paper.name}", *paper.as_written]
        for override in self.overrides:
            key = get_override_key(override)
            if key in varied_keys:
                self._selections[key] = expand_override(override)
            else:
                self._common.append(override)
            if key.split(".")[0] in ("data", "design"):
                self._data_overrides.append(self._selections[key][0] if key in varied_keys else override)

        self.config: Config = compose_user_config(deduplicate_overrides(self._data_overrides))
        self.uses_paper_cohort = self.config["data"]["name"] == paper.cohort
        self._differences: dict[object, list[str]] = {}

    @cached_property
    def rows(self) -> list[Row]:
        """The rows of all tables that the user's overrides select."""
        cells = [cell for table in self.paper.tables for cell in self._select_cells(table)]
        if not cells:
            raise SzdlError(
                f"No table of {self.paper.name} varies all of {format_list(self._selections)}. "
                "Give several values for fewer of these settings."
            )
        overrides_by_cell = [self._make_overrides(cell) for cell in cells]
        if not all(get_override_key(item).startswith(_MODEL_INDEPENDENT_KEYS) for item in self._common):
            overrides_by_cell = drop_inapplicable_overrides(overrides_by_cell, compose_user_config)
        return [
            self._make_row(cell, overrides) for cell, overrides in zip(cells, overrides_by_cell, strict=True)
        ]

    def select_rows(self, only: Sequence[str]) -> list[Row]:
        """Select the rows that ``--only`` names.

        Args:
            only: Each value of ``--only``. A row matches a value if it has all of its comma-separated terms.

        Returns:
            The rows that match any of the values, or all rows if there are none.
        """
        selected_ids = set()
        for selector in only:
            terms = set(selector.lower().split(","))
            matching_ids = {id(row) for row in self.rows if terms <= row.selectors}
            if not matching_ids:
                tables = ", ".join(table.name for table in self.paper.tables)
                raise SzdlError(
                    f"--only {selector} names no row. Give a table ({tables}), or a label that --list shows."
                )
            selected_ids |= matching_ids
        return [row for row in self.rows if not only or id(row) in selected_ids]

    def find_differences(self, row: Row) -> list[str]:
        """Find out whether a row's results are comparable with the published ones.

        Args:
            row: One of ``rows``.

        Returns:
            The keys in which the row differs from the paper's experiment. Empty if it is comparable.
        """
        if not self.uses_paper_cohort:
            return ["data"]
        cell, job = row.cell, row.candidates[0]
        overrides = set(filter(changes_experiment, job.overrides))
        changed_overrides = frozenset(overrides ^ set(self.paper.make_overrides(cell)))
        if not cell.published or not changed_overrides:
            return []
        # Composing is slow, and the effect of the user's overrides depends only on the model and the entropy.
        model = [setting for setting in cell.settings if get_override_key(setting) in ("model", "entropy")]
        cache_key = cell.table.name, changed_overrides, *model
        if cache_key not in self._differences:
            self._differences[cache_key] = find_differences_from_paper(job.config, self.paper, cell)
        if self._differences[cache_key]:
            return self._differences[cache_key]
        # The paper reports the best of several alternatives, and the user's overrides may have fixed one.
        untried = cell.table.best_of[len(row.candidates) :]
        return [get_override_key(untried[0])] if untried else []

    def _list_cells(self, table: PaperTable) -> list[Cell]:
        """List a table's experiments, adapted to the user's cohort if it is not the paper's.

        A table with one row per channel then uses that cohort's channels. Any other axis that exists only in
        the paper's cohort is dropped.
        """
        if self.uses_paper_cohort or table.cohort_axis is None:
            return table.cells
        if table.cohort_axis == "channel":
            config = compose_user_config(deduplicate_overrides([*self._data_overrides, "data.channels=null"]))
            # If the user lists channels, one placeholder is enough, since _select_cells replaces it.
            channels = [] if "data.channels" in self._selections else prepare(*build_data(config)).channels
            return [table.make_cell({"channel": name}) for name in channels or ["Cz"]]
        distinct_labels: list[dict[str, str]] = []
        for cell in table.cells:
            labels = {axis: label for axis, label in cell.labels.items() if axis != table.cohort_axis}
            if labels not in distinct_labels:
                distinct_labels.append(labels)
        return [table.make_cell(labels) for labels in distinct_labels]

    def _select_cells(self, table: PaperTable) -> list[Cell]:
        """List the cells of a table that the user's overrides select."""
        cells = self._list_cells(table)
        for key, overrides in self._selections.items():
            if any(get_override_key(setting) == key for setting in cells[0].settings):
                cells = [cell for override in overrides for cell in _filter_cells(cells, override)]
            elif len(overrides) > 1:  # This table has no axis for the several values.
                return []
        return cells

    def _make_overrides(self, cell: Cell) -> Overrides:
        """Combine the paper's overrides for a cell with the user's."""
        cell_keys = set(map(get_override_key, cell.settings))
        selected = [overrides[0] for key, overrides in self._selections.items() if key not in cell_keys]
        from_paper = self.paper.make_overrides(cell, paper_cohort=self.uses_paper_cohort)
        return deduplicate_overrides([*from_paper, *selected, *self._common, *cell.settings])

    def _make_row(self, cell: Cell, overrides: Overrides) -> Row:
        """Make the jobs for one experiment: those with the paper's protocol, and one without leakage."""
        user_keys = set(map(get_override_key, self.overrides))
        candidates = [
            self._make_job(cell, deduplicate_overrides([*overrides, alternative]), alternative)
            for alternative in cell.table.best_of
            if get_override_key(alternative) not in user_keys
        ]
        candidates = candidates or [self._make_job(cell, overrides)]
        # The first candidate is used, and not the best, because their scores depend on every subject.
        without_leakage = _remove_leakage(candidates[0].overrides)
        if without_leakage == candidates[0].overrides:
            return Row(cell, candidates, candidates[0])
        return Row(cell, candidates, self._make_job(cell, without_leakage, "on new subjects"))

    def _make_job(self, cell: Cell, overrides: Overrides, title_suffix: str = "") -> Job:
        """Make a job whose folder is named after its main settings."""
        title = " ".join(filter(None, [*cell.settings, title_suffix]))
        main_keys = {*map(get_override_key, self.paper.defaults), "data.conditions"}
        name = "-".join(_get_label(item) for item in overrides if get_override_key(item) in main_keys)
        folder = self.output_dir / "runs" / make_job_folder_name(name, overrides)
        return Job(title, overrides, folder, report=False)


def _get_label(override: str) -> str:
    """Return an override's value without brackets, such as ``Cz`` for ``data.channels=[Cz]``."""
    return get_override_value(override).strip("[]")


def _filter_cells(cells: list[Cell], override: str) -> list[Cell]:
    """Return the experiments (cells) whose settings include ``override``.

    If the paper never tried that value, new cells are made for it, without published metrics.
    """
    key, label = get_override_key(override), _get_label(override)

    def find_setting(settings: list[str]) -> str:
        return next(setting for setting in settings if get_override_key(setting) == key)

    matching = [cell for cell in cells if _get_label(find_setting(cell.settings)).lower() == label.lower()]
    if matching:
        return matching
    table = cells[0].table
    axes = [axis for axis in table.axes if f"{{{axis}}}" in find_setting(table.settings)]
    new_labels = dict.fromkeys(axes, "") | {axes[0]: label}
    # Copy the cells of one existing value, which cover every combination of the other axes.
    return [
        replace(
            cell,
            labels=cell.labels | new_labels,
            settings=deduplicate_overrides([*cell.settings, override]),
            published={},
        )
        for cell in cells
        if find_setting(cell.settings) == find_setting(cells[0].settings)
    ]


def _remove_leakage(overrides: Overrides) -> Overrides:
    """Change the overrides to split by subject, and to select features on the training subjects only."""
    settings = parse_overrides(overrides)
    fixes = []
    if SPLITTERS[settings.get("cv", "segment")].leaks:
        is_holdout = settings.get("cv.test_fraction", "null") != "null"
        fixes.append("cv=holdout" if is_holdout else "cv=subject")
    if settings.get("model.selection.subjects") == "all" and settings.get("model.selection.method") != "null":
        fixes.append("model.selection.subjects=train")
    return deduplicate_overrides([*overrides, *fixes])
