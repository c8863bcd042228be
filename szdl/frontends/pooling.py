"""The columns of ``adaptive_avg_pool1d``, so that a kernel can fold the averaging in."""

import numpy as np


def column_bounds(length: int, n_times: int) -> tuple[np.ndarray, np.ndarray]:
    """First sample, and one past the last, that each of ``n_times`` columns averages."""
    columns = np.arange(n_times)
    return columns * length // n_times, -(-(columns + 1) * length // n_times)
