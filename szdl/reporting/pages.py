"""Renders the HTML templates: complete pages, and the fragments that a notebook cell shows."""

from typing import Any

import jinja2

from szdl.about import DISCLAIMER, __version__
from szdl.evaluation.runs.run import Run
from szdl.files import read_json
from szdl.reporting import figures, model_use, signal_figures, wording
from szdl.reporting.verdict import list_report_findings, state_score

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("szdl.reporting"), autoescape=True, undefined=jinja2.StrictUndefined
)
_TEMPLATES.globals.update(
    wording=wording,
    figures=figures,
    model_use=model_use,
    signal_figures=signal_figures,
    disclaimer=DISCLAIMER,
)


def render_template(template: str, /, **variables: Any) -> str:
    """Render one of the files in ``templates/``.

    Args:
        template: The file's name.
        variables: What the template uses. Every template can also use the modules ``wording``, ``figures``
            and ``signal_figures``, and ``installed_version``.

    Returns:
        The HTML, in which all values are escaped.
    """
    return _TEMPLATES.get_template(template).render(installed_version=__version__, **variables)


def read_analysis(run: Run, name: str) -> dict[str, Any] | None:
    """Read the stored result of ``szdl audit`` or ``szdl explain`` for a run.

    Args:
        run: A finished run.
        name: ``audit`` or ``explanation``.

    Returns:
        The content of ``<name>.json``, or None if that analysis has not been done.
    """
    path = run.folder / f"{name}.json"
    return read_json(path) if path.exists() else None


def render_run_fragment(run: Run) -> str:
    """Return HTML for a notebook cell with a run's scores, and with its audit if it has one."""
    audit = read_analysis(run, "audit")
    if audit:
        audit["findings"] = list_report_findings(run, audit)
    return render_template("notebook.html", run=run, score=state_score(run), audit=audit)


def render_audit_fragment(audit: dict[str, Any]) -> str:
    """Return HTML for a notebook cell with the findings of an audit, given the content of audit.json."""
    return render_template("notebook.html", run=None, audit=audit)
