import csv
import io
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import torch

from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.evaluation.inference.predict import predict
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from tests.recipes import FAMILIES, SMALL_CNN, model_of
from tests.writers import simulated, write_any, write_cohort, write_edf

L1 = FAMILIES["l1"]
NEW = simulated(13, seconds=30)


@pytest.fixture
def new(tmp_path):
    return write_edf(tmp_path / "new.edf", NEW.signal, NEW.channels)


@pytest.fixture
def fit_run(cohort):
    """Train a run on the shared cohort, without the command line and its report."""

    def fit(overrides, folder="run", fold=0, data=cohort):
        model = model_of(f"{overrides} trainer.max_epochs=2")
        return cross_validate(model, data, folder, Protocol(folds=2), fold=fold)

    return fit


def list_codes(prediction):
    return [notice.code for notice in prediction.warnings]


@pytest.mark.slow
def test_the_file_format_does_not_matter(trained, new):
    files = [new, *(write_any(Path(name), NEW.signal, NEW.channels) for name in ("a.fif", "b.vhdr"))]
    results = predict(trained(L1), files)
    assert [(result.error, result.segments) for result in results] == [(None, 15)] * 3
    assert np.ptp([result.probability for result in results]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_channel_order_naming_and_rate_do_not_matter(family, fit_run, new):
    faster = scipy.signal.resample(NEW.signal, 30 * 250, axis=1)
    names = [f"EEG {name.upper()}-Ref" for name in NEW.channels]
    files = [new, write_edf(Path("other.edf"), faster[::-1], names[::-1], 250)]
    results = predict(fit_run(FAMILIES[family]), files)
    assert [(result.error, result.segments) for result in results] == [(None, 15)] * 2
    assert np.ptp([result.probability for result in results]) < 0.02


@pytest.mark.slow
def test_the_probability_is_the_mean_of_the_fold_models_and_training_data_are_recognised(trained, cohort):
    run, seen = Run(trained(SMALL_CNN)), simulated(3)
    folds = [
        model.predict(cohort, np.flatnonzero(cohort.subjects == "sim003")).mean()
        for model in run.fold_models()
    ]
    [result] = predict(run, write_any(Path("a.fif"), seen.signal, seen.channels))
    assert (result.probability, result.spread) == pytest.approx((np.mean(folds), np.std(folds)), abs=1e-5)
    assert list_codes(result)[-1] == "seen_in_training"


@pytest.mark.slow
def test_a_recording_unlike_the_training_data_is_flagged(trained, new):
    typical, loud = predict(trained(L1), [new, write_edf(Path("loud.edf"), 20 * NEW.signal, NEW.channels)])
    assert list_codes(typical) == ["simulated_data"]
    assert list_codes(loud)[-1] == "unlike_training"


@pytest.mark.slow
def test_decisions_are_made_declined_and_explained(fit_run, cohort):
    larger = prepare(Demo(subjects=24, seconds=8, effect=4), Preprocessing(segment_seconds=2))
    run = fit_run(FAMILIES["calibrated"], fold=None, data=larger)
    control, patient = (simulated(index, effect=4) for index in (30, 31))
    hum = 40 * np.sin(2 * np.pi * 50 * np.arange(8 * 128) / 128)
    signals = {
        "control": control.signal,
        "patient": patient.signal,
        "length": patient.signal[:, :256],
        "gain": 8 * patient.signal,
        "reference": patient.signal - patient.signal.mean(0),
        "mains": patient.signal + hum,
        "low-pass": scipy.signal.sosfiltfilt(
            scipy.signal.butter(4, 30, fs=128, output="sos"), patient.signal
        ),
    }
    files = [write_edf(Path(f"{name}.edf"), signal, NEW.channels) for name, signal in signals.items()]
    results = predict(run, files)
    assert [(result.call, result.unlike) for result in results[:2]] == [
        (name, []) for name in run.groups.names
    ]
    for cause, result in list(zip(signals, results, strict=True))[2:]:
        assert result.call == "undecided"
        assert cause in result.unlike_causes
    assert predict(run, files[0], coverage=0.95)[0].reason.code == "too_few_subjects"
    leaking = cross_validate(model_of(L1), cohort, "leaking", Protocol("segment", folds=2))
    assert predict(leaking, files[0])[0].reason.code == "run_leaks"


def test_what_a_model_ignores_is_named_but_only_a_new_montage_is_a_warning(fit_run):
    recording = simulated(13)
    files = [
        write_edf(Path("quiet.edf"), recording.signal / 12, recording.channels),
        write_edf(Path("fewer.edf"), recording.signal[:6], recording.channels[:6]),
    ]
    quiet, fewer = predict(fit_run("model=portable"), files)
    assert [text.partition(":")[0] for text in quiet.unlike] == ["gain, which this model ignores"]
    assert "unlike_training" not in list_codes(quiet)
    assert (list_codes(fewer)[-1], "montage" in fewer.unlike_causes) == ("unlike_training", True)


@pytest.mark.slow
def test_bad_files_do_not_stop_the_rest_and_csv_is_all_that_is_printed(szdl, trained, new):
    Path("bad.edf").write_text("no")
    write_edf(Path("few.edf"), NEW.signal[:2], NEW.channels[:2])
    shutil.copy(new, "=1+1.edf")
    output = szdl(f"predict {trained(L1)} bad.edf new.edf few.edf absent.edf =1+1.edf --csv", fails=True)
    header, *rows = csv.reader(io.StringIO(output.out))
    assert header == ["file", "probability", "spread", "segments", "warnings", "call", "reason", "unlike"]
    assert [row[0] for row in rows] == ["new.edf", "'=1+1.edf"]
    assert float(rows[0][1]) > 0.5
    assert all(
        words in output.err
        for words in ["bad.edf has no", "few.edf has no channel", "absent.edf is not", "not a diagnostic"]
    )


@pytest.mark.slow
def test_a_moved_run_predicts_without_its_data_or_cache(szdl, new, cold_cache, monkeypatch):
    monkeypatch.setattr("szdl.reporting.report.write_report", lambda run: None)
    write_cohort(Path("lab"), [f"{['hc', 'sz'][n % 2]}/{n}.edf" for n in range(6)])
    szdl(f"train {L1} data=folder data.root=lab data.lowpass=40 cv.folds=2 output_dir=run")
    before = szdl("predict run new.edf").out
    shutil.rmtree("lab")
    shutil.rmtree(cold_cache)
    shutil.move("run", "moved")
    assert szdl("predict moved new.edf").out == before
    assert "not a diagnostic device" in before


class Touch:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize(
    "target",
    ["os.system", "planted.Model", "szdl.models.networks.weights.Path", "szdl.data.store.cache.digest"],
)
@pytest.mark.parametrize(
    ("file", "key"), [("run.json", "preprocessing"), ("folds/repeat0_fold0/model/model.json", "model")]
)
@pytest.mark.slow
def test_nothing_that_a_run_names_is_executed(szdl, trained, new, file, key, target, monkeypatch):
    path = shutil.copytree(trained(L1), Path("run")) / file
    Path("planted.py").write_text("open('ran', 'w')")
    monkeypatch.syspath_prepend(Path.cwd())
    path.write_text(
        json.dumps(json.loads(path.read_text()) | {key: {"_target_": target, "command": "touch ran"}})
    )
    assert "not loaded" in szdl("predict run new.edf", fails=True).err
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("model", "name"), [(SMALL_CNN, "weights.safetensors"), (L1, "pipeline.skops"), (L1, "overview.npz")]
)
@pytest.mark.slow
def test_a_pickle_in_a_runs_folder_is_not_executed(szdl, trained, new, model, name):
    for path in shutil.copytree(trained(model), Path("run")).rglob(name):
        path.write_bytes(pickle.dumps(Touch(), 2))
    assert "damaged" in szdl("predict run new.edf", fails=True).err
    assert not Path("ran").exists()


@pytest.mark.slow
def test_exported_programs_give_the_same_probabilities_without_szdl(szdl, trained, fit_run, cohort):
    # One run with two folds is enough to test the averaging.
    others = ["model=cwt_cnn model.frontend.size=40", FAMILIES["frozen"], FAMILIES["compact"]]
    runs = [Run(trained(SMALL_CNN)), *(fit_run(model, f"run{index}") for index, model in enumerate(others))]
    for index, run in enumerate(runs):
        szdl(f"export {run.folder} --output {index}.pt2")
    torch.save(torch.tensor(cohort.signals[:5]), "segments.pt")
    code = (
        "import sys, torch; sys.modules['szdl'] = None;"
        "print([torch.export.load(f'{n}.pt2').module()(torch.load('segments.pt')).tolist() "
        "for n in range(4)])"
    )
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    expected = [
        np.mean([fold.predict(cohort, np.arange(5)) for fold in run.fold_models()], 0) for run in runs
    ]
    np.testing.assert_allclose(json.loads(output), expected, atol=1e-4)
    assert "szdl predict" in szdl(f"export {trained(L1)}", fails=True).err
