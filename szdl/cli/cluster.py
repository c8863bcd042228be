"""Jobs under submitit: a task's exit code says how it ended, and the launcher outlasts a failed one."""

import importlib.util
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import FrameType, SimpleNamespace
from typing import Any

from szdl.cli.process import STOPPED, is_stop, stop
from szdl.errors import first_line, format_list
from szdl.files import read_json, write_json
from szdl.jobs.outcomes import Outcome
from szdl.jobs.sweep import job_title, returned
from szdl.shell import command_line

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
# In these states Slurm may yet start a stopped task again.
_UNSETTLED = ("PENDING", "RUNNING", "COMPLETING", "REQUEUE", "SUSPENDED", "PREEMPTED", "CONFIGURING")


def _last_word(paths: Any) -> Path:
    """Where a task that does not succeed says why. submitit's own result would make it exit with 0."""
    return paths.result_pickle.with_suffix(".failed.json")


def as_task(work: Callable[[], Outcome]) -> Outcome:
    """Do ``work`` in a process that submitit started. It exits with 1 if that fails, and 143 if stopped."""
    from submitit import JobEnvironment

    environment = JobEnvironment()
    last_word = _last_word(environment.paths)
    last_word.unlink(missing_ok=True)
    _answer_signals(environment._usr_sig())
    try:
        outcome = work()
    except SystemExit as leaving:
        if is_stop(leaving):
            print(STOPPED, file=sys.stderr)
            write_json(last_word, {"cause": STOPPED})
        raise
    if outcome.cause:
        write_json(last_word, {"cause": outcome.cause})
        sys.exit(1)
    return outcome


def _answer_signals(warning: int) -> None:
    """submitit passes over SIGTERM. It requeues on Slurm's ``warning``, which itself brings a SIGTERM."""
    requeue: Any = signal.getsignal(warning)

    def requeue_undisturbed(number: int, frame: FrameType | None) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        requeue(number, frame)

    signal.signal(warning, requeue_undisturbed)
    signal.signal(signal.SIGTERM, stop)


@contextmanager
def following() -> Iterator[None]:
    """Hydra's launcher submits and then waits, with no hook between. So submitit's own method is wrapped."""
    if not importlib.util.find_spec("submitit"):
        yield
        return
    from submitit import Executor

    submit = Executor.map_array

    def submit_and_follow(executor: Executor, launcher: Any, *columns: Sequence[Any]) -> list[Any]:
        jobs = submit(executor, launcher, *columns)
        _announce(jobs)
        overrides, _, numbers = columns[:3]
        results = _results(jobs, list(map(job_title, numbers, overrides)))
        return [SimpleNamespace(results=[result].copy) for result in results]

    Executor.map_array = submit_and_follow  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        Executor.map_array = submit  # type: ignore[method-assign]


def _announce(jobs: Sequence[Any]) -> None:
    logs = jobs[0].paths.stdout.parent.parent
    log.info("Submitted %d jobs: %s.", len(jobs), format_list([job.job_id for job in jobs], 12))
    log.info("Their logs are in %s, such as %s.", logs, jobs[0].paths.stderr)
    sweep = logs.parent if logs.name == ".submitit" else "OUTPUT_DIR"
    log.info(
        "This command waits for them, and ends in their table. If it is ended first, run: szdl collect %s",
        command_line([str(sweep)]),
    )


def _results(jobs: Sequence[Any], titles: list[str]) -> list[Any]:
    """Wait for all, and name each failure when it comes."""
    results: dict[int, Any] = {}
    while len(results) < len(jobs):
        time.sleep(_POLL_SECONDS)
        for index, job in enumerate(jobs):
            if index not in results and (result := _result(job)):
                results[index] = result
                if cause := result.return_value.cause:
                    log.error("%s failed: %s", titles[index], cause)
    return [results[index] for index in range(len(jobs))]


def _result(job: Any) -> Any:
    """None while the job may still be at work."""
    is_done = job.done()
    if _last_word(job.paths).exists() and not job.paths.result_pickle.exists():
        cause = read_json(_last_word(job.paths))["cause"]
        may_return = cause == STOPPED and not is_done and job.state.upper().startswith(_UNSETTLED)
        return None if may_return else returned(Outcome(cause=cause))
    if not is_done:
        return None
    try:
        result = job.results()[0]
        _ = result.return_value  # Raises what the task did not catch.
    except Exception as error:
        return returned(
            Outcome(cause=f"It ended as {job.state} ({first_line(error)}). See {job.paths.stderr}.")
        )
    return result
