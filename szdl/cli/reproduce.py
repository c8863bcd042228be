"""Implements ``szdl reproduce``."""

from argparse import Namespace
from pathlib import Path

from szdl.about import DISCLAIMER
from szdl.cli.output import echo, print_table, show_table, warn
from szdl.errors import raise_all
from szdl.jobs.papers.cost import CostEstimator, format_duration
from szdl.jobs.papers.paper import load_paper
from szdl.jobs.papers.plan import Plan
from szdl.jobs.papers.reproduce import reproduce_paper


def run_reproduce(options: Namespace) -> int:
    """Reproduce a paper's tables, or list the runs that this takes, and return the exit code."""
    paper = load_paper(options.name.removeprefix("experiment="))
    output_dir = Path(options.output or f"runs/{paper.name}").expanduser()
    plan = Plan(paper, options.overrides, output_dir)
    if options.list:
        _list_jobs(plan, options.only)
        return 0
    reproduction, failures = reproduce_paper(plan, options.only, train=not options.no_train)
    echo(f"\n{reproduction.title}", "bold")
    for section in reproduction.sections:
        show_table(section.build_accuracy_table() or section.build_detailed_table())
    echo(reproduction.legend)
    for warning in reproduction.warnings:
        warn(warning)
    echo(DISCLAIMER)
    echo(f"The rows are in {output_dir / 'table.csv'}; open {output_dir / 'report.html'}", "bold")
    raise_all(failures)
    return 0


def _list_jobs(plan: Plan, only: list[str]) -> None:
    """Print each job with its expected duration, and the total for those that are not finished."""
    estimator = CostEstimator(plan)
    lines_by_folder: dict[Path, list[object]] = {}
    remaining_seconds = []
    for row in plan.select_rows(only):
        for job in row.jobs:
            if job.folder in lines_by_folder:  # Several rows may share a job.
                continue
            n_fits, seconds = estimator.estimate(job)
            if job.find_finished_run():
                duration = "done"
            else:
                duration = format_duration(seconds)
                remaining_seconds.append(seconds)
            lines_by_folder[job.folder] = [row.cell.table.name, job.title, n_fits, duration]
    print_table(["Table", "Run", "Fits", "Expected duration"], lines_by_folder.values())
    echo(
        f"There are {len(lines_by_folder)} runs on about {estimator.n_segments} segments. The "
        f"{len(remaining_seconds)} that are not finished take roughly "
        f"{format_duration(sum(remaining_seconds))} on one CPU core. A GPU trains networks far faster, "
        "and cv.jobs fits folds in parallel.",
        "bold",
    )
    echo("To run a part, pass --only with a table's name, a row's label, or several joined by commas.")
