"""Timing a front-end on a device, so that a GPU is used only where it is the faster."""

import copy
import logging
import math
import time

import numpy as np
import torch
from torch import Tensor, nn

log = logging.getLogger(__name__)

CPU = torch.device("cpu")


@torch.no_grad()
def timed(frontend: nn.Module, signals: np.ndarray, device: torch.device) -> tuple[Tensor, float]:
    """The result and its seconds, copies to and from the device included, after a first call on one item."""
    frontend, signal = copy.deepcopy(frontend).to(device), torch.tensor(signals)
    frontend(signal[:1].to(device)).cpu()  # Compiles kernels and starts CUDA.
    started = time.perf_counter()
    result = frontend(signal.to(device)).cpu()
    return result, time.perf_counter() - started


def faster_device(frontend: nn.Module, sample: np.ndarray, device: torch.device) -> torch.device:
    """``device`` or the CPU. The tensor forms of LCP and the entropies do far more work than the kernels."""
    if device.type == "cpu":
        return device
    on_cpu = timed(frontend, sample, CPU)[1]
    try:
        on_device = timed(frontend, sample, device)[1]
    except torch.OutOfMemoryError:
        on_device = math.inf
    if on_device <= on_cpu:
        return device
    log.info("%s is faster on this machine's CPU than on its GPU, so it runs there.", type(frontend).__name__)
    return CPU
