"""Measure time and memory on large simulated cohorts, for docs/performance.md.

python -m scripts.scaling warsaw|tenfold|training|explain|inspect|headline|targets
"""

import argparse
import multiprocessing
import os
import shutil
import tempfile
import threading
import time
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from scripts.benchmark import megabytes
from scripts.benchmark_cases import simulated
from scripts.timing import SZDL, TRAIN, at_most, clock, cost, in_turns
from szdl._memory import keep_freed_memory
from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.design.target import KINDS
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.splits import Protocol
from szdl.evaluation.scoring import metrics
from szdl.jobs.build import build_model
from szdl.jobs.compose import compose_config
from tests.recipes import with_target

ENTROPIES = [
    f"model=entropy_subspace_knn entropy={entropy} model.features.entropy.direction={direction}"
    for entropy, direction in product(
        ["sample", "approximate", "permutation", "renyi"], ["coarse_to_fine", "fine_to_coarse"]
    )
]


def measure_fit(demo: Demo, seconds: float, overrides: list[str]) -> tuple[float, float]:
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

    models = [build_model(compose_config([*line.split(), "trainer.max_epochs=1"])) for line in overrides]
    rows = np.array([0, len(cohort) - 1])
    run(cohort.with_signals(cohort.signals[rows], rows))  # Loading kernels would flatter the ratio.
    threading.Thread(target=watch, daemon=True).start()
    started = clock()
    run(cohort)
    return clock() - started, peak[0]


def measure_in_new_process(demo: Demo, seconds: float, overrides: list[str]) -> tuple[float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure_fit, (demo, seconds, overrides))


def warsaw() -> None:
    demo = simulated(19, subjects=571, seconds=50, rate=250)
    print("| Features of 1142 x 19 x 6250 | Minutes | Peak MB |\n|---|---|---|")
    for title, overrides in [("All eight entropy sets", ENTROPIES), ("LCP", ["model=lcp_knn"])]:
        seconds, memory = measure_in_new_process(demo, 25, overrides)
        print(f"| {title} | {seconds / 60:.1f} | {memory:.0f} |", flush=True)


def tenfold() -> None:
    small = simulated(16, subjects=84, seconds=60)
    print("| Work | 1008 segments | 10,080 segments | Time | Memory |\n|---|---|---|---|---|")
    for title, name in [
        ("An epoch of `spwvd_cnn`", "spwvd_cnn"),
        ("LCP features", "lcp_knn"),
        ("Entropy features", "entropy_subspace_knn"),
    ]:
        pair = [
            measure_in_new_process(demo, 5, [f"model={name}"])
            for demo in (small, replace(small, subjects=840))
        ]
        cells = [f"{seconds:.1f} s, {memory:.0f} MB" for seconds, memory in pair]
        ratios = [f"{after / before:.2f}x" for before, after in zip(*pair, strict=True)]
        print(f"| {' | '.join([title, *cells, *ratios])} |", flush=True)


def invariant_command(folder: str, subjects: int = 84, seconds: int = 60, channels: int = 16) -> list[str]:
    """The command of a run on a simulated cohort, whose folder lies in the cache's."""
    montage = ",".join(simulated(channels).montage)
    sizes = [f"data.subjects={subjects}", f"data.seconds={seconds}", f"++data.montage=[{montage}]"]
    return [*TRAIN, "model=invariant", *sizes, "logger=none", f"output_dir={scratch(folder)}"]


def scratch(name: str) -> str:
    return f"{os.environ['SZDL_CACHE']}/{name}"


def training() -> None:
    cost(invariant_command("kernels", subjects=20, seconds=10))
    print("| A first run of `invariant` | Takes | 84 subjects, 60 s, 16 channels | Times | At most |")
    print("|---" * 5 + "|")
    for name, size, target in [("subjects", 840, 7), ("seconds", 600, 3.5), ("channels", 64, 4)]:
        pair = [invariant_command(f"base-{name}"), invariant_command(name, **{name: size})]
        for kind in ("cohorts", "features", "figures"):
            shutil.rmtree(scratch(kind), ignore_errors=True)
        base, scaled = in_turns(pair, [0.5, 0.5 * target])
        ratio = scaled.seconds / base.seconds
        print(f"| {size} {name} | {scaled} | {base} | {ratio:.2f} | {at_most(ratio, target)} |", flush=True)


