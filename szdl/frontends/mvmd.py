"""Multivariate variational mode decomposition (Rehman and Aftab)."""

import torch
from torch import Tensor

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, recomputed, require_positive, takes_kernel
from szdl.frontends.smooth import learned

_SWEEPS_PER_CHECKPOINT = 20


class MVMD(FrontEnd):
    """``n_modes - 1`` modes from high to low frequency, then the residual, so that all sum to the input.

    Maps ``(..., channel, time)`` to ``(..., n_modes, channel, time)``. Every update of the published
    iteration is a real gain that all channels share, ``U_kc = H_k(f) X_c(f)``, so it runs on ``H`` and the
    summed power spectrum alone, in float64. It ends when the modes' squared change in a sweep is at most
    ``tolerance`` of their energy, or after ``max_sweeps``. ``trainable`` learns each mode's ``alpha``.
    """

    signal_dims = 2
    min_length = 2

    def __init__(
        self,
        *,
        n_modes: int = 10,
        alpha: float = 2000,
        tau: float = 0,
        tolerance: float = 1e-12,
        max_sweeps: int = 500,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        require_positive(self, alpha=alpha, max_sweeps=max_sweeps)
        if n_modes < 2 or tau < 0:
            raise SzdlError(f"MVMD needs n_modes of 2 or more and tau of 0 or more, not {n_modes} and {tau}.")
        self.n_modes, self.alpha, self.tau, self.tolerance, self.max_sweeps = (
            n_modes,
            alpha,
            tau,
            tolerance,
            max_sweeps,
        )
        self.log_alpha = learned(trainable, n_modes - 1)

    def footprint(self, signal: Tensor) -> int:
        return 3 * self.n_modes * signal.shape[1] * signal.shape[2]

    def transform(self, signal: Tensor) -> Tensor:
        length = signal.shape[-1]
        half = length // 2
        head, tail = signal.split([half, length - half], -1)
        spectrum = torch.fft.rfft(torch.cat([head.flip(-1), signal, tail.flip(-1)], -1))
        power = torch.view_as_real(spectrum).double().square().sum(1).sum(-1)
        if self.log_alpha is None and takes_kernel(signal):
            from szdl.frontends.kernels import mvmd, run

            settings = float(self.alpha), float(self.tau), float(self.tolerance), self.max_sweeps
            gains, centres = run(mvmd.gains, power, self.n_modes - 1, *settings)
        else:
            gains, centres = self._gains(power)
        order = centres.argsort(dim=1, descending=True, stable=True)
        gains = gains.gather(1, order.unsqueeze(-1).expand_as(gains)).to(signal.dtype)
        modes = torch.fft.irfft(gains.unsqueeze(2) * spectrum.unsqueeze(1)).narrow(-1, half, length)
        return torch.cat([modes, (signal - modes.sum(1)).unsqueeze(1)], 1)

    def _gains(self, power: Tensor) -> tuple[Tensor, Tensor]:
        """Items that have converged are held still: leaving the loop would mean waiting for the device."""
        count = self.n_modes - 1
        centres = torch.arange(count, dtype=power.dtype, device=power.device) * (0.5 / count)
        state = (
            power.new_zeros(len(power), count, power.shape[1]),
            centres.expand(len(power), -1),
            torch.zeros_like(power),
            torch.ones(len(power), 1, dtype=torch.bool, device=power.device),
        )
        for done in range(0, self.max_sweeps, _SWEEPS_PER_CHECKPOINT):
            state = recomputed(
                self._sweeps, min(_SWEEPS_PER_CHECKPOINT, self.max_sweeps - done), power, *state
            )
            if power.device.type == "cpu" and type(power) is Tensor and not state[3].any():
                break
        return state[0], state[1]

    def _sweeps(
        self, count: int, power: Tensor, gains: Tensor, centres: Tensor, dual: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        freqs = torch.linspace(0, 0.5, power.shape[1], dtype=power.dtype, device=power.device)
        for _ in range(count):
            rest = 1 - gains.sum(1) - dual / 2
            new_gains, new_centres = [], []
            for mode, (gain, centre) in enumerate(zip(gains.unbind(1), centres.split(1, 1), strict=True)):
                alpha = self.alpha if self.log_alpha is None else self.alpha * self.log_alpha[mode].exp()
                share = rest + gain
                gain = share / (1 + alpha * (freqs - centre).square())
                rest = share - gain
                weight = gain.square() * power
                energy = weight.sum(1, keepdim=True)
                mean = (weight * freqs).sum(1, keepdim=True) / torch.where(energy > 0, energy, 1)
                new_gains.append(gain)
                new_centres.append(torch.where(energy > 0, mean, centre))
            updated = torch.stack(new_gains, 1)
            with torch.no_grad():
                change, total = (
                    (part.square().sum(1) * power).sum(1, keepdim=True) for part in (updated - gains, updated)
                )
            gains = torch.where(active.unsqueeze(-1), updated, gains)
            centres = torch.where(active, torch.cat(new_centres, 1), centres)
            dual = dual + self.tau * (gains.sum(1) - 1)
            active = active & (change > self.tolerance * total)
        return gains, centres, dual, active
