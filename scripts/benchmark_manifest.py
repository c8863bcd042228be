"""Time building the manifest of 1,500 recordings and of ten times as many, with its checks.

python -m scripts.benchmark_manifest [--recordings 1500]

The time includes listing the folder and reading the table. The files are empty, since no signal is read.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

from scripts.naming_schemes import InventedStudy
from scripts.timing import at_most, clock
from szdl.data.cohorts.folder import Folder

_MAX_RATIO = 12
_NUMBERS = itertools.count()
_TASKS = ("oddball", "mmn", "rest")
# By name: the recordings' paths, whether a table gives the diagnoses, and data.files.
_LAYOUTS = {
    "Group folders, guessed": ("{group}/{task}_{subject}.edf", False, None),
    "Group folders, data.files": ("{group}/{task}_{subject}.edf", False, "{group}/{task}_{subject}.edf"),
    "One folder and a table": ("{subject}_{task}.edf", True, None),
}


def time_manifest(layout: str, n_recordings: int) -> float:
    """Return the time, in seconds, to build the manifest of a study in one of the layouts."""
    path, has_table, template = _LAYOUTS[layout]
    labels = [index % 2 for index in range(n_recordings // len(_TASKS))]
    # The IDs differ between the studies, so that none profits from names that another has cached.
    subjects = [f"s{next(_NUMBERS):06d}" for _ in labels]
    groups = [["control", "patient"][label] for label in labels]
    people = {
        path.format(group=groups[person], task=task, subject=subject): person
        for person, subject in enumerate(subjects)
        for task in _TASKS
    }
    study = InventedStudy(people, labels)
    if has_table:
        study.table = {
            "subject": [*subjects],
            "group": [*groups],
            "age": [20 + n % 40 for n in range(len(labels))],
        }
    with tempfile.TemporaryDirectory() as root:
        study.write(Path(root))
        started = clock()
        _, manifest = Folder(root, template=template).survey()
        seconds = clock() - started
    assert len(manifest.entries) == len(people), manifest.problems
    return seconds


def main() -> None:
    """Print the two times and their ratio for each layout."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=int, default=1500, help="the size of the smaller study")
    options = parser.parse_args()
    sizes = [options.recordings, 10 * options.recordings]
    print(
        f"| Layout | {sizes[0]} recordings | {sizes[1]} recordings | Ratio | At most |\n|---|---|---|---|---|"
    )
    for layout in _LAYOUTS:
        time_manifest(layout, 30)  # This loads what szdl imports late.
        small, large = (time_manifest(layout, size) for size in sizes)
        ratio = large / small
        print(f"| {layout} | {small:.2f} s | {large:.2f} s | {ratio:.1f} | {at_most(ratio, _MAX_RATIO)} |")


if __name__ == "__main__":
    main()
