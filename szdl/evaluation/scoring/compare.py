"""A leaderboard with paired tests over subjects."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from scipy.stats import permutation_test

from szdl.errors import SzdlError
from szdl.evaluation.scoring.metrics import (
    THRESHOLD,
    bootstrap_weights,
    by_subject,
    subject_labels,
    weighted_metrics,
)

if TYPE_CHECKING:
    from szdl.evaluation.runs.run import Run

_SHOWN = ["data", "protocol", "simulated", "n_subjects", "larger_class_rate", "subject"]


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
        metrics = run.metrics
        entry = {"name": name, "folder": str(run.folder), **{key: metrics[key] for key in _SHOWN}}
        if metrics["leaks"] or not metrics["complete"]:
            reason = (
                f"It leaks. {run.record['leaks'][0]}"
                if metrics["leaks"]
                else "It has only some of its folds."
            )
            unranked.append({**entry, "reason": reason})
        else:
            table = by_subject(run.predictions)
            groups[run.record["cohort"]["origin"], frozenset(table.select("subject", "label").rows())].append(
                (entry, table)
            )

    boards = [_board(members) for members in groups.values()]
    pairs = [pair for board in boards for pair in board["pairs"]]
    for pair, corrected in zip(pairs, holm([pair["p"] for pair in pairs]), strict=True):
        pair["p_holm"] = corrected
    return {"boards": boards, "unranked": unranked}


def _board(members: list[tuple[dict[str, Any], pl.DataFrame]]) -> dict[str, Any]:
    members.sort(key=lambda member: -member[0]["subject"]["accuracy"])
    weights = bootstrap_weights(subject_labels(members[0][1]))
    draws = [weighted_metrics(table, weights) for _, table in members]
    right = [_share_right(table) for _, table in members]
    pairs = []
    for a, b in itertools.combinations(range(len(members)), 2):
        first, second = members[a][0], members[b][0]
        pair = {"first": first["name"], "second": second["name"], "p": sign_flip_p(right[a] - right[b])}
        for metric in ("accuracy", "auc"):
            if first["subject"][metric] is not None:
                interval = np.nanquantile(draws[a][metric] - draws[b][metric], [0.025, 0.975]).tolist()
                pair[metric] = {
                    "difference": first["subject"][metric] - second["subject"][metric],
                    "interval": interval,
                }
        pairs.append(pair)
    return {"runs": [entry for entry, _ in members], "pairs": pairs}


def _share_right(table: pl.DataFrame) -> np.ndarray:
    """For each subject, the share of repeats that got them right."""
    right = (pl.col("probability") >= THRESHOLD) == (pl.col("label") == 1)
    return table.group_by("subject").agg(right=right.mean()).sort("subject")["right"].to_numpy()


def sign_flip_p(differences: np.ndarray) -> float:
    """Two-sided paired permutation test. With one repeat it is McNemar's exact test."""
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
