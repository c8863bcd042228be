"""Scaling, asinh and standardising in one pass. Neither torch nor numba vectorises asinh on a CPU."""

import numpy as np
from numba import float32, int32, njit, prange, uint64

_SQRT_HALF_BITS = 0x3F3504F3  # sqrt(1/2) as a float32.
_MANTISSA_BITS = 23


@njit(cache=True, parallel=True, fastmath={"contract"}, error_model="numpy")
def compress_and_standardize(rows: np.ndarray, magnitude: float, mean: float, deviation: float) -> np.ndarray:
    """Compute ``(asinh(rows / magnitude) - mean) / deviation`` to within 1e-6.

    Args:
        rows: Float32 of shape ``(row, value)``.
        magnitude: The divisor before asinh.
        mean: The mean to subtract after it.
        deviation: The standard deviation to divide by.

    Returns:
        Float32 of the same shape.
    """
    output = np.empty_like(rows)
    gain, offset, slope = float32(1 / magnitude), float32(mean), float32(1 / deviation)
    for row in prange(len(rows)):
        source, target = rows[row], output[row]
        for n in range(uint64(len(source))):
            absolute = abs(source[n] * gain)
            # Adding zero times the input preserves a NaN, which ``_log`` would lose.
            value = _log(absolute + np.sqrt(absolute * absolute + float32(1))) + absolute * float32(0)
            target[n] = ((value if source[n] >= 0 else -value) - offset) * slope
    return output


@njit(cache=True, inline="always")
def _log(value: np.float32) -> np.float32:
    """Compute the natural logarithm in a form that can be vectorised.

    With ``value = 2^k m`` and ``m`` near 1, the series of ``log m = 2 artanh((m - 1) / (m + 1))`` needs only
    four terms.
    """
    bits = np.float32(value).view(np.int32)
    exponent = int32(int32(bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS)
    mantissa = np.int32(bits - (exponent << _MANTISSA_BITS)).view(np.float32)
    ratio = (mantissa - float32(1)) / (mantissa + float32(1))
    square = ratio * ratio
    series = float32(2) + square * (float32(2 / 3) + square * (float32(2 / 5) + square * float32(2 / 7)))
    return float32(exponent) * float32(0.6931471805599453) + ratio * series
