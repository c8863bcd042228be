"""What a whole command costs, for the benchmarks.

Where the cores are shared, set SZDL_CLOCK=cpu and OMP_NUM_THREADS=1: every benchmark then counts CPU time.
"""

import os
import shlex
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TRAIN = [sys.executable, str(ROOT / "train.py")]
SZDL = [sys.executable, "-m", "szdl"]
COUNTS_CPU = os.environ.get("SZDL_CLOCK") == "cpu"
clock = time.process_time if COUNTS_CPU else time.perf_counter
# A process's peak memory starts at its parent's, so a small one starts the command.
_WATCH = """
import os, sys
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=[(os.POSIX_SPAWN_DUP2, 2, 1)])
_, status, usage = os.wait4(child, 0)
print(os.waitstatus_to_exitcode(status), usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


@dataclass(frozen=True)
class Cost:
    """``megabytes`` is the largest process's peak, with the files that it has mapped."""

    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"


def cost(command: list[str], code: int = 0, /, **variables: str) -> Cost:
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _WATCH, *command],
        capture_output=True,
        text=True,
        env=os.environ | variables,
    )
    elapsed, (ended, cpu, kilobytes) = time.perf_counter() - started, map(float, done.stdout.split())
    if ended != code:
        sys.exit(f"{shlex.join(command)} ended with {ended:g}:\n{done.stderr}")
    return Cost(cpu if COUNTS_CPU else elapsed, kilobytes / 1024)


def seconds(command: list[str], code: int = 0, /, **variables: str) -> float:
    return cost(command, code, **variables).seconds


def at_most(value: float, target: float) -> str:
    return f"{target:g}, missed" if value > target else f"{target:g}"
