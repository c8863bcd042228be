"""95 % intervals of a score, from its variance over the tested subjects.

Folds share their training subjects, so their errors are correlated, and no resampling of predictions can see
that (Bengio and Grandvalet 2004). At chance it about doubles the variance, and it matters less as the effect
grows. The factors come from simulations with real fits; scripts/coverage.py checks them.
"""

from typing import Any

import numpy as np

Z = 1.959964
_AT_CHANCE, _AT_BEST, _ONE_SPLIT = 2.2, 1.4, 1.1
# The variance is taken this far from the estimate towards each candidate value. Wilson's interval takes 1.
_TOWARDS = 0.6
_CANDIDATES = np.linspace(0, 1, 2001)


def inflation(strength: np.ndarray | float, crossed: bool) -> Any:
    """The factor on a variance. ``strength`` is 0 at chance and 1 at best; ``crossed`` is for folds."""
    return np.interp(strength, [0, 1], [_AT_CHANCE, _AT_BEST] if crossed else [_ONE_SPLIT] * 2)


def auc_interval(value: float, variance: float, sizes: np.ndarray, crossed: bool) -> tuple[float, float]:
    """Newcombe's (2006) score interval, scaled to ``variance``. ``sizes`` are the groups', in units.

    A perfect score has no variance over subjects, and then has that of Newcombe's model.
    """
    pairs = sizes * (sizes.sum() - sizes)

    def modelled(auc: np.ndarray | float) -> np.ndarray:
        shape = 1 + max(sizes.sum() / 2 - 1, 0) * ((1 - auc) / (2 - auc) + auc / (1 + auc))
        return auc * (1 - auc) * shape * np.mean(1 / pairs) * 2 / len(sizes)

    scale = (variance + modelled(0.5)) / (modelled(value) + modelled(0.5)) if np.isfinite(variance) else 1
    between = value + _TOWARDS * (_CANDIDATES - value)
    reach = Z * np.sqrt(inflation(np.abs(2 * between - 1), crossed) * scale * modelled(between))
    held = _CANDIDATES[np.abs(value - _CANDIDATES) <= reach + 1 / pairs.sum()]
    return float(held.min(initial=value)), float(held.max(initial=value))


def r2_interval(value: float, variance: float, size: float, crossed: bool) -> tuple[float, float]:
    """Symmetric in the logarithm of the share that is not explained."""
    rest = max(1 - value, 1e-12)
    spread = np.sqrt(inflation(2 * value, crossed) * (np.nan_to_num(variance / rest**2, nan=1) + 1 / size**2))
    # Squared errors are skewed, so few subjects understate their variance.
    reach = min(Z * spread * (1 + 3 / size), 10)
    return float(1 - rest * np.exp(reach)), float(1 - rest * np.exp(-reach))
