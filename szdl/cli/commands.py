"""The subcommands other than ``train``. Each imports what it needs, and returns an exit code."""

import logging
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from szdl.about import DISCLAIMER
from szdl.cli.output import say, table, warn
from szdl.errors import SzdlError, raise_all

if TYPE_CHECKING:
    from szdl.data.recording import Dataset
    from szdl.evaluation.runs.run import Run

log = logging.getLogger(__name__)


def _run(options: Namespace) -> "Run":
    from szdl.evaluation.runs.run import Run

    return Run(options.run, trusted=options.trust)


def _update_report(run: "Run") -> int:
    from szdl.evaluation.runs.run import SIMULATED
    from szdl.reporting.report import write_report

    if run.metrics["simulated"]:
        warn(SIMULATED)
    say(f"The report now includes this: {write_report(run)}", "bold")
    return 0


def inspect(options: Namespace) -> int:
    from szdl.cli.inspect import command

    return command(options)


def show_confounds(dataset: "Dataset") -> None:
    from szdl.cli.inspect import show_confounds

    show_confounds(dataset)


def predict(options: Namespace) -> int:
    from szdl.cli.predict import command

    return command(options)


def collect(options: Namespace) -> int:
    from szdl.cli.terminal import show_run
    from szdl.evaluation.runs.collect import find_runs, join
    from szdl.reporting.report import write_report
    from szdl.reporting.tracking import log_collected

    problems = []
    first = Path(options.folders[0])
    parent = Path(options.output or (first.resolve().parent if (first / "run.json").exists() else first))
    for parts in find_runs(options.folders):
        try:
            run = join(parts, parent)
        except SzdlError as error:
            problems.append(str(error))
        else:
            write_report(run)
            log_collected(run)
            show_run(run)
    raise_all(problems)
    return 0


def compare(options: Namespace) -> int:
    from szdl.cli.compare import command

    return command(options)


def audit(options: Namespace) -> int:
    from szdl.evaluation.audit.checks import audit, audit_cost

    run = _run(options)
    fits, seconds = audit_cost(run, options.permutations)
    duration = f"{seconds / 3600:.1f} hours" if seconds > 5400 else f"{seconds / 60:.1f} minutes"
    say(
        f"Estimate: {fits} fits, about {duration if seconds >= 60 else f'{seconds:.0f} s'}, and reading each "
        "recording once. --permutations changes that, and an interrupted audit resumes."
    )
    if options.estimate:
        return 0
    findings = audit(run, run.cohort(options.data_root), options.permutations)["findings"]
    say(f"\n{run.headline}.", "bold")
    for finding in findings:
        say(f"\n{finding['topic']}: {finding['text']}", "yellow" if finding["worrying"] else None)
    say()
    return _update_report(run)


def explain(options: Namespace) -> int:
    from szdl.evaluation.inference.explain import explain

    run = _run(options)
    for leak in run.record["leaks"]:
        warn(leak)
    ranking = explain(
        run, run.cohort(options.data_root), options.segments, exact=getattr(options, "exact", False)
    )["ranking"]
    lost = (
        "The probability that the right diagnosis loses"
        if run.design.target.has_groups
        else "What the absolute error gains"
    )
    say(f"{lost} when all subjects get the same power at a channel and band:")
    table(
        ["Channel", "Band", "Importance"],
        ([row["channel"], row["band"], f"{row['importance']:.4f}"] for row in ranking),
    )
    return _update_report(run)


def export(options: Namespace) -> int:
    from szdl.evaluation.inference.export import export

    run = _run(options)
    path = Path(options.output or run.folder / "model.pt2")
    facts = export(run, path)
    say(f"Wrote {path}. Load it with torch.export.load(path).module().", "bold")
    bag = facts.get("bag_size")
    gives = "all from one recording, and gives each their common probability."
    say(
        f"It takes preprocessed float32 segments ({bag or 'batch'}, {len(facts['channels'])}, "
        f"{facts['n_samples']}) in microvolts "
        f"at {facts['sfreq']:g} Hz, with the channels {', '.join(facts['channels'])}, "
        f"{gives if bag else 'and gives a probability for each.'}"
    )
    say(DISCLAIMER)
    return 0
