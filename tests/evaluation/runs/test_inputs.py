"""A stored run knows its data, its code, its folds and the run that it started from."""

import importlib
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from szdl.data.cohorts.folder import Folder
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.data.studies import apply_design
from szdl.design.study import Study
from szdl.errors import SzdlError
from szdl.evaluation.runs.collect import join_runs
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.identity import compute_run_identity
from szdl.evaluation.runs.resuming import merge_notices
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.scoring.compare import compare
from szdl.models.families.forest import BandForest
from szdl.models.training.extraction import extract_features
from szdl.notices import Notice, collect_notices, notify
from szdl.reporting.summary import Summary, SummaryRow
from szdl.specs import TARGET, from_spec
from tests.recipes import model_of

FORMAT_3 = Path(__file__).parents[2] / "fixtures" / "format3"
TWO_FOLDS = Protocol(folds=2)
CODE = """
from torch import nn

class Features(nn.Module):
    def forward(self, signal):
        return signal.{}(-1)  {}
"""


def fit(cohort, folder="run", protocol=TWO_FOLDS, **options):
    return cross_validate(BandForest(trees=2), cohort, folder, protocol, **options)


def fit_lab(folder="run", **design):
    dataset = Folder(str(Path("lab").absolute()), rate=128, columns=["Fz", "Cz"], target=design.get("target"))
    return fit(apply_design(prepare(dataset, Preprocessing(segment_seconds=2)), Study(**design)), folder)


def edit_table(column, value, subject="s3"):
    table = pl.read_csv("lab/participants.csv", infer_schema=False)
    cells = pl.when(pl.col("id") == subject).then(pl.lit(value)).otherwise(column).alias(column)
    table.with_columns(cells).write_csv("lab/participants.csv")


@pytest.fixture
def lab():
    random, names = np.random.default_rng(0), [f"s{number}" for number in range(12)]
    Path("lab").mkdir()
    for name in names:
        np.save(f"lab/{name}.npy", 10 * random.normal(size=(2, 512)))
    columns = {
        "diagnosis": ["control", "patient"] * 6,
        "site": ["a"] * 6 + ["b"] * 6,
        "ward": list("xxyy" * 3),
    }
    pl.DataFrame({"id": names, **columns, "score": range(12), "age": random.permutation(12) + 30}).write_csv(
        "lab/participants.csv"
    )


