"""What a whole command costs, for the benchmarks.

Where the cores are shared, set SZDL_CLOCK=cpu and OMP_NUM_THREADS=1: every benchmark then counts CPU time.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TRAIN = [sys.executable, str(ROOT / "train.py")]
SZDL = [sys.executable, "-m", "szdl"]
COUNTS_CPU = os.environ.get("SZDL_CLOCK") == "cpu"
clock = time.process_time if COUNTS_CPU else time.perf_counter


@dataclass(frozen=True)
class Cost:
    """``megabytes`` is the largest process's peak, with the files that it has mapped."""

    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"


def cost(command: list[str], code: int = 0, /, **variables: str) -> Cost:
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+", encoding="utf-8") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | variables)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode != code:
            output.seek(0)
            sys.exit(f"{shlex.join(command)} ended with {process.returncode}:\n{output.read()}")
    seconds = usage.ru_utime + usage.ru_stime if COUNTS_CPU else time.perf_counter() - started
    return Cost(seconds, usage.ru_maxrss / 1024)


def seconds(command: list[str], code: int = 0, /, **variables: str) -> float:
    return cost(command, code, **variables).seconds


def at_most(value: float, target: float) -> str:
    return f"{target:g}, missed" if value > target else f"{target:g}"
