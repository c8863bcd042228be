import re
import shutil
import subprocess
import sys
from itertools import zip_longest
from pathlib import Path

import pytest
import yaml

from szdl._compat import current_name
from szdl.evaluation.runs.run import Run
from szdl.jobs.compose import compose_config
from tests.recipes import FAMILIES, QUICK, ROOT, SMALL_CNN, assert_builds, skip_reports
from tests.writers import simulated, write_cohort, write_edf, write_eea

L1 = FAMILIES["l1"]


def list_options(group):
    return sorted(path.stem for path in (ROOT / "configs" / group).glob("*.yaml"))


@pytest.mark.slow
def test_every_classifier_entropy_cohort_and_protocol_builds():
    """The groups are independent, so a configuration tries one of each. test_choices.py has the models."""
    groups = ["classifier", "entropy", "data", "cv"]
    for options in zip_longest(*map(list_options, groups)):
        chosen = {group: option for group, option in zip(groups, options, strict=True) if option}
        overrides = [f"{group}={option}" for group, option in chosen.items()]
        if chosen.get("data") in ("folder", "bids"):
            overrides.append("data.root=lab")
        config = compose_config(["model=entropy_subspace_knn", *overrides])
        assert_builds(config)
        assert all(config[group]["name"] == chosen[group] for group in chosen.keys() & {"data", "cv"})


def test_every_config_names_classes_by_their_current_names():
    text = "".join(path.read_text() for path in (ROOT / "configs").rglob("*.yaml"))
    names = set(re.findall(r"_target_: (szdl\.[\w.]+)", text))
    assert len(names) > 30
    assert [name for name in names if current_name(name) != name] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("data=moscow data.root=nowhere", "nowhere does not exist. Point data.root"),
        ("data=moscow data.root=short", "b.eea has 3 numbers"),
        ("data=folder data.root=one", "only one class"),
        ("data=folder", "needs data.root"),
        (f"{QUICK} cv.folds=13", "cv.folds=13 is more than the 12 subjects"),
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
        (
            "model.batch_size=many",
            "batch_size=many is not a valid value for NeuralModel. Give a whole number",
        ),
        ("model.learning_rate=fast", "learning_rate=fast"),
        ("data.overlap=half", "overlap=half"),
        ("fmax=high", "fmax"),
        ("model.frontend.size=big", "size"),
        ("model", "key=value"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_result(szdl, overrides, words):
    if "root=one" in overrides:
        write_cohort(Path("one"), ["hc/a.edf", "hc/b.edf"])
    if "root=short" in overrides:
        write_eea(Path("short/norm/a.eea"), range(122_880))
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
    message = szdl(f"train {typo}", fails=True).err.partition("Error: ")[2]
    assert typo.partition("=")[0].rpartition(".")[2] in message
    assert message.count("\n") == 1
    assert {"trainer.precision=7": "trainer.*", "cv.fold=10": "numbered 0 to 9"}.get(typo, "") in message
    assert not cold_cache.exists()


@pytest.mark.slow
def test_a_sweep_over_models_takes_settings_that_the_default_model_lacks(szdl, monkeypatch):
    skip_reports(monkeypatch)
    sweep = f"train -m {QUICK} model=l1_subspace_knn,tangent_logreg cv=holdout"
    szdl(f"{sweep} model.selection.method=anova classifier.trials=2")
    records = [Run(folder).record["model"] for folder in Path("runs").glob("demo-*")]
    assert [(model["selection"]["method"], model["classifier"]["trials"]) for model in records] == [
        ("anova", 2)
    ] * 2
    for typo in ("model.selection.mehtod", "model.features.l2"):
        assert typo.rpartition(".")[2] in szdl(f"{sweep} {typo}=3", fails=True).err


def list_imports(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "szdl", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}, done.stdout + done.stderr


@pytest.mark.slow
def test_a_wrong_root_and_a_finished_run_need_no_torch(trained):
    modules, text = list_imports("train", "data=moscow", "data.root=nowhere")
    assert ("nowhere does not exist" in text, {"torch", "mne", "polars"} & modules) == (True, set())
    modules, text = list_imports("train", *f"{QUICK} {L1} cv.jobs=2 output_dir={trained(L1)}".split())
    assert ("Results are in" in text, {"torch", "sklearn", "matplotlib"} & modules) == (True, set())


def test_a_finished_run_is_found_if_its_config_has_the_released_class_names(szdl, trained):
    folder = shutil.copytree(trained(L1), Path("run"))
    config = yaml.safe_load((folder / "config.yaml").read_text())
    config["model"]["_target_"] = "szdl.models.features.FeatureModel"
    config["model"]["selection"]["_target_"] = "szdl.models.selection.Selection"
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    messages = szdl(f"train {QUICK} {L1} output_dir=run").err
    assert ("Resuming" in messages, "Training on" in messages) == (True, False)


@pytest.mark.slow
def test_a_finished_run_is_not_shown_for_files_that_have_changed(szdl):
    write_cohort(Path("lab"), [f"{['hc', 'sz'][n % 2]}/s{n}.edf" for n in range(5)])
    command = f"train data=folder data.root=lab cv.folds=2 {L1} logger=none output_dir=run"
    assert "Training on cpu, 32-true." in szdl(f"{command} trainer.accelerator=cpu").err
    assert Run("run").metrics["devices"] == ["cpu, 32-true"]
    assert "Device and precision: cpu, 32-true" in Path("run/report.html").read_text()
    Path("lab/hc/s4.edf").unlink()
    assert "other settings or data" in szdl(command, fails=True).err


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["--help"], ["train", "--help"], ["train", "cv.fodls=3"]])
def test_help_and_typos_load_no_heavy_library(arguments):
    modules, text = list_imports(*arguments)
    assert "usage: szdl" in text or "cv.fodls is not a setting" in text
    assert not {"torch", "numpy", "mne"} & modules


@pytest.mark.slow
@pytest.mark.parametrize(
    "experiment",
    [
        "khare2021 model.frontend.size=40",
        "koh2022 model.features.lcp.n_fft=32",
        "rajesh_slbp +classifier.params.n_trees=3",
        "sharma2021",
        "yadav2022 model.features.entropy.decomposition.n_modes=3",
    ],
)
def test_each_experiment_runs_on_other_data_and_folds(szdl, experiment, monkeypatch):
    skip_reports(monkeypatch)
    text = szdl(f"train experiment={experiment} data=demo cv=holdout {QUICK} output_dir=run").out
    assert "Published" not in text
    assert (Run("run").metrics["protocol"], Run("run").metrics["leaks"]) == (
        "holdout",
        "rajesh" in experiment,
    )


def test_each_notice_is_shown_once_and_stored_and_only_warnings_are_repeated(szdl, monkeypatch):
    skip_reports(monkeypatch)
    for index in range(6):
        recording = simulated(index)
        with_offset = recording.signal + 5000 - recording.signal.mean(1, keepdims=True)
        write_edf(Path(f"lab/{['hc', 'sz'][index % 2]}/s{index}.edf"), with_offset, recording.channels)
    output = szdl(
        f"train data=folder data.root=lab {L1} cv=segment cv.folds=2 trainer.max_epochs=3 output_dir=run"
    )
    notices = {notice.code: notice for notice in Run("run").notices}
    assert {"offsets_removed", "ineffective_setting", "segment_leak"} <= set(notices)
    assert notices["offsets_removed"].startswith("hc/s0.edf, sz/s1.edf, hc/s2.edf and 3 more: ")
    for notice in notices.values():
        assert output.err.count(notice) == 1, notice.code
        assert output.out.count(notice) == (notice.severity == "warning"), notice.code
