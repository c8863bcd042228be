"""l1 norms of a discrete wavelet transform (Sharma and Acharya)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from szdl.errors import SzdlError
from szdl.frontends.base import constant, require_positive, takes_kernel
from szdl.frontends.filter_design import lattice_angles, scaling_filter
from szdl.frontends.smooth import Relaxed, learned


class WaveletL1(Relaxed):
    """Sum of absolute coefficients in each sub-band, with half-point symmetric extension.

    Maps ``(..., time)`` to ``(..., levels + 1)``: the approximation, then the details from coarse to fine.
    ``wavelet`` is a name (see ``scaling_filter``) or the taps of an orthogonal low-pass filter.
    A temperature, in input units, rounds ``|x|`` to ``sqrt(x^2 + T^2) - T``. ``trainable`` learns the
    filter's lattice angles, so it stays orthogonal; their sum is held, so it stays low-pass.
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
        taps = scaling_filter(wavelet) if isinstance(wavelet, str) else np.asarray(wavelet, float)
        shifts = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
        if len(taps) % 2 or not np.allclose(shifts, np.eye(len(shifts))[0], atol=1e-3):
            raise SzdlError(
                "The wavelet's taps are not those of an orthogonal filter of even length and unit norm."
            )
        self.levels, self.taps = levels, tuple(taps.tolist())
        self.rotations = learned(trainable, len(taps) // 2)
        self.names = [f"l1 of A{levels}", *(f"l1 of D{level}" for level in range(levels, 0, -1))]

    def low_pass(self, like: Tensor) -> Tensor:
        """The filter as it stands, learned or not."""
        taps = constant(np.array, self.taps, like=like)
        if self.rotations is None:
            return taps
        start = constant(lattice_angles, self.taps, like=like)
        low = _lattice(start + self.rotations - self.rotations.mean())
        # The lattice's rounding would let a signal's offset into the details.
        return taps + (low - _lattice(start)) if self.straight_through else low

    def footprint_at(self, signal: Tensor, temperature: float | None) -> int:
        return signal.shape[-1] * (1 if self._takes_kernel(signal, temperature) else len(self.taps))

    def _takes_kernel(self, signal: Tensor, temperature: float | None) -> bool:
        is_fixed = self.rotations is None or self.straight_through
        return temperature is None and is_fixed and takes_kernel(signal)

    def at(self, signal: Tensor, temperature: float | None) -> Tensor:
        low = self.low_pass(signal)
        if self._takes_kernel(signal, temperature):
            from szdl.frontends.kernels import run, wavelet

            return run(wavelet.l1_norms, signal, tuple(low.detach().numpy()), self.levels)
        bank, norms = torch.stack([low, _mirror(low)]), []
        for _ in range(self.levels):
            extended = signal.index_select(1, constant(_extension, signal.shape[-1], len(low), like=signal))
            # A product, since a GPU may run a convolution at reduced precision.
            signal, detail = (extended.unfold(1, len(low), 2) @ bank.T).unbind(-1)
            norms.append(_norm(detail, temperature))
        return torch.stack([_norm(signal, temperature), *reversed(norms)], -1)


def _norm(band: Tensor, temperature: float | None) -> Tensor:
    if temperature is None:
        return band.abs().sum(-1)
    return ((band.square() + temperature**2).sqrt() - temperature).sum(-1)


def _lattice(angles: Tensor) -> Tensor:
    """The orthogonal filter that these rotations build."""
    cos, sin = angles.cos(), angles.sin()
    low = torch.stack([cos[0], sin[0]])
    for stage in range(1, len(angles)):
        low = cos[stage] * functional.pad(low, (0, 2)) + sin[stage] * functional.pad(_mirror(low), (2, 0))
    return low


def _mirror(low: Tensor) -> Tensor:
    """The quadrature mirror filter."""
    return low.flip(0) * constant(np.resize, (-1.0, 1.0), len(low), like=low)


def _extension(length: int, taps: int) -> np.ndarray:
    return np.pad(np.arange(length), (taps - 2, taps - 1), "symmetric")
