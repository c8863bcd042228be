"""``szdl learning-curve``."""

from argparse import Namespace

from szdl.cli.output import say, table
from szdl.evaluation.runs.run import Run
from szdl.reporting.learning_curve import write_learning_curve


def command(options: Namespace) -> int:
    run = Run(options.run, trusted=options.trust)
    curve = write_learning_curve(run, run.cohort(options.data_root), options.sizes, options.draws)
    rows = [
        [f"{subjects:.0f}", "n/a" if value is None else f"{value:.3f} ({low:.3f} to {high:.3f})"]
        for subjects, value, low, high in curve.table.rows()
    ]
    table(["Training subjects", f"{run.headline.title} (95 % interval)"], rows)
    say(curve.verdict)
    say(f"The figure is {curve.figure}", "bold")
    return 0
