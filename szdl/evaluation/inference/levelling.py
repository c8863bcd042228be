"""Scaling a channel's spectrum so that, at some frequencies, every subject has the same power there."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from szdl.data.cohort import Cohort
from szdl.design.folds import group_means
from szdl.models.training.extraction import apply_in_batches

_BATCH_SAMPLES = 2**19


class Levelling:
    """An invertible short-time transform, and the log gains that bring each subject to the training mean."""

    def __init__(self, cohort: Cohort) -> None:
        self.length = cohort.signals.shape[-1]
        self.width = max(4, min(round(cohort.sfreq), self.length // 2))
        self.freqs = np.fft.rfftfreq(self.width, 1 / cohort.sfreq)
        self.times = np.arange(self.length // (self.width // 2) + 1) * (self.width // 2) / cohort.sfreq
        powers = apply_in_batches(
            lambda x: self.forward(x).abs().square().mean(-1),
            cohort.signals,
            torch.device("cpu"),
            max(1, _BATCH_SAMPLES // cohort.signals[0].size),
            "Spectra",
        )
        means, _, self.unit = group_means(powers, cohort.subjects)
        self.levels = np.log(means + 1e-12) / 2

    def log_gains(self, rows: np.ndarray, train: np.ndarray) -> Tensor:
        """``(row, channel, freq, 1)``."""
        target = self.levels[np.unique(self.unit[train])].mean(0)
        return torch.from_numpy((target - self.levels[self.unit[rows]]).clip(-5, 5)).float()[..., None]

    def _settings(self, like: Tensor) -> dict[str, Any]:
        return {
            "n_fft": self.width,
            "hop_length": self.width // 2,
            "window": torch.hann_window(self.width, device=like.device),
        }

    def forward(self, signal: Tensor) -> Tensor:
        return torch.stft(signal.flatten(0, 1), **self._settings(signal), return_complex=True).unflatten(
            0, signal.shape[:2]
        )

    def apply(self, signal: Tensor, log_gains: Tensor) -> Tensor:
        spectrum = (self.forward(signal) * log_gains.exp()).flatten(0, 1)
        return torch.istft(spectrum, **self._settings(signal), length=self.length).reshape(signal.shape)
