import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.evaluation.audit.checks import audit, estimate_audit_cost
from szdl.evaluation.audit.permutations import PermutationTest, permute_cohort
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.scoring.compare import compare
from tests.recipes import FAMILIES, QUICK, SMALL_CNN, model_of, skip_reports
from tests.writers import simulated, write_edf

L1 = FAMILIES["l1"]


def train_without_report(szdl, overrides):
    with pytest.MonkeyPatch.context() as patch:
        skip_reports(patch)
        szdl(f"train {overrides}")


@pytest.mark.slow
def test_the_audit_shows_recognition_of_subjects_and_a_real_effect(szdl):
    cohort = (
        "data.subjects=30 data.seconds=24 data.segment_seconds=4 data.fingerprint=2 data.effect=3 cv.folds=3"
    )
    with pytest.MonkeyPatch.context() as patch:
        skip_reports(patch)
        szdl(f"train model=l1_subspace_knn classifier=knn_fine {cohort} output_dir=run")
        assert "63 fits" in szdl("audit run --permutations 19 --estimate").out
        assert not Path("run/audit").exists()
        szdl("audit run --permutations 4")
    text = szdl("audit run --permutations 19").out
    found = json.loads(Path("run/audit.json").read_text())
    texts = {finding["code"]: finding["text"] for finding in found["findings"]}
    assert all(words in text for words in ["45 fits", texts["recognises_subjects"], texts["above_chance"]])
    assert found["leakage"]["segment_shuffled"]["accuracy"] > 0.9
    assert np.mean(found["chance"]["null_auc"]) == pytest.approx(0.5, abs=0.1)
    assert "recognises individual subjects" in Path("run/report.html").read_text()


@pytest.mark.slow
def test_cheap_refits_leave_no_folders_and_equal_those_of_the_fold_loop(trained, cohort, monkeypatch):
    nulls = []
    for name, seconds in [("cheap", np.inf), ("dear", 0)]:
        monkeypatch.setattr("szdl.evaluation.audit.checks.CHEAP_SECONDS", seconds)
        run = Run(shutil.copytree(trained(L1), name))
        nulls.append(audit(run, cohort, 3)["chance"]["null_auc"])
        assert (run.folder / "audit" / "shuffled2").exists() == (name == "dear")
    assert nulls[0] == nulls[1]
    # As a format-1 audit left it: the folds, and no list of scores.
    Path("dear/audit/permutations.json").unlink()
    assert estimate_audit_cost(run, 3)[0] == 0
    monkeypatch.setattr(type(run.model), "fit", None)
    assert audit(run, cohort, 3)["chance"]["null_auc"] == nulls[0]


@pytest.mark.slow
def test_many_labellings_at_once_give_an_exact_test_that_resumes():
    cohort = prepare(Demo(subjects=32, seconds=10, effect=0), Preprocessing(segment_seconds=10))
    model, protocol = model_of("model=invariant"), Protocol(folds=2)
    splits = protocol.splits(cohort, 0)

    def null(home, count):
        return PermutationTest(
            model, cohort, protocol, splits, 0, Path(home), [], True, cohort.design
        ).compute_null_scores(count)

    null("resumed", 5)
    whole = null("whole", 200)
    np.testing.assert_allclose(null("resumed", 200), whole)
    assert [path.name for path in Path("whole").iterdir()] == ["permutations.json"]
    # Between two halves of 16, the AUC of chance has a deviation of 0.10, and refitting adds to it.
    assert np.mean(whole, 0) == pytest.approx([0.5, 0.5], abs=0.04)
    assert 0.06 < np.std(whole, 0)[0] < 0.16


def test_diagnoses_are_permuted_within_sites(cohort):
    sited = replace(
        cohort, table=cohort.table.with_columns(site=pl.col("subject").is_in(["sim001", "sim003"]).cast(str))
    )
    for index in range(5):
        table = permute_cohort(sited, 0, index, ["site"]).table
        assert table.filter(site="true")["label"].min() == 1
        assert table["label"].to_list() != cohort.labels.tolist()


