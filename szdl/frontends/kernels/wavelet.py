"""The discrete wavelet transform, computed one series at a time so that it stays in the CPU's cache."""

import numpy as np
from numba import njit, prange, uint64

# The length of a tuple is fixed at compile time, so the taps and the sums can stay in registers.
Taps = tuple[float, ...]


@njit(cache=True, parallel=True)
def compute_l1_norms(signals: np.ndarray, low_pass: Taps, levels: int) -> np.ndarray:
    """Sum the absolute coefficients of each sub-band.

    Args:
        signals: Shape ``(series, time)``.
        low_pass: The taps of an orthogonal low-pass filter.
        levels: The number of levels.

    Returns:
        Shape ``(series, levels + 1)``: the approximation, then the details from coarse to fine.
    """
    norms = np.empty((len(signals), levels + 1), signals.dtype)
    for series in prange(len(signals)):
        _decompose(signals[series], low_pass, norms[series])
    return norms


@njit(cache=True)
def _decompose(band: np.ndarray, low_pass: Taps, norms: np.ndarray) -> None:
    """Write the l1 norm of each wavelet sub-band of one series to ``norms``, with the finest detail last."""
    half_taps = len(low_pass) // 2
    size = len(band) // 2 + 3 * half_taps
    even, odd = np.empty(size, band.dtype), np.empty(size, band.dtype)
    low, high = np.empty(size, band.dtype), np.empty(size, band.dtype)
    for index in range(len(norms) - 1, 0, -1):
        count = (len(band) + 2 * half_taps - 1) // 2
        _split_even_odd(band, half_taps - 1, count + half_taps - 1, even, odd)
        _filter(even, odd, low_pass, low[:count], high[:count])
        norms[index] = _sum_absolute(high[:count])
        band = low[:count]
    norms[0] = _sum_absolute(band)


@njit(cache=True)
def _split_even_odd(band: np.ndarray, n_leading: int, size: int, even: np.ndarray, odd: np.ndarray) -> None:
    """Extend a series symmetrically, and write its even and odd samples (polyphase components) separately."""
    length, n_pairs = len(band), len(band) // 2
    for n in range(uint64(n_pairs)):
        even[uint64(n_leading) + n], odd[uint64(n_leading) + n] = band[n + n], band[n + n + uint64(1)]
    period = 2 * length  # Of the band followed by its mirror image.
    for start, stop in ((0, n_leading), (n_leading + n_pairs, size)):
        for index in range(start, stop):
            first, second = 2 * (index - n_leading) % period, (2 * (index - n_leading) + 1) % period
            even[index] = band[min(first, period - 1 - first)]
            odd[index] = band[min(second, period - 1 - second)]


@njit(cache=True, fastmath={"contract"})
def _filter(even: np.ndarray, odd: np.ndarray, taps: Taps, low: np.ndarray, high: np.ndarray) -> None:
    """Filter with ``taps`` into ``low``, and with their quadrature mirror into ``high``."""
    last = len(taps) - 1
    for n in range(uint64(len(low))):
        approximation = detail = low.dtype.type(0)
        for pair in range(len(taps) // 2):
            first, second = even[n + uint64(pair)], odd[n + uint64(pair)]
            tap = 2 * pair
            approximation = approximation + taps[tap] * first + taps[tap + 1] * second
            detail = detail - taps[last - tap] * first + taps[last - tap - 1] * second
        low[n], high[n] = approximation, detail


@njit(cache=True, fastmath=True)
def _sum_absolute(values: np.ndarray) -> float:
    """Return the l1 norm."""
    total = 0.0
    for n in range(uint64(len(values))):
        total += abs(values[n])
    return total
