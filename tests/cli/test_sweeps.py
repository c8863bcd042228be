import gc
import json
import weakref
from pathlib import Path

import polars as pl
import pytest

from szdl.evaluation.runs.run import Run
from szdl.jobs.runner import run_job
from szdl.jobs.settings import extract_settings, find_differing_keys
from szdl.reporting.tables import Table
from tests.recipes import FAMILIES, QUICK, config_of, skip_reports
from tests.writers import write_cohort

L1 = FAMILIES["l1"]


@pytest.fixture(autouse=True)
def without_reports(monkeypatch):
    skip_reports(monkeypatch)


def test_a_sweep_joins_its_folds_ranks_its_runs_and_names_every_failure(szdl):
    swept = "cv.fold=0,1 model.features.l1.levels=0,1,4 classifier=lda data.effect=0.4"
    done = szdl(f"train -m {QUICK} {L1} {swept} output_dir=sweep", fails=True)
    summary = pl.read_csv("sweep/summary.csv")
    good, bad = summary[:2], summary[2:]
    runs = [Run(Path("sweep", folder)) for folder in good["folder"]]

    assert [run.record["model"]["features"]["l1"]["levels"] for run in runs] == good[
        "model.features.l1.levels"
    ].to_list()
    assert all(run.metrics["complete"] for run in runs)
    assert good["headline"].to_list() == sorted((run.headline.value for run in runs), reverse=True)
    assert good.select("headline_low", "headline_high").rows() == [run.headline.interval for run in runs]
    assert good["segment_accuracy"].to_list() == [run.metrics["segment"]["accuracy"] for run in runs]
    # A weight for each of 8 channels' sub-bands, and the intercept.
    assert good["parameters"].to_list() == [8 * (own + 1) + 1 for own in good["model.features.l1.levels"]]
    assert (good["train_seconds"] > 0).all() and (good["test_seconds"] > 0).all()
    assert bad["model.features.l1.levels"].to_list() == [0]
    assert bad["cause"].str.contains("levels").all() and bad["headline"].is_null().all()
    assert done.err.index("Error: Job 0") < done.err.index("Job 1")
    assert "2 problems" in done.err and "optimistic" in done.out

    szdl("compare sweep --output both")
    compared = pl.read_csv("both/summary.csv")
    assert compared.columns[:3] == ["rank", "model.features.l1.levels", "headline"]
    assert compared["headline"].to_list() == good["headline"].to_list()
    assert [Path("both", own).resolve() for own in compared["folder"]] == [
        run.folder.resolve() for run in runs
    ]
    assert all(
        f"{good['headline'][0]:.3f}" in Path(f"both/summary.{form}").read_text() for form in ("md", "tex")
    )


@pytest.mark.slow
def test_a_choice_that_only_some_models_take_is_noted(szdl):
    swept = "model=band_forest,l1_subspace_knn classifier=lda,knn5 model.trees=3 fmax=30"
    done = szdl(f"train -m {QUICK} {swept} output_dir=sweep")
    summary = pl.read_csv("sweep/summary.csv").sort("model", "classifier")
    assert summary.select("model", "classifier").rows() == [
        ("band_forest", None),
        ("l1_subspace_knn", "knn5"),
        ("l1_subspace_knn", "lda"),
    ]
    forest = Run(Path("sweep", summary["folder"][0])).record["model"]
    assert (forest["trees"], forest["fmax"]) == (3, 30)
    assert "model=band_forest takes no classifier" in done.err
    assert "takes no model.trees; takes no fmax" in summary["note"][1]
    refused = szdl(f"train -m {QUICK} model=band_forest,invariant classifier=lda", fails=True)
    assert "no classifier to replace" in refused.err


@pytest.mark.slow
def test_a_sweep_is_one_group_in_wandb_with_its_table(szdl, monkeypatch):
    import wandb

    from tests.reporting.test_tracking import records

    monkeypatch.setenv("WANDB_MODE", "offline")
    szdl(f"train -m {QUICK} {L1} logger=auto classifier=lda,knn5 output_dir=sweep")
    wandb.teardown()
    paths = list(Path("sweep").rglob("offline-run-*/*.wandb"))
    runs = [next(record.run for record in records(path) if record.HasField("run")) for path in paths]
    assert (len(runs), len({run.run_group for run in runs})) == (3, 1)
    [table] = [
        json.loads(path.read_bytes()) for path in Path("sweep/wandb").glob("offline*/**/summary*.table.json")
    ]
    sent = pl.DataFrame(table["data"], table["columns"], orient="row")
    assert sent["headline"].to_list() == pl.read_csv("sweep/summary.csv")["headline"].to_list()
    assert not {"folder", "cause"} & set(sent.columns)


