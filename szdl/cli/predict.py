"""``szdl predict``."""

import logging
import sys
from argparse import Namespace

import polars as pl

from szdl.about import DISCLAIMER
from szdl.cli.output import say, table
from szdl.data.store.spreadsheet import to_csv
from szdl.errors import format_list
from szdl.evaluation.inference.predict import predict
from szdl.evaluation.inference.prediction import JUDGES, Prediction
from szdl.evaluation.runs.run import Run

log = logging.getLogger(__name__)

_SETTINGS = ["rate", "unit", "columns", "coverage", "variable", "time_column", "keep_constant"]
_SETTINGS += ["prevalence", "reference", "site"]


def command(options: Namespace) -> int:
    run = Run(options.run, trusted=options.trust)
    results = predict(
        run, options.files, **{name: getattr(options, name) for name in _SETTINGS if name in options}
    )
    done = [result for result in results if not result.error]
    if options.csv:
        sys.stdout.write(to_csv(_rows(done, run)))
    elif done:
        _show(done, run, options.coverage)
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
    notes = sys.stderr if options.csv else sys.stdout
    if done and (share := done[0].prevalence):
        print(
            f"The probabilities assume that {100 * share:.3g} % of those recorded are patients; "
            "--prevalence changes that.",
            file=notes,
        )
    print(DISCLAIMER, file=notes)
    return int(len(done) < len(results))


def _rows(results: list[Prediction], run: Run) -> pl.DataFrame:
    target = run.design.target

    def row(result: Prediction) -> dict[str, object]:
        rest = ["segments", "warnings", "call", "reason", "unlike"]
        cells = {"file": result.file, **JUDGES[target.kind].columns(result)} | {
            name: getattr(result, name) for name in rest
        }
        return {name: "; ".join(cell) if isinstance(cell, list) else cell for name, cell in cells.items()}

    blank = Prediction("", probabilities=dict.fromkeys(target.names, 0))
    return pl.DataFrame([*map(row, results), row(blank)], infer_schema_length=None)[:-1]


def _show(results: list[Prediction], run: Run, coverage: float) -> None:
    target = run.design.target
    titles = {
        "probability": f"Probability of {run.groups.condition}",
        "spread": "Spread between folds",
        "label": "Likeliest",
        "prediction": target.names[0],
        "low": f"{100 * coverage:g} % interval from",
        "high": "to",
    }
    rows = [
        {"File": result.file}
        | {
            titles.get(name, name.replace("probability_", "Probability of ")): _cell(value)
            for name, value in JUDGES[target.kind].columns(result).items()
        }
        | {"Segments": result.segments}
        | ({"Call": result.call} if result.call else {})
        | {"Unlike training in": "; ".join(text.partition(":")[0] for text in result.unlike) or "-"}
        for result in results
    ]
    table(list(rows[0]), [list(row.values()) for row in rows])
    for reason in dict.fromkeys(row.reason for row in results if row.reason):
        files = format_list(row.file for row in results if row.reason == reason)
        say(f"{'Undecided' if target.has_groups else 'No interval that holds'} ({files}): {reason}.")


def _cell(value: object) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value or "-")
