"""Ridge regression that chooses its penalty, and calibrates its probabilities, by leaving subjects out.

The leave-out predictions have a closed form, so the model is fitted only once. It is solved in the dual,
which suits data with more features than rows.
"""

from dataclasses import dataclass

import numpy as np

from szdl.design.folds import average_by_group
from szdl.models.estimators.platt import fit_multiclass_platt, fit_platt

PENALTIES = np.geomspace(0.01, 100, 13)


@dataclass
class RidgeFits:
    """Several ridge models that were fitted to the same feature matrix ``rows``, in dual form.

    There is one model for each set of labels, such as a permutation, or one for each class.

    Model ``i`` gives a new row ``x`` the score ``x @ rows.T @ duals[i] + offsets[i]``.

    Args:
        duals: The dual coefficients, of shape ``(model, row)``.
        offsets: The intercepts, of shape ``(model,)``.
        penalties: The penalties that were chosen from ``PENALTIES``.
    """

    duals: np.ndarray
    offsets: np.ndarray
    penalties: np.ndarray


def fit_binary_ridges(rows: np.ndarray, labellings: np.ndarray, units: np.ndarray | None = None) -> RidgeFits:
    """Fit one calibrated binary classifier for each set of labels.

    The squared error of left-out rows selects each penalty. The probabilities are calibrated on the left-out
    scores, so no row influences the score that it is calibrated on.

    Args:
        rows: Features of shape ``(row, feature)``, whose columns have mean zero.
        labellings: Labels of 0 and 1, of shape ``(labelling, row)``.
        units: Each row's split group, whose rows are left out together. With None, each row is its own.

    Returns:
        Models whose scores are the log odds of label 1.
    """
    duals, scores, penalties = _fit_leaving_out(rows, 2.0 * labellings - 1, units, share_penalty=False)
    slopes, offsets = fit_platt(scores, labellings)
    return RidgeFits(duals * slopes[:, None], offsets, penalties)


def fit_multiclass_ridge(
    rows: np.ndarray, labels: np.ndarray, units: np.ndarray | None = None, sites: np.ndarray | None = None
) -> RidgeFits:
    """Fit each class against the rest, with one penalty and one calibration slope for all classes.

    Args:
        rows: Features of shape ``(row, feature)``, whose columns have mean zero.
        labels: Each row's class, counted from 0.
        units: Each row's split group, whose rows are left out together. With None, each row is its own.
        sites: Each row's site. If given, the classes get equal weight within each site, and overall.

    Returns:
        One model for each class, whose scores are the inputs of a softmax. For two classes, a single model
        whose scores are the log odds of label 1.
    """
    targets = _centre_within_sites(np.eye(labels.max() + 1)[:, labels], sites)
    duals, scores, penalties = _fit_leaving_out(rows, targets, units, share_penalty=True)
    scores = _centre_within_sites(scores, sites)
    slope, offsets = fit_multiclass_platt(scores.T, labels, balanced=sites is not None)
    if len(duals) == 2:
        duals, offsets = np.diff(duals, axis=0), np.diff(offsets)
    return RidgeFits(duals * slope, offsets, penalties)


def fit_ridge_regression(
    rows: np.ndarray, numbers: np.ndarray, units: np.ndarray | None = None, sites: np.ndarray | None = None
) -> RidgeFits:
    """Fit a ridge regression, whose penalty minimises the leave-one-group-out squared error.

    Args:
        rows: Features of shape ``(row, feature)``, whose columns have mean zero.
        numbers: Each row's target.
        units: Each row's split group, whose rows are left out together. With None, each row is its own.
        sites: Each row's site. If given, only the target's variation within sites is fitted.

    Returns:
        A single model, whose scores are the predicted targets.
    """
    targets = _centre_within_sites(numbers[None], sites)
    duals, _, penalties = _fit_leaving_out(rows, targets, units, share_penalty=True)
    return RidgeFits(duals, numbers.mean(keepdims=True), penalties)


def _centre_within_sites(targets: np.ndarray, sites: np.ndarray | None) -> np.ndarray:
    """Subtract each site's mean from targets of shape ``(model, sample)``, unless ``sites`` is None.

    For a class indicator, this gives the class and all other samples equal total weight within each site.

    Sample weights could not do this: with more features than rows, a ridge fits every row anyway.
    """
    if sites is None:
        return targets
    means, _, site_index = average_by_group(targets.T, sites)
    return targets - means[site_index].T


def _fit_leaving_out(
    rows: np.ndarray, targets: np.ndarray, split_groups: np.ndarray | None, *, share_penalty: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a ridge to each row of ``targets``, choosing its penalty by leave-one-group-out validation.

    Returns the dual coefficients and the held-out predictions, both of shape ``(model, sample)``, and each
    model's penalty. With ``share_penalty``, all models get the same penalty.

    Leaving out one row has a closed form (Rifkin and Lippert 2007), and so has leaving out a block of rows.
    """
    n_rows = len(rows)
    eigenvalues, eigenvectors = np.linalg.eigh(rows @ rows.T)
    targets = targets - targets.mean(1, keepdims=True)
    # The last term accounts for the intercept, which is not penalised.
    inverses = np.array(
        [
            eigenvectors / (eigenvalues + penalty) @ eigenvectors.T - 1 / (n_rows * penalty)
            for penalty in PENALTIES
        ]
    )
    duals = targets @ inverses  # (penalty, model, row)
    errors = duals / np.einsum("pii->pi", inverses)[:, None]
    # Leaving rows out shifts the intercept away from their targets. A new row would see no such shift.
    shifts = targets / (n_rows - 1)
    for members in _list_blocks(split_groups):
        block = inverses[:, members[:, None], members]
        errors[..., members] = np.linalg.solve(block, duals[..., members].swapaxes(1, 2)).swapaxes(1, 2)
        shifts[:, members] = targets[:, members].sum(1, keepdims=True) / (n_rows - len(members))
    losses = np.square(errors).mean(-1)  # (penalty, model)
    choices = np.full(len(targets), losses.sum(1).argmin()) if share_penalty else losses.argmin(0)
    best = choices, np.arange(len(targets))
    return duals[best], targets - errors[best] + shifts, PENALTIES[choices]


def _list_blocks(split_groups: np.ndarray | None) -> list[np.ndarray]:
    """Return the sample indices of each split group, such as a family, that has more than one sample."""
    if split_groups is None:
        return []
    _, group_index, sizes = np.unique(split_groups, return_inverse=True, return_counts=True)
    return [np.flatnonzero(group_index == index) for index in np.flatnonzero(sizes > 1)]
