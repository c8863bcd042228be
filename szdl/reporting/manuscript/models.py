"""Compares the main run with the others, and tabulates all of them without paths or timings."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from szdl.evaluation.runs.run import Run
from szdl.evaluation.scoring.compare import apply_holm_correction, compare
from szdl.evaluation.scoring.headline import Estimate, Headline
from szdl.evaluation.scoring.metric_table import METRIC_TABLE
from szdl.reporting.limitations import list_defects
from szdl.reporting.prose import shorten_path
from szdl.reporting.tables import Table

# The metrics that the table shows besides the primary one, if the task has them.
_BINARY_COLUMNS = ("sensitivity", "specificity")
_OTHER_COLUMNS = ("balanced_accuracy", "mae")


@dataclass
class PairedTest:
    """The difference in the primary metric between a comparison run and the main run.

    Attributes:
        difference: The comparison run minus the main run.
        p: The two-sided p-value.
        p_holm: The p-value after Holm's correction over all comparisons with the main run.
    """

    difference: Estimate
    p: float
    p_holm: float = 1


def name_runs(runs: Sequence[Run]) -> dict[str, Run]:
    """Name each run after its model. Runs of the same model are numbered, as in ``eegnet (2)``."""
    names = [shorten_path(run.record["name"]) for run in runs]
    totals = Counter(names)
    return {
        name if totals[name] == 1 else f"{name} ({names[: index + 1].count(name)})": run
        for index, (name, run) in enumerate(zip(names, runs, strict=True))
    }


def compare_with_main(runs: dict[str, Run]) -> dict[str, PairedTest]:
    """Test each run against the first, as ``szdl compare`` does.

    Args:
        runs: The runs by name.

    Returns:
        The tests by the name of the comparison run. There is none where either run leaks or is incomplete,
        or where they differ in their test subjects or metric.
    """
    (_, main), *others = runs.items()
    tests = {}
    for name, run in others:
        for board in compare([main, run])["boards"]:
            if board["pairs"] and "headline" in (pair := board["pairs"][0]):
                sign = -1 if board["runs"][0]["folder"] == str(main.folder) else 1
                low, high = sorted(sign * limit for limit in pair["headline"]["interval"])
                tests[name] = PairedTest(
                    Estimate(sign * pair["headline"]["difference"], low, high), pair["p"]
                )
    corrected = apply_holm_correction([test.p for test in tests.values()])
    for test, p_holm in zip(tests.values(), corrected, strict=True):
        test.p_holm = p_holm
    return tests


def build_model_table(runs: dict[str, Run], tests: dict[str, PairedTest]) -> Table:
    """Tabulate each run's scores over subjects, and its paired test against the main run.

    Args:
        runs: The runs by name. The first is the main one.
        tests: The result of ``compare_with_main``.

    Returns:
        A row for each run.
    """
    main_name, main = next(iter(runs.items()))
    title, main_scores = main.headline.title, main.current_metrics["subject"]
    columns = _BINARY_COLUMNS if "sensitivity" in main_scores else _OTHER_COLUMNS
    columns_shown = [name for name in columns if name in main_scores]
    header = ["Model", "Test subjects", title, *(METRIC_TABLE[name].label for name in columns_shown)]
    notes = ["Scores are over subjects, with 95 % confidence intervals."]
    if len(runs) > 1:
        header += ["Difference", "p", "p (Holm)"]
        notes.append(f"The difference is in the primary metric, from {main_name}, on the same subjects.")
    rows = []
    for name, run in runs.items():
        metrics, headline = run.current_metrics, run.headline
        score = format_headline(headline)
        row = [
            name,
            str(metrics["n_subjects"]),
            score if headline.title == title else f"{headline.title} {score}",
        ]
        row += [format_score(column, metrics["subject"]) for column in columns_shown]
        if test := tests.get(name):
            row += [format_difference(test.difference), format_p(test.p), format_p(test.p_holm)]
        elif len(runs) > 1:
            row += ["reference" if run is main else "not tested", "", ""]
        rows.append(row)
        if defects := list_defects(run):
            notes.append(f"The run of {name} {'; it '.join(defects)}.")
    return Table(
        "Performance of the models" if len(runs) > 1 else "Performance of the model", header, rows, notes
    )


def format_headline(headline: Headline, prefix: str = "") -> str:
    """Format a primary metric as ``0.810 (0.652 to 0.917)``, with an optional ``prefix``.

    ``prefix`` opens the brackets, as in ``0.810 (95 % CI 0.652 to 0.917)``.
    """
    return headline.figure.replace("(", f"({prefix}")


def format_score(name: str, scores: dict[str, Any], prefix: str = "") -> str:
    """Format one metric with its confidence interval, as in ``75.0 % (64.8 to 83.0)``.

    ``scores`` is the ``subject`` part of metrics.json. ``prefix``, such as ``"95 % CI "``, opens the
    brackets.
    """
    metric, interval = METRIC_TABLE[name], scores["intervals"].get(name)
    if scores.get(name) is None or not interval:
        return metric.format_value(scores.get(name))
    low, high = (metric.format_value(limit).removesuffix(" %") for limit in interval)
    return f"{metric.format_value(scores[name])} ({prefix}{low} to {high})"


def format_difference(difference: Estimate, prefix: str = "") -> str:
    """Format a difference with its interval in brackets, which ``prefix``, such as ``"95 % CI "``, opens."""
    return f"{difference.value:z.3f} ({prefix}{difference.low:z.3f} to {difference.high:z.3f})"


def format_p(p: float) -> str:
    """Format a p-value with three decimals."""
    return "< 0.001" if p < 0.001 else f"{p:.3f}"
