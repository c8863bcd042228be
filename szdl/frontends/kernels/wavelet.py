"""The wavelet cascade, one series at a time within the cache."""

import numpy as np
from numba import njit, prange, uint64

# As a tuple their number is known when compiling, so that the taps and the sums stay in registers.
Taps = tuple[float, ...]


@njit(cache=True, parallel=True)
def l1_norms(signals: np.ndarray, low_pass: Taps, levels: int) -> np.ndarray:
    norms = np.empty((len(signals), levels + 1), signals.dtype)
    for series in prange(len(signals)):
        _cascade(signals[series], low_pass, norms[series])
    return norms


@njit(cache=True)
def _cascade(band: np.ndarray, low_pass: Taps, norms: np.ndarray) -> None:
    reach = len(low_pass) // 2
    size = len(band) // 2 + 3 * reach
    even, odd = np.empty(size, band.dtype), np.empty(size, band.dtype)
    low, high = np.empty(size, band.dtype), np.empty(size, band.dtype)
    for place in range(len(norms) - 1, 0, -1):
        count = (len(band) + 2 * reach - 1) // 2
        _part(band, reach - 1, count + reach - 1, even, odd)
        _filter(even, odd, low_pass, low[:count], high[:count])
        norms[place], band = _l1(high[:count]), low[:count]
    norms[0] = _l1(band)


@njit(cache=True)
def _part(band: np.ndarray, lead: int, size: int, even: np.ndarray, odd: np.ndarray) -> None:
    """The mirrored band's even and odd samples, so that filtering at half rate reads consecutive values."""
    length, pairs = len(band), len(band) // 2
    for n in range(uint64(pairs)):
        even[uint64(lead) + n], odd[uint64(lead) + n] = band[n + n], band[n + n + uint64(1)]
    for start, stop in ((0, lead), (lead + pairs, size)):
        for end in range(start, stop):
            first, second = 2 * (end - lead) % (2 * length), (2 * (end - lead) + 1) % (2 * length)
            even[end] = band[min(first, 2 * length - 1 - first)]
            odd[end] = band[min(second, 2 * length - 1 - second)]


@njit(cache=True, fastmath={"contract"})
def _filter(even: np.ndarray, odd: np.ndarray, taps: Taps, low: np.ndarray, high: np.ndarray) -> None:
    """By ``taps`` and by their quadrature mirror."""
    last = len(taps) - 1
    for n in range(uint64(len(low))):
        smooth = detail = low.dtype.type(0)
        for pair in range(len(taps) // 2):
            first, second, tap = even[n + uint64(pair)], odd[n + uint64(pair)], 2 * pair
            smooth = smooth + taps[tap] * first + taps[tap + 1] * second
            detail = detail - taps[last - tap] * first + taps[last - tap - 1] * second
        low[n], high[n] = smooth, detail


@njit(cache=True, fastmath=True)
def _l1(values: np.ndarray) -> float:
    total = 0.0
    for n in range(uint64(len(values))):
        total += abs(values[n])
    return total
