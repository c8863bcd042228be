"""The statements of a report: one verdict, leakage, mains, covariates, and no duplicate scores."""

import html
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from scripts.covariate_simulation import simulate_study
from szdl.data.survey.signal_quality import FREQS
from szdl.evaluation.audit.candidates import _make_mains_candidates
from szdl.evaluation.audit.score_findings import describe_leakage
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.models.families.invariant import Invariant
from szdl.notices import Notice
from szdl.reporting import wording
from szdl.reporting.pages import render_run_fragment
from szdl.reporting.report import write_report
from szdl.reporting.verdict import decide_verdict
from tests.recipes import SMALL_CNN

pytestmark = pytest.mark.usefixtures("without_figures")
AUDITED = Path(__file__).parents[1] / "fixtures" / "format3" / "audited"


def edit_json(path, change):
    content = json.loads(path.read_text("utf-8"))
    change(content)
    path.write_text(json.dumps(content))


@pytest.mark.parametrize(
    ("by_interval", "p", "n_permutations", "code", "basis"),
    [
        (False, 0.01, 99, "above_chance", "permutation"),
        (True, 0.2, 99, "not_above_chance", "permutation"),
        (True, 0.2, 4, "above_chance", "interval"),
    ],
)
def test_the_permutation_test_decides_and_the_verdict_is_stated_once(
    by_interval, p, n_permutations, code, basis
):
    folder = shutil.copytree(AUDITED, Path("run"))
    edit_json(folder / "metrics.json", lambda metrics: metrics["headline"].update(above_chance=by_interval))
    edit_json(
        folder / "audit.json", lambda audit: audit["chance"].update(p=p, null_auc=[0.5] * n_permutations)
    )
    run = Run(folder)
    verdict = decide_verdict(run)
    assert (verdict.code, verdict.basis) == (code, basis)
    report = write_report(run).read_text("utf-8").partition("<h2>Methods")[0]
    for page in (report, render_run_fragment(run)):
        assert verdict.phrase in page
        assert page.count("above chance") == 1 and "than chance" not in page


def test_a_gap_between_segments_and_subjects_is_leakage_even_if_permuted_labels_are_not_predicted():
    audit = json.loads((AUDITED / "audit.json").read_text("utf-8"))
    audit["leakage"]["segment_shuffled"]["headline"]["interval"] = [0.4, 0.7]
    audit["leakage"]["subject"]["accuracy"] = 0.61
    for accuracy, code in [(0.98, "segment_folds_inflate"), (0.62, "no_subject_recognition")]:
        audit["leakage"]["segment"]["accuracy"] = accuracy
        finding = describe_leakage(audit)
        assert (finding.code, finding.worrying) == (code, accuracy > 0.9)


@pytest.mark.parametrize(
    ("height", "causes"), [(0.8, []), (6, ["mains at 60 Hz"]), (-9, ["a notch filter at 60 Hz"])]
)
def test_it_is_called_mains_only_where_there_is_a_peak(height, causes):
    spectra = np.tile(-0.1 * FREQS, (20, 1))
    spectra[::2, np.abs(FREQS - 60) <= 1] += height
    assert [candidate.cause for candidate in _make_mains_candidates(spectra, 60)] == causes


def test_a_duplicate_that_the_audit_also_finds_is_stated_once(monkeypatch):
    folder = shutil.copytree(AUDITED, Path("run"))
    finding = {"topic": "Confounds", "text": "Found by the audit.", "worrying": True}
    finding |= {"code": "duplicate_signal", "subjects": ["a", "b"]}
    edit_json(folder / "audit.json", lambda audit: audit["findings"].append(finding))
    notices = [
        Notice("duplicate_signal", "warning", f"Copies: a and {other}.", ["a", other]) for other in "bc"
    ]
    monkeypatch.setattr(Run, "notices", notices)
    page = html.unescape(write_report(Run(folder)).read_text("utf-8"))
    assert [page.count(text) for text in [finding["text"], *notices]] == [1, 0, 1]


@pytest.mark.slow
def test_scores_over_segments_are_shown_only_if_predictions_vary_within_a_recording(cohort, trained):
    per_recording = cross_validate(Invariant(), cohort, "run", Protocol(folds=2))
    assert wording.build_metric_table(per_recording).header[1:] == ["12 subjects"]
    assert wording.build_metric_table(Run(trained(SMALL_CNN))).header[1:] == ["12 subjects", "48 segments"]


@pytest.mark.slow
def test_useless_covariates_score_at_chance_and_useful_ones_add_to_the_eeg():
    def average(scenario, n_studies):
        return np.mean([simulate_study(scenario, 60, seed, n_folds=3) for seed in range(n_studies)], 0)

    for scenario in ("matched", "unmatched"):
        alone, eeg, both = average(scenario, 6)
        assert alone == pytest.approx(0.5, abs=0.03) and both >= eeg - 0.03
    alone, eeg, both = average("informative", 3)
    assert alone > 0.65 and both > eeg + 0.03