@pytest.mark.slow
def test_planted_confounds_are_named_and_others_are_not(szdl):
    rows = ["subject,group,age,sex"]
    for index in range(24):
        recording = simulated(index, effect=0)
        muscle = index % 2 * np.sin(2 * np.pi * 55 * np.arange(8 * 128) / 128)
        write_edf(Path(f"lab/{index}.edf"), recording.signal + muscle, recording.channels)
        rows.append(
            f"{index},{['HC', 'SZ'][index % 2]},{20 + index + 20 * (index % 2)},{'MF'[index // 2 % 2]}"
        )
    Path("lab/labels.csv").write_text("\n".join(rows))
    train_without_report(
        szdl, f"{L1} classifier=logistic data=folder data.root=lab data.lowpass=30 cv.folds=3 output_dir=run"
    )
    shutil.move("lab", "moved")
    szdl("audit run --permutations 1 --data-root moved")
    findings = json.loads(Path("run/audit.json").read_text())["findings"]
    worries = {
        item["text"].partition(" alone")[0]: item["worrying"]
        for item in findings
        if item["topic"] == "Confounds"
    }
    assert worries == {"Amplitude": False, "Power at 48 Hz and above": True, "Age": True, "Sex": False}
    assert 'alt="Age, in each group"' in Path("run/report.html").read_text().partition("</section>")[0]


@pytest.mark.slow
def test_on_moscow_segments_leak_and_the_band_above_the_brains_tells(szdl, real_data, monkeypatch):
    skip_reports(monkeypatch)
    szdl(f"train {L1} classifier=knn_fine data=moscow data.root={real_data}/moscow output_dir=run")
    szdl("audit run --permutations 3")
    found = json.loads(Path("run/audit.json").read_text())
    assert found["leakage"]["segment_shuffled"]["accuracy"] > 0.85
    assert np.mean(found["chance"]["null_accuracy"]) == pytest.approx(0.5, abs=0.1)
    assert found["confounds"]["power at 48 Hz and above"]["accuracy"] == pytest.approx(0.84, abs=0.05)


@pytest.mark.slow
def test_compare_keeps_leaking_runs_and_other_cohorts_apart(szdl, trained):
    names = ["honest", "cnn", "leaky", "elsewhere"]
    shutil.copytree(trained(L1), "honest")
    shutil.copytree(trained(SMALL_CNN), "cnn")
    train_without_report(szdl, f"{QUICK} {L1} cv=segment output_dir=leaky")
    train_without_report(szdl, f"{QUICK} {L1} data.seed=1 output_dir=elsewhere")
    result = compare([Run(name) for name in names])
    assert [{run["name"] for run in board["runs"]} for board in result["boards"]] == [
        {"honest", "cnn"},
        {"elsewhere"},
    ]
    assert [run["name"] for run in result["unranked"]] == ["leaky"]
    [pair] = result["boards"][0]["pairs"]
    first, second = (Run(pair[side]).metrics["subject"]["accuracy"] for side in ("first", "second"))
    assert pair["accuracy"]["difference"] == first - second >= 0
    assert "leaky is not ranked" in szdl(f"compare {' '.join(names)}").out
    assert len(Path("runs/comparison/leaderboard.csv").read_text().splitlines()) == 5
    assert "report would be lost" in szdl("compare honest cnn --output honest", fails=True).err


@pytest.mark.parametrize("model", ["model=tangent_logreg", "model=compact_cnn trainer.max_epochs=6"])
@pytest.mark.slow
def test_explain_finds_a_planted_effect(szdl, model):
    train_without_report(
        szdl,
        f"{QUICK} data.subjects=20 data.effect_channels=[C4] data.effect_frequency=20 {model} output_dir=run",
    )
    szdl("explain run")
    found = json.loads(Path("run/explanation.json").read_text())
    assert (found["ranking"][0]["channel"], found["ranking"][0]["band"]) == ("C4", "beta")
    if "cnn" in model:
        assert found["freqs"][np.sum(found["attribution"], 1).argmax()] == pytest.approx(20, abs=1)
    assert "Scalp maps" in Path("run/report.html").read_text()
