"""Bilinear resizing of an image's height only, which is faster than torch's resizing of both axes."""

import numpy as np
from numba import njit, prange, uint64


@njit(cache=True, parallel=True, fastmath={"contract"})
def stretch_into(image: np.ndarray, rows: np.ndarray, sources: np.ndarray, weights: np.ndarray) -> None:
    """Write each row of an image as the weighted sum of two rows of a map.

    Args:
        image: The output, of shape ``(new height, value)``.
        rows: The map, of shape ``(height, value)``.
        sources: The indices of the two rows to mix, of shape ``(new height, 2)``.
        weights: Their weights, of the same shape.
    """
    for row in prange(len(image)):
        target = image[row]
        upper, lower = rows[sources[row, 0]], rows[sources[row, 1]]
        upper_weight, lower_weight = weights[row, 0], weights[row, 1]
        for n in range(uint64(len(target))):
            target[n] = upper_weight * upper[n] + lower_weight * lower[n]
