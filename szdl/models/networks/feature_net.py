"""``model=l1_net`` and its relatives: a classical feature made trainable, after learned spatial filters."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from szdl.specs import call_with_accepted


class SpatialFilter(nn.Module):
    """Learned mixtures of channels, from ``(batch, channel, time)`` to ``(batch, filter, time)``.

    The filters start as single channels, evenly spaced through the montage.

    Args:
        n_channels: The number of input channels.
        n_filters: The number of mixtures. It is at most, and by default, ``n_channels``.
    """

    def __init__(self, n_channels: int, n_filters: int | None = None) -> None:
        super().__init__()
        n_filters = min(n_filters or n_channels, n_channels)
        picks = torch.linspace(0, n_channels - 1, n_filters).round().long()
        self.weight = nn.Parameter(torch.eye(n_channels)[picks])

    def forward(self, signal: Tensor) -> Tensor:
        # This feeds a front-end, and front-ends stay in float32 under mixed precision.
        with torch.autocast(signal.device.type, enabled=False):
            return self.weight @ signal


class FeatureNet(nn.Module):
    """Spatial filters, a differentiable front-end and a linear layer, from signals to logits.

    Args:
        sfreq: The sampling rate in hertz.
        input_shape: The shape of one segment: ``(channel, time)``.
        features: Builds the front-end that is applied to the filtered signals.
        n_filters: The number of spatial filters. By default there is one for each channel.
        log: Take ``log(1 + x)`` of the features, which suits counts and norms.
        dropout: The dropout probability before the linear layer.
        learn_filters: Train the spatial filters. Otherwise they remain single channels.
        n_outputs: The number of logits.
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
        self.spatial = SpatialFilter(input_shape[0], n_filters)
        self.spatial.weight.requires_grad_(learn_filters)
        self.features = call_with_accepted(features, sfreq=sfreq)
        self.log = log
        with torch.no_grad():
            n_features = self._compute_features(torch.zeros(1, *input_shape)).shape[1]
        linear = nn.Linear(n_features, n_outputs)
        nn.init.zeros_(linear.weight)
        self.head = nn.Sequential(
            nn.BatchNorm1d(n_features, affine=False, momentum=0.3), nn.Dropout(dropout), linear
        )

    def _compute_features(self, signal: Tensor) -> Tensor:
        features = self.features(self.spatial(signal)).flatten(1)
        return features.log1p() if self.log else features

    def forward(self, signal: Tensor) -> Tensor:
        return self.head(self._compute_features(signal))
