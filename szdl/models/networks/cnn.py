"""The four-layer CNN of Khare et al., which ``model=spwvd_cnn``, ``stft_cnn`` and ``cwt_cnn`` train."""

import torch
from torch import nn

from szdl.errors import SzdlError

_MIN_IMAGE_SIZE = 19


class FourLayerCNN(nn.Sequential):
    """Four convolutions and two dense layers, from images ``(batch, *input_shape)`` to logits.

    It has 0.93 million parameters for three planes of 227 x 227 pixels.

    Args:
        input_shape: The shape of one image: ``(plane, height, width)``.
        batch_norm: Put batch normalisation after each convolution.
        dropout: The dropout probability before the last layer.
        n_outputs: The number of logits.
    """

    def __init__(
        self,
        *,
        input_shape: tuple[int, ...],
        batch_norm: bool = True,
        dropout: float = 0.5,
        n_outputs: int = 2,
    ) -> None:
        if len(input_shape) != 3 or min(input_shape[1:]) < _MIN_IMAGE_SIZE:
            raise SzdlError(
                f"The CNN needs images of {_MIN_IMAGE_SIZE} x {_MIN_IMAGE_SIZE} or more, not {input_shape}. "
                "Raise model.frontend.size."
            )

        def make_block(n_in: int, n_out: int, kernel: int, stride: int, padding: int) -> list[nn.Module]:
            return [
                nn.Conv2d(n_in, n_out, kernel, stride, padding, bias=not batch_norm),
                nn.BatchNorm2d(n_out) if batch_norm else nn.Identity(),
                nn.ReLU(inplace=True),
            ]

        body = nn.Sequential(
            *make_block(input_shape[0], 32, kernel=7, stride=2, padding=0),
            nn.MaxPool2d(3, stride=2),
            *make_block(32, 64, kernel=5, stride=2, padding=2),
            *make_block(64, 64, kernel=3, stride=1, padding=1),
            *make_block(64, 64, kernel=3, stride=1, padding=1),
            nn.MaxPool2d(2),
            nn.Flatten(),
        )
        with torch.no_grad():  # A blank image shows how many features the convolutions produce.
            n_features = body.eval()(torch.zeros(1, *input_shape)).shape[1]
        super().__init__(
            body.train(),
            nn.Linear(n_features, 64),
            nn.ReLU(),
            nn.Dropout(dropout),
            nn.Linear(64, n_outputs),
        )
