"""The tables of ``szdl benchmark``: results.md, results.tex and results.json."""

from dataclasses import asdict
from pathlib import Path

from szdl.about import DISCLAIMER
from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.scoreboard import MEAN, Cell, make_scoreboard
from szdl.files import write_json
from szdl.reporting.tables import Table, write_tables

# A model, and a column of the table: a cohort, or a pair of cohorts to train and test on.
CellKey = tuple[str, str]


def write_scoreboard(
    runs: dict[CellKey, Run],
    failed: set[CellKey],
    models: list[str],
    cohorts: list[str],
    pairs: list[str],
    baseline: str | None,
    warnings: list[str],
    folder: Path,
) -> list[Table]:
    """Write the results of a benchmark.

    Args:
        runs: The finished runs, by model and column.
        failed: The model and column of each job that failed.
        models: The rows, in order.
        cohorts: The columns that were cross-validated within one cohort.
        pairs: The columns that were trained on one cohort and tested on another.
        baseline: The model from which the others' differences are given, if any.
        warnings: Sentences to store with the results.
        folder: Where to write the files.

    Returns:
        The tables that were written.
    """
    cells = make_scoreboard(runs, cohorts, baseline)
    placeholders = dict.fromkeys(runs, "n/a") | dict.fromkeys(failed, "not run: failed")
    cohort_columns = [*cohorts, MEAN] if len(cohorts) > 1 else cohorts
    tables = _build_tables("Within each cohort", cells, placeholders, models, cohort_columns, baseline)
    if pairs:
        tables += _build_tables("Across sites", cells, placeholders, models, pairs, baseline)
    results = {"baseline": baseline, "cells": list(map(asdict, cells)), "warnings": warnings}
    write_json(folder / "results.json", results)
    write_tables(folder, "results", tables, [*warnings, DISCLAIMER])
    return tables


def _build_tables(
    title: str,
    all_cells: list[Cell],
    placeholders: dict[CellKey, str],
    models: list[str],
    columns: list[str],
    baseline: str | None,
) -> list[Table]:
    """Tabulate the primary metric, the balanced accuracy and the difference from the baseline."""
    cells = {(cell.model, cell.column): cell for cell in all_cells if cell.column in columns}
    metrics = {cell.metric for cell in cells.values()} or {"AUC"}
    metric_name = min(metrics) if len(metrics) == 1 else "primary metric"

    def format_cell(key: CellKey, field: str, spec: str) -> str:
        if key not in cells:
            return placeholders.get(key, "not run")
        # The fields auc and auc_difference hold the primary metric, whichever that is.
        names_metric = len(metrics) > 1 and field != "balanced_accuracy"
        return _format_estimate(cells[key], field, spec, names_metric)

    def build_table(quantity: str, field: str, spec: str, row_models: list[str]) -> Table:
        rows = []
        for model in row_models:
            keys = [(model, column) for column in columns]
            repeats = max((cells[key].repeats for key in keys if key in cells), default="")
            rows.append([model, *(format_cell(key, field, spec) for key in keys), str(repeats)])
        return Table(f"{title}: {quantity} (95 % CI)", ["Model", *columns, "Repeats"], rows)

    tables = [build_table(f"subject {metric_name}", "auc", ".3f", models)]
    if any(cell.balanced_accuracy for cell in cells.values()):
        tables.append(build_table("balanced accuracy", "balanced_accuracy", ".3f", models))
    if baseline:
        others = [model for model in models if model != baseline]
        tables.append(
            build_table(f"{metric_name} minus that of {baseline}", "auc_difference", "+.3f", others)
        )
    return [table for table in tables if table.rows]


def _format_estimate(cell: Cell, field: str, spec: str, names_metric: bool) -> str:
    """Format the score ``field`` of a benchmark cell with its interval, and flag leaks or simulated data.

    ``spec`` is the number format. If ``names_metric`` is true, the metric's name is added too.
    """
    estimate = getattr(cell, field)
    if estimate is None:
        return "n/a"
    parts = [f"{estimate.value:{spec}} ({estimate.low:{spec}} to {estimate.high:{spec}})"]
    if names_metric:
        parts.append(cell.metric)
    if cell.leaks:
        parts.append("leaks")
    if cell.simulated:
        parts.append("simulated")
    return ", ".join(parts)
