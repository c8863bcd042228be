"""A classical feature made trainable, between a spatial filter and a linear classifier."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from szdl.specs import call_with_accepted


class SpatialFilter(nn.Module):
    """Learned mixtures of channels. They start as single channels, evenly spaced through the montage."""

    def __init__(self, n_channels: int, n_filters: int | None = None) -> None:
        super().__init__()
        picks = torch.linspace(0, n_channels - 1, min(n_filters or n_channels, n_channels)).round().long()
        self.weight = nn.Parameter(torch.eye(n_channels)[picks])

    def forward(self, signal: Tensor) -> Tensor:
        # It belongs to the front-end, which stays in float32 under mixed precision.
        with torch.autocast(signal.device.type, enabled=False):
            return self.weight @ signal


class FeatureNet(nn.Module):
    """Maps ``(batch, channel, time)`` to logits through ``features`` of ``n_filters`` mixtures.

    ``log`` takes ``log(1 + x)`` of features that are counts or norms. Without ``learn_filters`` the
    mixtures stay single channels.
    """

    def __init__(
        self,
        *,
        sfreq: float,
        input_shape: tuple[int, int],
        features: Callable[..., nn.Module],
        n_filters: int | None = None,
        log: bool = False,
        dropout: float = 0.25,
        learn_filters: bool = True,
        n_outputs: int = 2,
    ) -> None:
        super().__init__()
        self.spatial, self.features, self.log = (
            SpatialFilter(input_shape[0], n_filters),
            call_with_accepted(features, sfreq=sfreq),
            log,
        )
        self.spatial.weight.requires_grad_(learn_filters)
        with torch.no_grad():
            width = self._features(torch.zeros(1, *input_shape)).shape[1]
        linear = nn.Linear(width, n_outputs)
        nn.init.zeros_(linear.weight)
        self.head = nn.Sequential(
            nn.BatchNorm1d(width, affine=False, momentum=0.3), nn.Dropout(dropout), linear
        )

    def _features(self, signal: Tensor) -> Tensor:
        values = self.features(self.spatial(signal)).flatten(1)
        return values.log1p() if self.log else values

    def forward(self, signal: Tensor) -> Tensor:
        return self.head(self._features(signal))
