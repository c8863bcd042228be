"""Runs that the release of format 2 wrote still open, predict, report and resume, and keep their digests."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from szdl.cli.build import build_data, build_model, build_protocol
from szdl.cli.compose import configuration
from szdl.evaluation.crossval import run_identity
from szdl.evaluation.predict import predict
from szdl.evaluation.run import Run

from szdl.data.store import prepare
from szdl.data.store.spreadsheet import read_csv
from szdl.models.base import load_model
from szdl.reporting.report import write_report
from tests.fixtures.make_format1 import HERE
from tests.fixtures.make_format3 import DEMO
from tests.released import RETRAINED, assert_released_predictions

STORED = HERE / "format2"
FACTS = json.loads((STORED / "facts.json").read_text())
COMMANDS = FACTS["commands"]
[KILLED] = (f"runs/{path.name}" for path in (STORED / "runs").iterdir())

pytestmark = [pytest.mark.usefixtures("released_runs"), pytest.mark.slow]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_run_opens_and_its_models_give_its_predictions(name):
    run = Run(name)
    assert (run.record["format_version"], run.metrics["complete"]) == (2, True)
    cohort = run.cohort("lab" if "data.root=lab" in COMMANDS[name] else None)
    for split, fold in zip(run.splits, run.finished, strict=True):
        stored = read_csv(fold / "predictions.csv")["probability"]
        assert np.allclose(load_model(fold / "model").predict(cohort, split.test), stored, atol=1e-4)
    [new] = predict(run, "new.npy", rate=128, columns=["Fz", "Cz", "O1"])
    assert new.probability == pytest.approx(FACTS["new"][name], abs=1e-4)
    page = write_report(run).read_text()
    assert f"{run.metrics['subject']['auc']:.3f}" in page
    assert ("<h2>Audit</h2>" in page) == (name == "audited")


def test_a_killed_run_is_found_and_goes_on_from_its_checkpoint(szdl):
    assert f"Resuming {KILLED}: 1 of 2 folds are done" in szdl(f"train {COMMANDS['network']}").err
    assert_released_predictions(KILLED, STORED / "network", RETRAINED)


@pytest.mark.parametrize("name", ["features", "invariant", "pooled", "audited", "wrapped"])
def test_an_unfinished_run_resumes_with_its_own_folds_and_the_released_cache_keys(name, szdl, cold_cache):
    shutil.rmtree(f"{name}/folds/repeat0_fold1")
    Path(name, "overview.npz").unlink()
    assert "1 of 2 folds are done" in szdl(f"train {COMMANDS[name]} output_dir={name}").err
    assert_released_predictions(name, STORED / name, 1e-4)
    assert set(FACTS["features"][name]) <= {path.stem for path in cold_cache.glob("features/*.npz")}


def test_an_audit_goes_on_from_its_permutations(szdl):
    [first] = json.loads(Path("audited/audit.json").read_text())["chance"]["null_auc"]
    szdl("audit audited --permutations 2 --data-root lab")
    null = json.loads(Path("audited/audit.json").read_text())["chance"]["null_auc"]
    assert (len(null), null[0]) == (2, first)


def test_runs_and_cohorts_keep_their_released_digests():
    pinned = json.loads((HERE / "pinned.json").read_text())["identities"]
    for line, released in FACTS["digests"].items():
        if pinned.get(line.removeprefix(f"{DEMO} ")) == released:
            continue  # test_pinned.py checks the same digests.
        config = configuration(line.split())
        cohort = prepare(*build_data(config))
        identity = run_identity(build_model(config), cohort, build_protocol(config), config["seed"])
        assert [cohort.digest, cohort.origin] == released[1:], line
        # Pooled cohorts' folds are now drawn by site, so a new run is another than the stored one.
        assert (identity == released[0]) == (line != COMMANDS["pooled"]), line
