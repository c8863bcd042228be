"""The smoothed lag products of the SPWVD, computed without holding those of the entire batch in memory."""

import numpy as np
from numba import njit, prange, uint64

# This many series are smoothed together, because the lags of one are too few to fill wide vector registers.
_GROUP_SIZE = 4


@njit(cache=True, parallel=True, fastmath=True)
def smooth_lag_products(
    real: np.ndarray, imag: np.ndarray, starts: np.ndarray, weights: np.ndarray, max_lag: int
) -> np.ndarray:
    """Compute ``sum_p weights[c, p] z[n + m] conj(z[n - m])`` for column ``c``, at ``n = starts[c] + p``.

    Args:
        real: The real part of the analytic signal ``z``, of shape ``(series, time)``.
        imag: Its imaginary part.
        starts: The first sample that contributes to each column, of shape ``(column,)``.
        weights: The weights of the samples from there on, of shape ``(column, sample)``.
        max_lag: The largest lag ``m``.

    Returns:
        Shape ``(series, column, 2 * (max_lag + 1))``: the real parts, then the imaginary parts.
    """
    n_series, length = real.shape
    n_times, width = weights.shape
    n_values = 2 * (max_lag + 1)
    output = np.empty((n_series, n_times, n_values), real.dtype)
    for group in prange((n_series + _GROUP_SIZE - 1) // _GROUP_SIZE):
        first = group * _GROUP_SIZE
        n_members = min(_GROUP_SIZE, n_series - first)
        products = np.empty((length, n_members * n_values), real.dtype)
        total = np.empty(n_members * n_values, real.dtype)
        for member in range(n_members):
            offset = uint64(member * n_values)
            _write_lag_products(
                real[first + member], imag[first + member], uint64(max_lag + 1), products, offset
            )
        for column in range(n_times):
            total[:] = 0
            for p in range(min(width, length - starts[column])):
                weight, sample = weights[column, p], uint64(starts[column] + p)
                for m in range(uint64(n_members * n_values)):
                    total[m] += weight * products[sample, m]
            for member in range(n_members):
                for m in range(uint64(n_values)):
                    output[first + member, column, m] = total[uint64(member * n_values) + m]
    return output


@njit(cache=True, fastmath=True)
def _write_lag_products(
    real: np.ndarray, imag: np.ndarray, n_lags: np.uint64, products: np.ndarray, offset: np.uint64
) -> None:
    """Write the real, then the imaginary parts of ``z[n + m] conj(z[n - m])`` to ``products[n, offset:]``."""
    length = len(real)
    # The signal is also stored in reverse, so that the loop over lags reads forwards in both directions.
    z = np.zeros((4, length + np.int64(n_lags)), real.dtype)
    for n in range(length):
        z[0, n] = z[2, length - 1 - n] = real[n]
        z[1, n] = z[3, length - 1 - n] = imag[n]
    for n in range(length):
        ahead, behind = uint64(n), uint64(length - 1 - n)
        for m in range(n_lags):
            real_ahead, imag_ahead = z[0, ahead + m], z[1, ahead + m]
            real_behind, imag_behind = z[2, behind + m], z[3, behind + m]
            products[n, offset + m] = real_ahead * real_behind + imag_ahead * imag_behind
            products[n, offset + n_lags + m] = imag_ahead * real_behind - real_ahead * imag_behind
