"""Measure the time and memory of ``model=adaptive``, and how ``szdl explain`` grows with the channels.

python -m scripts.benchmark_adaptive invariant subjects channels explain
"""

import argparse
import os
import tempfile
from pathlib import Path

from scripts.benchmark_cases import simulated
from scripts.timing import SZDL, TRAIN, Cost, at_most, cost

_SUBJECTS, _CHANNELS = 84, 16


class Benchmark:
    """Times complete commands on simulated cohorts. Every run starts without cached signals or features."""

    def __init__(self, folder: Path, seconds: int) -> None:
        self._folder, self._seconds = folder, seconds
        self._costs: dict[Path, Cost] = {}

    def train(
        self, model: str, *overrides: str, subjects: int = _SUBJECTS, channels: int = _CHANNELS
    ) -> tuple[Path, Cost]:
        """Train once for each set of arguments. Return the folder that holds the run and its cache."""
        folder = self._folder / "-".join([model, str(subjects), str(channels), *overrides]).replace("=", "")
        if folder not in self._costs:
            montage = ",".join(simulated(channels).montage)
            sizes = [
                f"data.subjects={subjects}",
                f"data.seconds={self._seconds}",
                f"++data.montage=[{montage}]",
            ]
            command = [
                *TRAIN,
                f"model={model}",
                *sizes,
                *overrides,
                "logger=none",
                f"output_dir={folder}/run",
            ]
            self._costs[folder] = cost(command, SZDL_CACHE=f"{folder}/cache")
        return folder, self._costs[folder]

    def compare_with_invariant(self) -> None:
        """Use the three repeats of ten folds that ``szdl benchmark`` runs."""
        baseline, adaptive = (self.train(model, "cv.repeats=3")[1] for model in ("invariant", "adaptive"))
        _print_ratio("`adaptive`, against `invariant`", adaptive, baseline, 1.5)

    def scale_subjects(self) -> None:
        few, many = (self.train("adaptive", subjects=count)[1] for count in (_SUBJECTS, 10 * _SUBJECTS))
        _print_ratio(f"`adaptive` on {10 * _SUBJECTS} subjects, against {_SUBJECTS}", many, few, 12)

    def scale_channels(self) -> None:
        _, run = self.train("adaptive", channels=128)
        print(f"`adaptive` on 128 channels: {run} (at most {at_most(run.megabytes, 3000)} MB).", flush=True)

    def scale_explain(self) -> None:
        for model in ("band_forest", "tangent_logreg"):
            costs = []
            for channels in (24, 96):
                folder, _ = self.train(model, "cv.folds=2", subjects=12, channels=channels)
                costs.append(cost([*SZDL, "explain", f"{folder}/run"], SZDL_CACHE=f"{folder}/cache"))
            _print_ratio(f"`explain` of `{model}` on 96 channels, against 24", costs[1], costs[0], 4)


def _print_ratio(title: str, measured: Cost, reference: Cost, target: float) -> None:
    ratio = measured.seconds / reference.seconds
    print(
        f"{title}: {measured}; {reference}; {ratio:.2f} times (at most {at_most(ratio, target)}).", flush=True
    )


def main() -> None:
    parts = {
        "invariant": Benchmark.compare_with_invariant,
        "subjects": Benchmark.scale_subjects,
        "channels": Benchmark.scale_channels,
        "explain": Benchmark.scale_explain,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seconds", type=int, default=20, help="the length of each recording")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as os.environ["SZDL_CACHE"]:
        benchmark = Benchmark(Path(os.environ["SZDL_CACHE"]), options.seconds)
        for part in options.parts:
            parts[part](benchmark)


if __name__ == "__main__":
    main()
