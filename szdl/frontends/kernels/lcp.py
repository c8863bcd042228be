"""LCP's labels and normal equations in one pass over each image."""

import numpy as np
from numba import njit, prange, uint64


@njit(cache=True, parallel=True)
def moments(
    images: np.ndarray, circle: np.ndarray, border: int, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """Per image and label: summed outer products of (neighbours, centre), and the pixel count."""
    size = len(circle) + 1
    sums, counts = np.zeros((len(images), size, size, size)), np.zeros((len(images), size))
    for item in prange(len(images)):
        _image_moments(images[item].astype(np.float64), circle, border, threshold, sums[item], counts[item])
    return sums, counts


_BATCH = 256


@njit(cache=True)
def _image_moments(
    image: np.ndarray, circle: np.ndarray, border: int, threshold: float, sums: np.ndarray, counts: np.ndarray
) -> None:
    points, width = len(circle), image.shape[1] - 2 * border
    values = np.empty((points + 1, width))
    ones, transitions = np.empty(width, np.int64), np.empty(width, np.int64)
    # Pixels wait by label, so that their products are summed by long vector loops.
    waiting, filled = np.empty((points + 1, points + 1, _BATCH + 8)), np.zeros(points + 1, np.int64)
    for row in range(border, image.shape[0] - border):
        centre = values[points]
        centre[:] = image[row, border : border + width]
        for point in range(points):
            _interpolate(
                image, row + circle[point, 0], border + circle[point, 1], circle[point], values[point]
            )
        ones[:], transitions[:] = 0, 0
        for point in range(points):
            here, before = values[point], values[(point + points - 1) % points]
            for n in range(uint64(width)):
                level = centre[n] + threshold
                ones[n] += here[n] >= level
                transitions[n] += (here[n] >= level) != (before[n] >= level)
        for n in range(uint64(width)):
            if transitions[n] <= 2:
                label = uint64(ones[n])
                place = uint64(filled[label])
                for point in range(uint64(points + 1)):
                    waiting[label, point, place] = values[point, n]
                filled[label] += 1
                if filled[label] == _BATCH:
                    _add_products(waiting[label], _BATCH, sums[label])
                    counts[label] += _BATCH
                    filled[label] = 0
    for last in range(points + 1):
        _add_products(waiting[last], filled[last], sums[last])
        counts[last] += filled[last]


@njit(cache=True)
def _interpolate(
    image: np.ndarray, row: float, column: float, offset: np.ndarray, output: np.ndarray
) -> None:
    """Without fast arithmetic: ties must fall as they do on the tensor path."""
    down, across = offset[0] - np.floor(offset[0]), offset[1] - np.floor(offset[1])
    above, below = image[int(np.floor(row))], image[int(np.ceil(row))]
    left, right = np.uint64(np.floor(column)), np.uint64(np.ceil(column))
    for n in range(uint64(len(output))):
        upper = above[left + n] + across * (above[right + n] - above[left + n])
        lower = below[left + n] + across * (below[right + n] - below[left + n])
        output[n] = upper + down * (lower - upper)


@njit(cache=True, fastmath=True)
def _add_products(values: np.ndarray, count: int, sums: np.ndarray) -> None:
    for i in range(len(values)):
        for j in range(i + 1):
            total = 0.0
            for n in range(uint64(count)):
                total += values[i, n] * values[j, n]
            sums[i, j] += total
            sums[j, i] = sums[i, j]
