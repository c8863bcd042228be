"""The table of a benchmark: each model's score on each cohort, and its difference from a baseline."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from szdl.evaluation.scoring.headline import Estimate, Jackknife
from szdl.evaluation.scoring.metrics import compute_jackknife

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

# The name of the column that averages over cohorts.
MEAN = "mean"


@dataclass
class Cell:
    """One model's scores over subjects in one column of the table.

    Args:
        model: The model's name.
        column: A cohort, a pair of cohorts for a transfer, or ``MEAN``.
        auc: The primary metric, even if that is not an AUC.
        balanced_accuracy: The balanced accuracy, or None for regression.
        auc_difference: The primary metric minus the baseline's, if both tested the same subjects and
            neither leaks.
        repeats: The number of repeats of the cross-validation.
        leaks: Whether test subjects influenced training.
        simulated: Whether the data are simulated.
        folder: The run's folder, or None for ``MEAN``.
        metric: The name of the primary metric.
    """

    model: str
    column: str
    auc: Estimate
    balanced_accuracy: Estimate | None
    auc_difference: Estimate | None = None
    repeats: int = 1
    leaks: bool = False
    simulated: bool = False
    folder: str | None = None
    metric: str = "AUC"


@dataclass
class _ScoredCell:
    """A cell of the benchmark table, with what is needed for a paired comparison with the baseline model.

    ``jackknives`` has one jackknife per cohort, and ``tested`` holds the test subjects' IDs and labels.
    """

    cell: Cell
    jackknives: list[Jackknife]
    tested: object


def make_scoreboard(
    runs: Mapping[tuple[str, str], "Run"], cohorts: Sequence[str], baseline: str | None
) -> list[Cell]:
    """Score the runs of a benchmark.

    Args:
        runs: The finished runs by model and column.
        cohorts: The columns to average. If there are several, each model that has all gets a ``MEAN`` cell.
        baseline: The model that the others are compared with, if any.

    Returns:
        A cell for each run that can be scored, followed by the means.
    """
    scored = {
        (model, column): _score_run(model, column, run)
        for (model, column), run in runs.items()
        if run.headline.value is not None and not run.is_debug
    }
    for model in dict.fromkeys(model for model, _ in runs):
        if len(cohorts) > 1 and all((model, cohort) in scored for cohort in cohorts):
            scored[model, MEAN] = _average_cells([scored[model, cohort] for cohort in cohorts])

    for (model, column), contender in scored.items():
        reference = scored.get((baseline or "", column))
        if reference is None or model == baseline:
            continue
        if reference.tested == contender.tested and not (contender.cell.leaks or reference.cell.leaks):
            pairs = zip(contender.jackknives, reference.jackknives, strict=True)
            differences = [first.subtract(second) for first, second in pairs]
            contender.cell.auc_difference = _average_estimates(differences)
    return [item.cell for item in scored.values()]


def _score_run(model: str, column: str, run: "Run") -> _ScoredCell:
    """Make one run's cell of the benchmark table."""
    metrics = run.current_metrics
    headline = run.headline
    scores = metrics["subject"]
    balanced_accuracy = None
    if scores.get("balanced_accuracy") is not None:
        balanced_accuracy = Estimate(scores["balanced_accuracy"], *scores["intervals"]["balanced_accuracy"])
    cell = Cell(
        model,
        column,
        Estimate(headline.value or 0, *headline.interval),
        balanced_accuracy,
        repeats=metrics["n_repeats"],
        leaks=metrics["leaks"],
        simulated=metrics["simulated"],
        folder=str(run.folder),
        metric=headline.title,
    )
    # With several cohorts, a subject's ID starts with a role or site. Removing it keeps the subjects' order.
    subjects = run.predictions.select("subject", "label").unique().sort("subject").rows()
    tested = [(subject.rpartition("/")[2], label) for subject, label in subjects]
    return _ScoredCell(cell, [compute_jackknife(run.predictions, run.design)], tested)


def _average_cells(scored: list[_ScoredCell]) -> _ScoredCell:
    """Average one model's scores over the cohorts, for the ``MEAN`` column of the benchmark table."""
    cells = [item.cell for item in scored]
    balanced_accuracies = [cell.balanced_accuracy for cell in cells if cell.balanced_accuracy]
    mean = replace(
        cells[0],
        column=MEAN,
        auc=_average_estimates([cell.auc for cell in cells]),
        balanced_accuracy=_average_estimates(balanced_accuracies) if balanced_accuracies else None,
        leaks=any(cell.leaks for cell in cells),
        simulated=any(cell.simulated for cell in cells),
        folder=None,
    )
    return _ScoredCell(mean, [item.jackknives[0] for item in scored], [item.tested for item in scored])


def _average_estimates(estimates: list[Estimate]) -> Estimate:
    """Average independent estimates. The distances to each limit add in squares (Zou and Donner 2008)."""
    values, lows, highs = np.array([astuple(estimate) for estimate in estimates]).T
    mean = float(values.mean())
    distance_below = float(np.linalg.norm(lows - values)) / len(values)
    distance_above = float(np.linalg.norm(highs - values)) / len(values)
    return Estimate(mean, mean - distance_below, mean + distance_above)
