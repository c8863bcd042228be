"""A shallow network that predicts a bag (a set of segments from one recording), for small cohorts."""

import math

import torch
from torch import Tensor, nn

__all__: list[str] = []

# The read-outs are means, so one optimiser step moves the logit by about this gain times the learning rate.
_GAIN = 300
# The images hold logarithms, so this is a change of 1 %. It keeps a constant's rounding errors small.
_MIN_DEVIATION = 0.01


class BagNet(nn.Module):
    """A small network with one convolution, which maps the images of a bag of segments to logits.

    Its input, ``(bag, feature)``, is the flattened and concatenated images of ``BagImages``. The
    time-frequency maps pass through the convolution and then a linear read-out. Every other image goes
    straight to its own linear read-out. Each read-out starts at zero and averages over its inputs, so large
    and small images have the same influence.

    Args:
        shapes: The shape of each image, by name, in the order of the features. The first is ``maps``, whose
            shape is ``(segment, frequency, time)``.
        n_filters: The number of the convolution's filters.
        n_outputs: The number of logits.

    Attributes:
        mean: The mean of each feature in the training bags, which ``calibrate`` sets.
        deviation: The standard deviation of each feature in the training bags, kept above a small minimum.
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
        n_patterns = n_filters * math.ceil(self.maps[1] / 2)
        self.norm = nn.BatchNorm1d(n_patterns, affine=False)
        # Binary classification needs only the difference of the two logits, so it has no output axis.
        output_shape = () if n_outputs == 2 else (n_outputs,)
        self.read_outs = nn.ParameterList(
            torch.zeros(*output_shape, size) for size in [n_patterns, *self.sizes[1:]]
        )
        self.bias = nn.Parameter(torch.zeros(output_shape))

    @torch.no_grad()
    def calibrate(self, inputs: Tensor) -> None:
        """Compute each feature's mean and standard deviation from training inputs ``(bag, feature)``.

        The time-frequency maps of all segments in a bag are standardised with the same statistics.
        """
        n_segments = self.maps[0]
        maps, other_images = inputs.tensor_split(self.sizes[:1], 1)
        map_variance, map_mean = torch.var_mean(maps.reshape(len(maps) * n_segments, -1), 0, correction=0)
        other_variance, other_mean = torch.var_mean(other_images, 0, correction=0)
        variance = torch.cat([map_variance.repeat(n_segments), other_variance])
        self.mean.copy_(torch.cat([map_mean.repeat(n_segments), other_mean]))
        self.deviation.copy_((variance + _MIN_DEVIATION**2).sqrt())

    def forward(self, inputs: Tensor) -> Tensor:
        n_segments, *map_shape = self.maps
        is_binary = self.bias.ndim == 0
        maps, *other_images = ((inputs - self.mean) / self.deviation).split(self.sizes, 1)
        # Convolve each segment's map, then average over time and over the bag's segments.
        patterns = self.convolution(maps.reshape(-1, 1, *map_shape)).relu().mean(-1)
        patterns = self.norm(patterns.reshape(-1, n_segments, self.norm.num_features).mean(1))
        votes = [
            (values * weights).mean(1) if is_binary else values @ weights.T / values.shape[1]
            for values, weights in zip([patterns, *other_images], self.read_outs, strict=True)
        ]
        logits = _GAIN * torch.stack(votes).mean(0) + self.bias
        return torch.stack([torch.zeros_like(logits), logits], 1) if is_binary else logits
