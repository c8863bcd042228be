"""Many models' scores on many cohorts, with each one's difference from a baseline on the same subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from szdl.evaluation.scoring.headline import Estimate as Estimate
from szdl.evaluation.scoring.headline import Jackknife
from szdl.evaluation.scoring.metrics import (
    jackknife,
)

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

MEAN = "mean"


@dataclass
class Cell:
    """One model's subject-wise scores on one cohort, on one pair of cohorts, or as a ``MEAN`` of cohorts.

    ``auc`` is the headline, whose name is ``metric``. A number has no balanced accuracy.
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
class _Scored:
    cell: Cell
    parts: list[Jackknife]
    tested: object


def scoreboard(
    runs: Mapping[tuple[str, str], "Run"], cohorts: Sequence[str], baseline: str | None
) -> list[Cell]:
    """``runs`` are by (model, column). A model that has all of several ``cohorts`` also gets their mean."""
    scored = {key: _scored(*key, run) for key, run in runs.items() if run.headline.value is not None}
    for model in dict.fromkeys(model for model, _ in runs):
        if len(cohorts) > 1 and all((model, cohort) in scored for cohort in cohorts):
            scored[model, MEAN] = _mean([scored[model, cohort] for cohort in cohorts])
    for (model, column), own in scored.items():
        base = scored.get((baseline or "", column))
        if (
            base
            and model != baseline
            and base.tested == own.tested
            and not (own.cell.leaks or base.cell.leaks)
        ):
            gaps = [mine.less(theirs) for mine, theirs in zip(own.parts, base.parts, strict=True)]
            own.cell.auc_difference = _mean_of(gaps)
    return [own.cell for own in scored.values()]


def _scored(model: str, column: str, run: "Run") -> _Scored:
    metrics, headline = run.current_metrics, run.headline
    scores, balanced = metrics["subject"], None
    if scores.get("balanced_accuracy") is not None:
        balanced = Estimate(scores["balanced_accuracy"], *scores["intervals"]["balanced_accuracy"])
    facts = metrics["n_repeats"], metrics["leaks"], metrics["simulated"], str(run.folder), headline.title
    # Across cohorts a subject's name begins with its role or its site, which keeps the order.
    people = run.predictions.select("subject", "label").unique().sort("subject").rows()
    return _Scored(
        Cell(model, column, Estimate(headline.value or 0, *headline.interval), balanced, None, *facts),
        [jackknife(run.predictions, run.design)],
        [(name.rpartition("/")[2], label) for name, label in people],
    )


def _mean(parts: list[_Scored]) -> _Scored:
    cells = [part.cell for part in parts]
    balanced = [cell.balanced_accuracy for cell in cells if cell.balanced_accuracy]
    cell = replace(
        cells[0],
        column=MEAN,
        auc=_mean_of([cell.auc for cell in cells]),
        balanced_accuracy=_mean_of(balanced) if balanced else None,
        leaks=any(cell.leaks for cell in cells),
        simulated=any(cell.simulated for cell in cells),
        folder=None,
    )
    return _Scored(cell, [part.parts[0] for part in parts], [part.tested for part in parts])


def _mean_of(estimates: list[Estimate]) -> Estimate:
    """Cohorts are independent, so the distances to each end add in squares (Zou and Donner 2008)."""
    values, lows, highs = np.array([astuple(estimate) for estimate in estimates]).T
    down, up = (float(np.linalg.norm(ends - values)) / len(values) for ends in (lows, highs))
    return Estimate(float(values.mean()), float(values.mean()) - down, float(values.mean()) + up)
