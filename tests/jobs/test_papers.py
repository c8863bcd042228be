import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.stats import ttest_ind
from sklearn.metrics import accuracy_score, f1_score, precision_score

from szdl.evaluation.runs.run import Run
from szdl.frontends import WaveletL1
from szdl.jobs.papers.paper import PAPER_NAMES, load_paper
from szdl.jobs.papers.plan import Plan
from szdl.jobs.papers.published import find_published_accuracy
from szdl.reporting.paper_figures import PaperFigures
from tests.recipes import FAMILIES, QUICK, assert_builds, config_of
from tests.writers import write_warsaw

AS_WRITTEN = "data.highpass=0.5 data.lowpass=15 data.sfreq=null"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "percent"),
    [
        ("khare2021", 93.36),
        (f"khare2021 {AS_WRITTEN} data.root=here seed=3 trainer.devices=2", 93.36),
        ("khare2021 model=cwt_cnn data.conditions=[3]", 54.63),
        ("khare2021 model=cwt_vgg16 data.conditions=2", 58.29),
        ("khare2021 model=cwt_vgg16 model.network.weights=null", None),
        ("khare2021 trainer.max_epochs=1", None),
        ("koh2022 classifier=svm_cubic", 96.23),
        ("koh2022 data=moscow", None),
        ("koh2022 data2=moscow", None),
        ("koh2022 cv=subject", None),
        ("koh2022 cv.folds=2", None),
        ("rajesh_slbp", 91.66),
        ("rajesh_slbp model.selection.method=null", 86.90),
        ("rajesh_slbp model.selection.subjects=train", None),
        ("sharma2021", 99.21),
        ("sharma2021 data.lowpass=null cv.balance=true", 98.64),
        ("sharma2021 cv=loso", 97.2),
        ("sharma2021 data.channels=[Pz]", 99.0),
        ("sharma2021 cv.test_fraction=0.3", 99.42),
        ("sharma2021 model.features.l1.levels=3", 92.72),
        ("sharma2021 cv.balance=true classifier=knn_fine", None),
        ("sharma2021 classifier=tree model.features.l1.levels=3", None),
        ("yadav2022", 97.1),
        ("yadav2022 entropy=renyi classifier.tune=bayes", 84.8),
        ("yadav2022 model.features.entropy.direction=fine_to_coarse classifier=svm_cubic", 96.8),
        ("yadav2022 model.selection.method=anova model.selection.k=2", None),
        ("yadav2022 entropy.r=0.3", None),
    ],
)
def test_a_published_accuracy_is_found_only_for_the_papers_own_settings(overrides, percent):
    published = find_published_accuracy(config_of(f"experiment={overrides}"))
    assert (published and round(100 * published["accuracy"], 2)) == percent


@pytest.mark.parametrize("name", PAPER_NAMES)
def test_an_experiment_builds_and_has_its_released_published_tables(name):
    released = json.loads(Path(__file__).with_name("released_published.json").read_text())[name]
    config = config_of(f"experiment={name}")
    assert config["published"] == {"experiment": name, **released}
    assert_builds(config)


def test_a_changed_table_of_a_papers_experiment_is_used():
    config = config_of("experiment=koh2022")
    config["published"]["tables"][0]["accuracy"]["knn5"] = 50
    assert find_published_accuracy(config)["accuracy"] == 0.5


@pytest.mark.parametrize(
    "table",
    [
        {"by": ["model.name"], "accuracy": {"spwvd_cnn": 80}},
        {"by": ["model._target_"], "accuracy": {"szdl.models.neural.NeuralModel": 80}},
        {
            "when": {"model._target_": "szdl.models.neural.NeuralModel"},
            "by": ["seed"],
            "accuracy": {"0": 80},
        },
    ],
)
def test_a_users_experiment_may_hold_its_own_table(table):
    config = config_of("") | {"published": {"paper": "P", "data": "demo", "protocol": "Q", "tables": [table]}}
    assert find_published_accuracy(config) == {"paper": "P", "protocol": "Q", "accuracy": 0.8}


