"""Lag products and their smoothing, without the lag product of the whole batch in memory."""

import numpy as np
from numba import njit, prange, uint64

# Series that are smoothed together. One series' lags alone make a loop too short for wide vectors.
_GROUP = 4


@njit(cache=True, parallel=True, fastmath=True)
def smoothed_lags(
    real: np.ndarray, imag: np.ndarray, first: np.ndarray, weights: np.ndarray, reach: int
) -> np.ndarray:
    """Column ``c`` is ``sum_p weights[c, p] K[first[c] + p]``; returns ``(series, column, 2 * lags)``."""
    n_series, length = real.shape
    n_times, width = weights.shape
    row = 2 * (reach + 1)
    output = np.empty((n_series, n_times, row), real.dtype)
    for group in prange(-(-n_series // _GROUP)):
        start = group * _GROUP
        count = min(_GROUP, n_series - start)
        products, total = np.empty((length, count * row), real.dtype), np.empty(count * row, real.dtype)
        for own in range(count):
            _lag_products(
                real[start + own], imag[start + own], uint64(reach + 1), products, uint64(own * row)
            )
        for column in range(n_times):
            total[:] = 0
            for p in range(min(width, length - first[column])):
                weight, sample = weights[column, p], uint64(first[column] + p)
                for m in range(uint64(count * row)):
                    total[m] += weight * products[sample, m]
            for own in range(count):
                for m in range(uint64(row)):
                    output[start + own, column, m] = total[uint64(own * row) + m]
    return output


@njit(cache=True, fastmath=True)
def _lag_products(
    real: np.ndarray, imag: np.ndarray, lags: np.uint64, products: np.ndarray, offset: np.uint64
) -> None:
    """Real, then imaginary parts of ``z[n + m] conj(z[n - m])``, into row ``n`` from ``offset`` on."""
    length = len(real)
    # Both directions are stored, so that the loop over lags reads forwards in each.
    z = np.zeros((4, length + np.int64(lags)), real.dtype)
    for n in range(length):
        z[0, n] = z[2, length - 1 - n] = real[n]
        z[1, n] = z[3, length - 1 - n] = imag[n]
    for n in range(length):
        ahead, behind = uint64(n), uint64(length - 1 - n)
        for m in range(lags):
            a, b, c, d = z[0, ahead + m], z[1, ahead + m], z[2, behind + m], z[3, behind + m]
            products[n, offset + m] = a * c + b * d
            products[n, offset + lags + m] = b * c - a * d
