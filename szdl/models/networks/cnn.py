"""Khare et al.'s four-layer CNN."""

import torch
from torch import nn

from szdl.errors import SzdlError


class FourLayerCNN(nn.Sequential):
    """32@7x7/2, pool 3/2, 64@5x5/2, 64@3x3, 64@3x3, pool 2, dense 64, dropout, dense 2.

    Maps ``(batch, *input_shape)`` to ``n_outputs`` logits; 0.93 M parameters on three planes of 227 x 227.
    """

    def __init__(
        self,
        *,
        input_shape: tuple[int, ...],
        batch_norm: bool = True,
        dropout: float = 0.5,
        n_outputs: int = 2,
    ) -> None:
        if len(input_shape) != 3 or min(input_shape[1:]) < 19:
            raise SzdlError(
                f"The CNN needs images of 19 x 19 or more, not {input_shape}. Raise model.frontend.size."
            )

        def convolution(planes: int, filters: int, kernel: int, stride: int, padding: int) -> list[nn.Module]:
            layer = nn.Conv2d(planes, filters, kernel, stride, padding, bias=not batch_norm)
            return [layer, nn.BatchNorm2d(filters) if batch_norm else nn.Identity(), nn.ReLU(inplace=True)]

        body = nn.Sequential(
            *convolution(input_shape[0], 32, 7, 2, 0),
            nn.MaxPool2d(3, 2),
            *convolution(32, 64, 5, 2, 2),
            *convolution(64, 64, 3, 1, 1),
            *convolution(64, 64, 3, 1, 1),
            nn.MaxPool2d(2),
            nn.Flatten(),
        )
        with torch.no_grad():
            width = body.eval()(torch.zeros(1, *input_shape)).shape[1]
        super().__init__(
            body.train(), nn.Linear(width, 64), nn.ReLU(), nn.Dropout(dropout), nn.Linear(64, n_outputs)
        )