@pytest.mark.parametrize(
    ("name", "cells", "patients", "controls"),
    [
        ("khare2021", 36, 4608, 3108),
        ("koh2022", 6, 626, 516),
        ("rajesh_slbp", 2, 45, 39),
        ("sharma2021", 36, 626, 516),
        ("yadav2022", 112, 626, 516),
    ],
)
def test_the_metrics_of_a_cell_give_its_accuracy_under_their_names(name, cells, patients, controls):
    """Any two of them fix the confusion matrix, so a misnamed or mistyped one shows."""
    published = [cell.published for cell in load_paper(name).cells if cell.published]
    assert len(published) == cells
    misfits = []
    for own in published:
        # Yadav's approximate and Renyi entropies were scored on 605 of the patients' segments.
        sizes = [patients, 605] if name == "yadav2022" else [patients]
        implied = [implied_accuracy(own, size, controls) for size in sizes]
        if None not in implied and min(abs(value - own["accuracy"]) for value in implied) > 0.12:
            misfits.append(own["accuracy"])
    # These two are printed so: Fp2, and the cubic KNN on Renyi entropy.
    assert misfits == {"sharma2021": [91.2], "yadav2022": [79.3]}.get(name, [])


def implied_accuracy(published, patients, controls):
    rates = {key: value / 100 for key, value in published.items()}
    if {"sensitivity", "specificity"} <= set(rates):
        hits, rejections = rates["sensitivity"] * patients, rates["specificity"] * controls
    elif {"sensitivity", "precision"} <= set(rates):
        hits = rates["sensitivity"] * patients
        rejections = controls - hits * (1 / rates["precision"] - 1)
    elif {"specificity", "npv"} <= set(rates):
        rejections = rates["specificity"] * controls
        hits = patients - rejections * (1 / rates["npv"] - 1)
    else:
        return None
    return 100 * (hits + rejections) / (patients + controls)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPER_NAMES)
def test_a_paper_is_followed_as_written_and_its_run_on_new_subjects_leaks_nothing(name):
    assert set(load_paper(name).figures) <= set(PaperFigures.NAMES)
    plan = Plan(load_paper(name), [], Path("out"))
    row = plan.rows[0]
    own, honest = row.candidates[0].config, row.new_subjects.config
    assert_builds(honest)
    assert not any(map(plan.find_differences, plan.rows))
    assert find_published_accuracy(own)["accuracy"] == row.cell.published["accuracy"] / 100
    assert not own["cv"]["rebalance"]
    assert all("cv=segment" not in job.overrides for row in plan.rows for job in [row.new_subjects])
    assert honest["cv"]["name"] == "subject"
    if name == "khare2021":
        assert [own["data"][key] for key in ("highpass", "lowpass", "sfreq")] == [0.5, 15, None]
    if name == "rajesh_slbp":
        assert plan.rows[1].new_subjects.config["model"]["selection"]["subjects"] == "train"
    if name == "sharma2021":
        assert own["data"]["lowpass"] is None
    if name == "yadav2022":
        assert (own["classifier"]["tune"], own["classifier"]["trials"]) == ("bayes", 30)


@pytest.mark.slow
def test_overrides_and_parts_pick_rows():
    def labels(name, overrides="", only=()):
        rows = Plan(load_paper(name), overrides.split(), Path("out")).select_rows(only)
        return [" ".join(row.cell.labels.values()) for row in rows]

    assert labels("khare2021", "data=demo", ["cnn"]) == ["cnn stft", "cnn cwt", "cnn spwvd"]
    assert labels("khare2021", "data.conditions=2,3", ["cnn,spwvd"]) == ["2 cnn spwvd", "3 cnn spwvd"]
    assert labels("koh2022", "classifier=tree,lda") == ["tree", "lda"]
    assert labels("sharma2021", "data=demo data.montage=[Cz,Fz]", ["channels"]) == ["Cz", "Fz"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("koh2023", "Choose one of khare2021"),
        ("koh2022 data=demo --only knn6", "names no row"),
        ("koh2022 data=demo cv.fodls=2", "cv.fodls is not a setting"),
        ("koh2022 output_dir=here", "Use --output"),
        ("koh2022 data=demo --no-train", "no finished run"),
    ],
)
def test_a_wrong_reproduction_is_refused_before_any_work(szdl, line, words):
    assert words in szdl(f"reproduce {line}", fails=True).err
    assert not Path("runs").exists()


@pytest.mark.slow
def test_listing_fetches_and_writes_nothing(szdl, cold_cache):
    assert "224 runs on about 1142 segments" in szdl("reproduce yadav2022 --list").out
    assert not [*Path().glob("runs"), *cold_cache.rglob("*.edf")]


