"""Whole studies through every command: sites, covariates, copies, multiclass and regression."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from scripts.simulation import Learner, World, predictions
from szdl.data.cohorts.demo import Demo
from szdl.evaluation.inference.conformal import HeldOutPredictions
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from tests.recipes import skip_reports
from tests.writers import write_edf

TRAIN = "train data=folder data.root=lab data.segment_seconds=2 cv.folds=3 logger=none output_dir=run"
GROUPS = ["01", "Mood, any", "SZ"]


@pytest.fixture(scope="module")
def written_lab(tmp_path_factory):
    """Thirty subjects at two sites. Theta rises with the group and the dose, and the sites differ in gain."""
    folder = tmp_path_factory.mktemp("lab")
    rows = []
    for index in range(30):
        group, site = index % 3, index // 3 % 2
        demo = Demo(
            subjects=2,
            seconds=8,
            effect=1.5 * group,
            gain=1 + site,
            seed=index,
            montage=["Fz", "Cz", "O1", "O2"],
        )
        recording = demo.read(demo.sources()[1], None)
        write_edf(folder / f"p{index:02d}.edf", recording.signal, recording.channels)
        dose = "n/a" if index == 4 else f"{100 * group + index % 7},5"
        rows.append([f"p{index:02d}", GROUPS[group], ["Bonn", "Oslo"][site], 20 + index * 7 % 23, dose])
    pl.DataFrame(rows, ["subject", "diagnosis", "Centre", "age", "dose"], orient="row").write_csv(
        folder / "people.csv"
    )
    return folder


@pytest.fixture(autouse=True)
def lab(written_lab):
    shutil.copytree(written_lab, "lab")


def train(szdl, overrides):
    """Train without the report, which takes longer than the fits. An audit writes it anyway."""
    with pytest.MonkeyPatch.context() as patch:
        skip_reports(patch)
        return szdl(f"{TRAIN} {overrides}")


def read(text):
    return pl.read_csv(io.StringIO(text), infer_schema=False)


@pytest.mark.slow
def test_multiclass_classification(szdl):
    out = train(szdl, """model=invariant "design.groups=[01,'Mood, any',SZ]" """).out
    run, columns = Run("run"), [f"probability_{name}" for name in GROUPS]
    assert run.predictions.columns[4:] == ["label", *columns]
    assert set(run.predictions["label"]) == set(GROUPS)
    assert (run.headline.title, run.headline.above_chance) == ("Mean AUC within sites", True)
    assert all(
        words in out for words in [str(run.headline), "01 against SZ", "Confusion matrix", "Oslo".lower()]
    )
    new = read(szdl("predict run lab/p00.edf lab/p02.edf --csv").out)
    assert (new["label"].to_list(), new["call"][0]) == (["01", "SZ"], "01")
    assert np.allclose(new.select(columns).cast(float).sum_horizontal(), 1)
    assert str(run.headline) in szdl("audit run --permutations 2").out
    audit = json.loads(Path("run/audit.json").read_text())
    assert (
        max(audit["chance"]["null_auc"])
        < audit["chance"]["observed"]["headline"]["value"]
        == run.headline.value
    )
    assert "Mood, any against the rest" in Path("run/report.html").read_text()


@pytest.mark.slow
def test_regression(szdl):
    out = train(szdl, "model=invariant design.target=dose design.adjust=[age]").out
    run = Run("run")
    assert run.predictions.filter(subject="p01")["label"].to_list() == [101.5] * 4
    assert (run.headline.title, run.headline.above_chance) == ("R2 within sites, adjusted for age", True)
    assert all(words in out for words in ["no value for dose", "p04", "Mean absolute error", "age alone"])
    assert run.metrics["covariates"]["columns"]["value"] < 0.2 < run.metrics["covariates"]["both"]["value"]
    [[_, value, low, high]] = read(szdl("predict run lab/p04.edf --csv").out)[:, :4].rows()
    assert float(low) < min(104.5, float(value)) <= max(104.5, float(value)) < float(high)
    assert "permutations of the targets" in szdl("audit run --permutations 2").out
    assert "Predicted against true" in Path("run/report.html").read_text()


@pytest.mark.slow
def test_a_site_held_out_lies_between_the_sites(szdl):
    train(szdl, "model=band_forest model.trees=5 design.groups=[01,SZ] cv=site")
    metrics = Run("run").metrics
    low, high = sorted(site["value"] for site in metrics["sites"])
    assert low <= metrics["headline"]["value"] <= high
    assert Run("run").predictions.columns[4:] == ["label", "probability"]


@pytest.mark.slow
def test_a_copy_that_starts_later_stays_in_its_originals_fold(szdl):
    demo = Demo(subjects=2, seconds=13, seed=99, montage=["Fz", "Cz", "O1", "O2"])
    signal = demo.read(demo.sources()[0], None).signal
    write_edf(Path("lab/p00.edf"), signal[:, :-128], demo.montage)
    write_edf(Path("lab/p03.edf"), 2 * signal[:, 128:], demo.montage)
    train(szdl, "model=band_forest model.trees=2 design.groups=[01,SZ] cv.repeats=4")
    run = Run("run")
    [notice] = [notice for notice in run.notices if notice.code == "duplicate_signal"]
    assert notice.subjects == ("p00", "p03") and notice in run.metrics["warnings"]
    assert (
        len(run.predictions.filter(pl.col("subject").is_in(["p00", "p03"])).unique(["repeat", "fold"])) == 4
    )


@pytest.mark.slow
def test_a_per_site_model_calls_nobody_without_a_reference(szdl):
    train(szdl, "model=invariant model.per_site=true calibration=sigmoid design.groups=[01,SZ]")
    controls = " ".join(f"lab/p{index:02d}.edf" for index in (0, 6, 12, 18, 24, 3, 9))
    alone = read(szdl(f"predict run {controls} --csv").out)
    assert set(alone["call"]) == {"undecided"}
    assert "--reference" in alone["reason"][0] and alone["probability"].null_count() == 0
    mixed = " ".join(f"lab/p{index:02d}.edf" for index in (0, 2, 6, 8, 12, 14))
    for stated in (f"--reference {mixed}", "--site bonn"):
        table = read(szdl(f"predict run {controls} --csv {stated}").out)
        assert table["probability"].cast(float).max() < 0.5
        assert "01" in set(table["call"]) <= {"01", "undecided"}


@pytest.mark.slow
def test_another_prevalence_moves_the_odds_by_bayes_rule(szdl):
    train(szdl, "model=invariant design.groups=[01,SZ] cv=holdout")
    usual, rare = (szdl(f"predict run lab/p01.edf --csv {flag}") for flag in ("", "--prevalence 0.1"))
    before, after = (float(read(own.out)["probability"][0]) for own in (usual, rare))
    assert "assume that 50 %" in usual.err and "assume that 10 %" in rare.err
    assert after / (1 - after) == pytest.approx(before / (1 - before) / 9)
    assert "between 0 and 1" in szdl("predict run lab/p01.edf --prevalence 10", fails=True).err


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("design.target=height", "height"),
        ("design.groups=[01,SZ,ASD]", "ASD"),
        ("design.groups=[01,SZ] design.adjust=[dose]", "dose alone within sites determines the diagnosis"),
        ("design.groups=[SZ]", "two names or more"),
        ("design.target=dose cv.balance=true", "selects regression"),
    ],
)
@pytest.mark.slow
def test_a_design_that_cannot_be_scored_is_refused_before_training(szdl, overrides, words):
    assert words in szdl(f"{TRAIN} model=invariant {overrides}", fails=True).err
    assert not Path("run/folds").exists()


def test_the_interval_of_a_new_subjects_prediction_holds_with_real_fits():
    world, held = World((40,), 1.5), []
    for seed in range(25):
        random, model = np.random.default_rng(seed), Learner()
        held_out = HeldOutPredictions.from_table(predictions(model, world.cohort(random), Protocol(folds=4)))
        truth = world.labels((20,), random)
        by_model = np.transpose(
            [fit.outputs(new) for new in [world.draw_features(truth, random)] for fit in model.fits]
        )
        bounds = np.array([held_out.predict_interval(own, 0.9) for own in by_model])
        held += list((bounds[:, 0] <= truth) & (truth <= bounds[:, 1]))
    assert 0.88 <= np.mean(held) <= 0.97
