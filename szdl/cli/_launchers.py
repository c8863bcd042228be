"""What Hydra's launchers leave undone: a GPU for each parallel job."""

import itertools
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from szdl._hardware import visible_gpus, visible_names

SWEEP_FOLDER = "SZDL_SWEEP_FOLDER"
_held: list[Any] = []  # The lock on this process's GPU, for as long as the process lives.


@contextmanager
def launching() -> Iterator[None]:
    """Around a sweep, in the process that launches its jobs."""
    with tempfile.TemporaryDirectory(prefix="szdl-") as folder:
        os.environ[SWEEP_FOLDER] = f"{os.getpid()}:{folder}"
        try:
            yield
        finally:
            del os.environ[SWEEP_FOLDER]


def take_gpu() -> None:
    """Give a sweep's worker the GPU that has the fewest workers. Call it before CUDA starts."""
    launcher, _, folder = os.environ.get(SWEEP_FOLDER, "").partition(":")
    scheduled = os.environ.get("SUBMITIT_EXECUTOR") == "slurm"  # Slurm hands out the GPUs itself.
    if _held or scheduled or launcher in ("", str(os.getpid())) or not Path(folder).is_dir():
        return
    names = visible_names()
    names = [gpu.uuid for gpu in visible_gpus()] if names is None else names
    if len(names) > 1:
        from filelock import FileLock, Timeout

        for slot in itertools.count():
            lock = FileLock(Path(folder, f"{slot}.lock"), thread_local=False)
            try:
                lock.acquire(timeout=0)
            except Timeout:
                continue
            _held.append(lock)
            os.environ["CUDA_VISIBLE_DEVICES"] = names[slot % len(names)]
            return
