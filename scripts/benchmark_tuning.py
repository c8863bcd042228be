"""Count the training steps of tuning nine settings against the full grid, and follow the memory over trials.

python -m scripts.benchmark_tuning [OVERRIDE ...]

The full grid is the same search with tune.prune=false. Both include the winner's refit.
"""

import gc
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import psutil
from torch.optim.optimizer import register_optimizer_step_post_hook

from scripts.timing import at_most, clock
from szdl._memory import keep_freed_memory, reduce_garbage_collection
from szdl.data.cohort import Cohort
from szdl.jobs.build import build_model
from szdl.jobs.compose import compose_config
from szdl.jobs.training import load_cohort
from szdl.models.base import Model

OVERRIDES = [
    "model=spwvd_cnn",
    "model.frontend.size=40",
    "model.frontend.transform.n_times=40",
    "model.batch_size=12",
    "trainer.precision=32-true",
    "data.subjects=16",
    "data.seconds=6",
    "data.segment_seconds=2",
    "tune.model.learning_rate=[1e-4,1e-3,1e-2]",
    "tune.model.weight_decay=[0,0.01,0.1]",
]


def measure_fit(model: Model, cohort: Cohort) -> tuple[int, float, list[float]]:
    """Return a fit's optimiser steps, its seconds, and the megabytes in use as each optimiser starts."""
    steps, megabytes = [], []

    def record_step(optimizer: Any, *_: Any) -> None:
        steps.append(1)
        if not hasattr(optimizer, "is_counted"):
            optimizer.is_counted = True
            megabytes.append(psutil.Process().memory_info().rss / 2**20)

    started = clock()
    with register_optimizer_step_post_hook(record_step):
        model.fit(cohort, np.arange(len(cohort)))
    return len(steps), clock() - started, megabytes


def main() -> None:
    keep_freed_memory()
    reduce_garbage_collection()
    config = compose_config([*OVERRIDES, *sys.argv[1:]])
    tuned: Any = build_model(config)
    cohort = load_cohort(config)
    plain_steps, _, _ = measure_fit(tuned.model.clone(), cohort)  # This also loads the libraries.
    gc.collect()
    steps, seconds, megabytes = measure_fit(tuned.clone(), cohort)
    grid_steps, grid_seconds, _ = measure_fit(replace(tuned, prune=False), cohort)

    ratio = steps / grid_steps
    print(
        f"Steps: {steps} against {grid_steps} for the full grid: {ratio:.2f} (target {at_most(ratio, 0.5)})"
    )
    print(f"Against nine fits on all training subjects: {steps / (9 * plain_steps):.2f}")
    print(f"Seconds: {seconds:.1f} against {grid_seconds:.1f}")
    print(f"Megabytes in each fit: {', '.join(f'{value:.0f}' for value in megabytes)}")


if __name__ == "__main__":
    main()
