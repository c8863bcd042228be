"""Fitting folds in parallel: the main process and its workers take folds from one queue.

A worker needs several seconds to import torch, and the main process fits folds in the meantime. If the run
will be over by then, no worker is started.
"""

import logging
import math
import mmap
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

from szdl.errors import SzdlError, first_line

if TYPE_CHECKING:
    from szdl.data.cohort import Cohort
    from szdl.evaluation.runs.splits import Split

log = logging.getLogger(__name__)

FitFold = Callable[["Cohort", "Split"], None]

_THREAD_VARIABLES = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"]
_WORKER_START_SECONDS = 5
# A worker keeps its cohort from fold to fold, and with it the features that the cohort has cached.
_cohorts_by_file: dict[str, "Cohort"] = {}


@dataclass
class _WorkerInput:
    """What a worker needs for any fold.

    Args:
        fit_fold: Fits one split and writes its folder.
        cohort: The cohort without its signals.
        signals_file: The .npy file from which the worker maps the signals.
        accelerator: The kind of device to use.
    """

    fit_fold: FitFold
    cohort: "Cohort"
    signals_file: str
    accelerator: str


def require_valid_jobs(jobs: object, trainer: dict[str, Any] | None) -> None:
    """Refuse a value of ``cv.jobs`` that cannot work.

    Args:
        jobs: The number of folds to fit in parallel.
        trainer: The arguments of Lightning's Trainer, or None if the model trains no network.
    """
    if type(jobs) is not int or jobs < 1:
        raise SzdlError(f"cv.jobs={jobs} must be a whole number, 1 or more.")
    settings = trainer or {}
    uses_one_device = settings.get("devices", 1) in (1, "1") and settings.get("strategy", "auto") == "auto"
    if jobs > 1 and not uses_one_device:
        raise SzdlError(
            f"cv.jobs={jobs} gives each fold one device, but trainer=ddp or trainer.devices asks for others. "
            "Leave one of them out. To choose the GPUs that the folds share, set CUDA_VISIBLE_DEVICES."
        )


def run_parallel(
    fit_fold: FitFold,
    cohort: "Cohort",
    splits: Sequence["Split"],
    jobs: int,
    planned: Sequence["Split"] | None = None,
) -> Iterator["Split"]:
    """Fit the splits in up to ``jobs`` processes, which share the cores.

    If the number of folds is one more than a multiple of ``jobs``, one fold must run alone. On a CPU, that
    fold gets all cores. The number of threads affects rounding, so this is always the last of the ``planned``
    folds, whether or not the run has been resumed.

    Args:
        fit_fold: Fits one split and writes its folder. It must be picklable.
        cohort: The preprocessed segments and their table.
        splits: The splits to fit.
        jobs: The largest number of processes, including this one.
        planned: All splits of the run, including the finished ones. The default is ``splits``.

    Yields:
        Each split once it has been fitted.
    """
    from szdl.models.training.devices import select_device

    planned = planned or splits
    has_leftover = len(planned) % jobs == 1 and select_device().type == "cpu"
    leftover = [split for split in splits if has_leftover and split.name == planned[-1].name]
    if parallel_splits := splits[: len(splits) - len(leftover)]:
        yield from _fit_with_workers(fit_fold, cohort, parallel_splits, jobs)
    for split in leftover:
        fit_fold(cohort, split)
        yield split


def make_worker_environment(number: int, threads: int, gpus: Sequence[str]) -> dict[str, str]:
    """Make the environment variables that give a worker its share of the cores and GPUs.

    Args:
        number: The worker's number. The main process is number 0, and has the first GPU.
        threads: The number of threads for each numerical library.
        gpus: The available GPUs, as ``CUDA_VISIBLE_DEVICES`` names them.

    Returns:
        The variables to set.
    """
    environment = dict.fromkeys(_THREAD_VARIABLES, str(threads))
    if gpus:
        environment["CUDA_VISIBLE_DEVICES"] = gpus[number % len(gpus)]
    return environment


# In the main process