@pytest.fixture
def load_code(monkeypatch, tmp_path):
    """Write the module ``own_features`` and import it anew, as another command would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(source):
        (tmp_path / "own_features.py").write_text(source)
        sys.modules.pop("own_features", None)
        importlib.invalidate_caches()
        return importlib.import_module("own_features")

    yield load
    sys.modules.pop("own_features", None)


# Data


def test_each_change_to_the_data_is_refused_and_named(lab):
    run = fit_lab(target="score", adjust=["age"])
    shutil.copytree("lab", "original")
    signal = np.load("lab/s3.npy")
    changes = [
        (lambda: edit_table("score", "4"), "the target score differs for s3\\."),
        (lambda: edit_table("age", "70"), "the column age differs for s3\\."),
        (lambda: edit_table("site", "b"), "the site differs for s3\\."),
        (lambda: np.save("lab/s3.npy", signal[::-1]), "the signal differs for s3.npy\\."),
        (lambda: np.save("lab/s3.npy", 2 * signal), "the signal differs for s3.npy\\."),
        (lambda: np.save("lab/s3.npy", signal[:, :300]), "number of segments differs for s3.npy\\."),
        (lambda: Path("lab/s3.npy").unlink(), "subjects are missing: s3\\."),
        (lambda: Path("lab/s3.npy").rename("lab/s3_rest.npy"), "recordings are new: s3_rest.npy\\."),
    ]
    for change, message in changes:
        change()
        with pytest.raises(SzdlError, match=message):
            run.cohort()
        shutil.rmtree("lab")
        shutil.copytree("original", "lab")
    assert len(run.cohort("original")) == 24


def test_a_column_that_the_run_did_not_use_may_change_but_does_not_resume(lab):
    run = fit_lab()
    edit_table("score", "n/a")
    with collect_notices() as notices:
        run.cohort()
    assert [(notice.code, notice.columns) for notice in notices] == [("covariates_changed", ("score",))]
    with pytest.raises(SzdlError, match="the column score differs for s3"):
        fit_lab()


def test_an_older_run_notices_an_edited_target():
    shutil.copytree(FORMAT_3 / "lab", "lab")
    table = pl.read_csv("lab/participants.csv")
    table.with_columns(pl.col("score").reverse()).write_csv("lab/participants.csv")
    with pytest.raises(SzdlError, match="the target score differs"):
        Run(FORMAT_3 / "regression").cohort("lab")


def test_a_job_that_cannot_resume_names_the_settings_that_differ(cohort):
    fit(cohort)
    with pytest.raises(SzdlError, match=r"model\.trees was 2 and is now 3; seed was 0 and is now 1\."):
        cross_validate(BandForest(trees=3), cohort, "run", TWO_FOLDS, seed=1)
    with pytest.raises(SzdlError, match=r": cv\.folds was 2 and is now 3\."):
        fit(cohort, protocol=Protocol(folds=3))
    with pytest.raises(SzdlError, match=r": data\.segment_seconds was 2 and is now 4\."):
        fit(prepare(cohort.dataset, Preprocessing(segment_seconds=4)))


def test_runs_that_were_scored_within_other_sites_are_not_compared(lab):
    runs = [fit_lab("by_site"), fit_lab("by_ward", site="ward"), fit_lab("named", site="site")]
    boards = compare(runs)["boards"]
    assert [sorted(entry["name"] for entry in board["runs"]) for board in boards] == [
        ["by_site", "named"],
        ["by_ward"],
    ]


def test_a_table_does_not_rank_an_auc_against_an_r2():
    runs = [Run(FORMAT_3 / name) for name in ("audited", "regression")]
    summary = Summary([SummaryRow({}, run) for run in runs], Path())
    assert [record["rank"] for record in summary.records] == [1, 1]


# Folds


def test_a_damaged_fold_is_refused_and_then_fitted_again(cohort):
    expected = fit(cohort).predictions
    fold_dir = Path("run/folds/repeat0_fold1")

    def drop_lines(content):
        return b"".join(content.splitlines(True)[:-3])

    damages = [
        ("predictions.csv", drop_lines),
        ("predictions.csv", lambda content: content[:-2]),
        ("predictions.csv", lambda content: b""),
        ("split.csv", drop_lines),
        ("fold.json", drop_lines),
    ]
    for name, damage in damages:
        (fold_dir / name).write_bytes(damage((fold_dir / name).read_bytes()))
        assert not Run("run").is_complete
        with pytest.raises(SzdlError, match="repeat0_fold1 in run are missing or damaged"):
            _ = Run("run").predictions
        assert fit(cohort).predictions.equals(expected)

    (fold_dir / "model" / "model.json").write_text("{")
    assert len(list(fit(cohort).fold_models())) == 2
    shutil.rmtree(fold_dir)
    with pytest.raises(SzdlError, match="missing or damaged"):
        Run("run").fold_models()


# Notices


def test_resuming_and_collecting_keep_the_notices_of_every_job(cohort):
    for folder, fold, code in [("first", 0, "one"), ("second", 1, "two"), ("second", 1, "three")]:
        with collect_notices():
            notify(Notice(code, "warning", f"This is job {code}."))
            fit(cohort, folder, fold=fold)
    joined = join_runs([Run("first"), Run("second")], Path("joined"))
    assert [notice["code"] for notice in joined.metrics["notices"]] == [
        "simulated_data",
        "one",
        "two",
        "three",
    ]
    assert (joined.folder / "manifest.csv").exists()


def test_an_older_runs_caveat_is_replaced_by_its_new_wording_only():
    stored = [
        Notice(
            "cohort_caveat", "warning", "s01 and s02 hold some of the same signal, so they stay in one fold."
        ),
        Notice("cohort_caveat", "warning", "Three files were not read."),
        Notice("recording_note", "info", "s01.edf: 2 pauses."),
    ]
    new = [
        Notice(
            "duplicate_signal", "warning", "s01 and s02 contain the same signal, and are kept in one fold."
        ),
        Notice("recording_breaks", "info", "s01.edf: The recording has 2 pauses.", recordings=["s01.edf"]),
    ]
    assert merge_notices(stored, new) == [stored[1], *new]


# Code


def test_edited_code_gives_other_features_and_another_run_but_a_comment_does_not(cohort, load_code):
    features, identities = [], []
    for reduction, comment in [("amax", ""), ("amax", "# A comment."), ("amin", "")]:
        module = load_code(CODE.format(reduction, comment))
        features.append(extract_features(module.Features, cohort))
        model = replace(model_of("model=compact_cnn"), optimizer={TARGET: "own_features.Features"})
        identities.append(compute_run_identity(model, cohort, TWO_FOLDS, 0))
    assert identities[0] == identities[1] != identities[2]
    np.testing.assert_allclose(features[0], cohort.signals.max(-1))
    np.testing.assert_allclose(features[2], cohort.signals.min(-1))


def test_a_run_is_not_used_with_edited_code(cohort, load_code):
    def train():
        model = replace(
            model_of("model=l1_subspace_knn"),
            features={"own": from_spec({TARGET: "own_features.Features"}, trusted=True)},
        )
        return cross_validate(model, cohort, "run", TWO_FOLDS, fold=0)

    load_code(CODE.format("amax", ""))
    run = train()
    load_code(CODE.format("amax", "# A comment."))
    assert run.model and run.fold_model("repeat0_fold0")
    load_code(CODE.format("amin", ""))
    for use in (train, lambda: run.model, lambda: run.fold_model("repeat0_fold0")):
        with pytest.raises(SzdlError, match=r"code of own_features\.Features has been edited"):
            use()


def test_an_edited_dataset_is_read_again_and_gives_another_run(load_code):
    source = (
        "from szdl.data.cohorts.demo import Demo\n"
        "class Lab(Demo):\n"
        "    def read(self, source, channels):\n"
        "        recording = super().read(source, channels)\n"
        "        recording.signal *= {}\n"
        "        return recording\n"
    )
    first, second = (prepare(load_code(source.format(gain)).Lab(subjects=4, seconds=5)) for gain in (1, 2))
    np.testing.assert_allclose(second.signals, 2 * first.signals, atol=1e-4)
    assert len({compute_run_identity(BandForest(), cohort, TWO_FOLDS, 0) for cohort in (first, second)}) == 2
