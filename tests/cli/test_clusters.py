import json
import os
import shlex
import subprocess
import time
from pathlib import Path

import polars as pl
import pytest
import yaml
from joblib.externals.loky import get_reusable_executor

from szdl.cli.process import STOPPED
from szdl.evaluation.runs.run import Run
from tests.recipes import FAMILIES, QUICK, ROOT, TRAIN

L1 = FAMILIES["l1"]


def train(overrides):
    done = subprocess.run([*TRAIN, *shlex.split(overrides)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "GLOBAL_RANK" not in done.stderr


@pytest.mark.slow
def test_two_processes_train_several_folds_and_score_each_segment_once():
    train(
        f"{QUICK} model=l1_net data.subjects=10 data.seconds=6 trainer=ddp "
        "trainer.accelerator=cpu trainer.devices=2 output_dir=run"
    )
    run = Run("run")
    assert [len(split.test) for split in run.splits] == [15, 15]
    assert sorted(run.predictions["segment"]) == list(range(30))
    assert [len(curve) for curve in run.curves.values()] == [2, 2]
    assert run.metrics["segment"]["auc"] > 0.8


@pytest.mark.slow
def test_two_jobs_share_a_cold_cache(szdl, trained, monkeypatch):
    expected = Run(trained(L1)).predictions
    monkeypatch.setenv("SZDL_CACHE", str(Path("cache").resolve()))
    try:
        szdl(f"train -m hydra/launcher=parallel {QUICK} {L1} cv.fold=0,1 output_dir=sweep")
    finally:
        get_reusable_executor(reuse=True).shutdown(kill_workers=True)  # Its workers know this test's cache.
    szdl("collect sweep --output whole")
    assert Run(next(Path("whole").iterdir())).predictions.equals(expected)
    assert len(list(Path("cache").rglob("signals.npy"))) == 1


SBATCH = """#!/bin/bash
# Starts the array's tasks on this machine. With the script comes the pattern of their logs.
script="${@: -1}"
for task in 0 1; do
    log=$(sed -n 's/^#SBATCH --error=//p' "$script" | sed "s/%A/42/g; s/%a/$task/g")
    mkdir -p "$(dirname "$log")"
    SLURM_JOB_ID=42 SLURM_ARRAY_JOB_ID=42 SLURM_ARRAY_TASK_ID=$task bash -c \\
        'bash "$0"; echo $? >"$1"' "$script" "exit$task" >"$log" 2>&1 &
done
echo "Submitted batch job 42"
"""


@pytest.fixture
def slurm(monkeypatch):
    programs = {"sbatch": SBATCH, "srun": '#!/bin/bash\nshift 5\nexec "$@"\n', "sacct": "#!/bin/sh\n"}
    for name, text in programs.items():
        Path(name).write_text(text)
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")


def exit_code(task):
    path, deadline = Path(f"exit{task}"), time.monotonic() + 120
    while not (path.exists() and path.read_text()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return int(path.read_text())


@pytest.mark.slow
def test_a_slurm_sweep_names_its_jobs_their_logs_and_what_to_run_next(szdl, trained, slurm):
    text = szdl(f"train -m hydra/launcher=slurm {QUICK} {L1} cv.fold=0,1 output_dir=sweep").err
    assert (exit_code(0), exit_code(1), len(pl.read_csv("sweep/summary.csv"))) == (0, 0, 1)
    assert "Submitted 2 jobs: 42_0, 42_1." in text
    assert f"Their logs are in {Path.cwd()}/sweep/.submitit" in text
    szdl(text.partition("run: szdl ")[2].splitlines()[0] + " --output whole")
    assert Run(next(Path("whole").iterdir())).predictions.equals(Run(trained(L1)).predictions)


# A cohort that does something to its own process when a job first looks at it.
SIGNALLED = """
import os, signal, time
from dataclasses import dataclass
from pathlib import Path
from szdl.data.cohorts.demo import Demo
from szdl.errors import SzdlError

@dataclass
class Signalled(Demo):
    fate: str = "fail"

    def check(self, channels):
        if self.fate != "fail":
            os.kill(os.getpid(), getattr(signal, self.fate))
            time.sleep(30)
        raise SzdlError("This cohort is broken.")
"""


@pytest.fixture
def signalled(monkeypatch):
    Path("signalled.py").write_text(SIGNALLED)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(Path.cwd()), str(ROOT)]))
    monkeypatch.syspath_prepend(Path.cwd())
    return "data._target_=signalled.Signalled logger=none output_dir=sweep"


