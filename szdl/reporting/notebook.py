"""A run and its audit as fragments of HTML, for a notebook's cell."""

from typing import Any

from szdl.evaluation.runs.run import Run
from szdl.files import read_json
from szdl.reporting.pages import pages


def run_html(run: Run) -> str:
    audit = read_json(run.folder / "audit.json") if (run.folder / "audit.json").exists() else None
    return pages.get_template("notebook.html").render(run=run, audit=audit)


def audit_html(audit: dict[str, Any]) -> str:
    return pages.get_template("notebook.html").render(run=None, audit=audit)
