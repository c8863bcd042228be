"""Validation scores, augmentation in a fit, previews, debugging runs, and sweeps over seeds."""

import statistics
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import EarlyStopping
from sklearn.metrics import roc_auc_score

from szdl.data.augmentation import Augmentation
from szdl.design.folds import split_training_rows
from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.compare import compare
from szdl.models.training.targets import score_subjects
from szdl.notices import collect_notices
from szdl.reporting.summary import Summary, SummaryRow
from tests.models.tiny import Interrupt, Watcher, tiny
from tests.recipes import QUICK, SMALL_CNN, skip_reports, with_target

seen_batches = []


def record_batch(signal, labels):
    seen_batches.append((signal.clone(), labels.clone()))
    return signal


def list_codes(notices):
    return [notice.code for notice in notices]


def test_val_auc_is_the_auc_of_the_validation_subjects_and_can_be_monitored(cohort):
    stopping = partial(EarlyStopping, "val_auc", mode="max", min_delta=2, patience=1)
    model, rows = tiny({"max_epochs": 5, "callbacks": [stopping]}, validation_fraction=0.5), np.arange(48)
    model.fit(cohort, rows)
    validation = split_training_rows(cohort, rows, 2, 0)[0][1]
    probabilities = model.predict(cohort, validation)
    labels = cohort.labels[validation]
    assert len(model.curve) == 2
    assert model.curve[-1]["val_auc"] == pytest.approx(
        roc_auc_score(labels[::4], probabilities.reshape(-1, 4).mean(1))
    )
    logits = model.detector.network(model.detector.frontend(torch.tensor(cohort.signals[validation])))
    expected_loss = torch.nn.functional.cross_entropy(logits, torch.tensor(labels)).item()
    assert model.curve[-1]["val_loss"] == pytest.approx(expected_loss, rel=1e-4)


def test_the_multiclass_validation_score_is_scikit_learns():
    probabilities, labels = np.random.default_rng(0).dirichlet(np.ones(3), 30), np.arange(30) % 3
    expected = roc_auc_score(labels, probabilities, multi_class="ovr")
    assert score_subjects(probabilities, labels, np.arange(30)) == {"val_auc": pytest.approx(expected)}


@pytest.mark.parametrize("validation", [False, True])
def test_a_validation_fraction_without_effect_gets_a_notice(cohort, validation):
    with collect_notices() as notices:
        tiny(validation_fraction=0.3, validation=validation).prepare(cohort)
    assert list_codes(notices) == ([] if validation else ["ineffective_setting"])


@pytest.mark.parametrize(
    ("kind", "score"), [("two groups", "val_auc"), ("several groups", "val_auc"), ("a number", "val_r2")]
)
def test_augmentation_suits_every_target_and_sees_only_training_segments(cohort, kind, score):
    cohort, rows = with_target(cohort, kind), np.arange(40)
    model = tiny(validation=True, augmentation=Augmentation(transforms=[record_batch]))
    seen_batches.clear()
    model.fit(cohort, rows)
    model.predict(cohort, np.arange(40, 48))
    trained = split_training_rows(cohort, rows, 5, 0)[0][0]
    seen = torch.cat([signal[:, 0, 0] for signal, _ in seen_batches]).tolist()
    assert sorted(seen) == sorted(2 * cohort.signals[trained, 0, 0].tolist())
    assert score in model.curve[-1]

    names = ["mixup", "cutmix", "noise", "gain", "frequency_shift", "phase_surrogate", "segment_mixing"]
    augmented = tiny(validation=True, augmentation=Augmentation(**dict.fromkeys(names, 0.5)))
    augmented.fit(cohort, rows)
    assert augmented.curve[-1]["train_loss"] != model.curve[-1]["train_loss"]


def test_an_interrupted_fit_repeats_the_draws_of_mixup(cohort, monkeypatch):
    make = partial(tiny, {"callbacks": [Interrupt]}, augmentation=Augmentation(mixup=1, cutmix=1, noise=0.1))
    uninterrupted, resumed, rows = make(), make(), np.arange(48)
    uninterrupted.fit(cohort, rows)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Interrupt, "when", lambda epoch: epoch == 1)
        make().fit(cohort, rows, workspace=Path("work"))
    resumed.fit(cohort, rows, workspace=Path("work"))
    assert resumed.curve == uninterrupted.curve