@pytest.mark.slow
def test_a_reproduction_shares_features_survives_a_failure_and_resumes(szdl, cold_cache, monkeypatch):
    write_warsaw(Path("warsaw"), seconds=102)
    transform, seen = WaveletL1.transform, []
    monkeypatch.setattr(WaveletL1, "transform", lambda self, x: seen.append(len(x)) or transform(self, x))
    config_of("experiment=sharma2021")  # This reads the published accuracies, while all tables are there.
    paper = load_paper("sharma2021")
    monkeypatch.setattr(paper, "tables", paper.tables[:1])
    monkeypatch.setattr(paper, "figures", ["confusion"])
    line = "reproduce sharma2021 data.root=warsaw --output out logger=none --only classifiers,knn_fine"
    # Six subjects cannot fill ten folds, so the run on new subjects fails.
    assert "cv.folds=10 is more than the 6 subjects" in szdl(line, fails=True).err
    table = pl.read_csv("out/table.csv")
    row = table.row(1, named=True)
    assert (row["published"], row["published_npv"], row["status"]) == (98.77, 98.27, "failed")
    assert (row["accuracy"] is not None, row["accuracy_new_subjects"]) == (True, None)
    assert table["status"].to_list().count("not run") == len(table) - 1
    assert all(
        words in Path("out/report.html").read_text() for words in ["Failed: ", "hold 6 subjects", "db6"]
    )

    line += " cv.folds=2 --only svm_gaussian"
    assert "differs from the paper's in cv.folds" in szdl(line).out
    assert sum(seen) == 24
    table = pl.read_csv("out/table.csv")
    assert table["published"].is_null().all()
    for row in table.filter(status="done").iter_rows(named=True):
        own, honest = (Run(Path("out", row[key])) for key in ("folder", "folder_new_subjects"))
        assert (own.metrics["leaks"], honest.metrics["leaks"]) == (True, False)
        (labels, calls), new = (
            (run.predictions["label"], run.predictions["probability"] >= 0.5) for run in (own, honest)
        )
        expected = [accuracy_score(labels, calls), accuracy_score(*new), precision_score(labels, calls)]
        found = [row[key] for key in ("accuracy", "accuracy_new_subjects", "precision", "f1_controls")]
        assert found == pytest.approx(
            100 * np.array([*expected, f1_score(labels, calls, pos_label=0)]), abs=1e-3
        )
    assert table["status"].to_list().count("done") == 2

    monkeypatch.setattr("szdl.jobs.runner.train_from_config", pytest.fail)
    szdl(line)
    assert pl.read_csv("out/table.csv").equals(table)


@pytest.mark.slow
def test_weights_that_cannot_be_had_fail_their_cell_alone(szdl, monkeypatch):
    monkeypatch.setattr(load_paper("khare2021"), "figures", ["curves"])
    small = "model.frontend.size=40 model.frontend.transform.n_times=40 trainer.max_epochs=1"
    line = f"reproduce khare2021 data=demo {QUICK} {small} model=spwvd_cnn,spwvd_vgg16"
    szdl(f"{line} model.network.weights=absent.pth", fails=True)
    table = pl.read_csv("runs/khare2021/table.csv")
    assert table.select("network", "status", "published").rows() == [
        ("cnn", "done", None),
        ("vgg16", "failed", None),
    ]
    assert "absent.pth does not exist" in table["cause"][1]
    assert table["parameters"][0] > 50_000
    assert Path("runs/khare2021/figures/curves.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_any_run_gets_the_figures_and_a_table_of_its_features(szdl, trained):
    folder = trained(f"{FAMILIES['l1']} classifier=lda model.selection.method=ttest model.selection.k=3")
    szdl(f"figures {folder} --output out --format svg --all")
    drawn = set(PaperFigures.NAMES) - {"curves"}
    assert [{path.stem for path in Path("out").glob(f"*.{form}")} for form in ("png", "svg")] == [drawn] * 2

    features, run = pl.read_csv("out/features.csv"), Run(folder)
    assert features["folds_chosen"].sum() == 2 * 3
    cohort, best = run.cohort(), features.row(0, named=True)
    # The simulated effect is at 6 Hz, at Fz and Cz.
    assert best["feature"] in [f"l1 norm of D4 (4 to 8 Hz), {channel}" for channel in ("Fz", "Cz")]
    values, names = run.model.compute_named_features(cohort)
    own = values[:, names.index(f"l1 of D4, {best['feature'][-2:]}")]
    controls, patients = (own[cohort.labels == label] for label in (0, 1))
    test = ttest_ind(patients, controls)
    found = [best[key] for key in (f"mean_{cohort.target.names[1]}", "t_over_segments", "p_over_segments")]
    assert found == pytest.approx([patients.mean(), test.statistic, test.pvalue], rel=1e-3)
    assert best["p_over_subjects"] > best["p_over_segments"]
