"""Fitting folds in parallel."""

import os
import signal
import threading
import time
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch

from szdl.evaluation.runs import workers
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.run import Run
from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.runs.workers import _wait_until_worker_is_useful
from szdl.models.base import Model
from szdl.notices import Notice, notify
from tests.recipes import QUICK, model_of


@dataclass
class Meeting:
    """Holds this process's folds back until a worker has begun one, since a worker is slow to start."""

    parent: int
    then: str = "nothing"

    def __call__(self, home):
        self.mark = home.parents[2] / "worker"
        return self

    def __enter__(self):
        if os.getpid() != self.parent:
            maps = Path("/proc/self/maps").read_text()
            self.mark.with_name("mapped").write_text(str("signals.npy" in maps))
            self.mark.write_text(str(os.getpid()))
            if self.then == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(60 * (self.then == "interrupt"))
        deadline = time.monotonic() + 120
        while not self.mark.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        if self.then == "interrupt" and list(self.mark.parent.glob("run/folds/*/predictions.csv")):
            raise KeyboardInterrupt

    def __exit__(self, *error):
        return None


@dataclass(kw_only=True)
class Loudness(Model):
    def fit(self, cohort, rows, *, seed=0, workspace=None):
        self.level = cohort.signals[rows].std()

    def predict(self, cohort, rows):
        return np.tanh(cohort.signals[rows].std((1, 2)) / self.level).astype(float)

    def write_state(self, folder):
        (folder / "level").write_text(str(self.level))

    def read_state(self, folder, trusted):
        self.level = float((folder / "level").read_text())


def assert_the_worker_came_and_went():
    assert Path("mapped").read_text() == "True"
    assert not psutil.pid_exists(int(Path("worker").read_text()))


@pytest.mark.slow
def test_two_jobs_give_the_predictions_of_one(cohort):
    model, protocol = (
        model_of("model=stft_cnn model.frontend.size=40 model.batch_size=8 trainer.max_epochs=2"),
        Protocol(folds=2),
    )
    done = []
    two = cross_validate(
        model, cohort, "run", protocol, jobs=2, watch=Meeting(os.getpid()), on_fold=done.append
    )
    assert_the_worker_came_and_went()
    one = cross_validate(model, cohort, "alone", protocol)
    assert two.predictions.drop("probability").equals(one.predictions.drop("probability"))
    assert np.allclose(two.predictions["probability"], one.predictions["probability"], atol=1e-4)
    assert (sorted(done), two.record["identity"]) == (two.finished, one.record["identity"])


@dataclass(kw_only=True)
class Hoarder(Loudness):
    """Keeps memory in a worker, as a network does. This process waits until a worker has fitted twice."""

    parent: int

    def fit(self, cohort, rows, *, seed=0, workspace=None):
        home, deadline = workspace.parents[3], time.monotonic() + 60
        if os.getpid() != self.parent:
            vars(np).setdefault("hoard", np.ones(50_000_000))
            notify(Notice("fitted_in_worker", "info", "A worker fitted this fold."))
            time.sleep(1.1)  # loky looks at the memory once a second.
            (home / f"{workspace.parent.name}.pid").write_text(str(os.getpid()))
        while (
            os.getpid() == self.parent and len(list(home.glob("*.pid"))) < 2 and time.monotonic() < deadline
        ):
            time.sleep(0.05)
        super().fit(cohort, rows)


@pytest.mark.slow
def test_a_worker_whose_memory_grows_fits_the_next_fold_and_stores_its_notices(cohort):
    run = cross_validate(
        Hoarder(parent=os.getpid()), cohort, Path("run").resolve(), Protocol(folds=4), jobs=2
    )
    first, *others = (path.read_text() for path in Path().glob("*.pid"))
    assert (set(others), run.metrics["complete"]) == ({first}, True)
    assert [notice.code for notice in run.notices].count("fitted_in_worker") == 1


def test_a_short_run_starts_no_worker():
    waiting = deque(range(3))
    threading.Timer(0.1, waiting.clear).start()
    assert not _wait_until_worker_is_useful(waiting, 10)
    assert _wait_until_worker_is_useful(deque(range(99)), 100)


@pytest.mark.slow
def test_the_fold_of_a_killed_worker_is_taken_over(cohort, caplog):
    in_memory = cohort.with_signals(np.array(cohort.signals), np.arange(len(cohort)))
    run = cross_validate(
        Loudness(), in_memory, "run", Protocol(folds=3), jobs=2, watch=Meeting(os.getpid(), "die")
    )
    assert_the_worker_came_and_went()
    assert "died" in caplog.text
    assert run.predictions.equals(
        cross_validate(Loudness(), in_memory, "alone", Protocol(folds=3)).predictions
    )


@pytest.mark.slow
def test_ctrl_c_keeps_finished_folds_and_leaves_no_worker(cohort):
    with pytest.raises(KeyboardInterrupt):
        cross_validate(
            Loudness(), cohort, "run", Protocol(folds=4), jobs=2, watch=Meeting(os.getpid(), "interrupt")
        )
    assert_the_worker_came_and_went()
    [kept] = Run("run").finished
    written = (kept / "predictions.csv").stat().st_mtime_ns
    assert cross_validate(Loudness(), cohort, "run", Protocol(folds=4), jobs=3).metrics["complete"]
    assert (kept / "predictions.csv").stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("overrides", "words"), [("cv.jobs=0", "1 or more"), ("cv.jobs=2 trainer=ddp", "Leave one of them out")]
)
def test_what_cannot_work_is_refused_before_any_data_are_read(szdl, cold_cache, overrides, words):
    assert words in szdl(f"train {QUICK} {overrides}", fails=True).err
    assert not cold_cache.exists()


@pytest.mark.parametrize(
    ("planned", "done", "threads"),
    [(4, 0, [2, 2, 2, 2]), (3, 0, [2, 2, 4]), (3, 1, [2, 4]), (4, 3, [2]), (1, 0, [4])],
)
def test_a_fold_that_is_left_over_gets_all_cores_resumed_or_not(cohort, monkeypatch, planned, done, threads):
    splits, seen = [SimpleNamespace(name=f"fold{number}") for number in range(planned)], []
    monkeypatch.setattr(workers, "_wait_until_worker_is_useful", lambda *_: False)
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    try:
        fitted = workers.run_parallel(
            lambda *_: seen.append(torch.get_num_threads()), cohort, splits[done:], 2, splits
        )
        assert list(fitted) == splits[done:]
    finally:
        torch.set_num_threads(before)
    assert seen == threads
