"""Score every model on one cohort, and print the tables. Run it again to resume.

python -m scripts.results moscow --root DIR
"""

import argparse
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean
from typing import Any

from szdl.files import read_json, write_json, write_text
from szdl.reporting.wording import format_metric, format_with_interval

CLASSICAL = ["lcp_knn", "slbp_logitboost", "l1_subspace_knn", "entropy_subspace_knn"]
NETWORKS = ["lcp_net", "slbp_net", "l1_net", "entropy_net", "compact_cnn", "eegnet"]
SEEDS = range(5)

MODELS = {
    **{name: f"model={name}" for name in [*CLASSICAL, "tangent_logreg"]},
    **{name: f"model={name} cv.repeats=10" for name in ["fusion", "auto"]},
    **{f"{name}-30Hz": f"model={name} cv.repeats=10 fmax=30" for name in ["fusion", "auto"]},
    **{name: f"model={name}" for name in NETWORKS},
    "spwvd_resnet50-frozen": "model=spwvd_resnet50 model.frozen=true "
    "model.network.weights=timm/resnet50.a1_in1k",
    **{name: f"model={name}" for name in ["stft_cnn", "cwt_cnn", "spwvd_cnn"]},
}
LEAKING = {f"{name}-segment": f"model={name} cv=segment" for name in [*CLASSICAL, "spwvd_cnn"]}
SELECTION = {
    f"rajesh-{subjects}-{seed}": f"experiment=rajesh_slbp model.selection.subjects={subjects} seed={seed}"
    for subjects in ["all", "train"]
    for seed in SEEDS
}


def train(folder: Path, overrides: list[str], threads: int) -> bool:
    """Train one run, and return whether it succeeded. Its CPU time accumulates in time.json."""
    if (folder / "report.html").exists():
        return True
    print(f"Training {folder.name}", file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "szdl", "train", *overrides, f"output_dir={folder}"]
    with (folder / "train.log").open("a") as log:
        environment = {**os.environ, "OMP_NUM_THREADS": str(threads)}
        process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
    write_json(folder / "time.json", read_cpu_seconds(folder) + usage.ru_utime + usage.ru_stime)
    if status:
        print(f"{folder.name} failed; see {folder / 'train.log'}", file=sys.stderr)
    return not status


def read_cpu_seconds(folder: Path) -> float:
    return read_json(folder / "time.json") if (folder / "time.json").exists() else 0


def format_tables(results_dir: Path) -> str:
    done: dict[str, Any] = {path.parent.name: read_json(path) for path in results_dir.glob("*/metrics.json")}
    lines = [
        "| Model | Subject accuracy | Subject AUC | Segment accuracy | The same, "
        "`cv=segment` | Core minutes |",
        "|---|---|---|---|---|---|",
    ]
    for name in MODELS:
        cells = ["not run", "", "", "", ""]
        if leaking := done.get(f"{name}-segment"):
            cells[3] = format_metric("accuracy", leaking["segment"]["accuracy"])
        if metrics := done.get(name):
            cells[:2] = (format_with_interval(metric, metrics["subject"]) for metric in ["accuracy", "auc"])
            cells[2] = format_metric("accuracy", metrics["segment"]["accuracy"])
            cells[4] = f"{read_cpu_seconds(results_dir / name) / 60:.1f}"
        lines.append(f"| `{name}` | {' | '.join(cells)} |")
    if all(name in done for name in SELECTION):
        lines += ["", "| Features selected on | Mean accuracy | Seeds 0 to 4 |", "|---|---|---|"]
        for subjects, title in [("all", "all subjects (leaks)"), ("train", "each fold's training subjects")]:
            values = [done[f"rajesh-{subjects}-{seed}"]["subject"]["accuracy"] for seed in SEEDS]
            each = ", ".join(f"{100 * value:.1f}" for value in values)
            lines.append(f"| {title} | {format_metric('accuracy', mean(values))} | {each} |")
    return "\n".join(lines) + "\n"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", choices=["moscow", "semmelweis", "warsaw", "kaggle", "demo"])
    parser.add_argument("--root", help="the cohort's files; without it they are downloaded")
    parser.add_argument("--output", type=Path, default=Path("runs/results"), help="default: %(default)s")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, which share the cores")
    parser.add_argument("--only", nargs="*", metavar="ROW", help="train these alone")
    options = parser.parse_args()

    runs = MODELS | LEAKING | (SELECTION if options.data == "moscow" else {})
    names = list(runs) if options.only is None else options.only
    if unknown := [name for name in names if name not in runs]:
        parser.error(f"{unknown[0]} is not a row. Choose from {', '.join(runs)}.")
    results_dir = options.output / options.data
    data = [f"data={options.data}", *([f"data.root={options.root}"] if options.root else [])]
    threads = int(os.environ.get("OMP_NUM_THREADS") or max(1, (os.cpu_count() or 1) // options.jobs))
    with ThreadPoolExecutor(options.jobs) as pool:
        finished = list(
            pool.map(lambda name: train(results_dir / name, data + runs[name].split(), threads), names)
        )
    write_text(results_dir / "results.md", format_tables(results_dir))
    print(format_tables(results_dir), end="")
    return int(not all(finished))


if __name__ == "__main__":
    sys.exit(main())
