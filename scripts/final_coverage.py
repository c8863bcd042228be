"""Measure how often a final model's decisions are wrong, in simulated studies with real fits.

python -m scripts.final_coverage [--studies 100] [--subjects 40]
"""

import argparse
import functools
from dataclasses import replace

import numpy as np
import polars as pl

from szdl.data.cohort import Cohort
from szdl.data.cohorts.demo import Demo
from szdl.data.preprocessing import Preprocessing
from szdl.data.store import prepare
from szdl.design.folds import average_by_group
from szdl.design.study import Study
from szdl.design.target import BinaryTarget, RegressionTarget
from szdl.evaluation.inference.conformal import HeldOutPredictions
from szdl.evaluation.inference.final_model import restore_held_out, summarize_held_out
from szdl.models.base import Model
from szdl.models.families.forest import BandForest
from szdl.models.families.invariant import Invariant
from szdl.models.families.wrapper import predict_out_of_fold

COVERAGE = 0.9
FOLDS = 5
# A weak effect, since a model that separates the groups makes few errors at any coverage.
EFFECT = 0.2


@functools.cache
def make_pool(kind: str, n_pool: int, effect: float) -> Cohort:
    """Simulate the population. A numeric target is the group plus noise."""
    pool = prepare(Demo(subjects=n_pool, seconds=8, effect=effect), Preprocessing(segment_seconds=2))
    if kind == BinaryTarget.kind:
        return pool
    noise = np.random.default_rng(0).normal(0, 0.3, n_pool)[np.unique(pool.subjects, return_inverse=True)[1]]
    table = pool.table.with_columns(label=pl.Series(pool.labels + noise))
    return replace(pool, table=table, study=Study(target="score"))


def simulate_error_rates(
    model: Model, kind: str, n_pool: int, n_subjects: int, n_studies: int, effect: float = EFFECT
) -> tuple[np.ndarray, np.ndarray]:
    """Draw studies from a pool, finalize each, and apply it to the rest of the pool.

    Returns:
        The share of wrong decisions, ``(study, group)``, or of values outside their interval, ``(study, 1)``,
        and the share of undecided subjects, ``(study,)``.
    """
    pool, rng = make_pool(kind, n_pool, effect), np.random.default_rng(0)
    has_groups = pool.target.has_groups
    members = [np.unique(pool.subjects[pool.classes == label]) for label in (0, 1)]
    model.prepare(pool)
    wrong, undecided = [], []
    for seed in range(n_studies):
        chosen = np.concatenate([rng.choice(names, n_subjects // 2, replace=False) for names in members])
        is_chosen = np.isin(pool.subjects, chosen)
        rows, new_rows = np.flatnonzero(is_chosen), np.flatnonzero(~is_chosen)
        outputs, first_rows, _ = average_by_group(
            predict_out_of_fold(model, pool, rows, FOLDS, seed)[:, None], pool.subjects[rows]
        )
        tested = rows[first_rows]
        held_out = HeldOutPredictions(0 * tested, pool.subjects[tested], pool.labels[tested], outputs[:, 0])
        reference = restore_held_out(summarize_held_out(held_out, has_groups))

        final = model.clone()
        final.fit(pool, rows, seed=seed)
        outputs, first_rows, _ = average_by_group(
            final.predict(pool, new_rows)[:, None], pool.subjects[new_rows]
        )
        labels = pool.labels[new_rows[first_rows]]
        if has_groups:
            calls = np.array([reference.decide_binary(output, COVERAGE)[0] for output in outputs], float)
            wrong.append([np.mean(calls[labels == label] == 1 - label) for label in (0, 1)])
            undecided.append(np.isnan(calls).mean())
        else:
            low, high = np.transpose([reference.predict_interval(output, COVERAGE) for output in outputs])
            wrong.append([np.mean((labels < low) | (labels > high))])
            undecided.append(0)
    return np.array(wrong), np.array(undecided)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--subjects", type=int, default=40)
    parser.add_argument("--pool", type=int, default=200)
    options = parser.parse_args()
    print("| Model | Task | Wrong, % (standard error); the target is 10 | Undecided, % |\n|---|---|---|---|")
    cases = [
        ("invariant", Invariant(), BinaryTarget),
        ("invariant", Invariant(), RegressionTarget),
        ("band_forest, 20 trees", BandForest(trees=20), BinaryTarget),
    ]
    for name, model, target in cases:
        wrong, undecided = simulate_error_rates(
            model, target.kind, options.pool, options.subjects, options.studies
        )
        rates = "; ".join(
            f"{rate.mean():.1f} ({rate.std() / len(rate) ** 0.5:.1f})" for rate in 100 * wrong.T
        )
        print(f"| {name} | {target.task} | {rates} | {100 * undecided.mean():.0f} |", flush=True)


if __name__ == "__main__":
    main()
