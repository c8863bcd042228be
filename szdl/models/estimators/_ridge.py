"""Ridge regression that chooses its own penalty, and as a classifier calibrates itself."""

from dataclasses import dataclass

import numpy as np

from szdl.design.folds import group_means
from szdl.models.estimators.platt import platt, platt_of_several

PENALTIES = np.geomspace(0.01, 100, 13)


@dataclass
class RidgeFits:
    """For each labelling or group, the score of a row ``x`` is ``x @ rows.T @ duals + offset``."""

    duals: np.ndarray
    offsets: np.ndarray
    penalties: np.ndarray


def fit_ridges(rows: np.ndarray, labellings: np.ndarray, units: np.ndarray | None = None) -> RidgeFits:
    """``rows`` is ``(n, feature)`` with columns of mean zero, and ``labellings`` is ``(labelling, n)``.

    The squared error of rows that are left out chooses the penalty, and their scores, which no row had a part
    in, are what the probabilities are calibrated on. Rows of one of the ``units`` are left out together.
    """
    duals, scores, penalties = _left_out(rows, 2.0 * labellings - 1, units, jointly=False)
    slopes, offsets = platt(scores, labellings)
    return RidgeFits(duals * slopes[:, None], offsets, penalties)


def fit_groups(
    rows: np.ndarray, labels: np.ndarray, units: np.ndarray | None = None, sites: np.ndarray | None = None
) -> RidgeFits:
    """A ridge for each group against the rest, with one penalty and one slope, for a softmax.

    With ``sites``, each site's groups weigh alike, and so do all groups. Two give one row, of log odds.
    """
    targets = _within(np.eye(labels.max() + 1)[:, labels], sites)
    duals, scores, penalties = _left_out(rows, targets, units, jointly=True)
    slope, offsets = platt_of_several(_within(scores, sites).T, labels, balanced=sites is not None)
    if len(duals) == 2:
        duals, offsets = np.diff(duals, axis=0), np.diff(offsets)
    return RidgeFits(duals * slope, offsets, penalties)


def fit_number(
    rows: np.ndarray, numbers: np.ndarray, units: np.ndarray | None = None, sites: np.ndarray | None = None
) -> RidgeFits:
    duals, _, penalties = _left_out(rows, _within(numbers[None], sites), units, jointly=True)
    return RidgeFits(duals, numbers.mean(keepdims=True), penalties)


def _within(targets: np.ndarray, sites: np.ndarray | None) -> np.ndarray:
    """Less each site's mean, so that a group and the rest of its site pull equally hard.

    Weights on the rows would not do that: with more features than rows, a ridge fits them all anyway.
    """
    if sites is None:
        return targets
    means, _, site = group_means(targets.T, sites)
    return targets - means[site].T


def _left_out(
    rows: np.ndarray, targets: np.ndarray, units: np.ndarray | None, *, jointly: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The duals, the left-out scores and the penalty for each row of ``targets``.

    Leaving out a row has a closed form (Rifkin and Lippert 2007), and so has leaving out a block of rows.
    """
    size = len(rows)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    targets = targets - targets.mean(1, keepdims=True)
    # The last term is the intercept, which is not penalised.
    inverses = np.array([vectors / (values + p) @ vectors.T - 1 / (size * p) for p in PENALTIES])
    duals = targets @ inverses
    errors = duals / np.einsum("pii->pi", inverses)[:, None]
    # Leaving rows out moves the intercept against them; a new row meets no such shift.
    shifts = targets / (size - 1)
    for own in _blocks(units):
        block = inverses[:, own[:, None], own]
        errors[..., own] = np.linalg.solve(block, duals[..., own].swapaxes(1, 2)).swapaxes(1, 2)
        shifts[:, own] = targets[:, own].sum(1, keepdims=True) / (size - len(own))
    losses = np.square(errors).mean(-1)
    choices = np.full(len(targets), losses.sum(1).argmin()) if jointly else losses.argmin(0)
    best = choices, np.arange(len(targets))
    return duals[best], targets - errors[best] + shifts, PENALTIES[choices]


def _blocks(units: np.ndarray | None) -> list[np.ndarray]:
    """The rows of each unit that has several."""
    if units is None:
        return []
    _, unit, sizes = np.unique(units, return_inverse=True, return_counts=True)
    return [np.flatnonzero(unit == index) for index in np.flatnonzero(sizes > 1)]
