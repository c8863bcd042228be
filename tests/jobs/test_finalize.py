"""szdl finalize, and predicting with its folder."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import szdl as package
from scripts.final_coverage import simulate_error_rates
from szdl.errors import SzdlError
from szdl.evaluation.inference.advice import adapt_advice_to_predict, adapt_advice_to_python
from szdl.evaluation.inference.conformal import HeldOutPredictions
from szdl.evaluation.inference.final_model import restore_held_out, summarize_held_out
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.splits import Protocol
from szdl.jobs.finalize import finalize
from szdl.models.families.forest import BandForest
from szdl.models.families.invariant import Invariant
from szdl.reporting.paper_figures import PaperFigures
from tests.recipes import FAMILIES, ROOT, model_of

STORED = ROOT / "tests/fixtures/format3"


@pytest.fixture(scope="module")
def folders(cohort, tmp_path_factory):
    """A run's folder, and that of its final model."""
    root = tmp_path_factory.mktemp("final")
    cross_validate(Invariant(), cohort, root / "run", Protocol(folds=2))
    return root / "run", package.open_run(root / "run").finalize(root / "model")


def read_signal(cohort, subject="sim001"):
    return np.concatenate(cohort.signals[cohort.subjects == subject], axis=-1)


@pytest.mark.slow
def test_the_final_model_is_the_one_fitted_on_everyone_and_needs_no_run(folders, cohort):
    final = package.open_run(shutil.copytree(folders[1], "received"))
    [result] = final.predict(read_signal(cohort), sfreq=cohort.sfreq, channels=cohort.channels, unit="uV")
    model = Invariant()
    model.fit(cohort, np.arange(len(cohort)))
    expected = model.predict(cohort, np.flatnonzero(cohort.subjects == "sim001")).mean()
    assert result.probability == pytest.approx(expected, abs=1e-4)
    assert (result.reason.code, result.spread) == ("too_few_subjects", None)
    assert final.headline == package.open_run(folders[0]).headline
    with pytest.raises(SzdlError, match="can only predict"):
        final.audit()


def test_the_folder_names_no_subject_and_holds_no_row_of_one(folders, cohort):
    run, final = folders
    for path in final.rglob("*.*"):
        assert b"sim0" not in path.read_bytes() and str(run.parent).encode() not in path.read_bytes()
        if path.suffix == ".npz":
            with np.load(path) as arrays:
                assert {
                    name for name in arrays if len(arrays[name].shape) > 1 and len(arrays[name]) == 12
                } == set()
    card = (final / "model_card.md").read_text()
    assert "simulated" in card.split("\n\n")[1].partition(". ")[0]
    assert all(words in card for words in [package.open_run(run).headline.figure, ", ".join(cohort.channels)])


def test_predict_takes_a_folder_and_advises_what_works(szdl, folders, cohort):
    Path("new/deeper").mkdir(parents=True)
    np.save("new/a.npy", read_signal(cohort))
    np.save("new/deeper/b.npy", read_signal(cohort, "sim002"))
    Path("new/participants.csv").write_text("subject,age\na,30\nb,40\n")
    options = f"--rate {cohort.sfreq} --unit uV --columns {','.join(cohort.channels)}"
    rows = szdl(f"predict {folders[1]} new --csv {options}").out.splitlines()
    assert [Path(row.partition(",")[0]).name for row in rows[1:]] == ["a.npy", "b.npy"]
    renamed = options.replace("Cz", "T3")
    for arguments, advice in [
        (f"new/a.npy {renamed}", "trained on the channels"),
        ("new/a.npy --columns Cz,Fz", "--columns"),
    ]:
        error = " ".join(szdl(f"predict {folders[0]} {arguments}", fails=True).text.split())
        assert advice in error and "data." not in error
    Path("nothing").mkdir()
    assert "holds no recording" in szdl(f"predict {folders[0]} nothing", fails=True).text


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "a.csv has no rate. Give it with data.rate=HZ (--rate HZ).",
            "a.csv has no rate. Give it with --rate HZ.",
        ),
        ("data.edf is flat. Exclude it with data.exclude=[...].", "data.edf is flat. Use another recording"),
        (
            "a is short. Use a longer one, or train with a lower data.segment_seconds.",
            "a is short. Use a longer",
        ),
        (
            "a has two. Name one with data.variable=NAME (--variable NAME), "
            "or leave it out with data.exclude=[...].",
            "a has two. Name one with --variable NAME.",
        ),
    ],
)
def test_advice_for_training_is_rewritten(message, expected):
    assert adapt_advice_to_predict(message, ["Cz"]).startswith(expected)
    assert adapt_advice_to_python("Give it with --rate HZ.") == "Give it with sfreq=HZ."


