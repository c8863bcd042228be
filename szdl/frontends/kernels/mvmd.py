"""MVMD's iteration on the gains that all channels share."""

import numpy as np
from numba import njit, prange


@njit(cache=True, parallel=True, fastmath=True, error_model="numpy")
def gains(
    power: np.ndarray, count: int, alpha: float, tau: float, tolerance: float, max_sweeps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Gains ``(item, mode, freq)`` and centres ``(item, mode)`` from power spectra ``(item, freq)``."""
    n_items, n_freqs = power.shape
    freqs = np.linspace(0, 0.5, n_freqs)
    result, centres = np.zeros((n_items, count, n_freqs)), np.empty((n_items, count))
    for item in prange(n_items):
        for mode in range(count):
            centres[item, mode] = 0.5 * mode / count
        rest, dual = np.ones(n_freqs), np.zeros(n_freqs)  # rest is 1 - sum of gains - dual / 2
        for _ in range(max_sweeps):
            change = total = 0.0
            for mode in range(count):
                energy, moment, moved = _update(
                    result[item, mode], rest, power[item], freqs, centres[item, mode], alpha
                )
                if energy > 0:
                    centres[item, mode] = moment / energy
                change, total = change + moved, total + energy
            if change <= tolerance * total:
                break
            if tau:
                for f in range(n_freqs):
                    step = -tau * (rest[f] + dual[f] / 2)
                    dual[f] += step
                    rest[f] -= step / 2
    return result, centres


@njit(cache=True, fastmath=True, error_model="numpy")
def _update(
    gain: np.ndarray, rest: np.ndarray, power: np.ndarray, freqs: np.ndarray, centre: float, alpha: float
) -> tuple[float, float, float]:
    energy = moment = moved = 0.0
    for f in range(len(gain)):
        share = rest[f] + gain[f]
        new = share / (1 + alpha * (freqs[f] - centre) ** 2)
        moved += (new - gain[f]) ** 2 * power[f]
        gain[f], rest[f] = new, share - new
        energy += new * new * power[f]
        moment += new * new * power[f] * freqs[f]
    return energy, moment, moved
