"""A shallow network on the images of a bag, for cohorts of tens of subjects."""

import math

import torch
from torch import Tensor, nn

__all__: list[str] = []

# Read-outs are means, so a step of the optimiser moves the logit by about this times the learning rate.
_GAIN = 300
# The images hold logarithms, so this is 1 %. It keeps rounding errors in a constant from being magnified.
_LEAST_DEVIATION = 0.01


class BagNet(nn.Module):
    """One convolution over the time-frequency maps, and a linear read-out of that and of each other image.

    Maps the ``(bag, feature)`` of ``BagImages`` to logits. Each read-out is a mean over its image
    and starts at zero, so every image has the same say, however many values the montage gives it.
    """

    mean: Tensor
    deviation: Tensor

    def __init__(self, *, shapes: dict[str, tuple[int, ...]], n_filters: int = 8, n_outputs: int = 2) -> None:
        super().__init__()
        self.maps = shapes["maps"]
        self.sizes = [math.prod(shape) for shape in shapes.values()]
        self.register_buffer("mean", torch.zeros(sum(self.sizes)))
        self.register_buffer("deviation", torch.ones(sum(self.sizes)))
        self.convolution = nn.Conv2d(1, n_filters, (5, 3), stride=(2, 1), padding=(2, 1))
        width = n_filters * math.ceil(self.maps[1] / 2)
        self.norm = nn.BatchNorm1d(width, affine=False)
        outputs = (
            () if n_outputs == 2 else (n_outputs,)
        )  # Two groups need only the difference of their logits.
        self.read_outs = nn.ParameterList(torch.zeros(*outputs, size) for size in [width, *self.sizes[1:]])
        self.bias = nn.Parameter(torch.zeros(outputs))

    @torch.no_grad()
    def calibrate(self, inputs: Tensor) -> None:
        """Take the mean and deviation of each value from the training bags. A map's segments share theirs."""
        maps, others = inputs.tensor_split(self.sizes[:1], 1)
        by_segment = torch.var_mean(maps.reshape(len(maps) * self.maps[0], -1), 0, correction=0)
        variance, mean = (
            torch.cat([shared.repeat(self.maps[0]), own])
            for shared, own in zip(by_segment, torch.var_mean(others, 0, correction=0), strict=True)
        )
        self.mean.copy_(mean)
        self.deviation.copy_((variance + _LEAST_DEVIATION**2).sqrt())

    def forward(self, inputs: Tensor) -> Tensor:
        maps, *others = ((inputs - self.mean) / self.deviation).split(self.sizes, 1)
        patterns = self.convolution(maps.reshape(-1, 1, *self.maps[1:])).relu().mean(-1)
        patterns = self.norm(patterns.reshape(-1, self.maps[0], self.norm.num_features).mean(1))
        votes = [
            values @ weights.T / values.shape[1] if self.bias.ndim else (values * weights).mean(1)
            for values, weights in zip([patterns, *others], self.read_outs, strict=True)
        ]
        logit = _GAIN * torch.stack(votes).mean(0) + self.bias
        return logit if self.bias.ndim else torch.stack([torch.zeros_like(logit), logit], 1)
