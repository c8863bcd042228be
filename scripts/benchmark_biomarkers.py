"""Times szdl biomarkers against a run of model=invariant, and with more subjects and channels.

python -m scripts.benchmark_biomarkers MOSCOW
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

from scripts.timing import SZDL, TRAIN, at_most, clock, cost
from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.readers.channels import load_electrode_positions
from szdl.data.store import prepare
from szdl.evaluation.biomarkers.analysis import DEFAULT_PERMUTATIONS, analyse_cohort


def compare_with_run(root: Path, scratch: str) -> None:
    """Time the command against a new run whose features are cached."""
    train = [*TRAIN, "model=invariant", "data=moscow", f"data.root={root}", "logger=none"]
    _, run = (cost([*train, f"output_dir={scratch}/{name}"]) for name in ("cold", "warm"))
    biomarkers = cost([*SZDL, "biomarkers", f"{scratch}/warm"])
    ratio = biomarkers.seconds / run.seconds
    print(f"Moscow: {biomarkers}, and a run {run}. The ratio is {ratio:.2f} (at most {at_most(ratio, 2)}).")


def scale_subjects(scratch: str) -> None:
    """Time the analysis alone, without the start of the process and the report."""
    times = []
    for n_subjects in (60, 600):
        dataset = Demo(subjects=n_subjects, montage=list_electrodes(19))
        cohort = replace(prepare(dataset, Preprocessing()), digest=None)
        start = clock()
        analyse_cohort(cohort, Path(scratch), DEFAULT_PERMUTATIONS)
        times.append(clock() - start)
    ratio = times[1] / times[0]
    print(f"600 subjects take {ratio:.1f} times as long as 60 (at most {at_most(ratio, 12)}).")


def scale_channels(scratch: str) -> None:
    """Measure the peak memory of the complete command."""
    montage = ",".join(list_electrodes(128))
    data = ["data.subjects=60", f"data.montage=[{montage}]", "cv.folds=2", "logger=none"]
    cost([*TRAIN, "model=l1_subspace_knn", "classifier=logistic", *data, f"output_dir={scratch}/dense"])
    biomarkers = cost([*SZDL, "biomarkers", f"{scratch}/dense"])
    print(f"60 subjects with 128 channels: {biomarkers} (at most {at_most(biomarkers.megabytes, 3000)}).")


def list_electrodes(count: int) -> list[str]:
    """List electrodes that are spread over the head, with the two that carry the simulated effect."""
    others = [name for name in list(load_electrode_positions())[:300] if name not in ("Fz", "Cz")]
    return ["Fz", "Cz", *others[:: len(others) // count][: count - 2]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("root", type=Path, metavar="MOSCOW_FOLDER")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        compare_with_run(options.root.resolve(), scratch)
        scale_subjects(scratch)
        scale_channels(scratch)


if __name__ == "__main__":
    main()