@pytest.mark.slow
def test_the_preview_draws_each_group_and_shows_what_the_network_receives(szdl, cohort):
    szdl(f"preview {QUICK} model=compact_cnn model.augmentation.noise=0.5 --segments 1 --output seen")
    assert len(list(Path("seen").glob("*_before.png"))) == len(list(Path("seen").glob("*_after.png"))) == 2
    arrays = np.load("seen/inputs.npz")
    assert sorted(arrays["label"]) == [0, 1] and not np.allclose(arrays["before"], arrays["after"])

    model, rows = tiny(), np.arange(40)
    before, after = model.preview_inputs(cohort, rows, rows[:3], seed=1)
    model.fit(cohort, rows, seed=1)
    received = model.detector.frontend(torch.tensor(cohort.signals[:3])).numpy()
    assert np.array_equal(before, received) and np.array_equal(after, received)


@pytest.mark.parametrize(
    ("trainer", "n_steps", "codes"),
    [
        ({"fast_dev_run": True}, 1, []),
        ({"overfit_batches": 2}, 4, []),
        ({"debug": "profile"}, 6, ["training_profile"]),
        ({"debug": "overfit", "overfit_batches": 1}, 2, ["overfit_failed"]),
    ],
)
def test_debugging_settings_limit_the_steps_and_are_flagged(cohort, trainer, n_steps, codes):
    with collect_notices() as notices:
        tiny({**trainer, "callbacks": [Watcher]}).fit(cohort, np.arange(48))
    assert len(Watcher.started[-1].rates) == n_steps
    assert [code for code in list_codes(notices) if code in ("debug_run", *codes)] == ["debug_run", *codes]


@pytest.mark.slow
def test_overfitting_ends_near_zero_despite_smoothing_and_augmentation(cohort):
    trainer = {"debug": "overfit", "overfit_batches": 1, "max_epochs": 500}
    model = tiny(trainer, label_smoothing=0.2, learning_rate=0.1, augmentation=Augmentation(mixup=1))
    model.fit(cohort, np.arange(48))
    assert model.curve[-1]["train_loss"] < 0.01 <= model.curve[-2]["train_loss"]


@pytest.mark.slow
def test_a_debugging_run_is_neither_resumed_nor_ranked(szdl, trained, monkeypatch):
    real = Run(trained(SMALL_CNN))
    skip_reports(monkeypatch)
    command = f"train {QUICK} model=compact_cnn output_dir=trial"
    szdl(f"{command} debug=batch")
    assert "Resuming" not in szdl(f"{command} debug=profile cv.fold=null").text
    szdl(command, fails=True)
    debug = Run(Path("trial"))
    assert any("debug" in warning for warning in debug.metrics["warnings"])
    assert [entry["folder"] for entry in compare([debug, real])["unranked"]] == ["trial"]
    records = Summary([SummaryRow({}, debug), SummaryRow({}, real)], Path()).records
    assert [(record["rank"], record["folder"] == "trial") for record in records] == [(1, False), (None, True)]


def test_seeds_are_averaged_and_not_ranked(monkeypatch):
    monkeypatch.setattr("szdl.reporting.summary.read_run_cost", lambda run: {})

    def make_row(model, seed, score):
        run = SimpleNamespace(folder=Path("run"), is_debug=False, finished=[], metrics={"segment": {}})
        run.record = {"leaks": [], "splits": [], "cohort": {"simulated": False}}
        run.headline = SimpleNamespace(value=score, interval=(0, 1), title="AUC")
        return SummaryRow({"model": model, "seed": str(seed)}, run)

    scores = {"lucky": [0.5, 0.9, 0.55], "steady": [0.7, 0.72, 0.71]}
    rows = [make_row(model, *pair) for model in scores for pair in enumerate(scores[model])]
    records = Summary(rows, Path()).records
    assert [(row["rank"], row["model"], row["seed"]) for row in records[2:4]] == [
        (1, "steady", "2"),
        (2, "lucky", "0"),
    ]
    assert records[3]["headline_sd"] == pytest.approx(statistics.stdev(scores["lucky"]))
    one_model = Summary(rows[:3], Path())
    assert [(row["rank"], row["headline"]) for row in one_model.records] == [
        (None, x) for x in scores["lucky"]
    ]
    assert "mean 0.650, SD 0.218 (3 seeds)" in one_model.to_table().rows[0]
