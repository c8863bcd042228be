"""Platt's sigmoid: from scores that no subject had a part in to probabilities."""

import numpy as np
from scipy.special import expit, softmax

# Scores that look useless are flattened, but keep their order.
_LEAST_SLOPE = 0.05
_NEWTON_STEPS = 12


def platt(
    scores: np.ndarray, labels: np.ndarray, *, unit: np.ndarray | None = None, grid: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The slope and offset of least log loss against Platt's soft targets, for each row of ``labels``.

    Args:
        unit: each score's index into one row of ``labels``. A subject's mean probability is then fitted.
        grid: take the best of these slopes for one row, with no offset and with both groups weighing alike.
    """
    patients = labels.sum(-1, keepdims=True)
    controls = labels.shape[-1] - patients
    targets = np.where(labels == 1, (patients + 1) / (patients + 2), 1 / (controls + 2))
    if grid is not None:
        logits = grid[:, None] * scores
        losses = (np.logaddexp(0, logits) - targets * logits) @ (1 / np.bincount(labels)[labels])
        return grid[losses.argmin()], np.zeros(())
    if unit is None:
        return _newton(scores, targets)
    from scipy.optimize import minimize

    def loss(parameters: np.ndarray) -> float:
        mean = np.bincount(unit, expit(parameters[0] * scores + parameters[1])) / np.bincount(unit)
        mean = mean.clip(1e-12, 1 - 1e-12)
        return -np.mean(targets * np.log(mean) + (1 - targets) * np.log1p(-mean))

    return tuple(minimize(loss, [0.5, 0], bounds=[(0, None), (None, None)]).x)


def platt_of_several(
    scores: np.ndarray, labels: np.ndarray, *, unit: np.ndarray | None = None, balanced: bool = False
) -> tuple[float, np.ndarray]:
    """One slope, and an offset for each group, for ``softmax(slope * scores + offsets)``.

    ``scores`` is ``(row, group)``. Platt's targets become Laplace's rule: of a group of n, each member counts
    ``1 / (n + groups)`` towards every other group.

    Args:
        unit: each row's index into ``labels``. A subject's mean probability is then fitted.
        balanced: no offsets, and all groups weigh alike.
    """
    from scipy.optimize import minimize

    width, unit = scores.shape[1], np.arange(len(scores)) if unit is None else unit
    sizes = np.bincount(labels, minlength=width)[labels, None]
    targets = (np.eye(width)[labels] * sizes + 1) / (sizes + width)
    targets = targets / (sizes * width if balanced else len(labels))
    spread = max(np.sqrt(2 * scores.var(0).mean()), 1e-6)
    centres = np.zeros(width) if balanced else scores.mean(0)
    z, shares = (scores - centres) / spread, 1 / np.bincount(unit)[unit, None]

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        chances = softmax(parameters[0] * z + parameters[1:], 1)
        means = np.full(targets.shape, 1e-300)
        np.add.at(means, unit, shares * chances)
        pulls = (targets / means)[unit] * shares * chances
        slopes = chances * pulls.sum(1, keepdims=True) - pulls
        return -(targets * np.log(means)).sum(), np.r_[(slopes * z).sum(), slopes.sum(0)]

    bounds = [(_LEAST_SLOPE, None), *[(0, 0) if balanced else (None, None)] * width]
    found = minimize(loss, np.r_[1.0, np.zeros(width)], jac=True, method="L-BFGS-B", bounds=bounds).x
    return float(found[0] / spread), found[1:] - found[0] * centres / spread


def _newton(scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centres, spreads = scores.mean(1), np.maximum(scores.std(1), 1e-6)
    z = (scores - centres[:, None]) / spreads[:, None]
    slopes, offsets = np.zeros(len(z)), np.zeros(len(z))
    for _ in range(_NEWTON_STEPS):
        chances = expit(slopes[:, None] * z + offsets[:, None])
        misses, weights = targets - chances, chances * (1 - chances)
        total, moment = weights.sum(1), (weights * z).sum(1)
        curvature = (weights * z * z).sum(1) - moment**2 / total + 1e-9
        step = ((misses * z).sum(1) - moment / total * misses.sum(1)) / curvature
        step = np.maximum(step, _LEAST_SLOPE - slopes)
        slopes, offsets = slopes + step, offsets + (misses.sum(1) - moment * step) / total
    return slopes / spreads, offsets - slopes * centres / spreads
