"""The benchmark's tables: results.md, results.tex and results.json."""

from dataclasses import asdict
from pathlib import Path

from szdl.about import DISCLAIMER
from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.scoreboard import MEAN, Cell, scoreboard
from szdl.files import write_json, write_text
from szdl.reporting.tables import Table

Key = tuple[str, str]


def write_scoreboard(
    runs: dict[Key, Run],
    failed: set[Key],
    models: list[str],
    cohorts: list[str],
    pairs: list[str],
    baseline: str | None,
    warnings: list[str],
    home: Path,
) -> list[Table]:
    """``runs`` and ``failed`` are by (model, column)."""
    cells = scoreboard(runs, cohorts, baseline)
    missing = dict.fromkeys(runs, "n/a") | dict.fromkeys(failed, "not run: failed")
    within = [*cohorts, MEAN] if len(cohorts) > 1 else cohorts
    tables = _tables(cells, missing, models, within, baseline, "Within each cohort")
    tables += _tables(cells, missing, models, pairs, baseline, "Across sites") if pairs else []
    write_json(
        home / "results.json", {"baseline": baseline, "cells": list(map(asdict, cells)), "warnings": warnings}
    )
    write_text(
        home / "results.md", "\n\n".join([*(own.markdown() for own in tables), *warnings, DISCLAIMER]) + "\n"
    )
    write_text(home / "results.tex", "\n\n".join(own.latex() for own in tables) + "\n")
    return tables


def _tables(
    cells: list[Cell],
    missing: dict[Key, str],
    models: list[str],
    columns: list[str],
    baseline: str | None,
    title: str,
) -> list[Table]:
    found = {(cell.model, cell.column): cell for cell in cells if cell.column in columns}
    metrics = {cell.metric for cell in found.values()} or {"AUC"}
    headline = min(metrics) if len(metrics) == 1 else "headline"

    def entry(key: Key, name: str, form: str) -> str:
        if key not in found:
            return missing.get(key, "not run")
        cell = found[key]
        if (estimate := getattr(cell, name)) is None:
            return "n/a"
        value, low, high = map(form.format, (estimate.value, estimate.low, estimate.high))
        marks = {
            cell.metric: len(metrics) > 1 and name.startswith("auc"),
            "leaks": cell.leaks,
            "simulated": cell.simulated,
        }
        return ", ".join([f"{value} ({low} to {high})", *(mark for mark, holds in marks.items() if holds)])

    def row(model: str, name: str, form: str) -> list[str]:
        repeats = [found[model, column].repeats for column in columns if (model, column) in found]
        return [
            model,
            *(entry((model, column), name, form) for column in columns),
            str(max(repeats, default="")),
        ]

    has_groups = any(cell.balanced_accuracy for cell in found.values())
    kinds = [
        (f"subject {headline}", "auc", "{:.3f}", models),
        ("balanced accuracy", "balanced_accuracy", "{:.3f}", models if has_groups else []),
        (
            f"{headline} less that of {baseline}",
            "auc_difference",
            "{:+.3f}",
            [m for m in models if baseline and m != baseline],
        ),
    ]
    return [
        Table(
            f"{title}: {words} (95 % interval)",
            ["Model", *columns, "Repeats"],
            [row(m, name, form) for m in shown],
        )
        for words, name, form, shown in kinds
        if shown
    ]
