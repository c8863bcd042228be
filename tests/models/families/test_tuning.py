"""Nested tuning: what is chosen, on which subjects, at what cost, and what happens when trials fail."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import polars as pl
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch.optim.optimizer import register_optimizer_step_post_hook

from scripts.tuning_simulation import SPACES, simulate_study
from szdl.errors import SzdlError
from szdl.models.base import Model
from szdl.models.families.tuning import Tuned
from szdl.notices import Notice, collect_notices, notify
from tests.models.tiny import Interrupt, tiny

ROWS = np.arange(32)


@dataclass(kw_only=True)
class Oracle(Model):
    """Predicts the label, with errors that grow with ``noise``. It records every fit."""

    noise: float = 1
    fails: str | None = None
    unused: int = 0
    fits: ClassVar = []

    def fit(self, cohort, rows, *, seed=0, workspace=None):
        if self.fails == "interrupt" and len(Oracle.fits) == 5:
            raise KeyboardInterrupt
        Oracle.fits.append((self.noise, rows))
        notify(Notice("fitted", "info", f"The noise was {self.noise}."))
        if self.fails == "memory":
            torch.empty(2**60, dtype=torch.int8)
        if self.fails == "refit" and len(rows) == len(ROWS):
            raise SzdlError("The loss became NaN.")
        self.rows = rows

    def predict(self, cohort, rows):
        assert not set(cohort.subjects[rows]) & set(cohort.subjects[self.rows])
        errors = self.noise * np.random.default_rng(0).random(len(cohort))[rows]
        outputs = 1 / (1 + np.exp((1 - 2 * cohort.labels[rows]) * (2 - errors)))
        return outputs * np.nan if self.fails == "nan" else outputs

    def write_state(self, folder): ...

    def read_state(self, folder, trusted): ...


@pytest.fixture(autouse=True)
def forget_fits():
    Oracle.fits.clear()


def fit(cohort, space, model=None, workspace=None, **options):
    tuned = Tuned(model=model or Oracle(), space=space, **options)
    with collect_notices() as notices:
        tuned.fit(cohort, ROWS, workspace=workspace)
    return tuned, pl.DataFrame(tuned.history), notices


def test_the_best_setting_is_found_within_the_training_subjects_and_refitted_on_all(cohort):
    tuned, trials, notices = fit(cohort, {"model.noise": [9, 0.1, 3]})
    assert tuned.chosen == {"model.noise": 0.1} and trials["chosen"].to_list() == [False, True, False]
    assert all(set(rows) < set(ROWS) for _, rows in Oracle.fits[:-1])
    assert Oracle.fits[-1][0] == 0.1 and np.array_equal(Oracle.fits[-1][1], ROWS)
    assert notices == ["The noise was 0.1."]

    oracle = Oracle(noise=9)
    oracle.rows = []
    subjects = cohort.table[ROWS].with_columns(output=oracle.predict(cohort, ROWS))
    means = subjects.group_by("subject").agg(pl.mean("label", "output"))
    assert trials["validation_score"][0] == pytest.approx(roc_auc_score(means["label"], means["output"]))


def test_a_range_is_searched_and_a_resumed_search_repeats_no_trial(cohort, tmp_path):
    space = {"model.noise": {"low": 0.01, "high": 100, "log": True}}
    options = {"model": Oracle(fails="interrupt"), "workspace": tmp_path, "inner_folds": 1}
    with pytest.raises(KeyboardInterrupt):
        fit(cohort, space, **options)
    Oracle.fits.append(None)
    tuned, resumed, _ = fit(cohort, space, **options)
    assert len(Oracle.fits) == 1 + 20 + 1 and tuned.chosen["model.noise"] < 1
    assert resumed.equals(fit(cohort, space, inner_folds=1)[1])


def test_failed_trials_are_recorded_and_skipped(cohort):
    tuned, trials, notices = fit(cohort, {"model.fails": ["memory", "nan", "refit", None]})
    assert tuned.chosen == {"model.fails": None}
    assert trials["state"].to_list() == ["failed", "failed", "failed", "complete"]
    assert trials["cause"][0] == "Out of memory."
    assert "tuning_trials_failed" in [notice.code for notice in notices]
    with pytest.raises(SzdlError, match=r"All 2 tuning trials failed.*Out of memory"):
        fit(cohort, {"model.fails": ["memory", "nan"]})


def test_a_setting_that_changes_nothing_is_reported(cohort):
    *_, notices = fit(cohort, {"model.noise": [1, 2], "model.unused": [1, 2]}, inner_folds=1)
    [notice] = [notice for notice in notices if notice.code == "tuning_without_effect"]
    assert "model.unused" in notice


@pytest.mark.slow
def test_pruning_halves_the_steps_and_changes_no_finished_trial(cohort, tmp_path):
    network = tiny({"max_epochs": 5, "callbacks": [Interrupt()]}, schedule="cosine")
    rates = [1e30, *np.geomspace(1e-4, 1e-1, 8).tolist()]
    steps = []
    with register_optimizer_step_post_hook(lambda *_: steps.append(1)):
        Interrupt.when = lambda epoch: epoch == 3
        try:
            with pytest.raises(KeyboardInterrupt):
                fit(cohort, {"model.learning_rate": rates}, network, tmp_path, inner_folds=1)
        finally:
            Interrupt.when = None
        tuned, trials, _ = fit(cohort, {"model.learning_rate": rates}, network, tmp_path, inner_folds=1)
    assert len(steps) <= 0.5 * 9 * 5 * 2  # The grid has 9 fits of 5 epochs with 2 steps.
    assert trials["state"][0] == "failed" and sorted(trials["epochs"][1:]) == [1] * 5 + [2] * 2 + [5]
    assert not list(Path(tmp_path, "tuning").glob("trial*"))

    rate = tuned.chosen["model.learning_rate"]
    _, unpruned, _ = fit(cohort, {"model.learning_rate": [rate]}, network, inner_folds=1, prune=False)
    assert trials.filter("chosen")["validation_loss"][0] == pytest.approx(unpruned["validation_loss"][0])
    plain = replace(network, learning_rate=rate)
    plain.fit(cohort, ROWS)
    np.testing.assert_array_equal(tuned.predict(cohort, ROWS + 16), plain.predict(cohort, ROWS + 16))


@pytest.mark.slow
def test_noise_scores_at_chance_after_twenty_trials():
    results = [simulate_study(SPACES["list"], seed, n_folds=2) for seed in range(8)]
    validation, test, _ = np.mean(results, 0)
    assert abs(test - 0.5) < 0.08 < validation - 0.5  # The test AUC's standard error is about 0.04.
