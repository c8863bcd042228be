"""A leaderboard with paired tests over subjects."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl

from szdl.design.design import Design
from szdl.design.intervals import inflation
from szdl.errors import SzdlError
from szdl.evaluation.scoring.headline import Estimate, Jackknife
from szdl.evaluation.scoring.metrics import (
    by_subject,
    jackknife,
    resamples,
    scores,
    weighted_metrics,
)

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

_SHOWN = ["data", "protocol", "simulated", "n_subjects", "larger_class_rate", "subject", "headline"]


def compare(runs: Sequence["Run"]) -> dict[str, Any]:
    """``boards``, one for each cohort and set of tested subjects, and the ``unranked`` runs."""
    runs = list({run.folder.resolve(): run for run in runs}.values())
    if len(runs) < 2:
        raise SzdlError("A comparison needs two different runs or more.")
    models = [run.metrics["model"] for run in runs]
    folders = [run.folder.resolve().name for run in runs]
    names = next(
        (names for names in (models, folders) if len(set(names)) == len(runs)),
        [str(run.folder) for run in runs],
    )

    groups, unranked = defaultdict(list), []
    for name, run in zip(names, runs, strict=True):
        metrics = run.current_metrics
        entry = {"name": name, "folder": str(run.folder), **{key: metrics.get(key) for key in _SHOWN}}
        if metrics["leaks"] or not metrics["complete"]:
            reason = (
                f"It leaks. {run.record['leaks'][0]}"
                if metrics["leaks"]
                else "It has only some of its folds."
            )
            unranked.append({**entry, "reason": reason})
        else:
            tested = frozenset(run.predictions.select("subject", "label").rows())
            groups[run.record["cohort"]["origin"], tested, run.headline.title].append((entry, run))

    boards = [_board(members) for members in groups.values()]
    pairs = [pair for board in boards for pair in board["pairs"]]
    for pair, corrected in zip(pairs, holm([pair["p"] for pair in pairs]), strict=True):
        pair["p_holm"] = corrected
    return {"boards": boards, "unranked": unranked}


def _board(members: list[tuple[dict[str, Any], "Run"]]) -> dict[str, Any]:
    members.sort(
        key=lambda member: math.inf if member[1].headline.value is None else -member[1].headline.value
    )
    # The units of whichever run knows of most links, so that all are resampled alike.
    design = max((run.design for _, run in members), key=lambda design: len(design.linked))
    scored = [Scored.of(run.predictions, design) for _, run in members]
    pairs = [
        {"first": members[a][0]["name"], "second": members[b][0]["name"], **_pair(scored[a], scored[b])}
        for a, b in itertools.combinations(range(len(members)), 2)
    ]
    return {"runs": [entry for entry, _ in members], "pairs": pairs}


@dataclass
class Scored:
    """What a paired difference needs of one run: the headline's resamples, and those of the other metrics."""

    headline: Jackknife
    pooled: Jackknife
    values: dict[str, Any]
    draws: dict[str, np.ndarray]

    @classmethod
    def of(cls, predictions: pl.DataFrame, design: Design) -> Self:
        table, own = by_subject(predictions), jackknife(predictions, design)
        pooled = jackknife(predictions, design.without_strata()) if design.qualifier else own
        return cls(
            own,
            pooled,
            scores(table),
            weighted_metrics(table, resamples(table, design), include_primary=False),
        )


def _pair(first: Scored, second: Scored) -> dict[str, Any]:
    """``p`` is that of the headlines' difference."""
    gaps, p = {}, 1.0
    if first.headline.value is not None and second.headline.value is not None:
        gap = gaps["headline"] = first.headline.less(second.headline)
        p = math.erfc(abs(gap.value) / gap.deviation / math.sqrt(2))
    if first.values.get("auc") is not None and second.values["auc"] is not None:
        gaps["auc"] = first.pooled.less(second.pooled)
    if "accuracy" in first.values:
        variance = np.nanvar(first.draws["accuracy"] - second.draws["accuracy"])
        gaps["accuracy"] = Estimate.normal(
            first.values["accuracy"] - second.values["accuracy"],
            variance * inflation(0, first.pooled.crossed),
        )
    return {"p": p} | {
        name: {"difference": gap.value, "interval": [gap.low, gap.high]} for name, gap in gaps.items()
    }


def sign_flip_p(differences: np.ndarray) -> float:
    """Two-sided paired permutation test. With one repeat it is McNemar's exact test."""
    from scipy.stats import permutation_test

    differences = differences[np.abs(differences) > 1e-12]
    if len(differences) < 2:
        return 1.0
    test = permutation_test((differences,), np.mean, permutation_type="samples", n_resamples=2**15, rng=0)
    return float(test.pvalue)


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down correction for the number of comparisons."""
    order, corrected = np.argsort(p_values), np.empty(len(p_values))
    corrected[order] = np.maximum.accumulate(np.array(p_values)[order] * np.arange(len(order), 0, -1)).clip(
        max=1
    )
    return corrected.tolist()
