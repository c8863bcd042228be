"""``szdl compare``."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from szdl.cli.output import say, table, warn
from szdl.errors import SzdlError
from szdl.reporting import wording


def command(options: Namespace) -> int:
    from szdl.evaluation.runs.run import Run
    from szdl.evaluation.scoring.compare import compare
    from szdl.reporting.report import write_comparison

    if Path(options.output, "run.json").exists():
        raise SzdlError(
            f"{options.output} is a run's folder, whose report would be lost. Choose another --output."
        )
    comparison = compare([Run(folder) for folder in options.runs])
    show_comparison(comparison)
    say(f"Open {write_comparison(comparison, Path(options.output))}", "bold")
    return 0


def show_comparison(comparison: dict[str, Any]) -> None:
    def scores(entry: dict[str, Any]) -> list[str]:
        return [
            entry["name"],
            entry["protocol"],
            *(wording.with_interval(name, entry["subject"]) for name in ("accuracy", "auc")),
        ]

    header = ["Run", "Protocol", "Subject accuracy (95 % interval)", "AUC"]
    for board in comparison["boards"]:
        say(wording.board_verdict(board), "bold")
        table(["Rank", *header], ([rank, *scores(entry)] for rank, entry in enumerate(board["runs"], 1)))
        if board["pairs"]:
            rows = (
                [
                    f"{pair['first']} against {pair['second']}",
                    wording.difference("accuracy", pair),
                    f"{pair['p']:.3f}",
                    f"{pair['p_holm']:.3f}",
                ]
                for pair in board["pairs"]
            )
            table(["Pair", "Accuracy, in points", "p", "p, Holm"], rows)
    if len(comparison["boards"]) > 1:
        warn(wording.DIFFERENT_COHORTS)
    if comparison["unranked"]:
        table(["Not ranked", *header[1:]], map(scores, comparison["unranked"]))
    for entry in comparison["unranked"]:
        warn(f"{entry['name']} is not ranked. {entry['reason']}")
