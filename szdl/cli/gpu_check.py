"""Compares a GPU with the CPU on every front-end and on some networks, for ``szdl doctor --gpu``."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pytorch_lightning as lightning
import torch
from torch import nn

from szdl import frontends as fe
from szdl.data.cohort import Cohort
from szdl.errors import SzdlError, first_line
from szdl.frontends.bag_images import BagImages
from szdl.frontends.robust_image import RobustImage
from szdl.jobs.build import build_model
from szdl.jobs.compose import compose_config
from szdl.models.training.devices import use_accelerator
from szdl.models.training.extraction import CPU, time_frontend
from szdl.specs import call_with_accepted

# The largest relative L2 distance between a front-end's outputs. It allows for rounding that flips a
# comparison in the features that count patterns.
TOLERANCE = 1e-3
# The largest difference in a probability. A network, unlike a front-end, may convolve in TF32.
NETWORK_TOLERANCE = 2e-2
NETWORKS = ["spwvd_cnn", "compact_cnn", "spwvd_invariant", "slbp_net", "l1_net", "lcp_net", "entropy_net"]
_SFREQ = 128
_N_STEPS = 4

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
    fe.RemoveNuisance,
    fe.Waveform,
    partial(fe.Chain, steps=[partial(fe.LowPass, fmax=45), fe.SLBP]),
    partial(BagImages, transform=fe.SPWVD),
    partial(RobustImage, transform=_SPWVD, scaling="image"),
]


@dataclass(frozen=True)
class DeviceComparison:
    """The result of running one front-end or network on the CPU and on another device.

    Attributes:
        name: The name of the front-end or network.
        cpu_seconds: The time of one batch on the CPU.
        device_seconds: The time of one batch on the device. None if it failed.
        difference: How far the device's output is from the CPU's. None if it failed.
        error: The message of the error that the device raised, if any.
        waits: For a network, how often the host synchronised with the device in one training step.
        tolerance: The largest acceptable ``difference``.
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
        """Whether the device gave the CPU's result, within the tolerance."""
        return self.difference is not None and self.difference <= self.tolerance


def compare_frontends(
    device: torch.device, shape: tuple[int, ...] = (16, 16, 640)
) -> Iterator[DeviceComparison]:
    """Run every front-end on noise, on the CPU and on a device.

    Args:
        device: The device to check.
        shape: The shape of the batch, ``(n_segments, n_channels, n_samples)``.

    Yields:
        A comparison for each of ``FRONTENDS``.
    """
    signals = _make_noise(shape)
    for build_frontend in FRONTENDS:
        frontend = call_with_accepted(build_frontend, sfreq=_SFREQ, n_channels=shape[1], n_samples=shape[2])
        name = type(frontend).__name__
        expected, cpu_seconds = time_frontend(frontend, signals, CPU)
        try:
            output, device_seconds = time_frontend(frontend, signals, device)
        except RuntimeError as error:
            yield DeviceComparison(name, cpu_seconds, error=first_line(error))
        else:
            distance = (output.double() - expected).norm() / expected.double().norm()
            yield DeviceComparison(name, cpu_seconds, device_seconds, float(distance))


def compare_training(
    device: torch.device, networks: Sequence[str] = NETWORKS, shape: tuple[int, int] = (16, 640)
) -> Iterator[DeviceComparison]:
    """Train networks for a few steps on the CPU and on a device.

    The weights that were learned on the device must then give the same predictions on the device and on the
    CPU.

    Args:
        device: The device to check.
        networks: Options of the config group ``model``.
        shape: The shape of a segment, ``(n_channels, n_samples)``.

    Yields:
        A comparison for each network.
    """
    for name in networks:
        cpu_seconds = _train_briefly(name, "cpu", shape).step_seconds
        try:
            training = _train_briefly(name, device.type, shape)
            device_predictions = _predict_on(device.type, training)
        except (RuntimeError, SzdlError) as error:
            yield DeviceComparison(name, cpu_seconds, error=first_line(error))
        else:
            difference = float(np.abs(device_predictions - _predict_on("cpu", training)).max())
            yield DeviceComparison(
                name,
                cpu_seconds,
                training.step_seconds,
                difference,
                waits=training.waits_per_step,
                tolerance=NETWORK_TOLERANCE,
            )
        finally:
            if device.type == "cuda":
                torch.cuda.set_sync_debug_mode("default")


