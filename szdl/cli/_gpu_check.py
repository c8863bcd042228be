"""``szdl doctor --gpu``: every front-end on a device, against its result on the CPU."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import nn

from szdl import frontends as fe
from szdl.errors import first_line
from szdl.models.training.timing import CPU, timed
from szdl.specs import supply

_SFREQ = 128
# As relative L2 distance. Rounding can turn a comparison in the features that count.
TOLERANCE = 1e-3

_SPWVD = partial(fe.SPWVD, fmax=45, n_freqs=64, n_times=227)
FRONTENDS: list[Callable[..., nn.Module]] = [
    partial(fe.STFT, window=64),
    fe.Spectrogram,
    partial(fe.CWT, fmin=1, fmax=45, n_freqs=64, n_times=227),
    _SPWVD,
    partial(fe.Image, transform=_SPWVD, compress="asinh", scaling="image"),
    partial(fe.LCP, radius=2, points=8),
    fe.SpectrogramLCP,
    fe.SLBP,
    fe.WaveletL1,
    fe.MVMD,
    fe.SampleEntropy,
    fe.ApproximateEntropy,
    fe.PermutationEntropy,
    fe.RenyiEntropy,
    partial(fe.MultiscaleEntropy, decomposition=fe.MVMD, entropy=fe.SampleEntropy),
    fe.BandCovariance,
    fe.LogSpectrum,
    fe.LogAmplitude,
    partial(fe.LowPass, fmax=45),
    fe.Steady,
    fe.Waveform,
    partial(fe.Chain, steps=[partial(fe.LowPass, fmax=45), fe.SLBP]),
]


@dataclass(frozen=True)
class Comparison:
    """``error`` is what the device raised, and then it has no time and no difference."""

    name: str
    cpu_seconds: float
    device_seconds: float | None = None
    difference: float | None = None
    error: str | None = None

    @property
    def agrees(self) -> bool:
        return self.difference is not None and self.difference <= TOLERANCE


def compare_frontends(device: torch.device, shape: tuple[int, ...] = (16, 16, 640)) -> Iterator[Comparison]:
    """On noise of some tens of microvolts, shaped ``(segment, channel, time)``."""
    signals = np.random.default_rng(0).normal(0, 20, shape).astype(np.float32)
    for factory in FRONTENDS:
        frontend = supply(factory, sfreq=_SFREQ, n_channels=shape[1], n_samples=shape[2])
        name, (expected, cpu_seconds) = type(frontend).__name__, timed(frontend, signals, CPU)
        try:
            result, seconds = timed(frontend, signals, device)
        except RuntimeError as error:
            yield Comparison(name, cpu_seconds, error=first_line(error))
        else:
            distance = (result.double() - expected).norm() / expected.double().norm()
            yield Comparison(name, cpu_seconds, seconds, float(distance))
