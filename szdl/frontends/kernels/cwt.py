"""The passes around the CWT's matrix product, which they halve.

The map from an envelope to its columns is the same read backwards. So the envelope's even part about its
middle gives the columns' even part, and its odd part their odd part, each by a matrix a quarter the size.
"""

import numpy as np
from numba import njit, prange, uint64


@njit(cache=True, parallel=True)
def even_samples(signals: np.ndarray) -> np.ndarray:
    """Those of each mirrored signal: its own even ones, and then its odd ones backwards."""
    output, length = np.empty_like(signals), signals.shape[1]
    for item in prange(len(signals)):
        source, target = signals[item], output[item]
        for n in range(uint64((length + 1) // 2)):
            target[n] = source[n + n]
        for n in range(uint64(length // 2)):
            target[uint64(length - 1) - n] = source[n + n + uint64(1)]
    return output


@njit(cache=True)
def undelayed(spectra: np.ndarray, cos: np.ndarray, sin: np.ndarray) -> np.ndarray:
    """From complex ``(item, bin)`` to real ``(item, 1, bin)``, for the bins whose delay is given."""
    output = np.empty((len(spectra), 1, len(cos)), cos.dtype)
    for item in range(len(spectra)):
        for n in range(uint64(len(cos))):
            half = spectra[item, n].real * cos[n] + spectra[item, n].imag * sin[n]
            output[item, 0, n] = half + half
    return output


@njit(cache=True, parallel=True)
def bands(spectra: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """``(item, 1, bin)``, cut or padded with zeros, times ``(row, bin)``."""
    output, bins = (
        np.empty((len(spectra), *gains.shape), spectra.dtype),
        min(spectra.shape[2], gains.shape[1]),
    )
    for item in prange(len(spectra)):
        for row in range(len(gains)):
            for n in range(uint64(bins)):
                output[item, row, n] = spectra[item, 0, n] * gains[row, n]
            for n in range(bins, gains.shape[1]):
                output[item, row, n] = 0
    return output


@njit(cache=True, parallel=True, fastmath={"contract"})
def folded_magnitudes(envelopes: np.ndarray) -> np.ndarray:
    """From ``(item, row, 2 * point)``, real and imaginary parts in turn, to ``(2, item * row, half)``."""
    items, rows, points = len(envelopes), envelopes.shape[1], envelopes.shape[2] // 2
    parts = np.empty((2, items * rows, (points + 1) // 2), envelopes.dtype)
    for item in prange(items):
        start, stop = item * rows, (item + 1) * rows
        _fold(envelopes[item], parts[0, start:stop], parts[1, start:stop])
    return parts


@njit(cache=True, fastmath={"contract"})
def _fold(envelopes: np.ndarray, even: np.ndarray, odd: np.ndarray) -> None:
    magnitude = np.empty(envelopes.shape[1] // 2, envelopes.dtype)
    last = uint64(len(magnitude) - 1)
    for row in range(len(envelopes)):
        for n in range(uint64(len(magnitude))):
            real, imaginary = envelopes[row, n + n], envelopes[row, n + n + uint64(1)]
            magnitude[n] = np.sqrt(real * real + imaginary * imaginary)
        for n in range(np.uint64(even.shape[1])):
            even[row, n] = magnitude[n] + magnitude[last - n]
            odd[row, n] = magnitude[n] - magnitude[last - n]


@njit(cache=True, parallel=True)
def unfold_into(maps: np.ndarray, first_row: int, parts: np.ndarray) -> None:
    """Write the columns that have those even and odd ``parts``, none below zero, from ``first_row`` on."""
    rows = parts.shape[1] // len(maps)
    for item in prange(len(maps)):
        start, stop = item * rows, (item + 1) * rows
        _unfold(parts[0, start:stop], parts[1, start:stop], maps[item, first_row:])


@njit(cache=True)
def _unfold(even: np.ndarray, odd: np.ndarray, rows: np.ndarray) -> None:
    last, half, zero = uint64(rows.shape[1] - 1), np.uint64((rows.shape[1] + 1) // 2), rows.dtype.type(0)
    for row in range(len(even)):
        for n in range(half):
            value = even[row, n] + odd[row, n]
            rows[row, n] = zero if value < zero else value
        for n in range(half):
            value = even[row, n] - odd[row, n]
            rows[row, last - n] = zero if value < zero else value
