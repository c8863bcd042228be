"""CPU kernels for ``CWT`` with ``n_times`` set, which use symmetry to halve the cost of its matrix product.

That matrix maps the amplitude envelope at one frequency to the output's time bins (*columns*). It is
unchanged when both axes are reversed. So the envelope's even part about its middle determines the even part
of the columns, and its odd part determines their odd part. Each part needs a matrix of a quarter of the
size. Splitting a series in this way is called folding.
"""

import numpy as np
from numba import njit, prange, uint64


@njit(cache=True, parallel=True)
def take_even_samples(signals: np.ndarray) -> np.ndarray:
    """Take every second sample of each signal followed by its mirror image.

    Args:
        signals: Shape ``(item, time)``.

    Returns:
        The same shape: the even samples, followed by the odd samples in reverse.
    """
    output, length = np.empty_like(signals), signals.shape[1]
    for item in prange(len(signals)):
        source, target = signals[item], output[item]
        for n in range(uint64((length + 1) // 2)):
            target[n] = source[n + n]
        for n in range(uint64(length // 2)):
            target[uint64(length - 1) - n] = source[n + n + uint64(1)]
    return output


@njit(cache=True)
def remove_delay(spectra: np.ndarray, cos: np.ndarray, sin: np.ndarray) -> np.ndarray:
    """Compute the real spectrum of the mirrored signal, by undoing a half-sample delay (Makhoul's DCT).

    Args:
        spectra: The complex Fourier transform of ``take_even_samples``, of shape ``(item, bin)``.
        cos: The cosine of the delay at each bin that is wanted.
        sin: Its sine.

    Returns:
        Real values of shape ``(item, 1, len(cos))``.
    """
    output = np.empty((len(spectra), 1, len(cos)), cos.dtype)
    for item in range(len(spectra)):
        for n in range(uint64(len(cos))):
            half = spectra[item, n].real * cos[n] + spectra[item, n].imag * sin[n]
            output[item, 0, n] = half + half
    return output


@njit(cache=True, parallel=True)
def apply_gains(spectra: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Multiply each spectrum by each wavelet.

    Args:
        spectra: Shape ``(item, 1, bin)``. They are cut or padded with zeros to the length of the gains.
        gains: Shape ``(row, bin)``.

    Returns:
        Shape ``(item, row, bin)``.
    """
    output = np.empty((len(spectra), *gains.shape), spectra.dtype)
    n_bins = min(spectra.shape[2], gains.shape[1])
    for item in prange(len(spectra)):
        for row in range(len(gains)):
            for n in range(uint64(n_bins)):
                output[item, row, n] = spectra[item, 0, n] * gains[row, n]
            for n in range(n_bins, gains.shape[1]):
                output[item, row, n] = 0
    return output


@njit(cache=True, parallel=True, fastmath={"contract"})
def fold_magnitudes(envelopes: np.ndarray) -> np.ndarray:
    """Take the magnitudes of complex envelopes, and split them into even and odd parts.

    Args:
        envelopes: Shape ``(item, row, 2 * point)``, with real and imaginary parts alternating.

    Returns:
        The even and the odd parts, of shape ``(2, item * row, ceil(point / 2))``.
    """
    n_items, n_rows = envelopes.shape[:2]
    n_points = envelopes.shape[2] // 2
    parts = np.empty((2, n_items * n_rows, (n_points + 1) // 2), envelopes.dtype)
    for item in prange(n_items):
        start, stop = item * n_rows, (item + 1) * n_rows
        _fold(envelopes[item], parts[0, start:stop], parts[1, start:stop])
    return parts


@njit(cache=True, fastmath={"contract"})
def _fold(envelopes: np.ndarray, even: np.ndarray, odd: np.ndarray) -> None:
    """Write the even and odd parts of the magnitudes of one signal's envelopes to ``even`` and ``odd``."""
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
    """Recombine the even and odd parts of the columns, clip them at zero, and write them to the maps.

    Args:
        maps: The output, of shape ``(item, row, column)``.
        first_row: The first row of the maps to write.
        parts: The even and the odd parts, of shape ``(2, item * rows to write, ceil(column / 2))``.
    """
    n_rows = parts.shape[1] // len(maps)
    for item in prange(len(maps)):
        start, stop = item * n_rows, (item + 1) * n_rows
        _unfold(parts[0, start:stop], parts[1, start:stop], maps[item, first_row:])


@njit(cache=True)
def _unfold(even: np.ndarray, odd: np.ndarray, rows: np.ndarray) -> None:
    """Recombine even and odd parts into the rows of one signal's time-frequency map, clipped at zero."""
    last = uint64(rows.shape[1] - 1)
    half = np.uint64((rows.shape[1] + 1) // 2)
    zero = rows.dtype.type(0)
    for row in range(len(even)):
        for n in range(half):
            value = even[row, n] + odd[row, n]
            rows[row, n] = zero if value < zero else value
        for n in range(half):
            value = even[row, n] - odd[row, n]
            rows[row, last - n] = zero if value < zero else value
