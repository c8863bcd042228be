"""report.html, for a run: one page that needs no other file."""

import operator
from pathlib import Path
from typing import Any

import polars as pl

from szdl.data.labels.groups import Groups
from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.metrics import by_subject
from szdl.files import read_json, write_text
from szdl.reporting.comparison import write_comparison as write_comparison
from szdl.reporting.kept_figures import kept
from szdl.reporting.methods import methods_paragraph
from szdl.reporting.pages import pages


def published_figure(run: Run) -> dict[str, Any] | None:
    """The paper's accuracy for this configuration, if an experiment put one in config.yaml."""
    return run.published


def write_report(run: Run) -> Path:
    """With the audit and the explanation too, if the run has them."""
    predictions, metrics, target = run.predictions, run.current_metrics, run.design.target
    extras = {name: run.folder / f"{name}.json" for name in ("audit", "explanation")}
    subjects = by_subject(predictions)
    labels, outputs = target.read(subjects)
    page = pages.get_template("run.html").render(
        run=run,
        record=run.record,
        metrics=metrics,
        headline=run.headline,
        target=target,
        classes=run.groups if target.has_groups else Groups.of(target.class_names),
        predictions=predictions,
        subjects=subjects,
        each_against_rest=lambda: {
            name: pl.DataFrame({"label": (labels == label).astype(int), "probability": outputs[:, label]})
            for label, name in enumerate(target.names)
        },
        people=subjects.drop("repeat").group_by("subject", "label").mean().sort("subject"),
        curves=run.curves,
        overview=run.overview,
        # Signals that only ever were in memory leave no picture of themselves in the cache.
        kept=kept if run.record["cohort"].get("digest") else operator.call,
        published=published_figure(run),
        methods=methods_paragraph(run.record, metrics),
        **{name: read_json(path) if path.exists() else None for name, path in extras.items()},
    )
    write_text(run.folder / "report.html", page)
    return run.folder / "report.html"
