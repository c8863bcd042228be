"""The iteration of MVMD, on each mode's frequency response (*gain*). The class ``MVMD`` has the formulas."""

import numpy as np
from numba import njit, prange


@njit(cache=True, parallel=True, fastmath=True, error_model="numpy")
def fit_gains(
    power: np.ndarray, n_modes: int, alpha: float, tau: float, tolerance: float, max_sweeps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the frequency response and centre frequency of each MVMD mode, for each item of a batch.

    Args:
        power: The power spectra summed over channels, of shape ``(item, freq)``.
        n_modes: The number of modes, without the residual.
        alpha: The bandwidth penalty.
        tau: The step size of the dual ascent.
        tolerance: The relative squared change at which the iteration ends.
        max_sweeps: The largest number of iterations. Each updates every mode once.

    Returns:
        The gains ``(item, mode, freq)``, and the centre frequencies ``(item, mode)`` in cycles per sample.
    """
    n_items, n_freqs = power.shape
    freqs = np.linspace(0, 0.5, n_freqs)
    gains, centres = np.zeros((n_items, n_modes, n_freqs)), np.empty((n_items, n_modes))
    for item in prange(n_items):
        for mode in range(n_modes):
            centres[item, mode] = 0.5 * mode / n_modes
        unassigned = np.ones(n_freqs)  # Always 1 - (sum of the gains) - dual / 2.
        dual = np.zeros(n_freqs)
        for _ in range(max_sweeps):
            total_change = total_energy = 0.0
            for mode in range(n_modes):
                energy, moment, change = _update_gain(
                    gains[item, mode], unassigned, power[item], freqs, centres[item, mode], alpha
                )
                if energy > 0:
                    centres[item, mode] = moment / energy
                total_change, total_energy = total_change + change, total_energy + energy
            if total_change <= tolerance * total_energy:
                break
            if tau:
                for f in range(n_freqs):
                    step = -tau * (unassigned[f] + dual[f] / 2)
                    dual[f] += step
                    unassigned[f] -= step / 2
    return gains, centres


@njit(cache=True, fastmath=True, error_model="numpy")
def _update_gain(
    gain: np.ndarray,
    unassigned: np.ndarray,
    power: np.ndarray,
    freqs: np.ndarray,
    centre: float,
    alpha: float,
) -> tuple[float, float, float]:
    """Update one mode in place, and return its energy, its first spectral moment and its squared change."""
    energy = moment = change = 0.0
    for f in range(len(gain)):
        numerator = unassigned[f] + gain[f]
        new_gain = numerator / (1 + alpha * (freqs[f] - centre) ** 2)
        change += (new_gain - gain[f]) ** 2 * power[f]
        gain[f], unassigned[f] = new_gain, numerator - new_gain
        energy += new_gain * new_gain * power[f]
        moment += new_gain * new_gain * power[f] * freqs[f]
    return energy, moment, change
