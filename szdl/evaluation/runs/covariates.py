"""What the adjusted columns predict alone, and together with the EEG, on a fold's own split."""

import numpy as np
import polars as pl
from scipy.special import logit

from szdl.data.cohort import Cohort
from szdl.design.folds import group_means

_EDGE = 1e-3


def from_columns(
    cohort: Cohort, train: np.ndarray, test: np.ndarray, eeg: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """Outputs for ``test``, from a linear model of the training subjects.

    ``eeg`` adds a model's outputs: for ``train`` from inner folds, and for ``test`` from the fold's own fit.
    """
    inputs = []
    for side, rows in enumerate([train, test]):
        values = _encoded(cohort.design.adjusted)[cohort.design.places(cohort.subjects[rows])]
        if eeg:
            own = logit(eeg[side].clip(_EDGE, 1 - _EDGE)) if cohort.target.has_groups else eeg[side]
            values = np.column_stack([values, own])
        inputs.append(group_means(values, cohort.subjects[rows]))
    (known, first, _), (new, _, subject) = inputs
    return linear_outputs(cohort, known, cohort.labels[train[first]], new, "balanced")[subject]


def linear_outputs(
    cohort: Cohort, known: np.ndarray, labels: np.ndarray, new: np.ndarray, class_weight: str | None = None
) -> np.ndarray:
    """Standardised values, with NaN for missing ones, into a logistic or a ridge regression."""
    from sklearn.impute import SimpleImputer
    from sklearn.linear_model import LogisticRegression, Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    # Hundreds of spectral values need shrinking; a single value would be shrunk to the larger class.
    strength = 0.1 if known.shape[1] > 10 else 10
    steps = SimpleImputer(keep_empty_features=True), StandardScaler()
    if not cohort.target.has_groups:
        return make_pipeline(*steps, Ridge(known.shape[1] / strength)).fit(known, labels).predict(new)
    pipeline = make_pipeline(*steps, LogisticRegression(C=strength, max_iter=2000, class_weight=class_weight))
    chances = pipeline.fit(known, labels).predict_proba(new)
    return chances if chances.shape[1] > 2 else chances[:, 1]


def _encoded(columns: pl.DataFrame) -> np.ndarray:
    return np.column_stack(
        [own.to_numpy() if own.dtype.is_float() else own.to_dummies().to_numpy() for own in columns]
    )
