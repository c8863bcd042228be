"""Runs that the release of format 1 wrote still open, predict, report and resume."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from szdl.evaluation.predict import predict
from szdl.evaluation.run import Run

from szdl.data.store.spreadsheet import read_csv
from szdl.models.base import load_model
from szdl.reporting.report import write_report
from tests.fixtures.make_format1 import HERE, leaves
from tests.released import RETRAINED, assert_released_predictions

STORED = HERE / "format1"
FACTS = json.loads((STORED / "facts.json").read_text())
KILLED = "runs/demo-spwvd_cnn-subject-ee5b5c58"

pytestmark = [pytest.mark.usefixtures("released_runs"), pytest.mark.slow]


@pytest.mark.parametrize("name", ["classical", "network"])
def test_a_run_opens_and_its_models_give_its_predictions(name):
    run = Run(name)
    assert (run.record["format_version"], run.metrics["complete"], len(run.curves)) == (1, True, 2)
    cohort = run.cohort("lab" if name == "classical" else None)
    for split, fold in zip(run.splits, run.finished, strict=True):
        stored = read_csv(fold / "predictions.csv")["probability"]
        assert np.allclose(load_model(fold / "model").predict(cohort, split.test), stored, atol=1e-5)
    [new] = predict(run, "new.npy", rate=128, columns=["Fz", "Cz", "O1"])
    assert new.probability == pytest.approx(FACTS["new"][name], abs=1e-5)
    page = write_report(run).read_text()
    assert f"{run.metrics['subject']['auc']:.3f}" in page
    assert ("<h2>Audit</h2>" in page, "What the model uses" in page) == (name == "classical",) * 2


def test_a_killed_run_is_found_and_goes_on_from_its_checkpoint_on_another_device(szdl, monkeypatch):
    from szdl.models.module import TrainingModule

    epochs, begin = [], TrainingModule.on_train_epoch_start
    monkeypatch.setattr(
        TrainingModule, "on_train_epoch_start", lambda self: epochs.append(self.current_epoch) or begin(self)
    )
    szdl(f"train {FACTS['commands']['killed']} trainer.accelerator=cpu")
    assert ([str(path) for path in Path("runs").iterdir()], epochs) == ([KILLED], [1, 2])
    assert_released_predictions(KILLED, STORED / "network", RETRAINED)


def test_a_run_from_a_gpu_machine_goes_on_and_can_be_refitted_here(szdl):
    path = Path(KILLED, "run.json")
    path.write_text(path.read_text().replace('"accelerator": "auto"', '"accelerator": "gpu"'))
    assert Run(KILLED).record["model"]["trainer"]["accelerator"] == "gpu"
    Run(KILLED).model.check()
    assert "1 of 2 folds are done" in szdl(f"train {FACTS['commands']['killed']} output_dir={KILLED}").err


def test_a_sweep_begun_in_format_1_is_finished_and_collected(szdl):
    shutil.rmtree(f"{KILLED}/folds/repeat0_fold1")
    Path(KILLED).rename(f"{KILLED}-fold0")
    szdl(f"train {FACTS['commands']['killed']} cv.fold=1")
    szdl("collect runs")
    assert_released_predictions(KILLED, STORED / "network", RETRAINED)


def test_a_run_with_other_settings_or_signals_is_not_continued(szdl):
    command = f"train {FACTS['commands']['killed']} output_dir={KILLED}"
    for other in ("model.weight_decay=0.1", "seed=1", "data.highpass=1", "data.gain=2"):
        assert "other settings or data" in szdl(f"{command} {other}", fails=True).err
    # As if the release had misread the same files.
    overview = Run(KILLED).overview
    np.savez(f"{KILLED}/overview.npz", **{**overview, "fingerprints": overview["fingerprints"][::-1]})
    assert "other settings or data" in szdl(command, fails=True).err


def test_the_released_command_gives_the_released_results_files_and_columns(szdl):
    szdl(f"train {FACTS['commands']['classical']} output_dir=again")
    szdl("audit again --permutations 1")
    assert_released_predictions("again", STORED / "classical", 1e-4)
    for then in [*Path("classical").glob("*.*"), *Path("classical/folds").rglob("*.*")]:
        now = "again" / then.relative_to("classical")
        if then.suffix == ".csv":
            columns = read_csv(then).columns
            assert read_csv(now).columns[: len(columns)] == columns
        elif then.suffix == ".json" and then.name != "explanation.json":
            assert set(leaves(json.loads(then.read_text()))) <= set(leaves(json.loads(now.read_text())))
    header = szdl("predict again new.npy --csv").out.splitlines()[0]
    assert f"{header},".startswith("file,probability,spread,segments,warnings,")
