"""A time-frequency network sized for cohorts of a hundred subjects."""

import torch
from torch import Tensor, nn

from szdl.frontends import Spectrogram


class CompactCNN(nn.Module):
    """Spatial filters, small log spectrograms, one convolution, then a mean over time.

    Maps ``(batch, channel, time)`` to logits. The filters start as the channels themselves and as random
    differences between them, whose power shows how channels covary. Frequency keeps its place up to the
    last layer, since an EEG rhythm means something else at another frequency; time does not.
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
        channels = input_shape[0]
        mixtures = torch.randn(n_filters, channels)
        if channels > 1:
            mixtures -= mixtures.mean(1, keepdim=True)
        self.filters = nn.Parameter(
            torch.cat([torch.eye(channels), mixtures / mixtures.norm(dim=1, keepdim=True)])
        )
        self.map = Spectrogram(sfreq=sfreq, seconds=seconds, overlap=0.5, fmin=fmin, fmax=fmax)
        planes, rows = len(self.filters), len(self.map.freqs)
        self.map(torch.zeros(input_shape))  # Refuses segments shorter than a window before any training.
        self.norm = nn.BatchNorm1d(planes * rows)
        self.convolution = nn.Sequential(
            nn.Conv2d(planes, width, 3, padding=1, bias=False), nn.BatchNorm2d(width), nn.ELU()
        )
        self.head = nn.Sequential(nn.Dropout(dropout), nn.Linear((planes + width) * rows, n_outputs))
        nn.init.zeros_(self.head[1].weight)  # type: ignore[arg-type]

    def forward(self, signal: Tensor) -> Tensor:
        with torch.autocast(signal.device.type, enabled=False):
            power = self.map(self.filters @ signal)
            # Averaging neighbouring frames steadies the logarithm of a chi-squared value.
            frames = min(4, power.shape[-1])
            image = (power.unfold(-1, frames, 2).mean(-1) + 1e-6).log()
        image = self.norm(image.flatten(1, 2)).reshape(image.shape)
        return self.head(torch.cat([image, self.convolution(image)], 1).mean(-1).flatten(1))
