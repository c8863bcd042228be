"""The benchmarks' stopwatch."""

import sys
from pathlib import Path

import pytest

from scripts.timing import cost, in_turns

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")


def python(code):
    return [sys.executable, "-S", "-c", code]


def test_commands_that_take_turns_both_get_on():
    # Each waits for the other's next mark, so neither would end if it had the machine to itself.
    code = """
import os, time
for n in range({}, 6, 2):
    while n and not os.path.exists(str(n - 1)):
        time.sleep(0.001)
    with open("order", "a") as order:
        order.write(str(n))
    open(str(n), "w").close()
"""
    costs = in_turns([python(code.format(first)) for first in (0, 1)], [0.05, 0.05])
    assert Path("order").read_text() == "012345"
    assert all(own.seconds > 0 and own.megabytes > 1 for own in costs)


def test_a_command_that_fails_ends_the_benchmark_with_its_message():
    with pytest.raises(SystemExit, match="ended with 1:\nbroken"):
        cost(python("raise SystemExit('broken')"))
