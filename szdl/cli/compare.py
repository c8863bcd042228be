"""``szdl compare``."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from szdl.cli.output import say, show, table, warn
from szdl.errors import SzdlError
from szdl.reporting import wording


def command(options: Namespace) -> int:
    from szdl.evaluation.runs.collect import runs_in
    from szdl.evaluation.scoring.compare import compare
    from szdl.jobs.summaries import summarise_runs, unscored
    from szdl.reporting.report import write_comparison

    home = Path(options.output).expanduser()
    if (home / "run.json").exists():
        raise SzdlError(
            f"{options.output} is a run's folder, whose report would be lost. Choose another --output."
        )
    runs = runs_in(options.runs)
    scored = [run for run in runs if not unscored(run)]
    comparison = compare(scored if len(scored) > 1 else runs)
    summary = summarise_runs(runs, home)
    show(summary.table())
    say()
    show_comparison(comparison)
    say(f"The table is in {summary.write()}, and as .md and .tex.")
    say(f"Open {write_comparison(comparison, home, summary.table())}", "bold")
    return 0


def show_comparison(comparison: dict[str, Any]) -> None:
    from szdl.reporting.comparison import leaderboard, pair_table

    for board in comparison["boards"]:
        say(wording.board_verdict(board), "bold")
        for own in filter(None, [leaderboard(board["runs"]), pair_table(board)]):
            table(own.header, own.rows)
    if len(comparison["boards"]) > 1:
        warn(wording.DIFFERENT_COHORTS)
    if comparison["unranked"]:
        own = leaderboard(comparison["unranked"], ranked=False)
        table(own.header, own.rows)
    for entry in comparison["unranked"]:
        warn(f"{entry['name']} is not ranked. {entry['reason']}")