@pytest.mark.slow
def test_nearest_neighbours_need_the_flag_and_say_so(cohort):
    run = cross_validate(model_of(FAMILIES["l1"]), cohort, "run", Protocol(folds=2))
    with pytest.raises(SzdlError, match="--allow-training-examples"):
        finalize(run, "model")
    assert not Path("model").exists()
    card = finalize(run, "model", allow_training_examples=True) / "model_card.md"
    assert "stores training examples" in card.read_text()


@pytest.mark.slow
def test_a_final_network_decides_as_the_runs_fold_models_do(trained, cohort):
    run = package.open_run(trained(FAMILIES["compact"]))
    final = package.open_run(run.finalize("model"))
    signals = [read_signal(cohort, subject)[:, ::-1] for subject in np.unique(cohort.subjects)[:4]]
    options = {"sfreq": cohort.sfreq, "channels": cohort.channels, "unit": "uV", "coverage": 0.6}
    rows = np.flatnonzero(cohort.subjects == "sim001")
    outputs = np.array([model.predict(cohort, rows).mean() for model in final.fold_models()])
    expected = HeldOutPredictions.from_table(run.predictions).compute_p_values(outputs[1:])
    assert len(outputs) == 3 and np.array_equal(final.held_out.compute_p_values(outputs), expected)
    for ours, theirs in zip(final.predict(signals, **options), run.predict(signals, **options), strict=True):
        assert ours.call in (theirs.call, "undecided") or theirs.reason.code == "likeliest_group_ruled_out"
        assert ours.probability != theirs.probability


def test_a_partial_run_and_a_used_folder_are_refused(szdl, folders, cohort):
    cross_validate(BandForest(trees=1), cohort, "partial", Protocol(folds=2), fold=0)
    assert "collect" in szdl("finalize partial --output model", fails=True).text
    assert "already" in szdl(f"finalize {folders[0]} --output partial", fails=True).text


@pytest.mark.parametrize("n_groups", [1, 2, 3])
def test_the_anonymous_scores_give_the_same_p_values_and_intervals(n_groups):
    rng = np.random.default_rng(0)
    subjects = np.tile(np.arange(30), 2)
    labels = rng.normal(size=30)[subjects] if n_groups == 1 else subjects % n_groups
    outputs = rng.dirichlet([1, 1, 1], 60) if n_groups == 3 else rng.random(60).round(1)
    original = HeldOutPredictions(np.zeros(60, int), subjects, labels, outputs)
    restored = restore_held_out(summarize_held_out(original, has_groups=n_groups > 1))
    for new in outputs[:10, None]:
        if n_groups == 1:
            assert restored.predict_interval(new, 0.9) == original.predict_interval(new, 0.9)
        else:
            assert np.array_equal(restored.compute_p_values(new), original.compute_p_values(new))


@pytest.mark.slow
def test_decisions_keep_their_coverage_with_real_fits():
    wrong, undecided = simulate_error_rates(
        BandForest(trees=10), "two groups", n_pool=60, n_subjects=24, n_studies=8, effect=0.6
    )
    assert wrong.mean(0).max() <= 0.15 and undecided.mean() < 0.9


def test_a_cohort_prints_a_short_summary(cohort):
    assert "12 subjects (6 Control, 6 Schizophrenia)" in repr(cohort)
    assert len(repr(replace(cohort, channels=[f"E{number}" for number in range(256)]))) < 400


@pytest.mark.slow
def test_the_default_figures_are_those_of_the_runs_model(folders, cohort):
    run = package.open_run(folders[0])
    assert not {"maps", "modes", "filter_responses"} & set(PaperFigures(run, cohort).list_relevant())
    network = package.open_run(STORED / "network")
    assert {"maps", "modes"} & set(PaperFigures(network, cohort).list_relevant()) == {"maps"}


@pytest.mark.slow
def test_a_run_explains_and_exports_from_python(folders, monkeypatch):
    monkeypatch.setattr("szdl.reporting.report.write_report", lambda run: None)
    run = package.open_run(shutil.copytree(folders[0], "run"))
    assert run.explain(1)["ranking"] and Path("run/explanation.json").exists()
    with pytest.raises(SzdlError, match="cannot be exported"):
        run.export()
