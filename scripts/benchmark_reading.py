"""Time reading Moscow against another checkout of szdl, and with ten times the recordings.

python -m scripts.benchmark_reading MOSCOW --peer CHECKOUT
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

_HERE = Path(__file__).parents[1]
_MAX_RATIO = 1.1
_FILTERS = {"reference": "average", "highpass": 0.5, "lowpass": 45}

# Both checkouts run this. A first, tiny cohort loads what either imports late, so that imports are not timed.
_WORK = """
import json, resource, sys, time
from szdl.data.cohorts.demo import Demo
from szdl.data.cohorts.folder import Folder
from szdl.data.cohorts.moscow import Moscow
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare

kind, root, settings, clock = json.loads(sys.argv[1])
clock, settings = getattr(time, clock), Preprocessing(**settings)
prepare(Demo(subjects=2, seconds=5), settings)
seconds, peaks = [], [resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]
for _ in ("cold", "warm"):
    started = clock()
    prepare({"moscow": Moscow, "folder": Folder}[kind](root), settings)
    seconds.append(clock() - started)
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
print(json.dumps([*seconds, (peaks[1] - peaks[0]) / 1024]))
"""


@dataclass(order=True)
class Cost:
    """Seconds with an empty cache and with a full one, and the megabytes by which the process grew."""

    cold: float
    warm: float
    megabytes: float


def measure(checkout: Path, kind: str, root: Path, settings: dict, clock: str) -> Cost:
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [sys.executable, "-P", "-c", _WORK, json.dumps([kind, str(root), settings, clock])],
            env={**os.environ, "PYTHONPATH": str(checkout), "SZDL_CACHE": cache, "OMP_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            check=True,
        )
    return Cost(*json.loads(done.stdout))


def link_many_times(moscow: Path, folder: Path, times: int) -> Path:
    """Make a folder of links in which each recording appears as ``times`` subjects."""
    for number, path in enumerate(sorted(moscow.rglob("*.eea")) * times):
        group = folder / ("patients" if path.parent.name.lower() == "sch" else "controls")
        group.mkdir(parents=True, exist_ok=True)
        (group / f"s{number:04d}.eea").symlink_to(path)
    return folder


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("moscow", type=Path, help="the folder with norm/ and sch/")
    parser.add_argument("--peer", type=Path, required=True, help="a checkout of the release to compare with")
    parser.add_argument("--repeats", type=int, default=2, help="the quickest counts (default: %(default)s)")
    parser.add_argument("--cpu", action="store_true", help="count processor time, on a busy machine")
    options = parser.parse_args()
    moscow, clock = options.moscow.resolve(), "process_time" if options.cpu else "perf_counter"

    def best(checkout: Path, kind: str, root: Path, settings: dict) -> Cost:
        return min(measure(checkout, kind, root, settings, clock) for _ in range(options.repeats))

    ratios = []
    print(f"| Moscow | This checkout | Peer | Ratio (at most {_MAX_RATIO}) | Warm | Peer, warm |")
    print("|---|---|---|---|---|---|")
    for title, settings in [("As it is", {}), ("Referenced and filtered", _FILTERS)]:
        current, peer = (
            best(checkout, "moscow", moscow, settings) for checkout in (_HERE, options.peer.resolve())
        )
        ratios.append(current.cold / peer.cold)
        print(
            f"| {title} | {current.cold:.2f} s | {peer.cold:.2f} s | {ratios[-1]:.2f} "
            f"| {current.warm:.2f} s | {peer.warm:.2f} s |"
        )
    with tempfile.TemporaryDirectory() as scratch:
        roots = [link_many_times(moscow, Path(scratch, str(times)), times) for times in (1, 10)]
        small, large = (best(_HERE, "folder", root, {}) for root in roots)
    print("\n| As a folder | Once | Ten times | Ratio (at most 12) |\n|---|---|---|---|")
    print(f"| Time | {small.cold:.2f} s | {large.cold:.2f} s | {large.cold / small.cold:.1f} |")
    print(f"| Growth of memory | {small.megabytes:.0f} MB | {large.megabytes:.0f} MB | |")
    return int(max(ratios) > _MAX_RATIO or large.cold > 12 * small.cold)


if __name__ == "__main__":
    sys.exit(main())
