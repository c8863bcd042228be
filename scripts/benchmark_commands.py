"""Time complete commands, each against a baseline. Use idle cores.

python -m scripts.benchmark_commands MOSCOW [--jobs MODEL... | --audit | --reproduce | --disk | --install]
"""

import argparse
import itertools
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np

from scripts.timing import ROOT, SZDL, TRAIN, Cost, at_most, cost, in_turns, seconds
from szdl.evaluation.runs.run import Run
from szdl.jobs.papers.paper import load_paper
from szdl.models.base import load_model


def time_everyday_commands(root: Path, scratch: str, repeats: int) -> None:
    fusion, numbers = [*TRAIN, "model=fusion", "data=moscow"], itertools.count()
    finished = [*fusion, f"data.root={root}", f"output_dir={scratch}/finished"]
    file = str(min(root.rglob("*.eea")))

    def new(model: str) -> list[str]:
        return [
            *TRAIN,
            f"model={model}",
            "data=moscow",
            f"data.root={root}",
            f"output_dir={scratch}/{next(numbers)}",
        ]

    cases = {
        ("Importing torch", None): lambda: cost([sys.executable, "-c", "import torch"]),
        ("`train.py` with a wrong `data.root`", 0.6): lambda: cost([*fusion, "data.root=nowhere"], 1),
        ("`szdl inspect` of one file", 0.6): lambda: cost([*SZDL, "inspect", file]),
        ("`train.py` on a run that has finished", 2): lambda: cost(finished),
        ("`szdl predict` of one file with `fusion`", 2): lambda: cost(
            [*SZDL, "predict", f"{scratch}/finished", file]
        ),
        ("A new run of `invariant`", 2): lambda: cost(new("invariant")),
        ("A new run of `fusion`", 2): lambda: cost(new("fusion")),
    }
    # The first round warms the caches. The commands take turns, so that drift affects them all.
    rounds = [[case() for case in cases.values()] for _ in range(repeats + 1)][1:]
    times = [median(measured.seconds for measured in column) for column in zip(*rounds, strict=True)]
    print("| Command | Seconds | Peak MB | Times `import torch` | At most |\n|---|---|---|---|---|")
    for (title, target), measured, last in zip(cases, times, rounds[-1], strict=True):
        verdict = at_most(measured / times[0], target) if target else ""
        print(
            f"| {title} | {measured:.2f} | {last.megabytes:.0f} | {measured / times[0]:.2f} | {verdict} |",
            flush=True,
        )


def time_parallel_folds(root: Path, scratch: str, models: list[str]) -> None:
    print("| Model | One job, two threads | Two jobs | Ratio | At most | Largest difference |")
    print("|---|---|---|---|---|---|")
    for number, model in enumerate(models):
        command = [*TRAIN, *shlex.split(f"model={model}"), "data=moscow", f"data.root={root}", "logger=none"]
        folders = [f"{scratch}/{number}-{name}" for name in ("reference", "one", "two")]
        # It warms the caches, and shows what one thread gives.
        seconds([*command, "cv.fold=1", f"output_dir={folders[0]}"], OMP_NUM_THREADS="1")
        both_ways = [[*command, f"cv.jobs={jobs}", f"output_dir={folders[jobs]}"] for jobs in (1, 2)]
        one, two = in_turns(both_ways, [2, 2], OMP_NUM_THREADS="2")
        reference, both = (Run(Path(folders[n])).predictions.filter(fold=1)["probability"] for n in (0, 2))
        difference = np.abs(reference.to_numpy() - both.to_numpy()).max()
        ratio = two.seconds / one.seconds
        print(
            f"| `{model}` | {one} | {two} | {ratio:.2f} | {at_most(ratio, 1)} | {difference:.0e} |",
            flush=True,
        )


