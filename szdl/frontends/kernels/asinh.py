"""Scaling, asinh and standardising in one pass. Neither torch nor numba vectorises asinh on a CPU."""

import numpy as np
from numba import float32, int32, njit, prange, uint64

_ROOT_HALF_BITS, _MANTISSA_BITS = 0x3F3504F3, 23


@njit(cache=True, parallel=True, fastmath={"contract"}, error_model="numpy")
def standardised_asinh(rows: np.ndarray, magnitude: float, mean: float, deviation: float) -> np.ndarray:
    """``(asinh(rows / magnitude) - mean) / deviation`` of float32 values, to 1e-6."""
    output = np.empty_like(rows)
    gain, offset, slope = float32(1 / magnitude), float32(mean), float32(1 / deviation)
    for row in prange(len(rows)):
        source, target = rows[row], output[row]
        for n in range(uint64(len(source))):
            size = abs(source[n] * gain)
            value = _log(size + np.sqrt(size * size + float32(1))) + size * float32(0)  # Keeps a NaN.
            target[n] = ((value if source[n] >= 0 else -value) - offset) * slope
    return output


@njit(cache=True, inline="always")
def _log(value: np.float32) -> np.float32:
    """With ``value = 2^k m`` and ``m`` near 1, ``log m = 2 artanh((m - 1) / (m + 1))`` needs four terms."""
    bits = np.float32(value).view(np.int32)
    power = int32(int32(bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS)
    mantissa = np.int32(bits - (power << _MANTISSA_BITS)).view(np.float32)
    ratio = (mantissa - float32(1)) / (mantissa + float32(1))
    square = ratio * ratio
    series = float32(2) + square * (float32(2 / 3) + square * (float32(2 / 5) + square * float32(2 / 7)))
    return float32(power) * float32(0.6931471805599453) + ratio * series
