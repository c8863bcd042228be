"""Joins a front-end and a network into one module that gives predictions. It does not need Lightning.

A front-end may give several *views* of a segment, such as one image for each channel. The network then scores
each view separately, and the segment's prediction is the mean over its views.
"""

import torch
from torch import Tensor, nn

from szdl.models.outputs import squeeze_outputs


class Detector(nn.Module):
    """Maps ``(batch, channel, time)`` in microvolts to predictions, shaped as in ``Model.predict``.

    Args:
        frontend: Converts the signals to the network's inputs.
        network: Maps those inputs to logits.
        item_dims: The number of axes of one input: 3 for an image, 2 for a waveform, 1 for a vector.
        n_outputs: The number of groups, or 1 for regression.
    """

    def __init__(self, frontend: nn.Module, network: nn.Module, item_dims: int, n_outputs: int = 2) -> None:
        super().__init__()
        self.frontend = frontend
        self.network = network
        self.item_dims = item_dims
        self.readout = Readout(n_outputs)

    def forward(self, signal: Tensor) -> Tensor:
        inputs = self.frontend(signal)
        return self.readout(apply_per_view(self.network, inputs, self.item_dims))


class Readout(nn.Module):
    """Converts logits ``(batch, view, n_outputs)`` to probabilities, or to the value of a regression target.

    Args:
        n_outputs: The number of groups, or 1 for regression.

    Attributes:
        line: In regression, the slope and the offset that convert the output to the target's unit.
    """

    line: Tensor

    def __init__(self, n_outputs: int = 2) -> None:
        super().__init__()
        self.n_outputs = n_outputs
        if n_outputs == 1:
            self.register_buffer("line", torch.tensor([1.0, 0.0]))

    def set_line(self, slope: float, offset: float) -> None:
        """Set the conversion from the network's output to the regression target's unit."""
        self.line.copy_(torch.tensor([slope, offset]))

    def forward(self, logits: Tensor) -> Tensor:
        if self.n_outputs == 1:
            return logits.float().mean((1, 2)) * self.line[0] + self.line[1]
        return compute_probabilities(logits)


def apply_per_view(network: nn.Module, inputs: Tensor, item_dims: int) -> Tensor:
    """Apply a network to each view of each segment.

    Args:
        network: Maps ``(batch, *item)`` to ``(batch, ...)``.
        inputs: Shape ``(batch, view, *item)``, or ``(batch, *item)`` if each segment has one view.
        item_dims: The number of axes in ``item``.

    Returns:
        The network's output, shape ``(batch, view, ...)``.
    """
    if inputs.ndim == item_dims + 1:
        return network(inputs)[:, None]
    return network(inputs.flatten(0, 1)).unflatten(0, inputs.shape[:2])


def compute_probabilities(logits: Tensor) -> Tensor:
    """Convert logits to probabilities, averaged over views.

    Args:
        logits: Shape ``(batch, view, group)``.

    Returns:
        For two groups the probability of label 1, shape ``(batch,)``. Otherwise ``(batch, group)``.
    """
    return squeeze_outputs(logits.float().softmax(-1)).mean(1)
