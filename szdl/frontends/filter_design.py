"""Design orthogonal wavelet filters: those of Daubechies, and those with the least frequency spread."""

import math
import re
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from szdl.errors import SzdlError

_MAX_LENGTH = 20


def make_scaling_filter(name: str) -> np.ndarray:
    """Make the minimum-phase low-pass filter of a named wavelet.

    Args:
        name: ``haar``, ``db<M>`` for Daubechies' filter with M vanishing moments, or ``opt<L>m<M>`` for the
            result of ``design_filter(L, M)``.

    Returns:
        The taps.
    """
    if match := re.fullmatch(r"db(\d+)", "db1" if name == "haar" else name):
        return design_filter(2 * int(match[1]), int(match[1]))
    if match := re.fullmatch(r"opt(\d+)m(\d+)", name):
        return design_filter(int(match[1]), int(match[2]))
    raise SzdlError(
        f"wavelet={name} is unknown. Use haar, db1 to db10, a designed filter such as opt12m4 (12 taps and 4 "
        "vanishing moments), or a list of taps."
    )


def compute_frequency_spread(taps: np.ndarray) -> float:
    """Compute ``pi^2 / 3 + 4 sum_{k >= 1} (-1)^k r[k] / k^2``, with ``r`` the normalised autocorrelation.

    Args:
        taps: A low-pass filter.

    Returns:
        The mean squared frequency of its power spectrum, in squared radians per sample.
    """
    autocorrelation = np.correlate(taps, taps, "full")[len(taps) - 1 :]
    return float(np.pi**2 / 3 + _make_spread_weights(len(taps)) @ autocorrelation / autocorrelation[0])


def _make_spread_weights(length: int) -> np.ndarray:
    """Return the weight of each lag of the autocorrelation in the frequency spread."""
    lags = np.arange(1, length)
    return np.concatenate([[0], 4 * (-1.0) ** lags / lags**2])


@cache
def design_filter(length: int, moments: int) -> np.ndarray:
    """Design the orthogonal low-pass filter with the least frequency spread (Sharma and Acharya 2021).

    The power spectrum is written as ``cos(w / 2)^(2 M) Q(cos w)``, which guarantees ``M`` vanishing moments.
    Orthogonality and the spread are both linear in the Chebyshev coefficients of ``Q``, so under ``Q >= 0``
    the design is a linear programme. Spectral factorisation then gives the taps.

    Args:
        length: The number of taps, which must be even and at most 20.
        moments: ``M``, which is at most ``length / 2``. At that limit, the result is Daubechies' filter.

    Returns:
        The minimum-phase taps, which sum to ``sqrt(2)``. The array is read-only.
    """
    if length % 2 or not 1 <= moments <= length // 2 or length > _MAX_LENGTH:
        raise SzdlError(
            f"No filter of length {length} with {moments} vanishing moments can be designed. "
            f"The length must be even, at most {_MAX_LENGTH}, and at least twice the moments."
        )
    q = _make_daubechies_q(moments)
    if length > 2 * moments:
        q = _minimize_spread(length, moments, q)
    # Each root x of Q gives two zeros, z and 1/z, with (z + 1/z) / 2 = x. Keep the one in the unit circle.
    roots = chebyshev.chebroots(q).astype(complex)
    zeros = roots - np.sqrt(roots**2 - 1)
    zeros = np.where(np.abs(zeros) > 1, 1 / zeros, zeros)
    taps = np.poly(np.concatenate([-np.ones(moments), zeros])).real
    taps = np.pad(taps * math.sqrt(2) / taps.sum(), (0, length - len(taps)))
    taps.flags.writeable = False
    return taps


def _make_daubechies_q(moments: int) -> np.ndarray:
    """Return the Chebyshev coefficients of ``Q = 2 sum_k C(M - 1 + k, k) sin(w / 2)^(2 k)``."""
    q: np.ndarray = np.zeros(1)
    for k in range(moments):
        q = chebyshev.chebadd(q, chebyshev.chebpow([0.5, -0.5], k) * 2 * math.comb(moments - 1 + k, k))
    return q


def _minimize_spread(length: int, moments: int, daubechies_q: np.ndarray) -> np.ndarray:
    """Solve the linear programme of ``design_filter``, and return the Chebyshev coefficients of ``Q``."""
    from scipy.optimize import linprog

    n_coefficients = length - moments
    cosine_factor = chebyshev.chebpow([0.5, 0.5], moments)
    spectra = [chebyshev.chebmul(cosine_factor, unit) for unit in np.eye(n_coefficients)]
    to_autocorrelation = np.array([np.pad(spectrum, (0, length - len(spectrum))) for spectrum in spectra]).T
    to_autocorrelation[1:] /= 2
    grid = np.cos(np.linspace(0, np.pi, 4096))
    q = linprog(
        _make_spread_weights(length) @ to_autocorrelation,
        A_ub=-chebyshev.chebvander(grid, n_coefficients - 1),
        b_ub=np.zeros(len(grid)),
        A_eq=to_autocorrelation[::2],
        b_eq=np.eye(length // 2)[0],
        bounds=(None, None),
    ).x
    # Between grid points, Q dips just below zero. Mixing in a little of Daubechies' Q, which is at least 2
    # everywhere, lifts those dips.
    turning_points = chebyshev.chebroots(chebyshev.chebder(q)).real.clip(-1, 1)
    deepest_dip = max(0, -chebyshev.chebval(np.append(turning_points, [-1, 1]), q).min())
    weight = deepest_dip + 1e-9
    return chebyshev.chebtrim(chebyshev.chebadd((1 - weight) * q, weight * daubechies_q), 1e-10)


def compute_lattice_angles(taps: np.ndarray) -> np.ndarray:
    """Factor an orthogonal filter into rotations. Any other angles also give an orthogonal filter.

    Args:
        taps: An orthogonal low-pass filter of even length.

    Returns:
        One angle in radians for each pair of taps.
    """
    low_pass, angles = np.asarray(taps, float), []
    while len(low_pass) > 2:
        high_pass = low_pass[::-1] * (-1.0) ** np.arange(1, len(low_pass) + 1)
        # Either of the last two taps determines the angle. Use the one that is better conditioned.
        tap = -2 if abs(low_pass[0]) < abs(low_pass[1]) else -1
        angle = math.atan2(low_pass[tap], high_pass[tap])
        low_pass = (math.cos(angle) * low_pass - math.sin(angle) * high_pass)[:-2]
        angles.append(angle)
    return np.array([math.atan2(low_pass[1], low_pass[0]), *reversed(angles)])
