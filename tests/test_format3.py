"""Runs that the release of format 3 wrote still open, predict, report and resume."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import polars.testing
import pytest

from szdl.data.store.spreadsheet import read_csv
from szdl.evaluation.runs.run import Run
from szdl.models.base import load_model
from szdl.reporting.report import write_report
from tests.fixtures.make_format3 import HERE, estimator_data, prediction_for_new_recording
from tests.released import RETRAINED, assert_released_predictions

STORED = HERE / "format3"
FACTS = json.loads((STORED / "facts.json").read_text())
COMMANDS = FACTS["commands"]
[KILLED] = (f"runs/{path.name}" for path in (STORED / "runs").iterdir())

pytestmark = pytest.mark.usefixtures("released_runs")


@pytest.mark.parametrize("name", COMMANDS)
def test_a_run_opens_and_its_models_give_its_predictions(name):
    run = Run(name)
    assert (run.record["format_version"], run.version, run.metrics["complete"]) == (3, "0.1.0", True)
    assert set(run.metrics["warnings"]) <= {notice.text for notice in run.notices}
    cohort = run.cohort("lab" if "data.root=lab" in COMMANDS[name] else None)
    for split, fold in zip(run.splits, run.finished, strict=True):
        stored = read_csv(fold / "predictions.csv").select("^probability.*|prediction$").to_numpy()
        outputs = load_model(fold / "model").predict(cohort, split.test)
        np.testing.assert_allclose(outputs.reshape(stored.shape), stored, atol=1e-4)
    assert prediction_for_new_recording(name) == pytest.approx(FACTS["new"][name], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["audited", "adjusted", "regression", "multiclass"])
def test_a_report_shows_the_runs_score_and_version(name):
    run = Run(name)
    page = write_report(run).read_text()
    assert f"{run.headline.value:.2f}" in page or f"{run.headline.value:.3f}" in page
    assert "szdl 0.1.0" in page
    assert ("<h2>Audit</h2>" in page) == (name == "audited")


@pytest.mark.slow
def test_a_killed_run_is_found_and_resumes_from_its_checkpoint(szdl):
    assert f"Resuming {KILLED}: 1 of 2 folds are done" in szdl(f"train {COMMANDS['network']}").err
    assert_released_predictions(KILLED, STORED / "network", RETRAINED)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adjusted", "regression", "multiclass", "pooled"])
def test_an_unfinished_run_resumes_and_gives_the_released_predictions(name, szdl):
    shutil.rmtree(f"{name}/folds/repeat0_fold1")
    assert "1 of 2 folds are done" in szdl(f"train {COMMANDS[name]} output_dir={name}").err
    polars.testing.assert_frame_equal(
        Run(name).predictions, read_csv(STORED / name / "predictions.csv"), abs_tol=1e-4
    )


def test_a_pickled_estimator_gives_its_predictions():
    estimator = pickle.loads(Path("estimator.pickle").read_bytes())
    signals, _, _ = estimator_data()
    np.testing.assert_allclose(estimator.predict_proba(signals)[:, 1], FACTS["estimator"], atol=1e-4)
