"""Prints the results of a run, and of a comparison of runs."""

from typing import Any

from szdl.about import DISCLAIMER
from szdl.cli.output import echo, print_table, warn
from szdl.evaluation.runs.run import Run
from szdl.reporting import wording
from szdl.reporting.verdict import state_score


def show_run(run: Run) -> None:
    """Print a run's scores and warnings. Notices of lower severity are not printed here; see the report.

    Args:
        run: A run that has metrics.
    """
    metrics, published = run.current_metrics, run.published
    echo(f"\n{metrics['model']} on {metrics['data']}: {run.splitter.description}", "bold")
    echo(f"{state_score(run)}.", "bold")
    scores = wording.build_metric_table(run)
    if published:
        scores.header.append("Published")
        scores.rows[0].append(f"{100 * published['accuracy']:.2f} %")
    for table in [*wording.build_breakdown_tables(run), scores]:
        print_table(table.header, table.rows)
    for note in wording.describe_metrics(run):
        echo(note)
    if published:
        echo(wording.describe_published(published))
    for warning in metrics["warnings"]:
        warn(warning)
    echo(DISCLAIMER)
    echo(f"Results are in {run.folder}; open {run.folder / 'report.html'}", "bold")


def show_comparison(comparison: dict[str, Any]) -> None:
    """Print the ranking of the runs on each cohort, their paired tests, and the runs that are not ranked.

    Args:
        comparison: The result of ``compare``. Its ``boards`` hold one ranking per cohort, and ``unranked``
            holds the runs that could not be ranked.
    """
    from szdl.reporting.comparison import (
        build_leaderboard,
        build_pair_table,  # Showing a run does not need these.
    )

    for board in comparison["boards"]:
        echo(wording.describe_ranking(board), "bold")
        for table in filter(None, [build_leaderboard(board["runs"]), build_pair_table(board)]):
            print_table(table.header, table.rows)
    if len(comparison["boards"]) > 1:
        warn(wording.DIFFERENT_COHORTS)
    if comparison["unranked"]:
        table = build_leaderboard(comparison["unranked"], ranked=False)
        print_table(table.header, table.rows)
    for entry in comparison["unranked"]:
        warn(f"{entry['name']} is not ranked. {entry['reason']}")
