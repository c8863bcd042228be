"""report.html, for a run and for a comparison: one page that needs no other file."""

from pathlib import Path
from typing import Any

import jinja2
import polars as pl

from szdl.about import DISCLAIMER, __version__
from szdl.data.store.spreadsheet import write_csv
from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.metrics import by_subject
from szdl.files import read_json, write_json, write_text
from szdl.reporting import _audit_figures, evoked_figures, figures, signal_figures, wording
from szdl.reporting.methods import methods_paragraph

_pages = jinja2.Environment(
    loader=jinja2.PackageLoader("szdl.reporting"), autoescape=True, undefined=jinja2.StrictUndefined
)
_pages.globals.update(
    wording=wording,
    figures=figures,
    evoked_figures=evoked_figures,
    audit_figures=_audit_figures,
    signal_figures=signal_figures,
    disclaimer=DISCLAIMER,
    version=__version__,
)


def published_figure(run: Run) -> dict[str, Any] | None:
    """The paper's accuracy for this configuration, if an experiment put one in config.yaml."""
    return run.published


def write_report(run: Run) -> Path:
    """With the audit and the explanation too, if the run has them."""
    predictions, metrics = run.predictions, run.metrics
    extras = {name: run.folder / f"{name}.json" for name in ("audit", "explanation")}
    page = _pages.get_template("run.html").render(
        run=run,
        record=run.record,
        metrics=metrics,
        predictions=predictions,
        subjects=by_subject(predictions),
        people=predictions.group_by("subject", "label").agg(pl.mean("probability")).sort("subject").rows(),
        curves=run.curves,
        overview=run.overview,
        published=published_figure(run),
        methods=methods_paragraph(run.record, metrics),
        **{name: read_json(path) if path.exists() else None for name, path in extras.items()},
    )
    write_text(run.folder / "report.html", page)
    return run.folder / "report.html"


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
        _pages.get_template("comparison.html").render(**comparison, tables=tables, scores=scores),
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
