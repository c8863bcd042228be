"""The step from a network's logits to a prediction. Predicting needs this, and not Lightning."""

import torch
from torch import Tensor, nn

from szdl.models.outputs import squeezed


def per_view(network: nn.Module, inputs: Tensor, item_dims: int) -> Tensor:
    """``network``'s output as ``(batch, view, ...)``. Channels that are scored separately are views."""
    if inputs.ndim == item_dims + 1:
        return network(inputs)[:, None]
    return network(inputs.flatten(0, 1)).unflatten(0, inputs.shape[:2])


class Readout(nn.Module):
    """From ``(batch, view, n_outputs)`` to a prediction. One output is a number, on a fitted line."""

    line: Tensor

    def __init__(self, n_outputs: int = 2) -> None:
        super().__init__()
        self.n_outputs = n_outputs
        if n_outputs == 1:
            self.register_buffer("line", torch.tensor([1.0, 0.0]))

    def set_line(self, slope: float, offset: float) -> None:
        self.line.copy_(torch.tensor([slope, offset]))

    def forward(self, logits: Tensor) -> Tensor:
        if self.n_outputs == 1:
            return logits.float().mean((1, 2)) * self.line[0] + self.line[1]
        return probability(logits)


class Detector(nn.Module):
    """Front-end and network together: ``(batch, channel, time)`` in microvolts to a prediction each."""

    def __init__(self, frontend: nn.Module, network: nn.Module, item_dims: int, n_outputs: int = 2) -> None:
        super().__init__()
        self.frontend, self.network, self.item_dims = frontend, network, item_dims
        self.readout = Readout(n_outputs)

    def forward(self, signal: Tensor) -> Tensor:
        return self.readout(per_view(self.network, self.frontend(signal), self.item_dims))


def probability(logits: Tensor) -> Tensor:
    """Of label 1, or of each of several groups."""
    return squeezed(logits.float().softmax(-1)).mean(1)
