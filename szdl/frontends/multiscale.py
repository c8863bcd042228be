"""Yadav's multivariate multiscale entropy."""

from collections.abc import Callable

from torch import Tensor, nn

from szdl.errors import require_choice
from szdl.frontends.base import FrontEnd, require_positive
from szdl.frontends.mvmd import MVMD
from szdl.frontends.regularity import SampleEntropy


class MultiscaleEntropy(FrontEnd):
    """An entropy of each partial sum of modes: ``(..., channel, time)`` to ``(..., channel, scale)``.

    Of K modes from high to low frequency, scale k sums k..K (``fine_to_coarse``) or 1..K+1-k
    (``coarse_to_fine``). With ``window``, the entropy is the mean over pieces of that many samples,
    which makes the cost of a smooth template entropy linear in the length.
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
        self.decomposition, self.entropy, self.direction, self.window = (
            decomposition(),
            entropy(),
            direction,
            window,
        )
        self.names = [
            f"{type(self.entropy).__name__} at scale {k + 1}" for k in range(self.decomposition.n_modes)
        ]

    def footprint(self, signal: Tensor) -> int:
        return self.decomposition.n_modes * signal.shape[1] * signal.shape[2]

    def transform(self, signal: Tensor) -> Tensor:
        modes = self.decomposition(signal)
        scales = (modes.flip(1) if self.direction == "fine_to_coarse" else modes).cumsum(1).flip(1)
        # Scale 1 is the signal itself. Rounding in the sum of its modes would break its ties.
        scales = scales.select_scatter(signal, 1, 0)
        width = min(self.window or signal.shape[-1], signal.shape[-1])
        return self.entropy(scales.unfold(-1, width, width)).mean(-1).mT
