"""Several cohorts, sites held out, and the benchmark over them."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from sklearn.metrics import roc_auc_score

from szdl.data.cohorts.demo import Demo
from szdl.data.cohorts.pooled import Pooled, get_recorded_channels
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.errors import SzdlError
from szdl.evaluation.inference.predict import predict
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.scoring.metrics import average_by_subject
from szdl.jobs.build import build_data
from szdl.jobs.compose import compose_config
from szdl.reporting.wording import build_site_rows
from tests.recipes import model_of, skip_reports
from tests.writers import simulated, write_any

HERE = Demo(subjects=8, seconds=10, effect=3)
THERE = Demo(
    subjects=8,
    seconds=10,
    effect=3,
    seed=1,
    rate=200,
    gain=5,
    montage=["Fp1", "T3", "P4"],
    effect_channels=["T3"],
)


def overrides(key, demo):
    names = ["subjects", "seconds", "effect", "seed", "rate", "gain", "montage", "effect_channels"]
    values = {name: json.dumps(getattr(demo, name), separators=",:").replace('"', "") for name in names}
    return " ".join([f"{key}=demo", *(f"{key}.{name}={value}" for name, value in values.items())])


@pytest.fixture(scope="module")
def pooled():
    return prepare(Pooled({"here": HERE, "there": THERE}, any_montage=True))


def test_each_cohort_keeps_its_own_signals_at_the_lowest_rate(pooled):
    for name, demo in {"here": HERE, "there": THERE}.items():
        alone, rows = prepare(demo, Preprocessing(sfreq=128)), np.flatnonzero(pooled.table["site"] == name)
        own = get_recorded_channels(pooled, rows[0])
        assert [pooled.channels[index] for index in own] == alone.channels
        np.testing.assert_array_equal(pooled.signals[rows][:, own], alone.signals)
        assert pooled.subjects[rows].tolist() == [f"{name}/{subject}" for subject in alone.subjects]


@pytest.mark.slow
def test_other_models_get_the_channels_in_common_or_are_pointed_to_portable():
    overlapping = replace(THERE, montage=["Cz", "T3", "F3"])
    assert prepare(Pooled({"a": HERE, "b": overlapping})).channels == ["F3", "Cz"]
    for key in ("data2", "test_data"):
        config = compose_config(f"model=invariant {overrides('data', HERE)} {overrides(key, THERE)}".split())
        with pytest.raises(SzdlError, match=r"share no channel.*portable"):
            prepare(*build_data(config))


def test_each_site_is_held_out_with_everyone_who_was_ever_there(cohort):
    sites = np.repeat(["north", "east", "south"], 16).astype(object)
    sites[0] = "east"
    visited = replace(cohort, table=cohort.table.with_columns(site=pl.Series(sites.tolist())))
    splits = Protocol("site").splits(visited, 0)
    assert [set(sites[split.test]) for split in splits] == [{"east"}, {"north"}, {"south"}]
    assert [len(split.train) for split in splits] == [28, 32, 32]

    sites[0] = None
    with pytest.raises(SzdlError, match="blank for sim000"):
        Protocol("site").splits(
            replace(cohort, table=cohort.table.with_columns(site=pl.Series(sites.tolist()))), 0
        )
    with pytest.raises(SzdlError, match="data2="):
        Protocol("site").splits(cohort, 0)


@pytest.mark.slow
def test_standardising_per_site_removes_a_sites_filter_and_sees_none_of_its_labels(pooled):
    split, signals = Protocol("site").splits(pooled, 0)[1], np.array(pooled.signals)
    signals[split.test] -= 0.9 * np.roll(signals[split.test], 1, -1)
    filtered = pooled.with_signals(signals, np.arange(len(pooled)))
    blinded = filtered.with_labels(dict.fromkeys(pooled.subjects, 0))
    right = {}
    for per_site in (False, True):
        model = model_of(f"model=portable model.per_site={per_site}")
        model.fit(pooled, split.train)
        answers = model.predict(filtered, split.test)
        np.testing.assert_array_equal(answers, model.predict(blinded, split.test))
        right[per_site] = np.mean((answers > 0.5) == pooled.labels[split.test])
    assert right[False] == 0.5
    assert right[True] >= 0.75


@pytest.mark.slow
def test_sites_without_a_common_channel_from_the_command_line(szdl):
    cohorts = f"{overrides('data', HERE)} {overrides('data2', THERE)} data2.name=there"
    shown = szdl(f"train model=portable model.per_site=true cv=site {cohorts} logger=none output_dir=run").out
    run = Run("run")
    assert [row[:2] for row in build_site_rows(run)] == [["demo", "8"], ["there", "8"]]
    assert run.metrics["subject"]["auc"] > 0.9
    assert run.metrics["model"] == "portable_per_site"
    for text in (shown, Path("run/report.html").read_text()):
        assert "standardised within each site" in text
        assert "Site held out" in text

    batch = [simulated(index, seconds=10, effect=3, seed=2) for index in range(6)]
    files = [write_any(Path(f"{one.name}.fif"), one.signal, one.channels) for one in batch]
    results = predict(run, files)
    assert [result.probability > 0.5 for result in results] == [False, True] * 3
    assert any("within each site" in warning for warning in results[0].warnings)
    assert "6 or more" in szdl(f"predict run {files[0]}", fails=True).text


@pytest.mark.slow
def test_the_benchmark_pairs_models_on_a_users_cohorts_and_resumes(szdl, monkeypatch):
    skip_reports(monkeypatch)
    weak = replace(HERE, effect=0.5)
    cohorts = f"--cohort 'a {overrides('data', weak)}' --cohort 'b {overrides('data', THERE)}'"
    line = f"benchmark portable --baseline invariant {cohorts} --only a b --transfer a,b"
    line += " --set cv.folds=2 --set cv.repeats=1"
    assert "invariant on a to b: demo and demo share no channel" in szdl(line, fails=True).err

    results = Path("runs/benchmark/results.json")
    cells = {(cell["model"], cell["column"]): cell for cell in json.loads(results.read_text())["cells"]}
    aucs = {}
    for key, cell in cells.items():
        if cell["folder"]:
            table = average_by_subject(Run(cell["folder"]).predictions)
            aucs[key] = roc_auc_score(table["label"], table["probability"])
            assert cell["auc"]["low"] <= aucs[key] == pytest.approx(cell["auc"]["value"])
    gaps = [aucs["portable", name] - aucs["invariant", name] for name in "ab"]
    assert cells["portable", "mean"]["auc_difference"]["value"] == pytest.approx(np.mean(gaps))
    assert aucs["portable", "a to b"] > 0.9
    assert "not run" in results.with_suffix(".md").read_text()

    monkeypatch.setattr("szdl.evaluation.runs.crossval.run_folds", pytest.fail)
    assert "simulated" in szdl(line.replace("a,b", "none")).out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("invarient --baseline none", "Did you mean invariant"),
        ("--only warsaw", "not among the cohorts"),
        ("--cohort lab", "needs a name and its data"),
        ("--data .", "holds none of the folders"),
        ("--transfer moscow", "two cohorts"),
        ("band_forest --only moscow --no-train", "no finished run"),
    ],
)
def test_a_wrong_benchmark_is_refused_before_any_work(szdl, line, words):
    assert words in szdl(f"benchmark {line}", fails=True).err
