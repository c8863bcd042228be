import json
import shutil
from pathlib import Path

import polars as pl
import pytest
import yaml

from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.metric_table import BINARY_METRICS
from szdl.models.training.module import TrainingModule
from tests.recipes import FAMILIES, QUICK, SMALL_CNN, skip_reports
from tests.writers import write_kaggle, write_warsaw

L1 = FAMILIES["l1"]


@pytest.mark.slow
def test_a_runs_folder(trained):
    folder = trained(SMALL_CNN)
    predictions, metrics = (
        pl.read_csv(folder / "predictions.csv"),
        json.loads((folder / "metrics.json").read_text()),
    )
    assert predictions.columns == ["repeat", "fold", "subject", "segment", "label", "probability"]
    assert sorted(predictions["segment"]) == list(range(48))
    assert (metrics["protocol"], metrics["simulated"], metrics["leaks"]) == ("subject", True, False)
    for level in ("subject", "segment"):
        assert set(metrics[level]) == {*BINARY_METRICS, "intervals", "confusion", "per_fold"}
    assert {"format_version", "versions", "data_digest", "model"} <= set(
        yaml.safe_load((folder / "config.yaml").read_text())
    )
    assert {path.name for path in (folder / "folds/repeat0_fold1").iterdir()} == {
        "split.csv",
        "curve.csv",
        "fold.json",
        "predictions.csv",
        "model",
    }
    assert predictions.drop("probability").equals(Run(trained(L1)).predictions.drop("probability"))


@pytest.mark.slow
def test_the_segment_protocol_says_that_it_leaks(szdl, monkeypatch):
    skip_reports(monkeypatch)
    text = szdl(f"train {QUICK} {L1} cv=segment cv.repeats=2 output_dir=run").out
    assert all(
        words in text
        for words in ["both sides", "simulated", "not a diagnostic device", "Results are in run"]
    )
    [leak] = [notice for notice in Run("run").notices if notice.code == "segment_leak"]
    assert leak in Run("run").metrics["warnings"]
    assert len(Run("run").predictions) == 96


@pytest.mark.slow
def test_a_run_resumes_from_its_last_epoch(szdl, trained, monkeypatch):
    start, epochs = TrainingModule.on_train_epoch_start, []

    def interrupted_once(self):
        epochs.append(self.current_epoch)
        if len(epochs) == 4:
            raise KeyboardInterrupt
        start(self)

    expected = (trained(FAMILIES["image"]) / "predictions.csv").read_text()
    skip_reports(monkeypatch)
    monkeypatch.setattr(TrainingModule, "on_train_epoch_start", interrupted_once)
    assert (
        "Run the same command again"
        in szdl(f"train {QUICK} {FAMILIES['image']} output_dir=run", fails=True).err
    )
    assert not Path("run/metrics.json").exists()
    szdl(f"train {QUICK} {FAMILIES['image']} output_dir=run")
    assert epochs == [0, 1, 0, 1, 1]
    assert Path("run/predictions.csv").read_text() == expected


@pytest.mark.parametrize("change", ["seed=1", "data.effect=1", "model.features.l1.levels=3", "cv.repeats=2"])
@pytest.mark.slow
def test_a_folder_with_another_configuration_is_refused(szdl, trained, change):
    folder = shutil.copytree(trained(L1), Path("run"))
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    assert "another output_dir" in szdl(f"train {QUICK} {L1} {change} output_dir=run", fails=True).err
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before


@pytest.mark.slow
def test_a_sweep_over_folds_collects_to_the_whole_run(szdl, trained, monkeypatch):
    expected = Run(trained(SMALL_CNN))
    skip_reports(monkeypatch)
    szdl(f"train -m {QUICK} {SMALL_CNN} cv.fold=1 output_dir=sweep")
    assert "lacks fold 0" in szdl("collect sweep", fails=True).err
    szdl(f"train -m {QUICK} {SMALL_CNN} 'cv.fold=range(2)' output_dir=sweep")
    szdl("collect sweep --output whole")
    [whole] = map(Run, Path("whole").iterdir())
    assert whole.predictions.equals(expected.predictions)
    assert whole.metrics | {"seconds": 0} == expected.metrics | {"seconds": 0}
    assert len(list(whole.fold_models())) == 2


@pytest.mark.slow
def test_a_run_of_a_later_format_asks_for_an_upgrade(szdl, trained):
    record = shutil.copytree(trained(L1), Path("run")) / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 99}))
    assert "Upgrade szdl" in szdl("explain run", fails=True).err


@pytest.mark.slow
def test_the_main_job_trains_on_kaggles_layout(szdl, monkeypatch):
    skip_reports(monkeypatch)
    write_kaggle(Path("kaggle"))
    szdl("train model=spwvd_cnn data=kaggle data.root=kaggle cv.folds=2 trainer.max_epochs=1 output_dir=run")
    cohort = Run("run").record["cohort"]
    assert [cohort[key] for key in ("n_channels", "n_samples", "sfreq", "segments")] == [9, 768, 256, 12]
    assert len(Run("run").predictions) == 12


@pytest.mark.slow
def test_from_one_simulated_site_to_another(szdl, monkeypatch):
    skip_reports(monkeypatch)
    site = (
        "test_data=demo test_data.seed=1 test_data.gain=8 test_data.rate=200 "
        "test_data.effect=2 test_data.montage=[Pz,Cz,Fz,O1]"
    )
    szdl(f"train {QUICK} model=tangent_logreg {site} output_dir=run")
    run = Run("run")
    assert (run.record["cohort"]["channels"], run.record["cohort"]["sfreq"]) == (["Fz", "Cz", "O1"], 128)
    assert (run.metrics["protocol"], run.metrics["n_subjects"]) == ("transfer", 20)
    assert run.predictions["subject"].str.starts_with("test/").all()
    assert run.metrics["subject"]["accuracy"] >= 0.8


@pytest.mark.slow
def test_from_moscow_to_warsaws_layout(szdl, real_data, monkeypatch):
    skip_reports(monkeypatch)
    write_warsaw(Path("warsaw"), seconds=15)
    szdl(
        f"train {L1} data=moscow data.root={real_data}/moscow test_data=warsaw "
        "test_data.root=warsaw output_dir=run"
    )
    run = Run("run")
    assert [run.record["cohort"][key] for key in ("n_channels", "sfreq", "subjects")] == [16, 128, 90]
    assert (run.metrics["n_subjects"], len(run.splits[0].train)) == (6, 1008)
