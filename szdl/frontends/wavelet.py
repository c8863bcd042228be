"""The l1 norms of the sub-bands of a discrete wavelet transform."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from szdl.errors import SzdlError
from szdl.frontends.base import can_use_cpu_kernel, get_constant, require_positive
from szdl.frontends.filter_design import compute_lattice_angles, make_scaling_filter
from szdl.frontends.relaxed import RelaxedFrontEnd, make_learnable_offset


class WaveletL1(RelaxedFrontEnd):
    """The sum of the absolute wavelet coefficients in each sub-band, as in Sharma and Acharya (2021)::

        A_j, D_j = downsample(low_pass * A_(j-1)), downsample(high_pass * A_(j-1)),  with A_0 the signal
        features = sum |A_levels|, sum |D_levels|, ..., sum |D_1|

    Each level is extended by half-point symmetry, as in the ``symmetric`` mode of PyWavelets. The input has
    the shape ``(..., time)``, and the output ``(..., levels + 1)``, in the input's unit.

    Args:
        levels: The number of levels.
        wavelet: A name that ``make_scaling_filter`` accepts, or the taps of an orthogonal low-pass filter.
        temperature: ``T`` in the input's unit, which smooths ``|x|`` to ``sqrt(x^2 + T^2) - T``.
        trainable: Whether to learn the filter. Its lattice angles are learned, so that it stays orthogonal,
            and their sum is fixed, so that it stays a low-pass filter.
        straight_through: Whether to return the exact value with the smooth value's gradient.
    """

    def __init__(
        self,
        *,
        levels: int = 6,
        wavelet: str | Sequence[float] = "db6",
        temperature: float | None = None,
        trainable: bool = False,
        straight_through: bool = False,
    ) -> None:
        super().__init__(temperature, straight_through)
        require_positive(self, levels=levels)
        taps = make_scaling_filter(wavelet) if isinstance(wavelet, str) else np.asarray(wavelet, float)
        _require_orthogonal(taps)
        self.levels = levels
        self.taps = tuple(taps.tolist())
        self.rotations = make_learnable_offset(trainable, len(taps) // 2)
        self.names = [f"l1 of A{levels}", *(f"l1 of D{level}" for level in range(levels, 0, -1))]

    def get_low_pass(self, like: Tensor) -> Tensor:
        """Return the current low-pass filter, including what has been learned.

        Args:
            like: Gives the device and the dtype.

        Returns:
            The taps, of shape ``(tap,)``.
        """
        taps = get_constant(np.array, self.taps, like=like)
        if self.rotations is None:
            return taps
        initial_angles = get_constant(compute_lattice_angles, self.taps, like=like)
        learned = _build_lattice_filter(initial_angles + self.rotations - self.rotations.mean())
        if not self.straight_through:
            return learned
        # Cancel the lattice's rounding error, which would let the signal's offset leak into the details.
        return taps + (learned - _build_lattice_filter(initial_angles))

    def estimate_footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        return signal.shape[-1] * (1 if self._uses_cpu_kernel(signal, temperature) else len(self.taps))

    def _uses_cpu_kernel(self, signal: Tensor, temperature: float | None) -> bool:
        """Return whether the exact norms are wanted on the CPU, with no gradient to pass through them."""
        filter_needs_gradient = self.rotations is not None and not self.straight_through
        return temperature is None and not filter_needs_gradient and can_use_cpu_kernel(signal)

    def transform_at(self, signal: Tensor, temperature: float | None) -> Tensor:
        low_pass = self.get_low_pass(signal)
        if self._uses_cpu_kernel(signal, temperature):
            from szdl.frontends.kernels import run_kernel, wavelet

            return run_kernel(wavelet.compute_l1_norms, signal, tuple(low_pass.detach().numpy()), self.levels)
        n_taps = len(low_pass)
        filter_bank = torch.stack([low_pass, _make_quadrature_mirror(low_pass)])
        approximation, detail_norms = signal, []
        for _ in range(self.levels):
            indices = get_constant(_make_extension_indices, approximation.shape[-1], n_taps, like=signal)
            windows = approximation.index_select(1, indices).unfold(1, n_taps, 2)
            # A matrix product is used because a GPU may run a convolution at reduced precision.
            approximation, detail = (windows @ filter_bank.T).unbind(-1)
            detail_norms.append(_compute_l1_norm(detail, temperature))
        return torch.stack([_compute_l1_norm(approximation, temperature), *reversed(detail_norms)], -1)


def _require_orthogonal(taps: np.ndarray) -> None:
    """Raise an error unless the filter has unit norm and is orthogonal to its shifts by even lags."""
    even_lag_correlation = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
    unit_impulse = np.eye(len(even_lag_correlation))[0]
    if len(taps) % 2 or not np.allclose(even_lag_correlation, unit_impulse, atol=1e-3):
        raise SzdlError(
            "The wavelet's taps are not those of an orthogonal filter of even length and unit norm. "
            "Check them, or give a name such as db6."
        )


def _compute_l1_norm(band: Tensor, temperature: float | None) -> Tensor:
    """Sum the absolute values, exact or smoothed, over the last axis."""
    if temperature is None:
        return band.abs().sum(-1)
    return ((band.square() + temperature**2).sqrt() - temperature).sum(-1)


def _build_lattice_filter(angles: Tensor) -> Tensor:
    """Build the orthogonal filter with these lattice angles. Each angle adds two taps."""
    cos, sin = angles.cos(), angles.sin()
    taps = torch.stack([cos[0], sin[0]])
    for stage in range(1, len(angles)):
        direct = cos[stage] * functional.pad(taps, (0, 2))
        mirrored = sin[stage] * functional.pad(_make_quadrature_mirror(taps), (2, 0))
        taps = direct + mirrored
    return taps


def _make_quadrature_mirror(low_pass: Tensor) -> Tensor:
    """Return the matching high-pass filter: the taps reversed, with alternating signs."""
    return low_pass.flip(0) * get_constant(np.resize, (-1.0, 1.0), len(low_pass), like=low_pass)


def _make_extension_indices(length: int, n_taps: int) -> np.ndarray:
    """Return the indices that extend a series symmetrically at both ends."""
    return np.pad(np.arange(length), (n_taps - 2, n_taps - 1), "symmetric")
