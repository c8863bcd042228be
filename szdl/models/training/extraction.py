"""Runs front-ends and networks over many segments, one batch at a time, and caches non-trainable features."""

import copy
import logging
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from szdl.data.cohort import Cohort
from szdl.errors import SzdlError
from szdl.frontends import Chain
from szdl.frontends.base import FrontEnd
from szdl.models.training.devices import select_device
from szdl.progress import track
from szdl.specs import call_with_accepted, to_spec

log = logging.getLogger(__name__)

CPU = torch.device("cpu")

# The size of a batch, counted in values of the signal (segments x channels x samples).
_CPU_BATCH_VALUES = 2**19
_GPU_BATCH_VALUES = 2**23


@torch.no_grad()
def apply_in_batches(
    function: Callable[[Tensor], Tensor],
    signals: np.ndarray,
    device: torch.device,
    batch_size: int,
    description: str = "Predicting",
    rows: np.ndarray | None = None,
) -> np.ndarray:
    """Apply a function to segments, with only one batch of signals in memory at a time.

    Args:
        function: Maps a batch of signals on ``device`` to one result for each.
        signals: All segments, shape ``(segment, channel, time)``. It may be memory-mapped.
        device: The device that each batch is moved to.
        batch_size: The number of segments in a batch.
        description: The label of the progress bar.
        rows: The indices of the segments to use. By default, all are used.

    Returns:
        The results, shape ``(row, ...)``.
    """
    rows = np.arange(len(signals)) if rows is None else rows
    results = np.empty(0)
    for start in track(range(0, len(rows), batch_size), description):
        batch = torch.from_numpy(np.asarray(signals[rows[start : start + batch_size]])).to(device)
        batch_results = function(batch).cpu().numpy()
        if start == 0:
            results = np.empty((len(rows), *batch_results.shape[1:]), batch_results.dtype)
        results[start : start + len(batch_results)] = batch_results
    return results


def extract_features(factory: Callable[..., nn.Module], cohort: Cohort) -> np.ndarray:
    """Compute one front-end's features. They are cached, and shared by all folds, classifiers and models.

    Args:
        factory: A class or partial that builds the front-end from the cohort's geometry.
        cohort: The segments.

    Returns:
        The flattened features, shape ``(segment, feature)``.
    """
    return cohort.cached(to_spec(factory), lambda: _compute_features(factory, cohort))


def _compute_features(factory: Callable[..., nn.Module], cohort: Cohort) -> np.ndarray:
    frontend = call_with_accepted(factory, **cohort.geometry)
    name = type(frontend).__name__
    values_per_segment = cohort.signals[0].size
    cpu_batch_size = math.ceil(_CPU_BATCH_VALUES / values_per_segment)
    device = select_faster_device(frontend, cohort.signals[:cpu_batch_size], select_device())
    batch_size = cpu_batch_size if device.type == "cpu" else math.ceil(_GPU_BATCH_VALUES / values_per_segment)
    frontend = frontend.to(device)

    def compute_batch(signals: Tensor) -> Tensor:
        return frontend(signals).reshape(len(signals), -1)

    features = apply_in_batches(compute_batch, cohort.signals, device, batch_size, f"{name} features")
    bad_rows = np.flatnonzero(~np.isfinite(features).all(1))
    if len(bad_rows):
        recording = cohort.table["recording"][int(bad_rows[0])]
        raise SzdlError(
            f"The {name} features are not finite on {recording}. Look at that file with szdl inspect."
        )
    return features


def select_faster_device(frontend: nn.Module, sample: np.ndarray, device: torch.device) -> torch.device:
    """Time a front-end on the CPU and on a GPU, and choose the faster.

    The CPU can be faster for LCP and the entropies. It runs their compiled kernels, whereas a GPU runs pure
    PyTorch implementations that do far more work.

    Args:
        frontend: The front-end to time.
        sample: A few segments, shape ``(segment, channel, time)``.
        device: The device to compare with the CPU.

    Returns:
        ``device`` or the CPU.
    """
    if device.type == "cpu":
        return device
    _, cpu_seconds = time_frontend(frontend, sample, CPU)
    try:
        _, gpu_seconds = time_frontend(frontend, sample, device)
    except torch.OutOfMemoryError:
        gpu_seconds = math.inf
    if gpu_seconds <= cpu_seconds:
        return device
    log.info("%s is faster on this machine's CPU than on its GPU, so it runs there.", type(frontend).__name__)
    return CPU


@torch.no_grad()
def time_frontend(frontend: nn.Module, signals: np.ndarray, device: torch.device) -> tuple[Tensor, float]:
    """Run a copy of a front-end on a device, after a warm-up on one segment, and measure the time.

    Args:
        frontend: The front-end, which is left unchanged.
        signals: Segments, shape ``(segment, channel, time)``.
        device: Where to run it.

    Returns:
        The result on the CPU, and the seconds taken, including the copies to and from the device.
    """
    frontend = copy.deepcopy(frontend).to(device)
    batch = torch.tensor(signals)
    frontend(batch[:1].to(device)).cpu()  # This compiles kernels and starts CUDA.
    started_at = time.perf_counter()
    result = frontend(batch.to(device)).cpu()
    return result, time.perf_counter() - started_at


def select_channelwise(
    factories: Sequence[Callable[..., nn.Module]], cohort: Cohort
) -> list[Callable[..., nn.Module]]:
    """Select the front-ends that process each channel independently of the others.

    Args:
        factories: Classes or partials that build front-ends.
        cohort: The cohort whose geometry they are built for.

    Returns:
        Those of ``factories`` that ``splice_features`` can be used with.
    """
    return [
        factory for factory in factories if _is_channelwise(call_with_accepted(factory, **cohort.geometry))
    ]


def _is_channelwise(frontend: nn.Module) -> bool:
    if type(frontend) is Chain:
        return all(map(_is_channelwise, frontend))
    if not isinstance(frontend, FrontEnd):
        return False
    return frontend.signal_dims == 1 and type(frontend).forward is FrontEnd.forward


def splice_features(
    factory: Callable[..., nn.Module], cohort: Cohort, base: Cohort, donor: Cohort, channels: Sequence[Any]
) -> None:
    """Cache the features of a cohort in which channels were swapped, without running the front-end on it.

    The front-end treats each channel separately, so the features can be assembled from those of ``base`` and
    ``donor``.

    Args:
        factory: A front-end that ``select_channelwise`` selects.
        cohort: One copy of ``base`` for each of ``channels``, in which that channel comes from ``donor``.
        base: The cohort that supplies all other channels.
        donor: The cohort that supplies the replaced channel. It has the same shape as ``base``.
        channels: For each copy, the index of the replaced channel, or a sequence of several.
    """

    def extract_by_channel(source: Cohort) -> np.ndarray:
        return extract_features(factory, source).reshape(*source.signals.shape[:2], -1)

    def splice() -> np.ndarray:
        base_features = extract_by_channel(base)
        donor_features = extract_by_channel(donor)
        n_channels = base_features.shape[1]
        masks = np.array([np.isin(np.arange(n_channels), replaced) for replaced in channels])
        is_replaced = masks[:, None, :, None]  # (copy, 1, channel, 1)
        return np.where(is_replaced, donor_features, base_features).reshape(len(cohort), -1)

    cohort.cached(to_spec(factory), splice)
