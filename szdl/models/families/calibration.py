"""Predictions recalibrated on inner subjects."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import expit, logit, softmax
from torch import Tensor, nn

from szdl.data.cohort import Cohort
from szdl.design.folds import group_means, units_of
from szdl.files import read_json, write_json
from szdl.models.base import Model, load_model
from szdl.models.estimators.platt import platt, platt_of_several
from szdl.models.families.inner import out_of_fold
from szdl.models.families.wrapper import WrapperOfOne
from szdl.models.outputs import is_number

_EDGE = 1e-4
# Predictions of a number that look useless are flattened, but keep their order.
_LEAST_SLOPE = 0.05


@dataclass(kw_only=True)
class Calibrated(WrapperOfOne):
    """``model``, then ``sigmoid(slope * logit(p) + offset)``, fitted to its inner out-of-fold predictions.

    Several groups get ``softmax(slope * log(p) + offsets)``, and a number gets ``slope * number + offset``.
    """

    model: Model
    inner_folds: int = 5

    @property
    def balances_groups(self) -> bool:
        return False

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        inner = out_of_fold(self.model, cohort, rows, self.inner_folds, seed, workspace)
        self.fitted_target = cohort.target
        fit = _fit_line if is_number(cohort.target) else fit_sigmoid if inner.ndim == 1 else _fit_softmax
        self.offset: Any
        self.slope, self.offset = fit(inner, cohort.subjects[rows], cohort.labels[rows])
        self.fitted = self.model.fresh()
        self.fitted.fit(cohort, rows, seed=seed, workspace=workspace)
        self.curve = self.fitted.curve
        self.chosen = {
            **self.fitted.chosen,
            "calibration_slope": self.slope,
            "calibration_offset": self.offset,
        }

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        own = self.fitted.predict(cohort, rows)
        if is_number(self.fitted_target):
            return self.slope * own + self.offset
        if own.ndim == 2:
            return softmax(self.slope * np.log(own.clip(_EDGE)) + self.offset, 1)
        return expit(self.slope * _logit(own) + self.offset)

    def write_state(self, folder: Path) -> None:
        self.fitted.save(folder / "uncalibrated")
        write_json(folder / "calibration.json", [self.slope, self.offset])

    def read_state(self, folder: Path, trusted: bool) -> None:
        self.fitted = load_model(folder / "uncalibrated", trusted=trusted)
        self.slope, self.offset = read_json(folder / "calibration.json")

    def differentiable(self) -> nn.Module | None:
        inner = self.fitted.differentiable()
        if inner is None:
            return None
        return nn.Sequential(inner, _Calibration(self.slope, self.offset, is_number(self.fitted_target)))

    def named_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]] | None:
        return self.model.named_features(cohort)


def fit_sigmoid(probabilities: np.ndarray, subjects: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Minimise the log loss of each subject's mean probability, with Platt's targets against overfitting."""
    unit, unit_labels = units_of(subjects, labels)
    slope, offset = platt(_logit(probabilities), unit_labels, unit=unit)
    return float(slope), float(offset)


def _fit_softmax(chances: np.ndarray, subjects: np.ndarray, labels: np.ndarray) -> tuple[float, list[float]]:
    unit, unit_labels = units_of(subjects, labels)
    slope, offsets = platt_of_several(np.log(chances.clip(_EDGE)), unit_labels, unit=unit)
    return slope, offsets.tolist()


def _fit_line(predictions: np.ndarray, subjects: np.ndarray, numbers: np.ndarray) -> tuple[float, float]:
    """Least squares of the subjects' numbers on their mean predictions."""
    guess, truth = group_means(np.column_stack([predictions, numbers]), subjects)[0].T
    # Guesses that hardly differ say little of the slope, which then stays near 1.
    prior = 0.01 * truth.var() or 1.0
    slope = max((np.cov(guess, truth, bias=True)[0, 1] + prior) / (guess.var() + prior), _LEAST_SLOPE)
    return float(slope), float(truth.mean() - slope * guess.mean())


def _logit(probabilities: np.ndarray) -> np.ndarray:
    return logit(probabilities.clip(_EDGE, 1 - _EDGE))


class _Calibration(nn.Module):
    offset: Tensor

    def __init__(self, slope: float, offset: float | list[float], of_number: bool) -> None:
        super().__init__()
        self.slope, self.of_number = slope, of_number
        self.register_buffer("offset", torch.tensor(offset))

    def forward(self, own: Tensor) -> Tensor:
        if self.of_number:
            return self.slope * own + self.offset
        if own.ndim == 2:
            return torch.softmax(self.slope * own.clamp(_EDGE).log() + self.offset, 1)
        return torch.sigmoid(self.slope * torch.logit(own, _EDGE) + self.offset)
