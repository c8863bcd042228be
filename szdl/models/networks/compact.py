"""``model=compact_cnn``: a time-frequency network that is small enough for about a hundred subjects."""

import torch
from torch import Tensor, nn

from szdl.frontends import Spectrogram


class CompactCNN(nn.Module):
    """Spatial filters, small log spectrograms, one convolution, a mean over time, and a linear layer.

    It maps ``(batch, channel, time)`` to logits. The spatial filters start as the channels themselves and as
    random differences between channels, whose power shows how the channels covary. Time is averaged out, but
    frequency is kept up to the last layer, because an EEG rhythm means something else at another frequency.

    Args:
        sfreq: The sampling rate in hertz.
        input_shape: The shape of one segment: ``(channel, time)``.
        n_filters: The number of random spatial filters, in addition to one for each channel.
        width: The number of the convolution's output channels.
        seconds: The length of the spectrogram's window.
        fmin: The spectrogram's lowest frequency in hertz.
        fmax: The spectrogram's highest frequency in hertz.
        dropout: The dropout probability before the last layer.
        n_outputs: The number of logits.
    """

    def __init__(
        self,
        *,
        sfreq: float,
        input_shape: tuple[int, int],
        n_filters: int = 48,
        width: int = 16,
        seconds: float = 0.5,
        fmin: float = 1,
        fmax: float = 45,
        dropout: float = 0.5,
        n_outputs: int = 2,
    ) -> None:
        super().__init__()
        n_channels = input_shape[0]
        mixtures = torch.randn(n_filters, n_channels)
        if n_channels > 1:
            mixtures -= mixtures.mean(1, keepdim=True)
        self.filters = nn.Parameter(
            torch.cat([torch.eye(n_channels), mixtures / mixtures.norm(dim=1, keepdim=True)])
        )
        self.map = Spectrogram(sfreq=sfreq, seconds=seconds, overlap=0.5, fmin=fmin, fmax=fmax)
        self.map(torch.zeros(input_shape))  # Raises an error now if segments are shorter than a window.

        n_planes = len(self.filters)
        n_freqs = len(self.map.freqs)
        self.norm = nn.BatchNorm1d(n_planes * n_freqs)
        self.convolution = nn.Sequential(
            nn.Conv2d(n_planes, width, 3, padding=1, bias=False), nn.BatchNorm2d(width), nn.ELU()
        )
        linear = nn.Linear((n_planes + width) * n_freqs, n_outputs)
        nn.init.zeros_(linear.weight)
        self.head = nn.Sequential(nn.Dropout(dropout), linear)

    def forward(self, signal: Tensor) -> Tensor:
        with torch.autocast(signal.device.type, enabled=False):
            power = self.map(self.filters @ signal)
            # The logarithm of a single chi-squared value is noisy, so neighbouring frames are averaged first.
            n_averaged = min(4, power.shape[-1])
            images = (power.unfold(-1, n_averaged, 2).mean(-1) + 1e-6).log()
        images = self.norm(images.flatten(1, 2)).reshape(images.shape)  # (batch, plane, frequency, time)
        features = torch.cat([images, self.convolution(images)], 1).mean(-1)
        return self.head(features.flatten(1))