def _fit_with_workers(
    fit_fold: FitFold, cohort: "Cohort", splits: Sequence["Split"], jobs: int
) -> Iterator["Split"]:
    """Fit folds in this process and in worker processes, and yield each split when it is done.

    For each worker, a thread of this process passes it folds from the shared queue.
    """
    import torch

    from szdl.models.training.devices import get_accelerator, list_gpu_names, select_device

    # This follows ``jobs`` and not the number of folds left, so that a resumed run rounds as it did before.
    threads = max(1, torch.get_num_threads() // jobs)
    gpus = list_gpu_names() if select_device().type == "cuda" else []
    waiting = deque(splits)
    outcomes = SimpleQueue[tuple["Split", BaseException | None]]()

    with ExitStack() as stack:
        stack.enter_context(_limit_threads(threads))
        without_signals = cohort.with_storage(cohort.signals[:0].copy())
        signals_file = _share_signals(cohort, stack)
        worker_input = _WorkerInput(fit_fold, without_signals, signals_file, get_accelerator())
        for number in range(1, min(jobs, len(splits))):
            worker = stack.enter_context(_open_worker(make_worker_environment(number, threads, gpus)))
            arguments = (worker, worker_input, waiting, outcomes, len(splits))
            threading.Thread(target=_feed_worker, args=arguments, daemon=True).start()
        stack.callback(waiting.clear)

        n_unfinished = len(splits)
        while n_unfinished:
            try:
                split, error = outcomes.get(block=not waiting, timeout=0.2)
            except Empty:
                next_split = _take_next(waiting)
                if next_split is None:
                    continue
                fit_fold(cohort, next_split)
                split, error = next_split, None
            if isinstance(error, BrokenExecutor):
                log.warning(
                    "The worker that was fitting %s died, perhaps for lack of memory. "
                    "The other processes take over its fold.",
                    split.name,
                )
                waiting.append(split)
            elif error:
                raise error
            else:
                n_unfinished -= 1
                yield split


def _take_next(waiting: deque["Split"]) -> "Split | None":
    """Take the next split from the queue, or return None if another thread has emptied it."""
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _wait_until_worker_is_useful(waiting: deque["Split"], n_splits: int) -> bool:
    """Wait until it is clear whether starting a worker process would save time.

    Returns True once the folds prove slow enough to outlast a worker's start-up, and False if the queue
    empties first.
    """
    started = time.monotonic()
    while n_waiting := len(waiting):
        seconds_per_fold = (time.monotonic() - started) / max(1, n_splits - n_waiting)
        if seconds_per_fold > 1 or seconds_per_fold * n_waiting > _WORKER_START_SECONDS:
            return True
        time.sleep(0.05)
    return False


def _feed_worker(
    worker: Any, worker_input: _WorkerInput, waiting: deque["Split"], outcomes: SimpleQueue, n_splits: int
) -> None:
    """Hand one worker a fold whenever it is free, and put each split and its error in ``outcomes``."""
    if not _wait_until_worker_is_useful(waiting, n_splits):
        return
    try:
        worker.submit(_load_cohort, worker_input).result()
    except Exception as error:
        if waiting:  # Otherwise the worker was only stopped because the run is over.
            log.warning("A worker could not start (%s). The other processes continue.", first_line(error))
        return
    while split := _take_next(waiting):
        try:
            worker.submit(_fit_in_worker, worker_input, split).result()
        except BaseException as error:
            outcomes.put((split, error))
            return
        outcomes.put((split, None))


def _share_signals(cohort: "Cohort", stack: ExitStack) -> str:
    """Return an .npy file of the signals for workers to memory-map: the cached one, or a temporary copy."""
    import numpy as np

    if isinstance(cohort.signals, np.memmap) and isinstance(cohort.signals.base, mmap.mmap):
        return str(cohort.signals.filename)
    path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="szdl-")), "signals.npy")
    np.save(path, cohort.signals)
    return str(path)


@contextmanager
def _limit_threads(threads: int) -> Iterator[None]:
    """Limit torch, BLAS and OpenMP in this process to that many threads."""
    import torch
    from threadpoolctl import threadpool_limits

    previous_threads = torch.get_num_threads()
    try:
        with threadpool_limits(threads):
            torch.set_num_threads(threads)
            yield
    finally:
        torch.set_num_threads(previous_threads)


@contextmanager
def _open_worker(environment: dict[str, str]) -> Iterator[Any]:
    """Yield an executor with a single process, which starts when the first task is submitted."""
    from joblib.externals.loky import ProcessPoolExecutor

    worker = ProcessPoolExecutor(1, initializer=_initialize_worker, initargs=(os.getpid(),), env=environment)
    try:
        yield worker
    finally:
        # A fold's files are written atomically, so a worker can be killed at any moment.
        worker.shutdown(kill_workers=True)


# In a worker


def _initialize_worker(parent_pid: int) -> None:
    """Make the worker exit when its parent does, hide its progress bars, and tune its memory allocation."""
    from joblib.externals.loky import process_executor

    from szdl import progress
    from szdl._memory import keep_freed_memory, reduce_garbage_collection

    def exit_with_parent() -> None:
        if sys.platform == "win32":  # On Windows, an orphan keeps its parent's process ID.
            multiprocessing.parent_process().join()
        else:
            while os.getppid() == parent_pid:
                time.sleep(0.1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C also reaches the parent, which ends its workers.
    threading.Thread(target=exit_with_parent, daemon=True).start()
    # Otherwise loky would mistake the memory of the first fit for a leak, and replace the worker.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    progress.hide_progress()
    keep_freed_memory()
    reduce_garbage_collection()


def _load_cohort(worker_input: _WorkerInput) -> None:
    """Memory-map the cohort's signals in this worker, unless that has been done already."""
    import numpy as np

    file = worker_input.signals_file
    if file not in _cohorts_by_file:
        _cohorts_by_file[file] = worker_input.cohort.with_storage(np.load(file, "r"))


def _fit_in_worker(worker_input: _WorkerInput, split: "Split") -> None:
    """Fit one split on the parent's kind of device."""
    from szdl.models.training.devices import use_accelerator

    _load_cohort(worker_input)
    with use_accelerator(worker_input.accelerator):
        worker_input.fit_fold(_cohorts_by_file[worker_input.signals_file], split)
