"""The wavelet cascade, one series at a time within the cache."""

import numpy as np
from numba import njit, prange, uint64


@njit(cache=True, parallel=True, fastmath=True)
def l1_norms(signals: np.ndarray, bank: np.ndarray, levels: int) -> np.ndarray:
    norms = np.empty((len(signals), levels + 1), signals.dtype)
    for series in prange(len(signals)):
        _cascade(signals[series], bank, levels, norms[series])
    return norms


@njit(cache=True, fastmath=True)
def _cascade(band: np.ndarray, bank: np.ndarray, levels: int, norms: np.ndarray) -> None:
    taps = bank.shape[1]
    for level in range(levels):
        length = len(band)
        count = (length + taps - 1) // 2
        # Even and odd samples apart, so that filtering at half rate reads consecutive values.
        phases = np.empty((2, count + taps // 2), band.dtype)
        for phase in range(2):
            for n in range(phases.shape[1]):
                index = 2 * n + phase - (taps - 2)
                if not 0 <= index < length:
                    index %= 2 * length
                    index = min(index, 2 * length - 1 - index)
                phases[phase, n] = band[index]
        low, high = np.zeros(count, band.dtype), np.zeros(count, band.dtype)
        for tap in range(taps):
            source, shift, to_low, to_high = phases[tap % 2], uint64(tap // 2), bank[0, tap], bank[1, tap]
            for n in range(uint64(count)):
                low[n] += to_low * source[shift + n]
                high[n] += to_high * source[shift + n]
        norms[levels - level] = _l1(high)
        band = low
    norms[0] = _l1(band)


@njit(cache=True, fastmath=True)
def _l1(values: np.ndarray) -> float:
    total = 0.0
    for n in range(len(values)):
        total += abs(values[n])
    return total
