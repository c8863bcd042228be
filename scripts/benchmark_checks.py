"""Time the plausibility checks against reading Moscow.

python -m scripts.benchmark_checks MOSCOW

The checks are timed within the same call that reads the cohort, because they take less time than two calls
differ by chance.
"""

import argparse
import os
import pkgutil
import statistics
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

from scripts.timing import at_most, clock
from szdl.data.cohorts.demo import Demo
from szdl.data.cohorts.moscow import Moscow
from szdl.data.recording import Dataset
from szdl.data.store import prepare
from szdl.data.studies import apply_design
from szdl.design.study import Study

_MAX_PERCENT = 5
# Each check, by the name under which it is called while a cohort is read.
_CHECKS = [
    "szdl.data.preprocessing.find_flat_channels",
    "szdl.data.store.preparation.check_cohort",
    "szdl.data.studies.check_table",
]


def time_reading(dataset: Dataset) -> tuple[float, float]:
    """Read a cohort into an empty cache, and return the seconds spent on reading and on the checks."""
    check_seconds = []

    def add_timer(check: Callable[..., Any]) -> Callable[..., Any]:
        def run_check(*arguments: Any) -> Any:
            started = clock()
            result = check(*arguments)
            check_seconds.append(clock() - started)
            return result

        return run_check

    with ExitStack() as stack:
        cache = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(mock.patch.dict(os.environ, SZDL_CACHE=cache))
        for name in _CHECKS:
            stack.enter_context(mock.patch(name, add_timer(pkgutil.resolve_name(name))))
        started = clock()
        apply_design(prepare(dataset), Study())
        return clock() - started - sum(check_seconds), sum(check_seconds)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("moscow", type=Path, help="the folder with norm/ and sch/")
    parser.add_argument("--repeats", type=int, default=3, help="the median counts (default: %(default)s)")
    options = parser.parse_args()

    time_reading(Demo(subjects=2, seconds=5))  # This loads what is imported late.
    timings = [time_reading(Moscow(str(options.moscow))) for _ in range(options.repeats)]
    reading, checks = map(statistics.median, zip(*timings, strict=True))
    percent = 100 * checks / reading
    print("| Reading Moscow | Checks | Added, % | At most |\n|---|---|---|---|")
    print(f"| {reading:.2f} s | {checks:.3f} s | {percent:.1f} | {at_most(percent, _MAX_PERCENT)} |")
    return int(percent > _MAX_PERCENT)


if __name__ == "__main__":
    sys.exit(main())
