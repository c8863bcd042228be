import logging
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import hydra
import numpy as np
import polars as pl
import pytest
import torch
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.basecontainer import BaseContainer
from polars.testing import assert_frame_equal

import szdl as api
from szdl.evaluation.audit.learning_curve import draw_training_subset
from szdl.models.families.forest import BandForest
from tests.recipes import ROOT

QUICK = "cv.folds=2 logger=none"


@pytest.mark.slow
def test_naming_the_functions_loads_no_torch():
    code = "import sys, szdl; szdl.load, szdl.train, szdl.open_run; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


@pytest.mark.slow
def test_predictions_equal_the_commands(lab, szdl):
    for array, name, label in zip(lab.arrays, lab.names, lab.labels, strict=True):
        Path("lab", label).mkdir(parents=True, exist_ok=True)
        np.save(f"lab/{label}/{name}.npy", array)
    settings, columns = (
        f"{QUICK} data.segment_seconds=2 data.highpass=1 seed=3",
        ",".join(lab.layout["channels"]),
    )
    szdl(
        f"train model=invariant data=folder data.root=lab data.rate=128 data.columns=[{columns}] "
        f"{settings} output_dir=cli"
    )
    cohort = api.load(lab.arrays, labels=lab.labels, subjects=lab.names, **lab.layout)
    run, theirs = api.train("invariant", cohort, settings, output_dir="ours"), api.open_run("cli")
    assert_frame_equal(run.predictions, theirs.predictions, abs_tol=1e-12, rel_tol=0)
    assert run.headline == theirs.headline
    assert api.train("invariant", api.load("lab", **lab.layout), settings).predictions.equals(
        theirs.predictions
    )


def test_a_reopened_run_predicts_every_form_of_a_recording_equally(finished, lab):
    raw, run = lab.raws()[1], api.open_run(finished.folder)
    raw.save("new_raw.fif", verbose="error")
    [alone] = run.predict(raw)
    others = run.predict([lab.arrays[1], lab.arrays[1] * 1e-6, "new_raw.fif", lab.X[4:8]])
    others += run.predict(lab.arrays[1][::-1], channels=lab.layout["channels"][::-1])
    assert [result.probability for result in others] == pytest.approx([alone.probability] * 5, abs=1e-3)
    assert alone.probability > run.predict(lab.raws()[0])[0].probability
    with pytest.raises(api.SzdlError, match="shape"):
        run.predict(np.zeros(10))


@pytest.mark.slow
def test_a_run_from_memory_is_audited_from_python_and_from_the_command_line(finished, szdl):
    audit = finished.audit(permutations=2)
    assert len(audit["chance"]["null_auc"]) == 2
    assert "Leakage" in audit._repr_html_() and str(finished.headline) in finished._repr_html_()
    assert audit.findings[0]["text"] in szdl(f"audit {finished.folder} --permutations 2").out


@pytest.mark.slow
def test_training_leaves_a_hydra_application_and_its_process_as_they_were(loaded, monkeypatch):
    monkeypatch.setattr(ConfigStore.instance(), "repo", dict(ConfigStore.instance().repo))
    monkeypatch.setattr(BaseContainer, "_resolvers", dict(BaseContainer._resolvers))
    ConfigStore.instance().store("train", {"mine": "${if:1}"})
    OmegaConf.register_new_resolver("if", lambda value: "theirs", replace=True)

    def state():
        root = logging.getLogger()
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        generators = np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
        return Path.cwd(), list(root.handlers), root.level, handlers, generators, hydra.version.getbase()

    with hydra.initialize(None, version_base="1.2"):
        before = state()
        runs = [
            api.train("l1_net", loaded, QUICK, {"trainer.max_epochs": 1}, output_dir=name) for name in "ab"
        ]
        assert state() == before and hydra.compose("train").mine == "theirs"
    assert runs[0].predictions.equals(runs[1].predictions)


@pytest.mark.parametrize(
    ("model", "override", "message"),
    [
        ("invariantt", None, "Did you mean invariant"),
        ("invariant", "cv.fods=2", "Did you mean cv.folds"),
        ("invariant", "cv.folds", "key=value"),
        ("invariant", "cv.folds=[", "cannot be applied"),
        ("invariant", "cv.folds=2,3", "cannot be applied"),
        ("invariant", "--help", "not an override"),
        ("invariant", "data=demo", "conflicts with an argument"),
        ("invariant", "data.channels=[Pz]", "no channel Pz"),
        ("invariant", "data.rate=256", "use data.sfreq"),
        (3, None, "Pass a name"),
    ],
)
@pytest.mark.slow
def test_a_mistake_is_an_szdl_error(model, override, message, loaded):
    with pytest.raises(api.SzdlError, match=message):
        api.train(model, loaded, override)


@pytest.mark.slow
def test_a_cohort_that_was_changed_by_hand_is_used_as_it_is(loaded):
    flipped = replace(loaded, table=loaded.table.with_columns(label=1 - pl.col("label")))
    run = api.train(BandForest(trees=3), flipped, QUICK)
    assert (
        run.predictions.sort("segment")["label"].to_list()
        == flipped.labels.tolist()
        == run.cohort().labels.tolist()
    )
    with pytest.raises(api.SzdlError, match="records no dataset"):
        api.open_run(run.folder).cohort()
    with pytest.raises(api.SzdlError, match="highpass cannot be applied"):
        api.train("invariant", flipped, "data.highpass=1")


@pytest.mark.slow
def test_a_second_cohort_is_tested_on(loaded):
    other = api.load("demo", "data.subjects=6 data.seconds=4 data.seed=1 data.segment_seconds=2")
    run = api.train("invariant", loaded, "logger=none design.namesakes=different", test=other)
    assert (run.protocol.name, run.metrics["n_subjects"]) == ("transfer", 6)


@pytest.mark.slow
def test_a_learning_curve_refits_nested_balanced_subsets(finished, loaded, szdl):
    train = finished.splits[0].train
    small, large = (draw_training_subset(loaded, train, size, 0) for size in (4, 5))
    assert set(small) < set(large) < set(train) and loaded.labels[small].mean() == 0.5
    curve = finished.learning_curve([4], draws=2)
    assert curve.table["subjects"].to_list() == [4, 6] and curve.table["value"][-1] == finished.headline.value
    assert curve.figure.read_bytes().startswith(b"\x89PNG") and "From 4 to 6" in curve._repr_html_()
    assert curve.verdict in szdl(f"learning-curve {finished.folder} --sizes 4 --draws 2").out
    with pytest.raises(api.SzdlError, match="from 4 to 6"):
        finished.learning_curve([40])
