"""Folds side by side: this process and some workers take them from one queue.

A worker needs seconds to import torch, and this process fits folds meanwhile. A run that will be over by
then starts none.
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
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

from szdl.errors import SzdlError, first_line

if TYPE_CHECKING:
    from szdl.data.cohort import Cohort
    from szdl.evaluation.runs.splits import Split

log = logging.getLogger(__name__)

Fit = Callable[["Cohort", "Split"], None]
_THREAD_VARIABLES = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"]
_START_SECONDS = 5
_cohorts: dict[str, "Cohort"] = {}  # In a worker: kept from fold to fold, with the features that it holds.


@dataclass
class _Task:
    """What a worker needs for any fold. ``cohort`` lacks its signals, which are in the file ``signals``."""

    fit: Fit
    cohort: "Cohort"
    signals: str
    accelerator: str


def require_jobs(jobs: object, trainer: dict[str, Any] | None) -> None:
    if type(jobs) is not int or jobs < 1:
        raise SzdlError(f"cv.jobs={jobs} must be a whole number, 1 or more.")
    settings = trainer or {}
    one_device = settings.get("devices", 1) in (1, "1") and settings.get("strategy", "auto") == "auto"
    if jobs > 1 and not one_device:
        raise SzdlError(
            f"cv.jobs={jobs} gives each fold one device, and trainer=ddp or trainer.devices asks for others. "
            "Leave one of them out; CUDA_VISIBLE_DEVICES says which GPUs the folds share."
        )


def side_by_side(
    fit: Fit, cohort: "Cohort", splits: Sequence["Split"], jobs: int, planned: Sequence["Split"] | None = None
) -> Iterator["Split"]:
    """Call ``fit`` for each split, in up to ``jobs`` processes, and yield each split once it is done.

    One fold that is left over would leave the other jobs' cores idle, so on a CPU it gets them all. It is the
    last of those ``planned``, the finished ones included, so that a resumed run rounds as it did before.
    """
    from szdl.models.training.devices import default_device

    planned = planned or splits
    is_left_over = len(planned) % jobs == 1 and default_device().type == "cpu"
    alone = [split for split in splits if is_left_over and split.name == planned[-1].name]
    if shared := splits[: len(splits) - len(alone)]:
        yield from _sharing_cores(fit, cohort, shared, jobs)
    for split in alone:
        fit(cohort, split)
        yield split


def _sharing_cores(fit: Fit, cohort: "Cohort", splits: Sequence["Split"], jobs: int) -> Iterator["Split"]:
    import torch

    from szdl.models.training.devices import current_accelerator, default_device, gpu_names

    # By the number asked for and not by the folds left, so that a resumed run rounds as it did before.
    threads = max(1, torch.get_num_threads() // jobs)
    gpus = gpu_names() if default_device().type == "cuda" else []
    waiting, results = deque(splits), SimpleQueue[tuple["Split", BaseException | None]]()
    with ExitStack() as stack:
        stack.enter_context(_limited(threads))
        hollow = cohort.moved(cohort.signals[:0].copy())
        task = _Task(fit, hollow, _mapped(cohort, stack), current_accelerator())
        for number in range(1, min(jobs, len(splits))):
            pool = stack.enter_context(_worker(worker_environment(number, threads, gpus)))
            arguments = pool, task, waiting, results, len(splits)
            threading.Thread(target=_feed, args=arguments, daemon=True).start()
        stack.callback(waiting.clear)

        left = len(splits)
        while left:
            try:
                split, error = results.get(block=not waiting, timeout=0.2)
            except Empty:
                if not (own := _take(waiting)):
                    continue
                fit(cohort, own)
                split, error = own, None
            if isinstance(error, BrokenExecutor):
                log.warning(
                    "The worker of %s died, perhaps for lack of memory. The others go on.", split.name
                )
                waiting.append(split)
            elif error:
                raise error
            else:
                left -= 1
                yield split


def worker_environment(number: int, threads: int, gpus: Sequence[str]) -> dict[str, str]:
    """This process is number 0, and has the first GPU."""
    own_gpu = {"CUDA_VISIBLE_DEVICES": gpus[number % len(gpus)]} if gpus else {}
    return dict.fromkeys(_THREAD_VARIABLES, str(threads)) | own_gpu


def _take(waiting: deque["Split"]) -> "Split | None":
    with suppress(IndexError):
        return waiting.popleft()
    return None


def _lasts(waiting: deque["Split"], total: int) -> bool:
    """Wait until the pace so far shows that a worker may come in time, or until no fold is left."""
    started = time.monotonic()
    while left := len(waiting):
        pace = (time.monotonic() - started) / max(1, total - left)
        if pace > 1 or pace * left > _START_SECONDS:
            return True
        time.sleep(0.05)
    return False


def _feed(pool: Any, task: _Task, waiting: deque["Split"], results: SimpleQueue, total: int) -> None:
    """Hand one worker a fold whenever it is free."""
    if not _lasts(waiting, total):
        return
    try:
        pool.submit(_receive, task).result()
    except Exception as error:
        if waiting:  # Or else it was only stopped, having come too late.
            log.warning("A worker could not start (%s). The others go on.", first_line(error))
        return
    while split := _take(waiting):
        try:
            pool.submit(_fit, task, split).result()
        except BaseException as error:
            results.put((split, error))
            return
        results.put((split, None))


def _mapped(cohort: "Cohort", stack: ExitStack) -> str:
    """The file that every worker maps: the store's own, or a copy for a cohort made in memory."""
    import numpy as np

    if isinstance(cohort.signals, np.memmap) and isinstance(cohort.signals.base, mmap.mmap):
        return str(cohort.signals.filename)
    path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="szdl-")), "signals.npy")
    np.save(path, cohort.signals)
    return str(path)


@contextmanager
def _limited(threads: int) -> Iterator[None]:
    import torch
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    try:
        with threadpool_limits(threads):
            torch.set_num_threads(threads)
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def _worker(environment: dict[str, str]) -> Iterator[Any]:
    from joblib.externals.loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(1, initializer=_begin, initargs=(os.getpid(),), env=environment)
    try:
        yield pool
    finally:  # A fold's files appear whole or not at all, so a worker may be killed at any moment.
        pool.shutdown(kill_workers=True)


def _begin(parent: int) -> None:
    from joblib.externals.loky import process_executor

    from szdl import progress
    from szdl._memory import collect_less, keep_freed_memory

    def die_with_parent() -> None:
        if sys.platform == "win32":  # Where an orphan keeps its parent's number.
            multiprocessing.parent_process().join()
        else:
            while os.getppid() == parent:
                time.sleep(0.1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which ends its workers.
    threading.Thread(target=die_with_parent, daemon=True).start()
    # Or else loky would take the memory of the first fit for a leak, and replace the worker.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    progress.hide()
    keep_freed_memory()
    collect_less()


def _receive(task: _Task) -> None:
    import numpy as np

    if task.signals not in _cohorts:
        _cohorts[task.signals] = task.cohort.moved(np.load(task.signals, "r"))


def _fit(task: _Task, split: "Split") -> None:
    from szdl.models.training.devices import placed_on

    _receive(task)
    with placed_on(task.accelerator):
        task.fit(_cohorts[task.signals], split)
