"""Adds what Hydra's launchers lack: a GPU for each parallel job, and the handling of failures on Slurm.

With these additions, a Slurm task's exit code says how it ended, and a failed task does not end the sweep.
"""

import importlib.util
import itertools
import logging
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import FrameType, SimpleNamespace
from typing import Any

from szdl._hardware import list_visible_gpus, parse_visible_devices
from szdl.cli.process import STOPPED, is_stop_request, raise_stopped
from szdl.errors import first_line, format_list
from szdl.files import read_json, write_json
from szdl.jobs.outcomes import Outcome
from szdl.jobs.sweep import format_job_title, make_job_return
from szdl.shell import format_command

log = logging.getLogger(__name__)

# An environment variable with the launching process's ID and the folder of the GPU locks, as "pid:folder".
SWEEP_FOLDER = "SZDL_SWEEP_FOLDER"
# The lock on this process's GPU, which is held for as long as the process lives.
_gpu_locks: list[Any] = []

_POLL_SECONDS = 0.5
# In these states, Slurm may still restart a task that was stopped.
_UNSETTLED_STATES = ("PENDING", "RUNNING", "COMPLETING", "REQUEUE", "SUSPENDED", "PREEMPTED", "CONFIGURING")


@contextmanager
def share_gpus() -> Iterator[None]:
    """Provide a folder for the locks of ``assign_gpu``. Use it in the process that launches a sweep."""
    with tempfile.TemporaryDirectory(prefix="szdl-") as folder:
        os.environ[SWEEP_FOLDER] = f"{os.getpid()}:{folder}"
        try:
            yield
        finally:
            del os.environ[SWEEP_FOLDER]


def assign_gpu() -> None:
    """Restrict a sweep's worker process to the GPU that has the fewest workers. Call it before using CUDA."""
    launcher_pid, _, folder = os.environ.get(SWEEP_FOLDER, "").partition(":")
    is_worker = launcher_pid not in ("", str(os.getpid())) and Path(folder).is_dir()
    is_under_slurm = os.environ.get("SUBMITIT_EXECUTOR") == "slurm"  # Slurm assigns the GPUs itself.
    if _gpu_locks or is_under_slurm or not is_worker:
        return
    devices = parse_visible_devices()
    if devices is None:
        devices = [gpu.uuid for gpu in list_visible_gpus()]
    if len(devices) < 2:
        return
    from filelock import FileLock, Timeout  # It is slow to import.

    for slot in itertools.count():
        lock = FileLock(Path(folder, f"{slot}.lock"), thread_local=False)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            continue
        _gpu_locks.append(lock)
        os.environ["CUDA_VISIBLE_DEVICES"] = devices[slot % len(devices)]
        return


def run_as_slurm_task(run_job: Callable[[], Outcome]) -> Outcome:
    """Run a job in a process that submitit started. It exits with 1 on failure, and with 143 if stopped.

    Args:
        run_job: A function that runs the job.

    Returns:
        The job's outcome, if it succeeded.
    """
    from submitit import JobEnvironment

    environment = JobEnvironment()
    failure_file = _get_failure_file(environment.paths)
    failure_file.unlink(missing_ok=True)
    _install_signal_handlers(environment._usr_sig())
    try:
        outcome = run_job()
    except SystemExit as exit_request:
        if is_stop_request(exit_request):
            print(STOPPED, file=sys.stderr)
            write_json(failure_file, {"cause": STOPPED, "stopped": True})
        raise
    if outcome.cause:
        write_json(failure_file, {"cause": outcome.cause, "stopped": False})
        sys.exit(1)
    return outcome


def _get_failure_file(paths: Any) -> Path:
    """Return the path of the file in which a Slurm task records why it failed.

    A file is needed because a task that returns its failure to submitit exits with code 0.
    """
    return paths.result_pickle.with_suffix(".failed.json")


def _install_signal_handlers(timeout_signal: int) -> None:
    """Make a Slurm task stop on SIGTERM, which submitit would otherwise ignore.

    When Slurm sends ``timeout_signal``, submitit requeues the task, which itself causes a SIGTERM. That
    SIGTERM is still ignored.
    """
    requeue: Any = signal.getsignal(timeout_signal)

    def requeue_ignoring_sigterm(number: int, frame: FrameType | None) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        requeue(number, frame)

    signal.signal(timeout_signal, requeue_ignoring_sigterm)
    signal.signal(signal.SIGTERM, raise_stopped)


@contextmanager
def monitor_slurm_jobs() -> Iterator[None]:
    """Log the jobs that Hydra submits within the block, and log each failure when it happens.

    Hydra's launcher has no hook between submitting and waiting, so this wraps submitit's own method.
    """
    if not importlib.util.find_spec("submitit"):
        yield
        return
    from submitit import Executor

    map_array = Executor.map_array

    def submit_and_wait(executor: Executor, launcher: Any, *argument_lists: Sequence[Any]) -> list[Any]:
        jobs = map_array(executor, launcher, *argument_lists)
        _log_submission(jobs)
        overrides, _, numbers = argument_lists[:3]
        results = _wait_for_results(jobs, list(map(format_job_title, numbers, overrides)))
        # Hydra only calls results() on each job that is returned, and expects a list of one result.
        return [SimpleNamespace(results=[result].copy) for result in results]

    Executor.map_array = submit_and_wait  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        Executor.map_array = map_array  # type: ignore[method-assign]


def _log_submission(jobs: Sequence[Any]) -> None:
    """Log the IDs of the jobs, where their logs are, and how to collect their results."""
    log_dir = jobs[0].paths.stdout.parent.parent
    log.info("Submitted %d jobs: %s.", len(jobs), format_list([job.job_id for job in jobs], 12))
    log.info("Their logs are in %s, such as %s.", log_dir, jobs[0].paths.stderr)
    sweep_dir = log_dir.parent if log_dir.name == ".submitit" else "OUTPUT_DIR"
    log.info(
        "This command waits for the jobs and then prints their results. "
        "If it is interrupted, the jobs continue. When they have finished, run: szdl collect %s",
        format_command([str(sweep_dir)]),
    )


def _wait_for_results(jobs: Sequence[Any], titles: list[str]) -> list[Any]:
    """Wait for all jobs, and log each failure when it happens."""
    results: dict[int, Any] = {}
    while len(results) < len(jobs):
        time.sleep(_POLL_SECONDS)
        for index, job in enumerate(jobs):
            if index in results:
                continue
            if result := _poll_result(job):
                results[index] = result
                if result.return_value.cause:
                    log.error("%s failed: %s", titles[index], result.return_value.cause)
    return [results[index] for index in range(len(jobs))]


def _poll_result(job: Any) -> Any:
    """Return Hydra's result for a submitit job, or None while the job may still be running."""
    is_done = job.done()
    failure_file = _get_failure_file(job.paths)
    if failure_file.exists() and not job.paths.result_pickle.exists():
        failure = read_json(failure_file)
        may_restart = failure["stopped"] and not is_done and job.state.upper().startswith(_UNSETTLED_STATES)
        return None if may_restart else make_job_return(Outcome(cause=failure["cause"]))
    if not is_done:
        return None
    try:
        result = job.results()[0]
        _ = result.return_value  # This raises any error that the task did not catch.
    except Exception as error:
        cause = f"It ended in the state {job.state} ({first_line(error)}). See {job.paths.stderr}."
        return make_job_return(Outcome(cause=cause))
    return result
