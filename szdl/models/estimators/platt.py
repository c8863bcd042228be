"""Platt scaling, which turns scores into probabilities. Fit it on scores of held-out subjects only."""

import numpy as np
from scipy.special import expit, softmax

# Scores that seem uninformative are flattened, but a positive slope preserves their order.
_MIN_SLOPE = 0.05
_NEWTON_STEPS = 12


def fit_platt(
    scores: np.ndarray, labels: np.ndarray, *, unit: np.ndarray | None = None, grid: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Fit ``expit(slope * scores + offset)`` by minimising the log loss against Platt's soft targets.

    Args:
        scores: Decision values of shape ``(labelling, sample)``. A labelling is one set of labels, such as a
            permutation, and each gets its own fit. With ``unit`` or ``grid`` there is a single fit, and the
            shape is ``(row,)``.
        labels: 0 and 1, of the same shape as ``scores``. With ``unit``, of shape ``(subject,)``.
        unit: For each score, the index of its subject in ``labels``. If given, the loss is computed on each
            subject's mean probability.
        grid: Slopes to choose from. If given, the offset is 0 and both classes have equal weight.

    Returns:
        The slope and the offset, each of shape ``(labelling,)``, or scalars for a single fit.
    """
    n_patients = labels.sum(-1, keepdims=True)
    n_controls = labels.shape[-1] - n_patients
    targets = np.where(labels == 1, (n_patients + 1) / (n_patients + 2), 1 / (n_controls + 2))
    if grid is not None:
        logits = grid[:, None] * scores
        losses = (np.logaddexp(0, logits) - targets * logits) @ (1 / np.bincount(labels)[labels])
        return grid[losses.argmin()], np.zeros(())
    if unit is None:
        return _fit_by_newton(scores, targets)
    from scipy.optimize import minimize

    def compute_loss(parameters: np.ndarray) -> float:
        slope, offset = parameters[0], parameters[1]
        means = np.bincount(unit, expit(slope * scores + offset)) / np.bincount(unit)
        means = means.clip(1e-12, 1 - 1e-12)
        return -np.mean(targets * np.log(means) + (1 - targets) * np.log1p(-means))

    return tuple(minimize(compute_loss, [0.5, 0], bounds=[(0, None), (None, None)]).x)


def fit_multiclass_platt(
    scores: np.ndarray, labels: np.ndarray, *, unit: np.ndarray | None = None, balanced: bool = False
) -> tuple[float, np.ndarray]:
    """Fit ``softmax(slope * scores + offsets)``, with one slope for all classes.

    Platt's soft targets generalise to Laplace's rule: a member of a class of size ``n`` has the target
    ``1 / (n + n_classes)`` for each other class.

    Args:
        scores: Each class's uncalibrated score, such as a logit, of shape ``(row, class)``.
        labels: Each row's class, counted from 0. With ``unit``, each subject's.
        unit: For each row of ``scores``, the index of its subject in ``labels``. If given, the loss is
            computed on each subject's mean probabilities.
        balanced: Whether to fix the offsets at 0, and give all classes equal weight.

    Returns:
        The slope, and the offsets of shape ``(class,)``.
    """
    from scipy.optimize import minimize

    n_classes = scores.shape[1]
    subject_index = np.arange(len(scores)) if unit is None else unit
    class_sizes = np.bincount(labels, minlength=n_classes)[labels, None]
    targets = (np.eye(n_classes)[labels] * class_sizes + 1) / (class_sizes + n_classes)
    targets = targets / (class_sizes * n_classes if balanced else len(labels))
    scale = max(np.sqrt(2 * scores.var(0).mean()), 1e-6)
    centres = np.zeros(n_classes) if balanced else scores.mean(0)
    z = (scores - centres) / scale
    row_weights = 1 / np.bincount(subject_index)[subject_index, None]

    def compute_loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient, for the slope followed by the offsets."""
        probabilities = softmax(parameters[0] * z + parameters[1:], 1)
        means = np.full(targets.shape, 1e-300)
        np.add.at(means, subject_index, row_weights * probabilities)
        row_targets = (targets / means)[subject_index] * row_weights * probabilities
        logit_gradient = probabilities * row_targets.sum(1, keepdims=True) - row_targets
        return -(targets * np.log(means)).sum(), np.r_[(logit_gradient * z).sum(), logit_gradient.sum(0)]

    offset_bounds = (0, 0) if balanced else (None, None)
    bounds = [(_MIN_SLOPE, None), *[offset_bounds] * n_classes]
    start = np.r_[1.0, np.zeros(n_classes)]
    solution = minimize(compute_loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    slope, offsets = solution[0], solution[1:]
    return float(slope / scale), offsets - slope * centres / scale


def _fit_by_newton(scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit Platt's slope and offset to each row of ``scores`` at once, by a fixed number of Newton steps."""
    centres = scores.mean(1)
    scales = np.maximum(scores.std(1), 1e-6)
    z = (scores - centres[:, None]) / scales[:, None]
    slopes, offsets = np.zeros(len(z)), np.zeros(len(z))
    for _ in range(_NEWTON_STEPS):
        probabilities = expit(slopes[:, None] * z + offsets[:, None])
        residuals = targets - probabilities
        weights = probabilities * (1 - probabilities)
        # The offset is eliminated from the 2 x 2 system, so that the slope's step can be bounded first.
        total, moment = weights.sum(1), (weights * z).sum(1)
        curvature = (weights * z * z).sum(1) - moment**2 / total + 1e-9
        step = ((residuals * z).sum(1) - moment / total * residuals.sum(1)) / curvature
        step = np.maximum(step, _MIN_SLOPE - slopes)
        slopes = slopes + step
        offsets = offsets + (residuals.sum(1) - moment * step) / total
    return slopes / scales, offsets - slopes * centres / scales
