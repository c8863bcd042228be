"""The templates, with what every page may call."""

import jinja2

from szdl.about import DISCLAIMER, __version__
from szdl.reporting import _audit_figures, evoked_figures, figures, signal_figures, wording

pages = jinja2.Environment(
    loader=jinja2.PackageLoader("szdl.reporting"), autoescape=True, undefined=jinja2.StrictUndefined
)
pages.globals.update(
    wording=wording,
    figures=figures,
    evoked_figures=evoked_figures,
    audit_figures=_audit_figures,
    signal_figures=signal_figures,
    disclaimer=DISCLAIMER,
    version=__version__,
)