def explain() -> None:
    first, again = (cost(invariant_command(name, channels=64)) for name in ("first", "again"))
    explained = cost([*SZDL, "explain", scratch("again")])
    print(
        f"`explain` of 84 subjects and 64 channels takes {explained} "
        f"(at most {at_most(explained.megabytes, 3000)})."
    )
    for title, run in [("The first run", first), ("A run on cached features", again)]:
        ratio = explained.seconds / run.seconds
        print(f"{title} takes {run}, and `explain` {ratio:.2f} times that (at most {at_most(ratio, 2)}).")


def inspect() -> None:
    from edfio import Edf, EdfSignal

    demo, costs = simulated(16, subjects=1500, seconds=60), []
    for count in (150, 1500):
        for number, source in enumerate(demo.sources()[:count]):
            path, recording = (
                Path(scratch(f"lab{count}"), ["hc", "sz"][source.label], f"s{number:04}.edf"),
                demo.read(source, None),
            )
            path.parent.mkdir(parents=True, exist_ok=True)
            pairs = zip(recording.signal.astype(float), recording.channels, strict=True)
            Edf(
                [EdfSignal(row, recording.sfreq, label=name, physical_dimension="uV") for row, name in pairs]
            ).write(path)
        costs.append(cost([*SZDL, "inspect", scratch(f"lab{count}")], SZDL_CACHE=scratch(f"cache{count}")))
    few, many = costs
    print(f"150 recordings take {few}, and 1500 take {many} (at most {at_most(many.megabytes, 2000)}).")
    ratio = many.seconds / few.seconds
    print(f"That is {ratio:.1f} times as long (at most {at_most(ratio, 10)}).")


def headline() -> None:
    def seconds(subjects: int) -> float:
        subject = np.arange(subjects).repeat(12)
        probabilities = np.random.default_rng(0).random(len(subject))
        columns = {"fold": subject % 10, "subject": subject.astype(str), "segment": np.arange(len(subject))}
        table = pl.DataFrame(
            {"repeat": 0, **columns, "label": subject // 10 % 2, "probability": probabilities}
        )
        metrics.compute_headline(table)
        started = clock()
        metrics.compute_headline(table)
        return clock() - started

    cost(invariant_command("first"))
    run, (few, many) = cost(invariant_command("again")).seconds, map(seconds, (84, 8400))
    print(
        f"The primary metric of 84 subjects takes {few / run:.4f} of a run "
        f"(at most {at_most(few / run, 0.1)})."
    )
    limit = round(100 * np.log(8400) / np.log(84))
    print(f"That of 8400 takes {many / few:.0f} times as long (at most {at_most(many / few, limit)}).")


def targets(subjects: int = 60) -> None:
    """Time five folds on cached features, for each kind of target."""
    plain = prepare(simulated(16, subjects=subjects, seconds=30))
    print("| Model | Target | Seconds | Times two groups | At most |\n|---|---|---|---|---|")
    for name, *more in [["invariant"], ["fusion"], ["spwvd_cnn", "model.frontend.size=64"]]:
        model, times = build_model(compose_config([f"model={name}", *more])), {}
        for number, kind in enumerate([*KINDS, *KINDS]):  # The first round imports and compiles.
            # A new copy, so that no round finds what an earlier one worked out.
            cohort = with_target(plain.with_signals(plain.signals, np.arange(len(plain))), kind)
            model.prepare(cohort)
            started = clock()
            cross_validate(model, cohort, Path(scratch(f"{name}-{number}")), Protocol(folds=5))
            times[kind] = clock() - started
        for kind, elapsed in times.items():
            ratio = elapsed / times["two groups"]
            print(f"| `{name}` | {kind} | {elapsed:.1f} | {ratio:.2f} | {at_most(ratio, 1.5)} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (warsaw, tenfold, training, explain, inspect, headline, targets)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    with tempfile.TemporaryDirectory() as os.environ["SZDL_CACHE"]:
        parts[parser.parse_args().part]()
