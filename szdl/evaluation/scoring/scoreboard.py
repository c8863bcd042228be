"""Many models' scores on many cohorts, with each one's difference from a baseline on the same subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from szdl.evaluation.scoring.metrics import bootstrap_weights, by_subject, subject_labels, weighted_metrics

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

MEAN = "mean"


@dataclass
class Estimate:
    """With its 95 % interval."""

    value: float
    low: float
    high: float


@dataclass
class Cell:
    """One model's subject-wise scores on one cohort, on one pair of cohorts, or as a ``MEAN`` of cohorts."""

    model: str
    column: str
    auc: Estimate
    balanced_accuracy: Estimate
    auc_difference: Estimate | None = None
    repeats: int = 1
    leaks: bool = False
    simulated: bool = False
    folder: str | None = None


@dataclass
class _Scored:
    cell: Cell
    draws: dict[str, np.ndarray]
    tested: object


def scoreboard(
    runs: Mapping[tuple[str, str], "Run"], cohorts: Sequence[str], baseline: str | None
) -> list[Cell]:
    """``runs`` are by (model, column). A model that has all of several ``cohorts`` also gets their mean."""
    scored = {
        key: _scored(*key, run) for key, run in runs.items() if run.metrics["subject"]["auc"] is not None
    }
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
            gap = own.cell.auc.value - base.cell.auc.value
            own.cell.auc_difference = _percentiles(gap, own.draws["auc"] - base.draws["auc"])
    return [own.cell for own in scored.values()]


def _scored(model: str, column: str, run: "Run") -> _Scored:
    metrics, table = run.metrics, by_subject(run.predictions)
    scores = metrics["subject"]
    auc, balanced = (
        Estimate(scores[name], *scores["intervals"][name]) for name in ("auc", "balanced_accuracy")
    )
    facts = metrics["n_repeats"], metrics["leaks"], metrics["simulated"], str(run.folder)
    # Across cohorts a subject's name begins with its role or its site, which keeps the order.
    people = table.select("subject", "label").unique().sort("subject").rows()
    return _Scored(
        Cell(model, column, auc, balanced, None, *facts),
        weighted_metrics(table, bootstrap_weights(subject_labels(table))),
        [(name.rpartition("/")[2], label) for name, label in people],
    )


def _mean(parts: list[_Scored]) -> _Scored:
    """Cohorts are resampled independently, so each one's draws are put in an order of their own."""
    orders = [np.random.default_rng(n).permutation(len(part.draws["auc"])) for n, part in enumerate(parts)]
    draws = {
        name: np.mean([part.draws[name][order] for part, order in zip(parts, orders, strict=True)], 0)
        for name in ("auc", "balanced_accuracy")
    }
    cells = [part.cell for part in parts]
    auc, balanced = (
        _percentiles(np.mean([getattr(cell, name).value for cell in cells]), draws[name]) for name in draws
    )
    flags = any(cell.leaks for cell in cells), any(cell.simulated for cell in cells)
    cell = Cell(cells[0].model, MEAN, auc, balanced, None, cells[0].repeats, *flags)
    return _Scored(cell, draws, [part.tested for part in parts])


def _percentiles(value: float, draws: np.ndarray) -> Estimate:
    return Estimate(float(value), *np.nanquantile(draws, [0.025, 0.975]).tolist())
