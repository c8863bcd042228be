"""What a model scores within its training subjects, for the choices that must not see a test subject."""

from pathlib import Path

import numpy as np

from szdl.data.cohort import Cohort
from szdl.models.base import Model


def out_of_fold(
    model: Model, cohort: Cohort, rows: np.ndarray, n_folds: int, seed: int, workspace: Path | None = None
) -> np.ndarray:
    """A prediction for each of ``rows``, from a model fitted on the other inner folds' subjects."""
    probabilities = np.empty(cohort.target.ideal(cohort.labels[rows]).shape)
    for index, (train, test) in enumerate(cohort.inner_folds(rows, n_folds, seed)):
        inner = model.fresh()
        inner.fit(cohort, rows[train], seed=seed, workspace=workspace and workspace / f"inner{index}")
        probabilities[test] = inner.predict(cohort, rows[test])
    return probabilities
