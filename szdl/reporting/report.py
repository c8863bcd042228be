"""report.html, for a run: one page that needs no other file."""

from pathlib import Path
from typing import Any

import polars as pl

from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.metrics import by_subject
from szdl.files import read_json, write_text
from szdl.reporting.comparison import write_comparison as write_comparison
from szdl.reporting.methods import methods_paragraph
from szdl.reporting.pages import pages


def published_figure(run: Run) -> dict[str, Any] | None:
    """The paper's accuracy for this configuration, if an experiment put one in config.yaml."""
    return run.published


def write_report(run: Run) -> Path:
    """With the audit and the explanation too, if the run has them."""
    predictions, metrics = run.predictions, run.metrics
    extras = {name: run.folder / f"{name}.json" for name in ("audit", "explanation")}
    page = pages.get_template("run.html").render(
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