def causes():
    return dict(pl.read_csv("sweep/summary.csv").select("data.fate", "cause").rows())


@pytest.mark.slow
def test_a_slurm_task_exits_as_it_ended(szdl, slurm, signalled):
    text = szdl(f"train -m hydra/launcher=slurm {signalled} +data.fate=fail,SIGTERM", fails=True).err
    assert (exit_code(0), exit_code(1)) == (1, 143)
    assert causes() == {"fail": "This cohort is broken.", "SIGTERM": STOPPED}
    logs = [path.read_text() for path in sorted(Path("sweep/.submitit").glob("42_?/*log.err"))]
    assert ("This cohort is broken." in logs[0], STOPPED in logs[1]) == (True, True)
    assert "Traceback" not in text + "".join(logs)


@pytest.mark.slow
def test_a_task_that_slurm_warns_is_requeued_and_not_taken_for_stopped(szdl, slurm, signalled):
    # As Slurm does, requeueing ends the task with SIGTERM. Here the task then starts again, and fails.
    Path("scontrol").write_text(
        '#!/bin/bash\nkill -TERM $PPID\necho "$@" >requeued\nsed -i "s/!= .fail./== None/" signalled.py\n'
        "bash sweep/.submitit/42*/*submission.sh >again.log 2>&1 &\n"
    )
    Path("scontrol").chmod(0o755)
    szdl(f"train -m hydra/launcher=slurm {signalled} +data.fate=fail,SIGUSR2", fails=True)
    assert Path("requeued").read_text().startswith("requeue 42_1")
    assert causes()["SIGUSR2"] == "This cohort is broken."


@pytest.mark.slow
def test_a_killed_worker_costs_no_other_job(signalled):
    line = f"-m hydra/launcher=parallel {signalled} +data.fate=SIGKILL,fail"
    done = subprocess.run([*TRAIN, *shlex.split(line)], capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert ("was killed" in causes()["SIGKILL"], causes()["fail"]) == (True, "This cohort is broken.")


def test_the_slurm_config_composes(szdl):
    launcher = yaml.safe_load(szdl("train hydra/launcher=slurm --cfg hydra -p hydra.launcher").out)
    assert (launcher["_target_"].rpartition(".")[2], launcher["gpus_per_node"]) == ("SlurmLauncher", 1)


@pytest.mark.slow
def test_a_search_follows_the_inner_score_and_shows_no_test_score(szdl):
    search = (
        f"train -m hydra/sweeper=optuna hydra.sweeper.n_trials=3 {QUICK} {L1} "
        "classifier=logistic data.effect=0.3 output_dir=search"
    )
    space = "'+classifier.params.C=tag(log,interval(0.001,10.0))'"
    assert "cv=holdout" in szdl(f"{search} {space}", fails=True).err
    assert "seed and cv.* stay fixed" in szdl(f"{search} cv=holdout seed=1,2", fails=True).err
    assert "Accuracy" not in szdl(f"{search} {space} cv=holdout").text
    trials = [json.loads(path.read_text()) for path in Path("search").glob("*/metrics.json")]
    inner = [trial["inner_auc"] for trial in trials]
    assert yaml.safe_load(Path("search/search.yaml").read_text())["inner_auc"] == max(inner)
    assert all(set(trial) == {"format_version", "szdl_version", "notices", "inner_auc"} for trial in trials)
    summary = pl.read_csv("search/summary.csv")
    assert summary["inner_score"].to_list() == sorted(inner, reverse=True)
    assert not {"headline", "segment_accuracy"} & set(summary.columns)
