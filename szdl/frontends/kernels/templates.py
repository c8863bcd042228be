"""Count matching templates for sample and approximate entropy, without comparing all pairs.

A template is a run of ``m`` successive samples. When the templates are sorted by their first sample, those
that can match a given one are adjacent. Samples are replaced by their ranks, so that the float64 test ``|x -
y| <= r`` becomes an exact test on 32-bit integers: ``uint32(rank - lowest) < span`` holds just for the ranks
from ``lowest`` to ``lowest + span - 1``.
"""

import numpy as np
from numba import int32, njit, prange, uint32, uint64


@njit(cache=True, parallel=True)
def count_matches(
    series: np.ndarray, order: np.ndarray, radius: np.ndarray, m: int
) -> tuple[np.ndarray, np.ndarray]:
    """Count the matches of every template, including its match with itself.

    Args:
        series: Float64 of shape ``(series, N)``.
        order: The indices that sort each series.
        radius: The largest difference between matching samples, of shape ``(series,)``.
        m: The number of samples in a template.

    Returns:
        The counts for templates of ``m`` samples, of shape ``(series, N - m + 1)``, and for templates of
        ``m + 1`` samples, of shape ``(series, N - m)``.
    """
    n_series, length = series.shape
    short_counts, long_counts = np.empty((n_series, length - m + 1)), np.empty((n_series, length - m))
    for item in prange(n_series):
        _count_series(series[item], order[item], radius[item], m, short_counts[item], long_counts[item])
    return short_counts, long_counts


@njit(cache=True)
def _count_series(
    values: np.ndarray,
    order: np.ndarray,
    radius: float,
    m: int,
    short_counts: np.ndarray,
    long_counts: np.ndarray,
) -> None:
    """Write one series' match counts for templates of ``m`` and ``m + 1`` samples to the output arrays."""
    length = len(values)
    ascending = values[order]
    # Sample n is near the ``span[n]`` samples from the rank ``lowest[n]`` on. Past the end, nothing is near.
    rank = np.full(length + m, -1, np.int32)
    lowest = np.zeros(length + m, np.int32)
    span = np.zeros(length + m, np.uint32)
    low = high = 0
    for position in range(length):
        while ascending[position] - ascending[low] > radius:
            low += 1
        while high < length and ascending[high] - ascending[position] <= radius:
            high += 1
        sample = order[position]
        rank[sample] = position
        lowest[sample] = low
        span[sample] = max(high - low, 0)
    # later_ranks[lag, p] is the rank of the sample that comes ``lag`` steps after the sample of rank p.
    later_ranks = np.empty((m + 1, length), np.int32)
    for lag in range(m + 1):
        for position in range(length):
            later_ranks[lag, position] = rank[order[position] + lag]

    still_matches = np.empty(length, np.int32)
    for position in range(length):
        n = order[position]
        if n > length - m:
            continue
        start, size = uint64(lowest[n]), uint64(span[n])
        # The last sample of the short template, and the sample that extends it.
        last_ranks, next_ranks = later_ranks[m - 1], later_ranks[m]
        last_low, last_span = lowest[n + m - 1], span[n + m - 1]
        next_low, next_span = lowest[n + m], span[n + m]
        n_short = n_long = int32(0)
        if m <= 2:  # The band has matched the first sample, so at most one more is left to compare.
            for j in range(start, start + size):
                matches = uint32(last_ranks[j] - last_low) < last_span
                n_short = int32(n_short + matches)
                n_long = int32(n_long + (matches & (uint32(next_ranks[j] - next_low) < next_span)))
        else:
            still_matches[start : start + size] = 1
            for lag in range(1, m):
                lag_ranks = later_ranks[lag]
                lag_low, lag_span = lowest[n + lag], span[n + lag]
                for j in range(start, start + size):
                    still_matches[j] &= uint32(lag_ranks[j] - lag_low) < lag_span
            for j in range(start, start + size):
                n_short = int32(n_short + still_matches[j])
                n_long = int32(n_long + (still_matches[j] & (uint32(next_ranks[j] - next_low) < next_span)))
        short_counts[n] = n_short
        if n < length - m:
            long_counts[n] = n_long