class _StepTimer(lightning.Callback):
    """Times training steps, including data loading, and counts CPU-GPU synchronisations.

    The first step is a warm-up, and is not measured.

    Args:
        caught_warnings: The list that receives torch's warnings about synchronising with the GPU.
    """

    def __init__(self, caught_warnings: list[warnings.WarningMessage]) -> None:
        self._caught_warnings = caught_warnings
        self._readings: list[tuple[float, int]] = []  # The time, and the number of waits so far.
        self._n_steps = 1

    def __deepcopy__(self, memo: object) -> "_StepTimer":
        """Return the timer itself, because each fit copies its callbacks and the timer is read afterwards."""
        return self

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, index: int) -> None:
        if index not in (0, trainer.num_training_batches - 1):
            return
        if module.device.type == "cuda":
            torch.cuda.set_sync_debug_mode("default")  # The timer's own wait must not be counted.
            torch.cuda.synchronize(module.device)
            if index == 0:
                torch.cuda.set_sync_debug_mode("warn")
        n_waits = sum("called a synchronizing" in str(warning.message) for warning in self._caught_warnings)
        self._readings.append((time.perf_counter(), n_waits))
        self._n_steps = max(index, 1)

    def average_per_step(self) -> list[float]:
        """Return the mean duration in seconds, and the mean number of CPU-GPU synchronisations, per step."""
        return (np.subtract(self._readings[-1], self._readings[0]) / self._n_steps).tolist()


class _Training(NamedTuple):
    """A briefly trained model, the cohort that it was trained on, and the cost of a step."""

    model: Any
    cohort: Cohort
    step_seconds: float
    waits_per_step: float


def _train_briefly(name: str, accelerator: str, shape: tuple[int, int]) -> _Training:
    """Train a network on noise for a few steps."""
    model: Any = build_model(compose_config(f"model={name}".split()))
    cohort = _make_noise_cohort(_N_STEPS * model.batch_size, shape)
    with warnings.catch_warnings(record=True) as caught_warnings, use_accelerator(accelerator):
        warnings.simplefilter("always")
        timer = _StepTimer(caught_warnings)
        model.trainer |= {"accelerator": accelerator, "max_epochs": 1, "limit_train_batches": _N_STEPS}
        model.trainer["callbacks"] = [timer]
        model.fit(cohort, np.arange(len(cohort)))
    return _Training(model, cohort, *timer.average_per_step())


def _predict_on(accelerator: str, training: _Training) -> np.ndarray:
    """Predict the first few segments on a device."""
    with use_accelerator(accelerator):
        return training.model.predict(training.cohort, np.arange(min(len(training.cohort), 16)))


def _make_noise(shape: tuple[int, ...]) -> np.ndarray:
    """Draw white noise with the amplitude of EEG, in microvolts."""
    return np.random.default_rng(0).normal(0, 20, shape).astype(np.float32)


def _make_noise_cohort(n_subjects: int, shape: tuple[int, int]) -> Cohort:
    """Make a cohort with one segment of noise for each subject."""
    subjects = [f"s{number:03}" for number in range(n_subjects)]
    columns = {"subject": subjects, "label": np.arange(n_subjects) % 2, "recording": subjects}
    table = pl.DataFrame(columns).with_columns(onset=0.0, condition=pl.lit(""))
    channels = [f"E{number}" for number in range(shape[0])]
    return Cohort(_make_noise((n_subjects, *shape)), table, _SFREQ, channels)
