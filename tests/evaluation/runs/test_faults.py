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
from tests.recipes import QUICK, skip_reports

pytestmark = pytest.mark.slow

MODEL = "model=stft_cnn model.frontend.size=40 model.batch_size=8 model.augmentation.time_shift=0.2"
# Forking from a process that has done the imports saves each job ten seconds.
CONTEXT = multiprocessing.get_context("forkserver")
PRELOADED = ["cli.compose", "cli.terminal", "jobs.training", "jobs.preflight", "models.families.neural"]
PRELOADED += ["models.training.fitting", "evaluation.runs.crossval", "reporting.report"]
CONTEXT.set_forkserver_preload(
    [*(f"szdl.{name}" for name in PRELOADED), "torch._dynamo", "torchaudio", "mne.channels", __name__]
)


def job(folder, largest_file):
    os.environ["SZDL_CACHE"] = str(folder / "cache")
    sys.stdout = sys.stderr = (folder / "log").open("w", buffering=1)
    skip_reports(pytest.MonkeyPatch())
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    sys.exit(main(shlex.split(f"train {QUICK} {MODEL} output_dir={folder}/run")))


def start(folder, largest_file=None):
    folder.mkdir(exist_ok=True)
    process = CONTEXT.Process(target=job, args=(folder, largest_file))
    process.start()
    return process


def wait_for(process, folder, pattern):
    while process.is_alive() and not list(folder.glob(pattern)):
        time.sleep(0.002)


def after_one_epoch(folder):
    process = start(folder)
    wait_for(process, folder, "run/folds/repeat0_fold0/work/last.ckpt")
    return process


def finish(folder):
    process = start(folder)
    process.join()
    assert process.exitcode == 0, (folder / "log").read_text()
    assert not list((folder / "run").rglob(".partial-*"))
    return (folder / "run/predictions.csv").read_text()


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


def test_a_kill_at_each_stage_changes_nothing(tmp_path, undisturbed):
    """The run is killed at a random moment shortly after it reaches each stage, and is started again."""
    random = np.random.default_rng(0)
    for stage in STAGES:
        process = start(tmp_path)
        wait_for(process, tmp_path, stage)
        time.sleep(random.uniform(0, 0.06))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL, (tmp_path / "log").read_text()
    assert finish(tmp_path) == undisturbed


def test_a_run_that_sigterm_stopped_can_be_resumed(tmp_path, undisturbed):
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
