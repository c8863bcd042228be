"""The page and the tables of a comparison of runs."""

from pathlib import Path
from typing import Any

import polars as pl

from szdl.data.store.spreadsheet import write_csv
from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.metrics import by_subject
from szdl.files import write_json, write_text
from szdl.reporting.pages import pages


def write_comparison(comparison: dict[str, Any], folder: Path) -> Path:
    """report.html, leaderboard.csv and comparison.json."""
    boards = comparison["boards"]
    tables = [
        {entry["name"]: by_subject(Run(entry["folder"]).predictions) for entry in board["runs"][:6]}
        for board in boards
    ]
    scores = [{entry["name"]: entry["subject"] for entry in board["runs"]} for board in boards]
    write_text(
        folder / "report.html",
        pages.get_template("comparison.html").render(**comparison, tables=tables, scores=scores),
    )
    write_json(folder / "comparison.json", comparison)
    ranked = [
        (number, rank, entry)
        for number, board in enumerate(boards, 1)
        for rank, entry in enumerate(board["runs"], 1)
    ]
    rows = [
        {"board": number, "rank": rank, **{key: entry[key] for key in ("name", "data", "protocol")}}
        | {
            f"{metric}{suffix}": value
            for metric in ("accuracy", "auc")
            for suffix, value in zip(
                ("", "_low", "_high"),
                [entry["subject"][metric], *(entry["subject"]["intervals"][metric] or [None, None])],
                strict=True,
            )
        }
        | {"not_ranked": entry.get("reason")}
        for number, rank, entry in [*ranked, *((None, None, entry) for entry in comparison["unranked"])]
    ]
    write_csv(folder / "leaderboard.csv", pl.DataFrame(rows, infer_schema_length=None))
    return folder / "report.html"
