"""Multivariate variational mode decomposition."""

import torch
from torch import Tensor

from szdl.errors import SzdlError
from szdl.frontends.base import FrontEnd, call_checkpointed, can_use_cpu_kernel, require_positive
from szdl.frontends.relaxed import make_learnable_offset

_SWEEPS_PER_CHECKPOINT = 20


class MVMD(FrontEnd):
    """The multivariate variational mode decomposition of Rehman and Aftab (2019).

    It splits all channels into modes, each of which is a narrow band around a centre frequency ``w_k`` that
    the channels share. Each published update multiplies every channel's spectrum ``X_c(f)`` by the same real
    gain, so mode ``k`` is ``H_k(f) X_c(f)``. The iteration therefore runs on the gains alone, in float64.
    With ``P(f) = sum_c |X_c(f)|^2``, and ``f`` in cycles per sample, a sweep updates each mode in turn::

        H_k = (1 - sum_{i != k} H_i - dual / 2) / (1 + alpha (f - w_k)^2)
        w_k = sum_f f H_k^2 P / sum_f H_k^2 P

    and then sets ``dual += tau (sum_k H_k - 1)``. The signal is first mirrored at both ends.

    The input has the shape ``(..., channel, time)``, and the output ``(..., n_modes, channel, time)``, in the
    input's unit. The modes run from high to low frequency. The last is the residual, so that
    together they sum to the input.

    Args:
        n_modes: The number of modes, including the residual.
        alpha: The bandwidth penalty. A larger value gives narrower modes.
        tau: The step size of the dual ascent. At 0, exact reconstruction is not enforced, so noise can remain
            in the residual.
        tolerance: The iteration ends when the modes' squared change in a sweep is at most this fraction of
            their energy.
        max_sweeps: The largest number of iterations (sweeps), each of which updates every mode once.
        trainable: Whether to learn ``alpha`` for each mode.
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
        self.n_modes = n_modes
        self.alpha = alpha
        self.tau = tau
        self.tolerance = tolerance
        self.max_sweeps = max_sweeps
        self.log_alpha = make_learnable_offset(trainable, n_modes - 1)

    def estimate_footprint(self, signal: Tensor) -> int:
        return 3 * self.n_modes * signal.shape[1] * signal.shape[2]

    def transform(self, signal: Tensor) -> Tensor:
        length = signal.shape[-1]
        half = length // 2
        head, tail = signal.split([half, length - half], -1)
        spectrum = torch.fft.rfft(torch.cat([head.flip(-1), signal, tail.flip(-1)], -1))
        power = torch.view_as_real(spectrum).double().square().sum(1).sum(-1)
        if self.log_alpha is None and can_use_cpu_kernel(signal):
            from szdl.frontends.kernels import mvmd, run_kernel

            settings = float(self.alpha), float(self.tau), float(self.tolerance), self.max_sweeps
            gains, centres = run_kernel(mvmd.fit_gains, power, self.n_modes - 1, *settings)
        else:
            gains, centres = self._fit_gains(power)
        high_to_low = centres.argsort(dim=1, descending=True, stable=True)
        gains = gains.gather(1, high_to_low.unsqueeze(-1).expand_as(gains)).to(signal.dtype)
        modes = torch.fft.irfft(gains.unsqueeze(2) * spectrum.unsqueeze(1)).narrow(-1, half, length)
        residual = signal - modes.sum(1)
        return torch.cat([modes, residual.unsqueeze(1)], 1)

    def _fit_gains(self, power: Tensor) -> tuple[Tensor, Tensor]:
        """Fit the modes to power spectra ``(item, freq)``, with tensor operations that support gradients.

        The results are each mode's frequency response ``(item, mode, freq)`` and centre frequency
        ``(item, mode)``.
        """
        n_items, n_freqs = power.shape
        n_bands = self.n_modes - 1
        gains = power.new_zeros(n_items, n_bands, n_freqs)
        centres = torch.arange(n_bands, dtype=power.dtype, device=power.device) * (0.5 / n_bands)
        centres = centres.expand(n_items, -1)
        dual = torch.zeros_like(power)
        is_active = torch.ones(n_items, 1, dtype=torch.bool, device=power.device)
        # On a GPU, testing for convergence would wait for the device. Converged items are only frozen there.
        can_stop_early = power.device.type == "cpu" and type(power) is Tensor
        for n_done in range(0, self.max_sweeps, _SWEEPS_PER_CHECKPOINT):
            n_sweeps = min(_SWEEPS_PER_CHECKPOINT, self.max_sweeps - n_done)
            gains, centres, dual, is_active = call_checkpointed(
                self._run_sweeps, n_sweeps, power, gains, centres, dual, is_active
            )
            if can_stop_early and not is_active.any():
                break
        return gains, centres

    def _run_sweeps(
        self, n_sweeps: int, power: Tensor, gains: Tensor, centres: Tensor, dual: Tensor, is_active: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Run ``n_sweeps`` MVMD iterations, and return the new ``gains, centres, dual, is_active``."""
        freqs = torch.linspace(0, 0.5, power.shape[1], dtype=power.dtype, device=power.device)
        for _ in range(n_sweeps):
            unassigned = 1 - gains.sum(1) - dual / 2
            new_gains, new_centres = [], []
            for mode, (gain, centre) in enumerate(zip(gains.unbind(1), centres.split(1, 1), strict=True)):
                alpha = self.alpha if self.log_alpha is None else self.alpha * self.log_alpha[mode].exp()
                numerator = unassigned + gain
                gain = numerator / (1 + alpha * (freqs - centre).square())
                unassigned = numerator - gain
                mode_power = gain.square() * power
                energy = mode_power.sum(1, keepdim=True)
                mean_freq = (mode_power * freqs).sum(1, keepdim=True) / torch.where(energy > 0, energy, 1)
                new_gains.append(gain)
                new_centres.append(torch.where(energy > 0, mean_freq, centre))
            updated = torch.stack(new_gains, 1)
            with torch.no_grad():
                change = ((updated - gains).square().sum(1) * power).sum(1, keepdim=True)
                total_energy = (updated.square().sum(1) * power).sum(1, keepdim=True)
            gains = torch.where(is_active.unsqueeze(-1), updated, gains)
            centres = torch.where(is_active, torch.cat(new_centres, 1), centres)
            dual = dual + self.tau * (gains.sum(1) - 1)
            is_active = is_active & (change > self.tolerance * total_energy)
        return gains, centres, dual, is_active
