"""The subcommands other than ``train``. Each imports what it needs, and returns an exit code."""

import logging
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from szdl.about import DISCLAIMER
from szdl.cli.output import say, table, warn
from szdl.errors import SzdlError, raise_all, some

if TYPE_CHECKING:
    from szdl.data.recording import Dataset
    from szdl.evaluation.inference.predict import Prediction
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
    import polars as pl

    from szdl.data.store.spreadsheet import to_csv
    from szdl.evaluation.inference.predict import predict

    run = _run(options)
    settings = ["rate", "unit", "columns", "coverage", "variable", "time_column", "keep_constant"]
    results = predict(
        run, options.files, **{name: getattr(options, name) for name in settings if name in options}
    )
    done = [result for result in results if not result.error]
    if options.csv:
        schema = {"file": str, "probability": float, "spread": float, "segments": int, "warnings": str}
        schema |= {"call": str, "reason": str, "unlike": str}
        rows = [[getattr(result, name) for name in schema] for result in done]
        rows = [["; ".join(cell) if isinstance(cell, list) else cell for cell in row] for row in rows]
        sys.stdout.write(to_csv(pl.DataFrame(rows, schema, orient="row")))
    elif done:
        _show_predictions(done, run)
    if done and "traits" not in run.overview:
        log.info(
            "This run did not record its recordings' reference, gain, mains, filters or rank, so only band "
            "powers are compared. Train it again for the rest."
        )
    for result in results:
        for warning in [] if result.error else result.warnings:
            log.warning("%s: %s.", result.file, warning)
        if result.error:
            log.info("Error: %s", result.error)
    print(DISCLAIMER, file=sys.stderr if options.csv else sys.stdout)
    return int(len(done) < len(results))


def _show_predictions(results: "list[Prediction]", run: "Run") -> None:
    header = ["File", f"Probability of {run.groups.condition}", "Spread between folds", "Segments"]
    rows = []
    for row in results:
        causes = "; ".join(text.partition(":")[0] for text in row.unlike) or "-"
        rows.append([row.file, f"{row.probability:.3f}", f"{row.spread:.3f}", row.segments, row.call, causes])
    table([*header, "Call", "Unlike training in"], rows)
    for reason in dict.fromkeys(row.reason for row in results if row.reason):
        say(f"Undecided ({some(row.file for row in results if row.reason == reason)}): {reason}.")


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
    for finding in audit(run, run.cohort(options.data_root), options.permutations)["findings"]:
        say(f"\n{finding['topic']}: {finding['text']}", "yellow" if finding["worrying"] else None)
    say()
    return _update_report(run)


def explain(options: Namespace) -> int:
    from szdl.evaluation.inference.explain import explain

    run = _run(options)
    for leak in run.record["leaks"]:
        warn(leak)
    ranking = explain(run, run.cohort(options.data_root), options.segments)["ranking"]
    say(
        "The probability that the right diagnosis loses when all subjects "
        "get the same power at a channel and band:"
    )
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
