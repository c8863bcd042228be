"""The step from a network's logits to a probability. Predicting needs this, and not Lightning."""

from torch import Tensor, nn


def per_view(network: nn.Module, inputs: Tensor, item_dims: int) -> Tensor:
    """``network``'s output as ``(batch, view, ...)``. Channels that are scored separately are views."""
    if inputs.ndim == item_dims + 1:
        return network(inputs)[:, None]
    return network(inputs.flatten(0, 1)).unflatten(0, inputs.shape[:2])


class Detector(nn.Module):
    """Front-end and network together: ``(batch, channel, time)`` in microvolts to a probability each."""

    def __init__(self, frontend: nn.Module, network: nn.Module, item_dims: int) -> None:
        super().__init__()
        self.frontend, self.network, self.item_dims = frontend, network, item_dims

    def forward(self, signal: Tensor) -> Tensor:
        return probability(per_view(self.network, self.frontend(signal), self.item_dims))


def probability(logits: Tensor) -> Tensor:
    return logits.float().softmax(-1)[..., 1].mean(1)
