"""Time and memory on large simulated cohorts, for docs/performance.md.

python -m scripts.scaling warsaw|tenfold
"""

import argparse
import multiprocessing
import os
import tempfile
import threading
import time
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from scripts.benchmark import megabytes
from scripts.benchmark_cases import simulated
from szdl.cli.compose import configuration
from szdl.cli.process import keep_freed_memory
from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.jobs.build import build_model

ENTROPIES = [
    f"model=entropy_subspace_knn entropy={entropy} model.features.entropy.direction={direction}"
    for entropy, direction in product(
        ["sample", "approximate", "permutation", "renyi"], ["coarse_to_fine", "fine_to_coarse"]
    )
]


def work(demo: Demo, seconds: float, overrides: list[str]) -> tuple[float, float]:
    """Seconds for the models' features or first epoch, and the process's peak memory outside mapped files."""
    keep_freed_memory()
    cohort, peak = prepare(demo, Preprocessing(segment_seconds=seconds)), [0.0]

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], megabytes("RssAnon"))
            time.sleep(0.02)

    def run(data: Any) -> None:
        for model in models:
            model.fit(data, np.arange(len(data))) if hasattr(model, "network") else model.prepare(data)

    models = [build_model(configuration([*line.split(), "trainer.max_epochs=1"])) for line in overrides]
    rows = np.array([0, len(cohort) - 1])
    run(cohort.with_signals(cohort.signals[rows], rows))  # Loading kernels would flatter the ratio.
    threading.Thread(target=watch, daemon=True).start()
    started = time.perf_counter()
    run(cohort)
    return time.perf_counter() - started, peak[0]


def in_own_process(demo: Demo, seconds: float, overrides: list[str]) -> tuple[float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, (demo, seconds, overrides))


def warsaw() -> None:
    demo = simulated(19, subjects=571, seconds=50, rate=250)
    print("| Features of 1142 x 19 x 6250 | Minutes | Peak MB |\n|---|---|---|")
    for title, overrides in [("All eight entropy sets", ENTROPIES), ("LCP", ["model=lcp_knn"])]:
        seconds, memory = in_own_process(demo, 25, overrides)
        print(f"| {title} | {seconds / 60:.1f} | {memory:.0f} |", flush=True)


def tenfold() -> None:
    small = simulated(16, subjects=84, seconds=60)
    print("| Work | 1008 segments | 10,080 segments | Time | Memory |\n|---|---|---|---|---|")
    for title, name in [
        ("An epoch of `spwvd_cnn`", "spwvd_cnn"),
        ("LCP features", "lcp_knn"),
        ("Entropy features", "entropy_subspace_knn"),
    ]:
        pair = [in_own_process(demo, 5, [f"model={name}"]) for demo in (small, replace(small, subjects=840))]
        cells = [f"{seconds:.1f} s, {memory:.0f} MB" for seconds, memory in pair]
        ratios = [f"{after / before:.2f}x" for before, after in zip(*pair, strict=True)]
        print(f"| {' | '.join([title, *cells, *ratios])} |", flush=True)


if __name__ == "__main__":
    parts = {"warsaw": warsaw, "tenfold": tenfold}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    with tempfile.TemporaryDirectory() as os.environ["SZDL_CACHE"]:
        parts[parser.parse_args().part]()
