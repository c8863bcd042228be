"""Measures the time and memory of complete commands, for the benchmarks.

Where the cores are shared, set SZDL_CLOCK=cpu and OMP_NUM_THREADS=1: every benchmark then counts CPU time.
"""

import os
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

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


class _Command:
    """A command that runs only when it is given a turn, with all the processes that it starts."""

    def __init__(self, words: list[str], variables: dict[str, str], messages: IO[bytes]) -> None:
        self.words, self.variables, self.messages = words, variables, messages
        self.process: subprocess.Popen | None = None
        self.elapsed = 0.0

    @property
    def has_ended(self) -> bool:
        return self.process is not None and self.process.returncode is not None

    def send(self, number: int) -> None:
        if self.process and not self.has_ended:
            os.killpg(self.process.pid, number)

    def run(self, seconds: float | None) -> None:
        started = time.perf_counter()
        self.send(signal.SIGCONT)
        self.process = self.process or subprocess.Popen(
            [sys.executable, "-S", "-c", _WATCH, *self.words],
            stdout=subprocess.PIPE,
            stderr=self.messages,
            env=os.environ | self.variables,
            start_new_session=True,
        )
        try:
            self.usage = self.process.communicate(timeout=seconds)[0]
        except subprocess.TimeoutExpired:
            self.send(signal.SIGSTOP)
        self.elapsed += time.perf_counter() - started

    def cost(self, code: int) -> Cost:
        ended, cpu, kilobytes = map(float, self.usage.split())
        if ended != code:
            self.messages.seek(0)
            sys.exit(f"{shlex.join(self.words)} ended with {ended:g}:\n{self.messages.read().decode()}")
        return Cost(cpu if COUNTS_CPU else self.elapsed, kilobytes / 1024)


def in_turns(
    commands: list[list[str]], turns: Sequence[float | None], code: int = 0, /, **variables: str
) -> list[Cost]:
    """Run commands alternately, each for its number of seconds in ``turns``, and return their costs.

    A machine's speed drifts by more than the differences that are measured. Taking turns cancels that out.
    """
    with ExitStack() as stack:
        runs = [_Command(words, variables, stack.enter_context(TemporaryFile())) for words in commands]
        for run in runs:
            stack.callback(run.send, signal.SIGKILL)
        while waiting := [(run, turn) for run, turn in zip(runs, turns, strict=True) if not run.has_ended]:
            for run, turn in waiting:
                run.run(turn)
        return [run.cost(code) for run in runs]


def cost(command: list[str], code: int = 0, /, **variables: str) -> Cost:
    return in_turns([command], [None], code, **variables)[0]


def seconds(command: list[str], code: int = 0, /, **variables: str) -> float:
    return cost(command, code, **variables).seconds


def at_most(value: float, target: float) -> str:
    return f"{target:g}, missed" if value > target else f"{target:g}"
