"""The real client against a mock server on loopback, with a made-up key."""

import pickle
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import wandb
import yaml
from click.testing import CliRunner
from wandb.cli.cli import cli
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args
from wandb.sdk.lib.config_util import save_config_file_from_dict
from wandb.sdk.lib.wbauth import unauthenticate_session

from szdl.evaluation.runs.collect import join_runs
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.splits import Protocol
from szdl.models.families.invariant import Invariant
from szdl.models.training.fold_logging import FoldLogging
from szdl.reporting import _wandb_connection, tracking
from szdl.reporting.tracking import Tracker, find_wandb_login, log_collected
from tests.evaluation.inference.planted import planted
from tests.models.tiny import Interrupt, tiny
from tests.recipes import QUICK, ROOT
from tests.reporting.wandb_server import KEY, MockServer


@pytest.fixture
def host(monkeypatch):
    """No key yet, and no address but the mock server's."""
    with MockServer() as server:
        monkeypatch.setenv("WANDB_BASE_URL", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("WANDB_CONFIG_DIR", str(Path("config").absolute()))
        monkeypatch.setenv("NETRC", str(Path("netrc").absolute()))
        monkeypatch.setenv("WANDB__FILE_STREAM_TRANSMIT_INTERVAL", "0.05")
        monkeypatch.setattr(tracking, "_POLL_SECONDS", 0.02)
        wandb.teardown()
        yield server
        wandb.teardown()
        unauthenticate_session(update_settings=False)
        server.shutdown()


@pytest.fixture
def account(host, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    return host


def job(cohort, folder="run", fold=None, callbacks=(), **logger):
    config = {"logger": {"name": "auto", **logger}}
    model = tiny(trainer={"callbacks": list(callbacks)})
    with Tracker.for_job(config, folder=Path(folder), group="group", fold=fold) as tracker:
        hooks = {"on_start": tracker.start, "on_fold": tracker.log_fold}
        watch = pickle.loads(pickle.dumps(tracker.watch))
        run = cross_validate(
            model, cohort, folder, Protocol(folds=2), fold=fold, config=config, watch=watch, **hooks
        )
        tracker.log_run(run)
    return run


def opened(folder="run", **logger):
    with Tracker.for_job({"logger": logger}, folder=Path(folder), group="group") as tracker:
        tracker.start()


def column(rows, key):
    return [row[key] for row in rows if key in row]


@pytest.mark.parametrize("location", ["variable", "netrc", "config/settings", "wandb/settings", "nowhere"])
def test_a_key_is_found_wherever_wandb_keeps_it_without_asking_the_server(host, location, monkeypatch):
    if location == "variable":
        monkeypatch.setenv("WANDB_API_KEY", KEY)
    elif location == "netrc":
        Path(location).write_text(
            f"machine {host.url.removeprefix('http://')}\n login user\n password {KEY}\n"
        )
    elif location != "nowhere":
        Path(location).parent.mkdir()
        Path(location).write_text(f"[default]\napi_key = {KEY}\n")
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "wandb")
        assert sys.modules["szdl.reporting._wandb_connection"]._may_have_api_key() == (location != "nowhere")
    assert Tracker(folder=Path("run"), group="g", config={}).enabled == (location != "nowhere")
    assert not host.requests


def test_a_malformed_key_is_named_and_not_shown(host, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "tooshort")
    login = find_wandb_login()
    assert not login.found
    assert "WANDB_API_KEY" in login.problem
    assert "tooshort" not in repr(login)


@pytest.mark.slow
def test_deciding_against_wandb_imports_nothing_heavy(host):
    code = (
        "import sys, pathlib; from szdl.reporting.tracking import Tracker;"
        "assert not Tracker(folder=pathlib.Path('run'), group='g', config={}).enabled;"
        "assert not {'wandb', 'torch', 'pytorch_lightning', 'sklearn', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


@pytest.mark.slow
def test_a_setting_comes_before_the_variable_and_that_before_the_default(account, monkeypatch):
    opened("plain")
    for name in ("PROJECT", "ENTITY", "RUN_GROUP", "TAGS", "RUN_ID"):
        monkeypatch.setenv(f"WANDB_{name}", "variable")
    wandb.teardown()
    opened("variables")
    opened("settings", project="own", entity="own", group="own", tags=["own"])
    assert [
        (run["project"], run.get("entity", "lab"), run["groupName"], run.get("tags") or [])
        for run in account.runs.values()
    ] == [("szdl", "lab", "group", []), (*["variable"] * 3, ["variable"]), (*["own"] * 3, ["own"])]


@pytest.mark.slow
def test_curves_arrive_during_a_fold_and_a_resumed_job_continues_its_run(account, cohort, monkeypatch):
    def once_the_first_epoch_has_arrived(epoch):
        deadline = time.monotonic() + 60
        while epoch == 1 and time.monotonic() < deadline:
            if any(column(account.rows(run), "repeat0_fold0/throughput") for run in [*account.runs]):
                return True
            time.sleep(0.02)

    monkeypatch.setattr(Interrupt, "when", once_the_first_epoch_has_arrived)
    with pytest.raises(KeyboardInterrupt):
        job(cohort, callbacks=[Interrupt])
    monkeypatch.setattr(Interrupt, "when", None)
    run = job(cohort, callbacks=[Interrupt])
    [rows] = map(account.rows, account.runs)
    for fold, curve in run.curves.items():
        assert column(rows, f"{fold}/train_loss") == curve["train_loss"].to_list()
        assert column(rows, f"{fold}/learning_rate") == [0.01, 0.01]
    assert column(rows, "fold/number") == [0, 1]
    assert column(rows, "subject/auc") == [run.metrics["subject"]["auc"]]

    before = len(account.requests)
    job(cohort, callbacks=[Interrupt])
    assert len(account.requests) == before
    shutil.copytree("run", "copy")
    opened("copy")
    assert len(account.runs) == 2


@pytest.mark.slow
def test_collect_logs_the_whole_run_into_the_group_of_its_folds(account, cohort, monkeypatch):
    monkeypatch.setenv("WANDB_RUN_GROUP", "tuesday")
    parts = [job(cohort, f"sweep/{fold}", fold) for fold in (0, 1)]
    monkeypatch.delenv("WANDB_RUN_GROUP")
    joined = join_runs(parts, Path("sweep"))
    log_collected(joined)
    log_collected(joined)
    assert [run["groupName"] for run in account.runs.values()] == ["tuesday"] * 3
    rows = account.rows([*account.runs][-1])
    assert column(rows, "subject/auc") == [joined.metrics["subject"]["auc"]]
    assert column(rows, "repeat0_fold1/train_loss") == joined.curves["repeat0_fold1"]["train_loss"].to_list()


@pytest.mark.slow
def test_without_a_network_a_run_is_kept_and_wandb_sync_sends_both_its_parts(
    account, cohort, monkeypatch, caplog
):
    with MockServer() as gone:
        gone.shutdown()
    monkeypatch.setenv("WANDB_BASE_URL", gone.url)
    monkeypatch.setattr(Interrupt, "when", lambda epoch: epoch == 1)
    with pytest.raises(KeyboardInterrupt):
        job(cohort, callbacks=[Interrupt])
    monkeypatch.setattr(Interrupt, "when", None)
    run = job(cohort, callbacks=[Interrupt])
    wandb.teardown()

    monkeypatch.setenv("WANDB_BASE_URL", account.url)
    commands = re.findall(r"cannot be reached.*: wandb (sync .*)", caplog.text)
    assert len(commands) == 2
    for command in commands:
        assert CliRunner().invoke(cli, shlex.split(command)).exit_code == 0
    [rows] = map(account.rows, account.runs)
    assert column(rows, "repeat0_fold0/train_loss") == run.curves["repeat0_fold0"]["train_loss"].to_list()
    assert column(rows, "subject/auc") == [run.metrics["subject"]["auc"]]


@pytest.mark.parametrize("remembered", [True, False])
@pytest.mark.slow
def test_a_run_that_the_server_has_lost_is_logged_anew(account, cohort, monkeypatch, caplog, remembered):
    monkeypatch.setattr(_wandb_connection, "_PROBE_SECONDS", 1)
    run = cross_validate(tiny(), cohort, "run", Protocol(folds=2))
    with Tracker.for_job({"logger": {}}, folder=Path("run"), group="group") as tracker:
        tracker.log_fold(run.finished[0])
    [old] = account.runs
    account.runs, account.history, account.deleted = {}, {}, {old} if remembered else set()
    with Tracker.for_job({"logger": {}}, folder=Path("run"), group="group") as tracker:
        tracker.log_run(run)
    [new] = account.runs
    assert (new != old, f"{old} was deleted" in caplog.text) == (remembered, remembered)
    assert column(account.rows(new), "fold/number") == [0, 1]
    assert len(column(account.rows(new), "repeat0_fold0/train_loss")) == 2


@pytest.mark.parametrize(("timeout", "online"), [("", True), ("0.2", False)])
@pytest.mark.slow
def test_a_slow_server_is_waited_for_as_long_as_the_user_says(account, monkeypatch, caplog, timeout, online):
    monkeypatch.setattr(_wandb_connection, "_PROBE_SECONDS", 0.1)
    if timeout:
        monkeypatch.setenv("WANDB_INIT_TIMEOUT", timeout)
    account.delay = 0.6
    opened()
    assert (bool(account.runs), "logs offline" in caplog.text) == (online, not online)


@pytest.mark.slow
def test_the_command_printed_after_a_time_out_sends_the_run(account, cohort, monkeypatch, caplog):
    real = wandb.Run.finish

    def late(self, exit_code):
        real(self, exit_code)
        raise TimeoutError

    monkeypatch.setattr(wandb.Run, "finish", late)
    run = job(cohort)
    wandb.teardown()
    account.runs, account.history = {}, {}
    [command] = re.findall(r"Send the rest with: wandb (sync .*)", caplog.text)
    assert CliRunner().invoke(cli, shlex.split(command)).exit_code == 0
    [rows] = map(account.rows, account.runs)
    assert column(rows, "subject/auc") == [run.metrics["subject"]["auc"]]


@pytest.mark.parametrize(
    ("labels", "study", "metric"), [([0, 1, 2] * 4, None, "auc"), (range(12), "age", "r2")]
)
@pytest.mark.slow
def test_any_target_is_logged_with_its_headline(account, labels, study, metric):
    run = cross_validate(Invariant(), planted(labels, labels, target=study), "run", Protocol(folds=2))
    with Tracker.for_job({"logger": {"share_predictions": True}}, folder=Path("run"), group="g") as tracker:
        tracker.log_run(run)
    [rows] = map(account.rows, account.runs)
    assert column(rows, "headline") == [run.headline.value]
    assert column(rows, f"subject/{metric}") == [run.metrics["subject"][metric]]
    assert len(column(rows, "predictions")) == 1


@pytest.mark.slow
def test_a_refused_key_leaves_an_offline_run(host, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_API_KEY", KEY[::-1])
    opened()
    assert "did not open the run" in caplog.text
    assert KEY[::-1] not in caplog.text
    assert "W&B failed" not in caplog.text
    assert list(Path("run/wandb").glob("offline-run-*/*.wandb"))


@pytest.mark.slow
def test_the_manuals_sweep_file_gives_a_job_that_joins_its_trial(account, szdl, monkeypatch, without_reports):
    """The command and the variables are those that wandb's agent makes."""
    page = (ROOT / "docs/training.md").read_text()
    sweep = yaml.safe_load(re.search(r"```yaml\n(# sweep.yaml.*?)```", page, re.DOTALL)[1])
    trial = {
        key: {"value": choice["values"][0] if "values" in choice else choice["max"]}
        for key, choice in sweep["parameters"].items()
    }
    save_config_file_from_dict("trial/config.yaml", trial)
    variables = {
        "SWEEP_ID": "sweep1",
        "RUN_ID": "trial1",
        "PROJECT": "own",
        "SWEEP_PARAM_PATH": "trial/config.yaml",
    }
    for name, value in variables.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    fixed = [argument for argument in sweep["command"] if not argument.startswith("${")]
    small = [argument for argument in QUICK.split() if not argument.startswith(("logger", "cv."))]
    szdl(shlex.join(["train", *fixed, *create_sweep_command_args({"args": trial})["args"], *small]))
    assert {name: (run["sweep"], run["project"]) for name, run in account.runs.items()} == {
        "trial1": ("sweep1", "own")
    }
    assert len(column(account.rows("trial1"), sweep["metric"]["name"])) == 1


def test_a_tracker_that_is_off_still_gives_a_watch():
    assert Tracker(folder=Path("run"), group="g", config={}, name="none").watch == FoldLogging()
