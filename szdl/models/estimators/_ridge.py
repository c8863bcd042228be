"""Ridge regression as a calibrated classifier, fitted to many labellings of the same rows at once."""

from dataclasses import dataclass

import numpy as np

from szdl.models.estimators.platt import platt

PENALTIES = np.geomspace(0.01, 100, 13)


@dataclass
class RidgeFits:
    """For each labelling, the log odds of a row ``x`` are ``x @ rows.T @ duals + offset``."""

    duals: np.ndarray
    offsets: np.ndarray
    penalties: np.ndarray


def fit_ridges(rows: np.ndarray, labellings: np.ndarray) -> RidgeFits:
    """``rows`` is ``(n, feature)`` with columns of mean zero, and ``labellings`` is ``(labelling, n)``.

    Leaving one row out has a closed form (Rifkin and Lippert 2007). Its squared error chooses the penalty,
    and its scores, which no row had a part in, are what the probabilities are calibrated on.
    """
    size = len(rows)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    targets = 2.0 * labellings - 1
    targets -= targets.mean(1, keepdims=True)
    # The last term is the intercept, which is not penalised.
    inverses = np.array([vectors / (values + p) @ vectors.T - 1 / (size * p) for p in PENALTIES])
    duals = targets @ inverses
    errors = duals / np.einsum("pii->pi", inverses)[:, None]
    best = np.square(errors).mean(-1).argmin(0), np.arange(len(targets))
    # Leaving a row out moves the intercept against it; a new row meets no such shift.
    scores = targets - errors[best] + targets / (size - 1)
    slopes, offsets = platt(scores, labellings)
    return RidgeFits(duals[best] * slopes[:, None], offsets, PENALTIES[best[0]])
