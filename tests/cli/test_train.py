import subprocess
import sys
from pathlib import Path

import pytest

from szdl.cli.compose import configuration
from szdl.evaluation.runs.run import Run
from tests.recipes import FAMILIES, QUICK, ROOT, SMALL_CNN, assert_builds
from tests.writers import simulated, write_cohort, write_edf, write_eea

L1 = FAMILIES["l1"]


@pytest.mark.parametrize("group", ["model", "classifier", "entropy", "data", "cv", "trainer", "experiment"])
def test_every_config_builds(group):
    needs = {"classifier": "model=l1_subspace_knn", "entropy": "model=entropy_subspace_knn"}
    for path in (ROOT / "configs" / group).glob("*.yaml"):
        own = "data.root=lab" if path.stem in ("folder", "bids") else needs.get(group, "")
        config = configuration(f"{group}={path.stem} {own}".split())
        assert_builds(config)
        assert group not in ("model", "data", "cv") or config[group]["name"] == path.stem


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("data=moscow data.root=nowhere", "nowhere does not exist. Point data.root"),
        ("data=moscow data.root=short", "b.eea has 3 numbers"),
        ("data=folder data.root=one", "only one class"),
        ("data=folder", "needs data.root"),
        (f"{QUICK} cv.folds=13", "cv.folds=13 is more than the 12 subjects"),
        (f"{QUICK} cv.fold=2", "numbered 0 to 1"),
        ("data.channels=[Oz]", "no channel Oz"),
        ("model=spwvd_cn", "Did you mean spwvd_cnn?"),
        ("fmax=70", "Nyquist"),
        ("data.lowpass=70", "Nyquist"),
        (
            f"{QUICK} {SMALL_CNN} model.learning_rate=1e30",
            "NaN or infinite in epoch 1. Lower model.learning_rate",
        ),
        ("model=stft_vgg16 model.network.weights=absent.pth", "absent.pth does not exist"),
        ("classifier=lda", "no classifier to replace"),
        ("seed=-1", "seed=-1"),
        ("trainer.precision=7", "trainer.*"),
        ("model.batch_size=many", "batch_size=many does not suit NeuralModel. Give a whole number"),
        ("model.learning_rate=fast", "learning_rate=fast"),
        ("data.overlap=half", "overlap=half"),
        ("fmax=high", "fmax"),
        ("model.frontend.size=big", "size"),
        ("model", "key=value"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_result(szdl, overrides, words):
    write_cohort(Path("one"), ["hc/a.edf", "hc/b.edf"])
    write_eea(Path("short/norm/a.eea"), range(122_880) if "short" in overrides else [])
    write_eea(Path("short/sch/b.eea"), range(3))
    message = szdl(f"train {overrides} output_dir=run", fails=True).err.partition("Error: ")[2]
    assert words in message
    assert message.count("\n") == 1
    assert not [*Path().glob("run/predictions.csv"), *Path().glob("run/metrics.json")]


@pytest.mark.parametrize(
    "typo",
    [
        "cv.fodls=3",
        "trainer.max_epoch=3",
        "+model.network.dropuot=0.1",
        "model.frontend.compress=lg",
        "trainer.precision=7",
        "cv.fold=10",
    ],
)
def test_a_mistyped_override_is_refused_before_any_data_are_read(szdl, cold_cache, typo):
    assert typo.partition("=")[0].rpartition(".")[2] in szdl(f"train {typo}", fails=True).err
    assert not cold_cache.exists()


def test_a_sweep_over_models_takes_settings_that_the_default_model_lacks(szdl):
    sweep = f"train -m {QUICK} model=l1_subspace_knn,tangent_logreg cv=holdout"
    szdl(f"{sweep} model.selection.method=anova classifier.trials=2")
    records = [Run(folder).record["model"] for folder in Path("runs").glob("demo-*")]
    assert [(model["selection"]["method"], model["classifier"]["trials"]) for model in records] == [
        ("anova", 2)
    ] * 2
    for typo in ("model.selection.mehtod", "model.features.l2"):
        assert typo.rpartition(".")[2] in szdl(f"{sweep} {typo}=3", fails=True).err


def imported(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "szdl", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}, done.stdout + done.stderr


def test_a_wrong_root_and_a_finished_run_need_no_torch(trained):
    modules, text = imported("train", "data=moscow", "data.root=nowhere")
    assert ("nowhere does not exist" in text, {"torch", "mne", "polars"} & modules) == (True, set())
    modules, text = imported("train", *f"{QUICK} {L1} cv.jobs=2 output_dir={trained(L1)}".split())
    assert ("Results are in" in text, {"torch", "sklearn", "matplotlib"} & modules) == (True, set())


def test_a_finished_run_is_not_shown_for_files_that_have_changed(szdl):
    write_cohort(Path("lab"), [f"{['hc', 'sz'][n % 2]}/s{n}.edf" for n in range(5)])
    command = f"train data=folder data.root=lab cv.folds=2 {L1} logger=none output_dir=run"
    assert "Training on cpu, 32-true." in szdl(f"{command} trainer.accelerator=cpu").err
    assert Run("run").metrics["devices"] == ["cpu, 32-true"]
    assert "Device and precision: cpu, 32-true" in Path("run/report.html").read_text()
    Path("lab/hc/s4.edf").unlink()
    assert "other settings or data" in szdl(command, fails=True).err


@pytest.mark.parametrize("arguments", [["--help"], ["train", "--help"], ["train", "cv.fodls=3"]])
def test_help_and_typos_load_no_heavy_library(arguments):
    modules, text = imported(*arguments)
    assert "usage: szdl" in text or "cv.fodls is not a setting" in text
    assert not {"torch", "numpy", "mne"} & modules


@pytest.mark.parametrize(
    "experiment",
    [
        "khare2021 model.frontend.size=40",
        "koh2022 model.features.lcp.n_fft=32",
        "rajesh_slbp +classifier.params.n_trees=3",
        "sharma2021",
        "yadav2022",
    ],
)
def test_each_experiment_runs_on_other_data_and_folds(szdl, experiment):
    text = szdl(f"train experiment={experiment} data=demo cv=holdout {QUICK} output_dir=run").out
    assert "Published" not in text
    assert (Run("run").metrics["protocol"], Run("run").metrics["leaks"]) == (
        "holdout",
        "rajesh" in experiment,
    )


def test_a_note_that_recordings_share_is_shown_once(szdl, tmp_path):
    for index in range(6):
        own = simulated(index)
        write_edf(
            tmp_path / f"lab/{['hc', 'sz'][index % 2]}/s{index}.edf",
            own.signal + 5000 - own.signal.mean(1, keepdims=True),
            own.channels,
        )
    shown = szdl("train data=folder data.root=lab model=l1_subspace_knn cv.folds=2").err
    assert shown.count("offsets of up to") == 1
    assert "hc/s0.edf, sz/s1.edf, hc/s2.edf and 3 more: its channels have offsets of up to 5 mV" in shown
