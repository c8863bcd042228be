"""What a report says: its notices, its version and its methods paragraph."""

import html
import json
import re
from dataclasses import replace

import pytest

from szdl.about import __version__
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.models.families.invariant import Invariant
from szdl.notices import Notice
from szdl.reporting.methods import compose_methods_paragraph
from szdl.reporting.report import write_report
from szdl.specs import to_spec
from tests.recipes import FAMILIES, model_of

pytestmark = pytest.mark.usefixtures("without_figures")


@pytest.fixture(scope="module")
def leaking_run(cohort, tmp_path_factory):
    """A run with notices of every severity."""
    notices = [
        Notice("guessed_controls", "assumption", "The group <a> is assumed to be the controls."),
        Notice("table_read", "info", "The table was read as UTF-8."),
    ]
    cohort = replace(cohort, dataset_notices=notices)
    return cross_validate(Invariant(), cohort, tmp_path_factory.mktemp("run"), Protocol("segment", folds=2))


def find_section(page, name):
    return html.unescape(re.search(rf'<section id="{name}">.*?</section>', page, re.DOTALL)[0])


def test_each_notice_is_shown_once_with_the_warnings_at_the_top(leaking_run):
    page, notices = write_report(leaking_run).read_text("utf-8"), leaking_run.notices
    assert {"simulated_data", "segment_leak", "guessed_controls", "table_read"} <= {n.code for n in notices}
    for notice in notices:
        assert html.unescape(page).count(notice) == 1
        assert notice in find_section(page, "verdict" if notice.severity == "warning" else "notices")
    assert "<a>" not in page
    assert "both the training and the test set" in page.partition('id="methods"')[2]


def test_the_report_names_the_version_that_made_the_run(cohort):
    path = cross_validate(Invariant(), cohort, "run", Protocol(folds=2)).folder / "run.json"
    assert Run("run").version == __version__
    path.write_text(json.dumps(json.loads(path.read_text()) | {"szdl_version": "0.0.7"}))
    page = write_report(Run("run")).read_text("utf-8")
    assert "The analysis used szdl 0.0.7." in page
    assert "szdl 0.0.7" in page.partition("<footer>")[2]
    assert __version__ not in page


@pytest.mark.parametrize(
    ("family", "phrases"),
    [
        ("image", ["one 40 x 40", "per channel", "SPWVD", "20 % of a segment", "validation subjects"]),
        ("frozen", ["resnet50", "its own statistics", "Only its last layer", "rate of 0.001"]),
        ("tuned", ["wavelet=db6", "Kruskal-Wallis", "svm_gaussian", "Bayesian optimisation"]),
        ("bags", ["bags of", "SPWVD"]),
        ("calibrated", ["covariances between channels", "recalibrated"]),
    ],
)
def test_the_methods_paragraph_states_the_models_settings(leaking_run, family, phrases):
    record = leaking_run.record | {"model": to_spec(model_of(FAMILIES[family]))}
    paragraph = compose_methods_paragraph(record, leaking_run.metrics)
    print(paragraph)
    assert [phrase for phrase in phrases if phrase not in paragraph] == []
