"""Implements ``szdl manuscript`` and ``szdl finalize``."""

from argparse import Namespace

from szdl.about import DISCLAIMER
from szdl.cli.output import echo, warn
from szdl.evaluation.runs.run import Run
from szdl.reporting.limitations import state_defects


def run_manuscript(options: Namespace) -> int:
    """Write the methods, results, tables and figures of a manuscript."""
    from szdl.reporting.manuscript.models import name_runs
    from szdl.reporting.manuscript.writing import write_manuscript

    runs = [Run(folder) for folder in options.runs]
    folder = write_manuscript(runs, options.output)
    if caution := state_defects(name_runs(runs)):
        warn(caution)
    echo(f"Open {folder / 'manuscript.docx'}", "bold")
    echo("Its parts are in the same folder. tripod_ai.md lists what you must add, and the run's warnings.")
    return 0


def run_finalize(options: Namespace) -> int:
    """Fit a run's model on all subjects, and write a folder that can be handed over."""
    from szdl.jobs.finalize import finalize

    run = Run(options.run, trusted=options.trust)
    folder = finalize(
        run,
        options.output,
        data_root=options.data_root,
        allow_training_examples=options.allow_training_examples,
        on_start=lambda: echo(f"Fitting {run.record['name']} on all subjects."),
    )
    if caution := state_defects({run.record["name"]: run}):
        warn(caution)
    echo(f"Wrote {folder}. Read its model_card.md before you share it.", "bold")
    echo(DISCLAIMER)
    return 0
