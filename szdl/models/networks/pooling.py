"""Adaptive average pooling whose gradient is deterministic on a GPU, for ``trainer.deterministic=true``."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class DeterministicPooling(nn.AdaptiveAvgPool2d):
    """Computes the same as ``nn.AdaptiveAvgPool2d``, without the CUDA kernel that adds in a random order."""

    def forward(self, maps: Tensor) -> Tensor:
        wanted = self.output_size if isinstance(self.output_size, tuple | list) else [self.output_size] * 2
        height, width = (size or current for size, current in zip(wanted, maps.shape[-2:], strict=True))
        if (height, width) == maps.shape[-2:]:
            return maps
        # torch computes a single output as a mean, which is deterministic.
        if height * width == 1 or not (maps.is_cuda and torch.are_deterministic_algorithms_enabled()):
            return super().forward(maps)
        return _make_averaging_matrix(maps, -2, height).T @ maps @ _make_averaging_matrix(maps, -1, width)


def make_pooling_deterministic(network: nn.Module) -> None:
    """Replace each ``nn.AdaptiveAvgPool2d`` within a network by ``DeterministicPooling``."""
    for name, module in list(network.named_modules()):
        if type(module) is nn.AdaptiveAvgPool2d:
            network.set_submodule(name, DeterministicPooling(module.output_size))


def _make_averaging_matrix(maps: Tensor, axis: int, size: int) -> Tensor:
    """Return the matrix ``(length of the axis, size)`` that pools one axis of ``maps``."""
    identity = torch.eye(maps.shape[axis], dtype=maps.dtype, device=maps.device)
    return functional.adaptive_avg_pool1d(identity, size)
