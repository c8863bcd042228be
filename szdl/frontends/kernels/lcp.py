"""The labels and the normal equations of LCP, in one pass over each image."""

import numpy as np
from numba import njit, prange, uint64

# Pixels are buffered by label, so that their products can be summed in vectorised loops of this length.
_BUFFER_SIZE = 256


@njit(cache=True, parallel=True)
def compute_moments(
    images: np.ndarray, offsets: np.ndarray, border: int, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """Accumulate, for each LCP label, the normal equations that predict a pixel from its neighbours.

    A pixel's label is the number of neighbours that are at least as bright (see ``LCP``). The outer product
    of the vector (neighbours, pixel) with itself is summed over all pixels with the same label.

    Args:
        images: Shape ``(image, height, width)``.
        offsets: Each neighbour's offset in rows and columns, of shape ``(points, 2)``.
        border: The number of pixels to skip at each edge.
        threshold: How much brighter than the pixel a neighbour must be for its bit to be set.

    Returns:
        The sums ``(image, label, points + 1, points + 1)``, and the numbers of pixels ``(image, label)``.
    """
    size = len(offsets) + 1
    sums, counts = np.zeros((len(images), size, size, size)), np.zeros((len(images), size))
    for item in prange(len(images)):
        _add_image(images[item].astype(np.float64), offsets, border, threshold, sums[item], counts[item])
    return sums, counts


@njit(cache=True)
def _add_image(
    image: np.ndarray,
    offsets: np.ndarray,
    border: int,
    threshold: float,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Label one image row by row, and add its pixels to ``sums`` and ``counts``."""
    points, width = len(offsets), image.shape[1] - 2 * border
    values = np.empty((points + 1, width))  # The neighbours of one row's pixels, and then those pixels.
    n_ones, n_transitions = np.empty(width, np.int64), np.empty(width, np.int64)
    buffers = np.empty((points + 1, points + 1, _BUFFER_SIZE + 8))
    n_buffered = np.zeros(points + 1, np.int64)
    for row in range(border, image.shape[0] - border):
        centre = values[points]
        centre[:] = image[row, border : border + width]
        for point in range(points):
            offset = offsets[point]
            _interpolate_row(image, row + offset[0], border + offset[1], offset, values[point])
        n_ones[:], n_transitions[:] = 0, 0
        for point in range(points):
            current, previous = values[point], values[(point + points - 1) % points]
            for n in range(uint64(width)):
                level = centre[n] + threshold
                n_ones[n] += current[n] >= level
                n_transitions[n] += (current[n] >= level) != (previous[n] >= level)
        for n in range(uint64(width)):
            if n_transitions[n] <= 2:
                label = uint64(n_ones[n])
                slot = uint64(n_buffered[label])
                for point in range(uint64(points + 1)):
                    buffers[label, point, slot] = values[point, n]
                n_buffered[label] += 1
                if n_buffered[label] == _BUFFER_SIZE:
                    _add_outer_products(buffers[label], _BUFFER_SIZE, sums[label])
                    counts[label] += _BUFFER_SIZE
                    n_buffered[label] = 0
    for buffer in range(points + 1):
        _add_outer_products(buffers[buffer], n_buffered[buffer], sums[buffer])
        counts[buffer] += n_buffered[buffer]


# No fastmath here, because ties must be decided exactly as in the tensor version.
@njit(cache=True)
def _interpolate_row(
    image: np.ndarray, row: float, column: float, offset: np.ndarray, output: np.ndarray
) -> None:
    """Fill ``output`` with the image's bilinear interpolation, from (``row``, ``column``) to the right."""
    down, across = offset[0] - np.floor(offset[0]), offset[1] - np.floor(offset[1])
    above, below = image[int(np.floor(row))], image[int(np.ceil(row))]
    left, right = np.uint64(np.floor(column)), np.uint64(np.ceil(column))
    for n in range(uint64(len(output))):
        upper = above[left + n] + across * (above[right + n] - above[left + n])
        lower = below[left + n] + across * (below[right + n] - below[left + n])
        output[n] = upper + down * (lower - upper)


@njit(cache=True, fastmath=True)
def _add_outer_products(values: np.ndarray, count: int, sums: np.ndarray) -> None:
    """Add the outer products of the first ``count`` columns of ``values`` to ``sums``."""
    for i in range(len(values)):
        for j in range(i + 1):
            total = 0.0
            for n in range(uint64(count)):
                total += values[i, n] * values[j, n]
            sums[i, j] += total
            sums[j, i] = sums[i, j]
