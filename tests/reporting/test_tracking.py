"""The real client in offline mode, and what it wrote."""

import json
import struct
import threading
from pathlib import Path

import pytest
import wandb
from wandb.proto.wandb_internal_pb2 import Record

from szdl.evaluation.runs.run import Run
from szdl.reporting import tracking
from tests.recipes import FAMILIES, QUICK, SMALL_CNN
from tests.writers import write_cohort

QUICK_MODEL = FAMILIES["invariant"]


@pytest.fixture(autouse=True)
def offline(monkeypatch, without_reports):
    monkeypatch.setenv("WANDB_MODE", "offline")
    yield
    wandb.teardown()


def records(path):
    """A .wandb file is a LevelDB log: blocks of 32 KiB, in which pieces of records have 7-byte headers."""
    wandb.teardown()  # The service writes in the background until then.
    content, at, pieces, parsed = path.read_bytes(), 7, b"", []
    while at + 7 <= len(content):
        if -at % 2**15 in range(1, 7):
            at += -at % 2**15
            continue
        _, size, kind = struct.unpack_from("<IHB", content, at)
        pieces, at = pieces + content[at + 7 : at + 7 + size], at + 7 + size
        if kind in (1, 4):
            parsed.append(Record.FromString(pieces))
            pieces = b""
    return parsed


def logged(path):
    items = (item for record in records(path) for item in record.history.item)
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


@pytest.mark.slow
def test_each_job_is_one_run_and_a_configurations_folds_share_a_group(szdl):
    szdl(f"train -m {QUICK} model=compact_cnn logger=auto cv.fold=0,1 output_dir=sweep")
    paths = sorted(Path("sweep").glob("*/wandb/offline-run-*/*.wandb"))
    runs = [next(record.run for record in records(path) if record.HasField("run")) for path in paths]
    assert (len({run.run_id for run in runs}), len({run.run_group for run in runs})) == (2, 1)
    assert {item.key: json.loads(item.value_json) for item in runs[1].config.update}["cv"]["fold"] == 1
    history, run = logged(paths[1]), Run(paths[1].parents[2])
    assert history["subject/auc"] == history["fold/subject/auc"] == run.metrics["subject"]["auc"]
    assert history["repeat0_fold1/train_loss"] == run.curves["repeat0_fold1"]["train_loss"][-1]
    assert {"roc_table", "confusion_matrix_table"} <= {key.partition("/")[0] for key in history}


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.slow
def test_no_name_is_sent_unless_asked(szdl, shared):
    write_cohort(Path("Smithson-lab"), [f"{['hc', 'sz'][n % 2]}/Smithson{n}.edf" for n in range(9)])
    data = "data=folder data.root=Smithson-lab data.exclude=[Smithson8] cv.folds=2"
    szdl(f"train {QUICK_MODEL} {data} logger.share_predictions={shared} output_dir=run")
    wandb.teardown()
    [folder] = Path("run/wandb").glob("offline-run-*")
    sent = [
        path.read_bytes() for path in [*folder.glob("*.wandb"), *folder.glob("files/**/*")] if path.is_file()
    ]
    assert any(b"Smithson" in content for content in sent) == shared


@pytest.mark.slow
def test_a_job_that_fails_is_finished_as_failed(szdl):
    szdl(f"train {QUICK} {SMALL_CNN} model.learning_rate=1e30 logger=wandb output_dir=run", fails=True)
    [path] = Path("run/wandb").glob("offline-run-*/*.wandb")
    assert [record.exit.exit_code for record in records(path) if record.HasField("exit")] == [1]


@pytest.mark.parametrize("hangs", [False, True])
@pytest.mark.slow
def test_trouble_is_a_warning_and_a_bounded_wait(szdl, monkeypatch, hangs):
    release = threading.Event()

    def broken(**settings):
        release.wait(600 * hangs)
        raise RuntimeError("no route")

    monkeypatch.setattr(wandb, "init", broken)
    monkeypatch.setattr(tracking, "WAIT_SECONDS", 0.2)
    text = szdl(f"train {QUICK} {QUICK_MODEL} logger=wandb output_dir=run").err
    release.set()
    assert ("W&B did not finish" if hangs else "W&B failed (no route)") in text
    assert Run("run").metrics["complete"]


def test_a_user_who_is_not_logged_in_gets_a_hint_and_no_prompt(szdl, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    assert "wandb login" in szdl(f"train {QUICK} {QUICK_MODEL} logger=auto output_dir=run").err
    assert not Path("run/wandb").exists()
    assert (
        tracking.Tracker(folder=Path("run"), group="g", config={}, name="wandb").settings["mode"] == "offline"
    )


@pytest.mark.slow
def test_an_offline_job_prints_its_sync_command_and_logs_its_trials(szdl):
    tuning = "model=band_forest tune.model.trees=[1,2] tune.inner_folds=1"
    result = szdl(f"train {QUICK} {tuning} logger=auto output_dir=run")
    [path] = Path("run").glob("wandb/offline-run-*/*.wandb")
    assert f"wandb sync {path.parent}" in result.text
    history = logged(path)
    assert history["tuning/nrows"] == 4 and "headline" in history
