"""Multivariate multiscale entropy."""

from collections.abc import Callable

from torch import Tensor, nn

from szdl.errors import require_choice
from szdl.frontends.base import FrontEnd, require_positive
from szdl.frontends.mvmd import MVMD
from szdl.frontends.regularity import SampleEntropy


class MultiscaleEntropy(FrontEnd):
    """The entropy of partial sums of a signal's modes, as in Yadav (2022).

    With the modes ``u_1 .. u_K`` ordered from high to low frequency, the value at scale ``k`` is::

        entropy(u_k + ... + u_K)            if the direction is fine_to_coarse
        entropy(u_1 + ... + u_(K + 1 - k))  if it is coarse_to_fine

    The input has the shape ``(..., channel, time)``, and the output ``(..., channel, scale)``, in nats.

    Args:
        decomposition: Makes the ``MVMD`` that computes the modes.
        entropy: Makes the front-end that maps a series to its entropy.
        direction: ``coarse_to_fine`` or ``fine_to_coarse``.
        window: If given, the entropy is averaged over pieces of this many samples. That makes the cost of a
            smooth sample or approximate entropy linear in the length.
    """

    signal_dims = 2

    def __init__(
        self,
        *,
        decomposition: Callable[[], MVMD] = MVMD,
        entropy: Callable[[], nn.Module] = SampleEntropy,
        direction: str = "coarse_to_fine",
        window: int | None = None,
    ) -> None:
        super().__init__()
        require_choice("direction", direction, ["coarse_to_fine", "fine_to_coarse"])
        require_positive(self, window=window)
        self.decomposition = decomposition()
        self.entropy = entropy()
        self.direction = direction
        self.window = window
        scales = range(1, self.decomposition.n_modes + 1)
        self.names = [f"{type(self.entropy).__name__} at scale {scale}" for scale in scales]

    def estimate_footprint(self, signal: Tensor) -> int:
        return self.decomposition.n_modes * signal.shape[1] * signal.shape[2]

    def transform(self, signal: Tensor) -> Tensor:
        modes = self.decomposition(signal)  # (item, mode, channel, time)
        scales = (modes.flip(1) if self.direction == "fine_to_coarse" else modes).cumsum(1).flip(1)
        # Scale 1 is the signal itself. The sum of its modes has rounding errors that would break its ties.
        scales = scales.select_scatter(signal, 1, 0)
        length = signal.shape[-1]
        width = min(self.window or length, length)
        return self.entropy(scales.unfold(-1, width, width)).mean(-1).mT
