"""Lag products and their smoothing, without the lag product of the whole batch in memory."""

import numpy as np
from numba import njit, prange, uint64

_LANES = 16


@njit(cache=True, parallel=True, fastmath=True)
def smoothed_lags(
    real: np.ndarray, imag: np.ndarray, first: np.ndarray, weights: np.ndarray, reach: int
) -> np.ndarray:
    """Column ``c`` is ``sum_p weights[c, p] K[first[c] + p]``; returns ``(series, column, 2 * lags)``."""
    n_series, length = real.shape
    n_times, width = weights.shape
    lanes = uint64(-(-(reach + 1) // _LANES) * _LANES)
    output = np.empty((n_series, n_times, 2 * (reach + 1)), real.dtype)
    for series in prange(n_series):
        # Both directions are stored, so that the loop over lags reads forwards in each.
        z = np.zeros((4, length + lanes), real.dtype)
        for n in range(length):
            z[0, n] = z[2, length - 1 - n] = real[series, n]
            z[1, n] = z[3, length - 1 - n] = imag[series, n]
        products = np.empty((length, 2 * lanes), real.dtype)
        for n in range(length):
            ahead, behind = uint64(n), uint64(length - 1 - n)
            for m in range(lanes):
                a, b, c, d = z[0, ahead + m], z[1, ahead + m], z[2, behind + m], z[3, behind + m]
                products[n, m] = a * c + b * d
                products[n, lanes + m] = b * c - a * d
        total = np.empty(2 * lanes, real.dtype)
        for column in range(n_times):
            total[:] = 0
            for p in range(min(width, length - first[column])):
                weight, row = weights[column, p], uint64(first[column] + p)
                for m in range(uint64(2) * lanes):
                    total[m] += weight * products[row, m]
            for m in range(reach + 1):
                output[series, column, m] = total[m]
                output[series, column, reach + 1 + m] = total[lanes + uint64(m)]
    return output
