"""Measure each cleaning step's effect on the scores, for docs/preprocessing.md. Run it again to resume.

python -m scripts.cleaning DIR, where DIR holds the folders moscow, semmelweis and adhd
"""

import argparse
import sys
from pathlib import Path

from szdl.data.cohorts.folder import Folder
from szdl.data.cohorts.moscow import Moscow
from szdl.data.cohorts.semmelweis import Semmelweis
from szdl.data.preprocessing import Preprocessing
from szdl.data.preprocessing.recording_log import RecordingLog
from szdl.data.recording import Dataset
from szdl.data.store import prepare
from szdl.evaluation.runs.crossval import cross_validate
from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.scoreboard import Cell, make_scoreboard
from szdl.jobs.build import build_model
from szdl.jobs.compose import compose_config

ADHD_CHANNELS = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz"
STEPS = {
    "none": Preprocessing(),
    "find_bad_channels": Preprocessing(find_bad_channels=True),
    "autoreject": Preprocessing(autoreject=True),
    "line_noise": Preprocessing(line_noise=50),
    "ica": Preprocessing(ica=True),
}


def make_datasets(root: Path) -> dict[str, Dataset]:
    return {
        "moscow": Moscow(str(root / "moscow")),
        "semmelweis": Semmelweis(str(root / "semmelweis"), verify=False),
        "adhd": Folder(str(root / "adhd"), rate=128, columns=ADHD_CHANNELS.split()),
    }


def format_score(cell: Cell) -> str:
    gap = cell.auc_difference
    return f"{cell.auc.value:.2f}" + (f" ({gap.low:+.2f} to {gap.high:+.2f})" if gap else "")


def format_amounts(step: str, run: Run) -> str:
    """Format how much a step changed per recording, on average in controls and in patients."""

    def amount(account: RecordingLog) -> float:
        return {
            "find_bad_channels": len(account.channels_rebuilt),
            "autoreject": 100 * account.segments_rejected / (account.segments + account.segments_rejected),
            "line_noise": account.line_noise_db or 0,
            "ica": len(account.components_removed),
        }[step]

    accounts = [RecordingLog.from_dict(stored) for stored in run.record["cohort"]["accounts"]]
    groups = [[amount(account) for account in accounts if account.label == label] for label in (0, 1)]
    return " and ".join(f"{sum(group) / len(group):.1f}" for group in groups)


def print_table(title: str, cells: dict[tuple[str, str], str], cohorts: list[str]) -> None:
    print(f"\n| {title} | {' | '.join(cohorts)} |\n{'|---' * (len(cohorts) + 1)}|")
    for step in dict.fromkeys(step for step, _ in cells):
        print(f"| {step} | {' | '.join(cells.get((step, cohort), 'not run') for cohort in cohorts)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("root", type=Path)
    parser.add_argument("--models", nargs="+", default=["invariant", "fusion"])
    parser.add_argument("--steps", nargs="+", choices=STEPS, default=list(STEPS))
    parser.add_argument("--cohorts", nargs="+", default=["moscow", "semmelweis", "adhd"])
    parser.add_argument("--output", type=Path, default=Path("runs/cleaning"), help="default: %(default)s")
    parser.add_argument("--no-train", action="store_true", help="show the runs that have finished")
    options = parser.parse_args()

    for name in options.models:
        runs = {}
        for step, cohort in [(step, cohort) for step in options.steps for cohort in options.cohorts]:
            folder = options.output / f"{name}-{cohort}-{step}"
            if not (folder / "metrics.json").exists():
                if options.no_train:
                    continue
                print(f"Training {folder.name}", file=sys.stderr)
                model = build_model(compose_config([f"model={name}"]))
                cross_validate(
                    model, prepare(make_datasets(options.root)[cohort], STEPS[step]), folder, name=name
                )
            runs[step, cohort] = Run(folder)
        cells = make_scoreboard(runs, [], "none")
        print_table(
            f"AUC of {name}",
            {(cell.model, cell.column): format_score(cell) for cell in cells},
            options.cohorts,
        )
    done = {key: format_amounts(key[0], run) for key, run in runs.items() if key[0] != "none"}
    print_table("Channels, % of segments, dB or components", done, options.cohorts)


if __name__ == "__main__":
    main()
