"""Counting matching templates, without comparing all pairs.

In order of their first sample, the templates that can match one are a narrow band. Samples are replaced
by their ranks, so that the float64 test ``|x - y| <= r`` becomes an exact test on 32-bit integers.
"""

import numpy as np
from numba import int32, njit, prange, uint32, uint64


@njit(cache=True, parallel=True)
def match_counts(
    series: np.ndarray, order: np.ndarray, radius: np.ndarray, m: int
) -> tuple[np.ndarray, np.ndarray]:
    count, length = series.shape
    shorter, longer = np.empty((count, length - m + 1)), np.empty((count, length - m))
    for item in prange(count):
        _count(series[item], order[item], radius[item], m, shorter[item], longer[item])
    return shorter, longer


@njit(cache=True)
def _count(
    values: np.ndarray, order: np.ndarray, radius: float, m: int, shorter: np.ndarray, longer: np.ndarray
) -> None:
    length = len(values)
    ranked = values[order]
    # Sample n is near those of rank lowest[n] up to lowest[n] + span[n]. Past the end, nothing is near.
    rank, lowest, span = (
        np.full(length + m, -1, np.int32),
        np.zeros(length + m, np.int32),
        np.zeros(length + m, np.uint32),
    )
    low = high = 0
    for position in range(length):
        while ranked[position] - ranked[low] > radius:
            low += 1
        while high < length and ranked[high] - ranked[position] <= radius:
            high += 1
        sample = order[position]
        rank[sample], lowest[sample], span[sample] = position, low, max(high - low, 0)
    # later[k, p]: the rank of the sample k steps after the one of rank p.
    later = np.empty((m + 1, length), np.int32)
    for lag in range(m + 1):
        for position in range(length):
            later[lag, position] = rank[order[position] + lag]

    alive = np.empty(length, np.int32)
    for position in range(length):
        n = order[position]
        if n > length - m:
            continue
        start, size = uint64(lowest[n]), uint64(span[n])
        second, last = later[m - 1], later[m]
        second_low, second_span, last_low, last_span = (
            lowest[n + m - 1],
            span[n + m - 1],
            lowest[n + m],
            span[n + m],
        )
        matched = continued = int32(0)
        if m <= 2:
            for j in range(start, start + size):
                near = uint32(second[j] - second_low) < second_span
                matched = int32(matched + near)
                continued = int32(continued + (near & (uint32(last[j] - last_low) < last_span)))
        else:
            alive[start : start + size] = 1
            for lag in range(1, m):
                row, row_low, row_span = later[lag], lowest[n + lag], span[n + lag]
                for j in range(start, start + size):
                    alive[j] &= uint32(row[j] - row_low) < row_span
            for j in range(start, start + size):
                matched = int32(matched + alive[j])
                continued = int32(continued + (alive[j] & (uint32(last[j] - last_low) < last_span)))
        shorter[n] = matched
        if n < length - m:
            longer[n] = continued
