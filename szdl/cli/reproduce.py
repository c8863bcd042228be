"""``szdl reproduce``."""

from argparse import Namespace
from pathlib import Path

from szdl.about import DISCLAIMER
from szdl.cli.output import say, show, table, warn
from szdl.errors import raise_all
from szdl.jobs.papers.cost import Cost, duration
from szdl.jobs.papers.paper import paper_named
from szdl.jobs.papers.plan import Plan
from szdl.jobs.papers.reproduce import reproduce


def command(options: Namespace) -> int:
    paper = paper_named(options.name.removeprefix("experiment="))
    home = Path(options.output or f"runs/{paper.name}").expanduser()
    plan = Plan(paper, options.overrides, home)
    if options.list:
        _list(plan, options.only)
        return 0
    reproduction, problems = reproduce(plan, options.only, train=not options.no_train)
    say(f"\n{reproduction.title}", "bold")
    for section in reproduction.sections:
        show(section.overview() or section.details())
    say(reproduction.legend)
    for warning in reproduction.warnings:
        warn(warning)
    say(DISCLAIMER)
    say(f"The rows are in {home / 'table.csv'}; open {home / 'report.html'}", "bold")
    raise_all(problems)
    return 0


def _list(plan: Plan, only: list[str]) -> None:
    cost, seen, lines, total, waiting = Cost(plan), set(), [], 0.0, 0
    for row in plan.chosen(only):
        for job in row.jobs:
            if job.folder in seen:
                continue
            seen.add(job.folder)
            fits, seconds = cost.of(job)
            is_done = job.finished() is not None
            if not is_done:
                total, waiting = total + seconds, waiting + 1
            lines.append([row.cell.table.name, job.title, fits, "done" if is_done else duration(seconds)])
    table(["Table", "Run", "Fits", "Likely cost"], lines)
    say(
        f"{len(lines)} runs on about {cost.segments} segments, of which {waiting} are still to do: roughly "
        f"{duration(total)} on one CPU core. A GPU trains networks far faster, "
        "and cv.jobs fits folds side by side.",
        "bold",
    )
    say("--only runs a part: give it a table, a label, or several that are joined by commas.")
