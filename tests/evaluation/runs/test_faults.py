"""Runs that are killed, stopped or starved of disk, in processes of their own."""

import multiprocessing
import os
import resource
import shlex
import signal
import sys
import time

import numpy as np
import pytest

from szdl.cli.main import main
from tests.recipes import QUICK

MODEL = "model=stft_cnn model.frontend.size=40 model.batch_size=8 model.augmentation.time_shift=0.2"
# Forking from a process that has done the imports spares each of some forty jobs ten seconds.
CONTEXT = multiprocessing.get_context("forkserver")
ROOMS = ["cli.compose", "cli.terminal", "jobs.training", "jobs.preflight", "models.families.neural"]
ROOMS += ["models.training.fitting", "evaluation.runs.crossval", "reporting.report"]
CONTEXT.set_forkserver_preload(
    [*(f"szdl.{name}" for name in ROOMS), "torch._dynamo", "torchaudio", "mne.channels", __name__]
)


def job(home, largest_file):
    os.environ["SZDL_CACHE"] = str(home / "cache")
    sys.stdout = sys.stderr = (home / "log").open("w", buffering=1)
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    sys.exit(main(shlex.split(f"train {QUICK} {MODEL} output_dir={home}/run")))


def start(home, largest_file=None):
    home.mkdir(exist_ok=True)
    process = CONTEXT.Process(target=job, args=(home, largest_file))
    process.start()
    return process


def wait_for(process, home, pattern):
    while process.is_alive() and not list(home.glob(pattern)):
        time.sleep(0.002)


def after_one_epoch(home):
    process = start(home)
    wait_for(process, home, "run/folds/repeat0_fold0/work/last.ckpt")
    return process


def finish(home):
    process = start(home)
    process.join()
    assert process.exitcode == 0, (home / "log").read_text()
    assert not list((home / "run").rglob(".partial-*"))
    return (home / "run/predictions.csv").read_text()


# What is on disk when preparation, training, the writing of a fold and the writing of results begin.
STAGES = [
    "cache/cohorts/*",
    "run/run.json",
    "run/folds/*/work",
    "run/folds/*0/fold.json",
    "run/folds/*1/fold.json",
]


@pytest.fixture(scope="module")
def undisturbed(trained):
    return (trained(MODEL) / "predictions.csv").read_text()


@pytest.mark.parametrize("seed", range(4))
def test_twenty_kills_at_random_moments_change_nothing(tmp_path, undisturbed, seed):
    """Each run is killed five times, shortly after it reaches each stage, and started again."""
    random = np.random.default_rng(seed)
    for stage in STAGES:
        process = start(tmp_path)
        wait_for(process, tmp_path, stage)
        time.sleep(random.uniform(0, 0.06))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL, (tmp_path / "log").read_text()
    assert finish(tmp_path) == undisturbed


def test_sigterm_stops_a_run_resumable(tmp_path, undisturbed):
    process = after_one_epoch(tmp_path)
    process.terminate()
    process.join()
    assert process.exitcode == 143
    assert "Run the same command again" in (tmp_path / "log").read_text()
    assert not (tmp_path / "run/metrics.json").exists()
    assert finish(tmp_path) == undisturbed


def test_a_full_disk_is_a_clear_error_at_each_stage(tmp_path, undisturbed):
    """A limit on the size of files fails a write halfway, as a full disk does."""
    for largest_file in (20_000, 200_000, 1_000_000):  # A recording, the store, a checkpoint.
        process = start(tmp_path, largest_file)
        process.join()
        log = (tmp_path / "log").read_text()
        assert (process.exitcode, "Traceback" in log) == (1, False), log
        assert "The disk is full" in log
        assert not (tmp_path / "run/metrics.json").exists()
    assert finish(tmp_path) == undisturbed


def test_a_damaged_checkpoint_starts_its_fold_again(tmp_path, undisturbed):
    process = after_one_epoch(tmp_path)
    process.kill()
    process.join()
    [path] = tmp_path.rglob("last.ckpt")
    content = path.read_bytes()
    path.write_bytes(content[:500_000] + bytes(1000) + content[501_000:])
    assert finish(tmp_path) == undisturbed
    assert "damaged" in (tmp_path / "log").read_text()
