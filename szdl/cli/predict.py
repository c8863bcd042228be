"""Implements ``szdl predict``."""

import logging
import sys
from argparse import Namespace

import polars as pl

from szdl.about import DISCLAIMER
from szdl.cli.output import echo, print_table
from szdl.data.store.spreadsheet import to_csv
from szdl.errors import format_list
from szdl.evaluation.inference.final_model import open_run_or_final_model
from szdl.evaluation.inference.predict import predict
from szdl.evaluation.inference.prediction import FOLD_AGGREGATORS, Prediction
from szdl.evaluation.runs.run import Run
from szdl.notices import Notice, as_notice, notify

log = logging.getLogger(__name__)

# The flags that are passed on under the same names.
_FORWARDED_OPTIONS = [
    "rate", "unit", "columns", "coverage", "variable", "time_column", "keep_constant", "prevalence",
    "reference", "site", "encoding",
]  # fmt: skip
_LAST_CSV_COLUMNS = ["segments", "warnings", "call", "reason", "unlike"]
_NO_SIGNAL_QUALITY = Notice(
    "no_signal_quality_stored",
    "info",
    "This run did not store the reference, gain, mains frequency, filters or rank of its recordings, so new "
    "files are compared with them in band power only. Train it again to compare the rest.",
)


def run_predict(options: Namespace) -> int:
    """Predict each file and print the results. The exit code is 1 if a file could not be predicted."""
    run = open_run_or_final_model(options.run, options.trust)
    settings = {name: getattr(options, name) for name in _FORWARDED_OPTIONS if name in options}
    results = predict(run, options.files, **settings)
    predictions = [result for result in results if not result.error]
    if options.csv:
        sys.stdout.write(to_csv(_make_csv_table(predictions, run)))
    elif predictions:
        _show_predictions(predictions, run, options.coverage)

    if predictions and "traits" not in run.overview:
        notify(_NO_SIGNAL_QUALITY)
    for result in results:
        if result.error:
            log.info("Error: %s", result.error)
            continue
        for notice in map(as_notice, result.warnings):
            log.warning("%s: %s", result.file, notice)
    stream = sys.stderr if options.csv else sys.stdout
    if predictions and predictions[0].prevalence:
        print(
            f"The probabilities assume that {100 * predictions[0].prevalence:.3g} % of those recorded are "
            "patients; --prevalence changes that.",
            file=stream,
        )
    print(DISCLAIMER, file=stream)
    return 1 if len(predictions) < len(results) else 0


def _make_csv_table(predictions: list[Prediction], run: Run) -> pl.DataFrame:
    """Make the table of ``--csv``, with a row for each file."""
    target = run.design.target

    def make_row(prediction: Prediction) -> dict[str, object]:
        cells = {"file": prediction.file, **FOLD_AGGREGATORS[target.kind].select_output_columns(prediction)}
        cells |= {name: getattr(prediction, name) for name in _LAST_CSV_COLUMNS}
        return {name: "; ".join(cell) if isinstance(cell, list) else cell for name, cell in cells.items()}

    # A blank row, which is dropped again, gives the table its columns even if no file could be predicted.
    blank = Prediction("", probabilities=dict.fromkeys(target.names, 0))
    return pl.DataFrame([make_row(row) for row in [*predictions, blank]], infer_schema_length=None)[:-1]


def _show_predictions(predictions: list[Prediction], run: Run, coverage: float) -> None:
    """Print a table of predictions with one row per file, and say why any file is undecided."""
    target = run.design.target
    titles = {
        "probability": f"Probability of {run.groups.condition}",
        "spread": "Spread between folds",
        "label": "Most likely",
        "prediction": target.names[0],
        "low": f"{100 * coverage:g} % interval from",
        "high": "to",
    }
    rows = []
    for prediction in predictions:
        row: dict[str, object] = {"File": prediction.file}
        for name, value in FOLD_AGGREGATORS[target.kind].select_output_columns(prediction).items():
            row[titles.get(name, name.replace("probability_", "Probability of "))] = _format_cell(value)
        row["Segments"] = prediction.segments
        if prediction.call:
            row["Decision"] = prediction.call
        row["Differs from training in"] = "; ".join(prediction.unlike_causes) or "-"
        rows.append(row)
    print_table(list(rows[0]), [list(row.values()) for row in rows])

    problem = "Undecided" if target.has_groups else "No reliable interval"
    for reason in dict.fromkeys(prediction.reason for prediction in predictions if prediction.reason):
        files = format_list(prediction.file for prediction in predictions if prediction.reason == reason)
        echo(f"{problem} ({files}): {as_notice(reason)}")


def _format_cell(value: object) -> str:
    """Write a number with three decimals, and a missing value as a dash."""
    return f"{value:.3f}" if isinstance(value, float) else str(value or "-")