def time_audit(root: Path, scratch: str) -> None:
    """Time a cohort's first audit against a run whose features are cached."""
    command, cache = [*TRAIN, "model=invariant", "data=moscow", f"data.root={root}"], f"{scratch}/cache"
    cold, warm = (seconds([*command, f"output_dir={scratch}/{n}"], SZDL_CACHE=cache) for n in range(2))
    audit = seconds([*SZDL, "audit", f"{scratch}/1", "--permutations", "999"], SZDL_CACHE=cache)
    print(f"A run takes {cold:.1f} s, and {warm:.1f} s with a warm cache.")
    print(f"999 permutations take {audit:.1f} s: {audit / warm:.1f} times the latter, and at most 5.")


def time_reproduction(root: Path, scratch: str) -> None:
    """Time Koh's six classifiers together, and each alone. Every command starts with an empty cache."""

    def timed(name: str, *more: str) -> Cost:
        command = [*SZDL, "reproduce", "koh2022", "data=moscow", f"data.root={root}", "logger=none", *more]
        return cost([*command, "--output", f"{scratch}/{name}"], SZDL_CACHE=f"{scratch}/cache-{name}")

    names = dict.fromkeys(cell.labels["classifier"] for cell in load_paper("koh2022").cells)
    alone = {name: timed(name, f"classifier={name}") for name in names}
    slowest, together = max(alone, key=lambda name: alone[name].seconds), timed("all")
    ratio = together.seconds / alone[slowest].seconds
    print("| All six | The slowest alone | Ratio | At most |\n|---|---|---|---|")
    print(f"| {together} | {slowest}, {alone[slowest]} | {ratio:.2f} | {at_most(ratio, 2)} |")


def measure_disk_use(scratch: str) -> None:
    def megabytes(folder: Path) -> float:
        return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6

    run, apart = Path(scratch, "run"), Path(scratch, "apart")
    frozen = ["model=spwvd_resnet50", "model.frozen=true", "model.network.weights=null"]
    seconds([*TRAIN, *frozen, "logger=none", f"output_dir={run}"])
    for fold in Run(run).finished:
        load_model(fold / "model").save(apart / fold.name)
    print(
        f"The run takes {megabytes(run):.0f} MB, and its models saved separately {megabytes(apart):.0f} MB."
    )


def time_installation(scratch: str) -> None:
    """Time the installation of fresh clones of the last commit, with empty caches."""
    print("| Installer | Installing | The demo | In all |\n|---|---|---|---|")
    for installer in ("uv", "pip"):
        clone = f"{scratch}/{installer}"
        seconds(["git", "clone", str(ROOT), clone])
        variables = {name: f"{clone}/.{name}" for name in ("UV_CACHE_DIR", "PIP_CACHE_DIR", "SZDL_CACHE")}
        setup = seconds(
            [sys.executable, f"{clone}/scripts/install.py"], SZDL_INSTALLER=installer, **variables
        )
        demo = seconds([f"{clone}/scripts/run.sh", f"output_dir={clone}/runs/demo"], **variables)
        print(f"| {installer} | {setup:.0f} s | {demo:.0f} s | {setup + demo:.0f} s |", flush=True)
        shutil.rmtree(clone)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("root", type=Path, metavar="MOSCOW_FOLDER")
    parser.add_argument("--repeats", type=int, default=5)
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument(
        "--jobs", nargs="+", metavar="MODEL", help="time cv.jobs=2 for these, with overrides"
    )
    instead.add_argument("--audit", action="store_true", help="time 999 permutations of model=invariant")
    instead.add_argument("--reproduce", action="store_true", help="time Koh's table beside its slowest run")
    instead.add_argument(
        "--disk", action="store_true", help="measure the size of a run with a frozen backbone"
    )
    instead.add_argument("--install", action="store_true", help="time a fresh clone up to the demo's report")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.jobs:
            time_parallel_folds(options.root.resolve(), scratch, options.jobs)
        elif options.audit:
            time_audit(options.root.resolve(), scratch)
        elif options.reproduce:
            time_reproduction(options.root.resolve(), scratch)
        elif options.disk:
            measure_disk_use(scratch)
        elif options.install:
            time_installation(scratch)
        else:
            time_everyday_commands(options.root.resolve(), scratch, options.repeats)


if __name__ == "__main__":
    main()
