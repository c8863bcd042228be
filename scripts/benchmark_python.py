"""Time ``szdl.train`` against the command, and measure the memory of ``szdl.load``, on simulated data.

python -m scripts.benchmark_python [--repeats N]
"""

import argparse
import os
import sys
import tempfile
import tracemalloc
from pathlib import Path

import mne
import numpy as np

import szdl
from scripts.timing import ROOT, TRAIN, at_most, cost
from szdl.data.cohorts.demo import Demo

SETTINGS = ["cv.folds=5", "logger=none"]
# It notes the seconds of szdl.train alone, with the imports that it brings.
FROM_PYTHON = """
import pathlib, sys, mne, szdl
from scripts.timing import clock
paths = sorted(pathlib.Path(sys.argv[1]).glob("*.fif"))
raws = [mne.io.read_raw_fif(path, verbose="error") for path in paths]
cohort = szdl.load(raws, labels=[n % 2 for n in range(len(raws))], subjects=[path.stem for path in paths])
started = clock()
run = szdl.train("invariant", cohort, *sys.argv[2:])
(run.folder / "seconds").write_text(str(clock() - started))
"""


def simulate_raws(subjects: int, seconds: float) -> list[mne.io.RawArray]:
    demo = Demo(subjects=subjects, seconds=seconds, rate=250)
    info = mne.create_info(list(demo.montage), demo.rate, "eeg")
    return [
        mne.io.RawArray(demo.read(source, None).signal * 1e-6, info, verbose="error")
        for source in demo.sources()
    ]


def time_training(scratch: Path, repeats: int) -> np.ndarray:
    """Return the times of ``szdl.train`` and of a complete script, relative to the command's."""
    (scratch / "lab").mkdir()
    for number, raw in enumerate(simulate_raws(40, 60)):
        raw.save(scratch / "lab" / f"s{number:02d}_eeg.fif", verbose="error")
    rows = "".join(f"s{number:02d}_eeg,{number % 2}\n" for number in range(40))
    (scratch / "lab" / "participants.csv").write_text(f"subject,diagnosis\n{rows}")
    commands = [
        [sys.executable, "-c", FROM_PYTHON, str(scratch / "lab")],
        [*TRAIN, "model=invariant", "data=folder", f"data.root={scratch / 'lab'}"],
    ]
    ratios = []
    for repeat in range(repeats):
        folders = [scratch / f"{repeat}-{index}" for index in range(2)]
        ours, theirs = (
            cost(
                [*command, *SETTINGS, f"output_dir={folder / 'run'}"],
                SZDL_CACHE=str(folder),
                PYTHONPATH=str(ROOT),
            )
            for command, folder in zip(commands, folders, strict=True)
        )
        alone = float((folders[0] / "run" / "seconds").read_text())
        ratios.append([alone / theirs.seconds, ours.seconds / theirs.seconds])
    first, second = (szdl.open_run(folder / "run").predictions["probability"] for folder in folders)
    np.testing.assert_allclose(first, second, atol=1e-9)
    return np.median(ratios, 0)


def measure_loading_memory(scratch: Path) -> float:
    """Return the peak allocated memory, relative to the size of the signals in float32."""
    raws, os.environ["SZDL_CACHE"] = simulate_raws(40, 300), str(scratch / "cache")
    szdl.load(raws[:2], labels=[0, 1], subjects=[0, 1])  # Keeps imports out of the measurement.
    tracemalloc.start()
    cohort = szdl.load(raws, labels=[0, 1] * 20, subjects=range(40))
    return tracemalloc.get_traced_memory()[1] / cohort.signals.nbytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    with tempfile.TemporaryDirectory() as scratch:
        (ratio, script_ratio), copies = (
            time_training(Path(scratch), parser.parse_args().repeats),
            measure_loading_memory(Path(scratch)),
        )
    print("| Case | Measured | At most |\n|---|---|---|")
    print(f"| `szdl.train`, in times the command | {ratio:.2f} | {at_most(ratio, 1.1)} |")
    print(f"| A whole script, with MNE's reading and `szdl.load` | {script_ratio:.2f} | |")
    print(f"| Memory of `szdl.load`, in copies of the signals | {copies:.2f} | {at_most(copies, 1)} |")


if __name__ == "__main__":
    main()
