"""``szdl doctor --gpu``: every front-end and some training on a device, against the CPU."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl
import pytorch_lightning as lightning
import torch
from torch import nn

from szdl import frontends as fe
from szdl.cli.compose import configuration
from szdl.data.cohort import Cohort
from szdl.errors import SzdlError, first_line
from szdl.frontends.bag_images import BagImages
from szdl.jobs.build import build_model
from szdl.models.training.devices import placed_on
from szdl.models.training.timing import CPU, timed
from szdl.specs import call_with_accepted

_SFREQ = 128
# As relative L2 distance. Rounding can turn a comparison in the features that count.
TOLERANCE = 1e-3
# Of a probability. A network, unlike a front-end, may convolve in TF32.
NETWORK_TOLERANCE = 2e-2
NETWORKS = ["spwvd_cnn", "compact_cnn", "spwvd_invariant", "slbp_net", "l1_net", "lcp_net", "entropy_net"]
_STEPS = 4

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
    partial(BagImages, transform=fe.SPWVD),
]


@dataclass(frozen=True)
class Comparison:
    """``error`` is what the device raised, and then it has no time and no difference.

    ``waits`` is how often the host waited for the device in a training step.
    """

    name: str
    cpu_seconds: float
    device_seconds: float | None = None
    difference: float | None = None
    error: str | None = None
    waits: float | None = None
    tolerance: float = TOLERANCE

    @property
    def agrees(self) -> bool:
        return self.difference is not None and self.difference <= self.tolerance


def compare_frontends(device: torch.device, shape: tuple[int, ...] = (16, 16, 640)) -> Iterator[Comparison]:
    """On noise of some tens of microvolts, shaped ``(segment, channel, time)``."""
    signals = np.random.default_rng(0).normal(0, 20, shape).astype(np.float32)
    for factory in FRONTENDS:
        frontend = call_with_accepted(factory, sfreq=_SFREQ, n_channels=shape[1], n_samples=shape[2])
        name, (expected, cpu_seconds) = type(frontend).__name__, timed(frontend, signals, CPU)
        try:
            result, seconds = timed(frontend, signals, device)
        except RuntimeError as error:
            yield Comparison(name, cpu_seconds, error=first_line(error))
        else:
            distance = (result.double() - expected).norm() / expected.double().norm()
            yield Comparison(name, cpu_seconds, seconds, float(distance))


class _Stopwatch(lightning.Callback):
    """From the end of the first step to that of the last, so with loading and the front-end."""

    def __init__(self, raised: list[warnings.WarningMessage]) -> None:
        self._raised, self._marks = raised, list[tuple[float, int]]()

    def __deepcopy__(self, memo: object) -> "_Stopwatch":
        """Each fit copies its callbacks, and this one is read afterwards."""
        return self

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, index: int) -> None:
        if index not in (0, trainer.num_training_batches - 1):
            return
        if module.device.type == "cuda":
            torch.cuda.set_sync_debug_mode("default")
            torch.cuda.synchronize(module.device)
            if index == 0:
                torch.cuda.set_sync_debug_mode("warn")
        waits = sum("called a synchronizing" in str(warning.message) for warning in self._raised)
        self._marks.append((time.perf_counter(), waits))
        self._steps = max(index, 1)

    def per_step(self) -> list[float]:
        """Seconds and waits."""
        return (np.subtract(self._marks[-1], self._marks[0]) / self._steps).tolist()


def compare_training(
    device: torch.device, networks: Sequence[str] = NETWORKS, shape: tuple[int, int] = (16, 640)
) -> Iterator[Comparison]:
    """A few real steps of each on either device. What the device learned must predict alike on both."""
    for name in networks:
        cpu_seconds = _trained(name, "cpu", shape)[2]
        try:
            model, cohort, seconds, waits = _trained(name, device.type, shape)
            found = _predicted(model, cohort, device.type)
        except (RuntimeError, SzdlError) as error:
            yield Comparison(name, cpu_seconds, error=first_line(error))
        else:
            difference = float(np.abs(found - _predicted(model, cohort, "cpu")).max())
            yield Comparison(name, cpu_seconds, seconds, difference, waits=waits, tolerance=NETWORK_TOLERANCE)
        finally:
            if device.type == "cuda":
                torch.cuda.set_sync_debug_mode("default")


def _trained(name: str, accelerator: str, shape: tuple[int, int]) -> tuple[Any, Cohort, float, float]:
    """The model, its cohort, and the seconds and waits of a step."""
    model: Any = build_model(configuration(f"model={name}".split()))
    cohort = _noise(_STEPS * model.batch_size, shape)
    with warnings.catch_warnings(record=True) as raised, placed_on(accelerator):
        warnings.simplefilter("always")
        stopwatch = _Stopwatch(raised)
        model.trainer |= {"accelerator": accelerator, "max_epochs": 1, "limit_train_batches": _STEPS}
        model.trainer["callbacks"] = [stopwatch]
        model.fit(cohort, np.arange(len(cohort)))
    seconds, waits = stopwatch.per_step()
    return model, cohort, seconds, waits


def _predicted(model: Any, cohort: Cohort, accelerator: str) -> np.ndarray:
    with placed_on(accelerator):
        return model.predict(cohort, np.arange(min(len(cohort), 16)))


def _noise(subjects: int, shape: tuple[int, int]) -> Cohort:
    """One segment of each."""
    signals = np.random.default_rng(0).normal(0, 20, (subjects, *shape)).astype(np.float32)
    names = [f"s{number:03}" for number in range(subjects)]
    columns = {"subject": names, "label": np.arange(subjects) % 2, "recording": names}
    table = pl.DataFrame(columns).with_columns(onset=0.0, condition=pl.lit(""))
    return Cohort(signals, table, _SFREQ, [f"E{number}" for number in range(shape[0])])
