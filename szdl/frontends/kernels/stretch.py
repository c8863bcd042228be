"""Bilinear resizing of the height alone. torch's also mixes neighbouring columns, by weights of 1 and 0."""

import numpy as np
from numba import njit, prange, uint64


@njit(cache=True, parallel=True, fastmath={"contract"})
def stretch_into(image: np.ndarray, rows: np.ndarray, sources: np.ndarray, weights: np.ndarray) -> None:
    """Row ``n`` of ``image`` mixes the two ``rows`` named in ``sources[n]``, by ``weights[n]``."""
    for row in prange(len(image)):
        target, upper, lower = image[row], rows[sources[row, 0]], rows[sources[row, 1]]
        first, second = weights[row, 0], weights[row, 1]
        for n in range(uint64(len(target))):
            target[n] = first * upper[n] + second * lower[n]