def test_what_a_failed_job_held_is_freed():
    class Network:
        pass

    held = []

    def train():
        network = Network()
        network.trainer = network
        held.append(weakref.ref(network))
        raise MemoryError

    gc.disable()
    try:
        assert "Out of memory" in run_job("Job 0", train).cause
        assert held[0]() is None
    finally:
        gc.enable()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "keys"),
    [
        ("model=fusion", "model=fusion fmax=30 cv.jobs=2 logger=none", ["fmax"]),
        ("model=invariant", "model=stft_cnn", ["model"]),
        (L1, f"{L1} +classifier.params.n_neighbors=3", ["classifier.params.n_neighbors"]),
        ("model=entropy_subspace_knn", "model=entropy_subspace_knn entropy=renyi", ["entropy"]),
        ("model=stft_cnn", "model=cwt_cnn data.lowpass=30 trainer.devices=2", ["model", "data.lowpass"]),
    ],
)
def test_runs_differ_in_what_was_typed(first, second, keys):
    found = find_differing_keys([extract_settings(config_of(line)) for line in (first, second)])
    assert [key for key in found if not key.startswith("model.frontend.transform.")] == keys


def test_a_class_does_not_differ_from_its_released_name():
    current, released = config_of("model=stft_cnn"), config_of("model=stft_cnn")
    current["model"]["network"]["_target_"] = current["model"]["_target_"]
    released["model"]["network"]["_target_"] = "szdl.models.neural.NeuralModel"
    assert find_differing_keys([extract_settings(current), extract_settings(released)]) == []


@pytest.mark.slow
def test_the_released_job_function_returns_the_validation_score():
    from szdl._compat.job_functions import run_job as run_released_job

    config = config_of(f"{QUICK} {L1} cv=holdout cv.inner_folds=2")
    score = run_released_job(config, Path("sweep"))
    assert 0.5 < score == run_released_job(config, Path("search"), searching=True)


def test_a_cell_stays_one_cell_of_text():
    table = Table("T", ["a_b"], [["[1] 5 % & a|b\n<i>"]])
    assert r"| [1] 5 % & a\|b \<i> |" in table.to_markdown()
    assert r"{[}1{]} 5 \% \& a\textbar{}b \textless{}i\textgreater{} \\" in table.to_latex()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "metric"), [("design.groups=[a,b,c]", "Mean AUC"), ("design.target=dose", "R2")]
)
def test_the_tables_rank_any_target_by_its_headline(szdl, design, metric):
    write_cohort(Path("lab"), [f"s{n}.edf" for n in range(12)])
    rows = [f"s{n},{'abc'[n % 3]},{n % 2 + n / 10}" for n in range(12)]
    Path("lab/people.csv").write_text("\n".join(["subject,diagnosis,dose", *rows]))
    data = f"data=folder data.root=lab data.labels=lab/people.csv {design}"
    szdl(f"train -m {data} cv.folds=2 logger=none model=band_forest model.trees=2,3 output_dir=sweep")
    shown = szdl("compare sweep --output both").out
    swept, compared = (pl.read_csv(f"{home}/summary.csv") for home in ("sweep", "both"))
    assert swept["metric"].to_list() == [metric] * 2
    assert swept["headline"].to_list() == compared["headline"].to_list() == sorted(swept["headline"])[::-1]
    assert swept["segment_accuracy"].is_null().all() == (metric == "R2")
    assert f"{metric}, difference" in shown and metric in Path("both/report.html").read_text()

    line = f"benchmark 'band_forest model.trees=2' --baseline none --cohort 'lab {data}' --only lab"
    assert f"subject {metric}".lower() in szdl(f"{line} --set cv.folds=2 --set cv.repeats=1").out.lower()
    szdl(f"figures sweep/{swept['folder'][0]} --output out --only confusion --only entropy_by_scale")
    assert Path("out/confusion.png").exists() == (metric != "R2")
