"""95 % confidence intervals of the primary metric, from its variance over the test subjects.

Folds share training subjects, so their errors are correlated, and resampling the predictions cannot detect
that (Bengio and Grandvalet 2004). The correlation about doubles the variance at chance level, and matters
less as the effect grows. The factors below come from simulations with real fits, which scripts/coverage.py
checks.

Throughout szdl, splits are called ``crossed`` if one split's test subjects are another's training subjects,
as in cross-validation.
"""

from typing import Any

import numpy as np

# The 97.5th percentile of the standard normal distribution.
Z = 1.959964

_INFLATION_AT_CHANCE = 2.2
_INFLATION_AT_PERFECT_SCORE = 1.4
_INFLATION_OF_SINGLE_SPLIT = 1.1
# The variance is evaluated at this share of the way from the estimate to each candidate value.
# Wilson's interval corresponds to 1.
_SHARE_TOWARDS_CANDIDATE = 0.6
_CANDIDATE_AUCS = np.linspace(0, 1, 2001)


def estimate_variance_inflation(strength: np.ndarray | float, crossed: bool) -> Any:
    """Estimate the factor by which the true variance of a score exceeds its variance over subjects.

    The variance over subjects is too small, mainly because folds share training subjects.

    Args:
        strength: The effect size, from 0 at chance level to 1 at a perfect score.
        crossed: True for cross-validation, where one split's test subjects are training subjects in another.
            False for a single split.

    Returns:
        The factor, in the shape of ``strength``.
    """
    if crossed:
        return np.interp(strength, [0, 1], [_INFLATION_AT_CHANCE, _INFLATION_AT_PERFECT_SCORE])
    return np.interp(strength, [0, 1], [_INFLATION_OF_SINGLE_SPLIT, _INFLATION_OF_SINGLE_SPLIT])


def compute_auc_interval(
    value: float, variance: float, sizes: np.ndarray, crossed: bool
) -> tuple[float, float]:
    """Compute Newcombe's (2006) score interval for an AUC, scaled to the observed variance.

    The observed variance of a perfect AUC is zero. In that case, Newcombe's formula for the variance is used
    without scaling.

    Args:
        value: The AUC.
        variance: Its variance over the test subjects, or NaN if that is unknown.
        sizes: The number of split groups in each class, ``(class,)``.
        crossed: True for cross-validation, where one split's test subjects are training subjects in another.
            False for a single split.

    Returns:
        The lower and upper limit.
    """
    n_pairs = sizes * (sizes.sum() - sizes)

    def model_variance(auc: np.ndarray | float) -> np.ndarray:
        shape = 1 + max(sizes.sum() / 2 - 1, 0) * ((1 - auc) / (2 - auc) + auc / (1 + auc))
        return auc * (1 - auc) * shape * np.mean(1 / n_pairs) * 2 / len(sizes)

    scale: Any = 1
    if np.isfinite(variance):
        scale = (variance + model_variance(0.5)) / (model_variance(value) + model_variance(0.5))
    evaluated_at = value + _SHARE_TOWARDS_CANDIDATE * (_CANDIDATE_AUCS - value)
    inflation = estimate_variance_inflation(np.abs(2 * evaluated_at - 1), crossed)
    half_width = Z * np.sqrt(inflation * scale * model_variance(evaluated_at))
    accepted = _CANDIDATE_AUCS[np.abs(value - _CANDIDATE_AUCS) <= half_width + 1 / n_pairs.sum()]
    return float(accepted.min(initial=value)), float(accepted.max(initial=value))


def compute_r2_interval(value: float, variance: float, size: float, crossed: bool) -> tuple[float, float]:
    """Compute an interval for R2 that is symmetric in the logarithm of the unexplained share, ``1 - R2``.

    Args:
        value: The R2.
        variance: Its variance over the test subjects, or NaN if that is unknown.
        size: The number of split groups tested.
        crossed: True for cross-validation, where one split's test subjects are training subjects in another.
            False for a single split.

    Returns:
        The lower and upper limit.
    """
    unexplained = max(1 - value, 1e-12)
    log_variance = np.nan_to_num(variance / unexplained**2, nan=1) + 1 / size**2
    standard_error = np.sqrt(estimate_variance_inflation(2 * value, crossed) * log_variance)
    # Squared errors are skewed, so a small sample understates their variance.
    half_width = min(Z * standard_error * (1 + 3 / size), 10)
    return float(1 - unexplained * np.exp(half_width)), float(1 - unexplained * np.exp(-half_width))
