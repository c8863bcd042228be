"""Probabilities recalibrated on inner subjects."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor, nn

from szdl.data.cohort import Cohort
from szdl.design.folds import units_of
from szdl.files import read_json, write_json
from szdl.models.base import Model, load_model
from szdl.models.estimators.platt import platt
from szdl.models.families.inner import out_of_fold
from szdl.models.families.wrapper import Wrapper

_EDGE = 1e-4


@dataclass(kw_only=True)
class Calibrated(Wrapper):
    """``model``, then ``sigmoid(slope * logit(p) + offset)``, fitted to its inner out-of-fold predictions."""

    model: Model
    inner_folds: int = 5

    @property
    def members(self) -> list[Model]:
        return [self.model]

    @property
    def fitted_members(self) -> list[Model]:
        return [self.fitted]

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        inner = out_of_fold(self.model, cohort, rows, self.inner_folds, seed, workspace)
        self.slope, self.offset = fit_sigmoid(inner, cohort.subjects[rows], cohort.labels[rows])
        self.fitted = self.model.fresh()
        self.fitted.fit(cohort, rows, seed=seed, workspace=workspace)
        self.curve = self.fitted.curve
        self.chosen = {
            **self.fitted.chosen,
            "calibration_slope": self.slope,
            "calibration_offset": self.offset,
        }

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        return expit(self.slope * _logit(self.fitted.predict(cohort, rows)) + self.offset)

    def write_state(self, folder: Path) -> None:
        self.fitted.save(folder / "uncalibrated")
        write_json(folder / "calibration.json", [self.slope, self.offset])

    def read_state(self, folder: Path, trusted: bool) -> None:
        self.fitted = load_model(folder / "uncalibrated", trusted=trusted)
        self.slope, self.offset = read_json(folder / "calibration.json")

    def differentiable(self) -> nn.Module | None:
        inner = self.fitted.differentiable()
        return None if inner is None else nn.Sequential(inner, _Sigmoid(self.slope, self.offset))

    def imager(self, cohort: Cohort) -> nn.Module | None:
        return self.model.imager(cohort)

    def named_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]] | None:
        return self.model.named_features(cohort)


def fit_sigmoid(probabilities: np.ndarray, subjects: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Minimise the log loss of each subject's mean probability, with Platt's targets against overfitting."""
    unit, unit_labels = units_of(subjects, labels)
    slope, offset = platt(_logit(probabilities), unit_labels, unit=unit)
    return float(slope), float(offset)


def _logit(probabilities: np.ndarray) -> np.ndarray:
    return logit(probabilities.clip(_EDGE, 1 - _EDGE))


class _Sigmoid(nn.Module):
    def __init__(self, slope: float, offset: float) -> None:
        super().__init__()
        self.slope, self.offset = slope, offset

    def forward(self, probabilities: Tensor) -> Tensor:
        return torch.sigmoid(self.slope * torch.logit(probabilities, _EDGE) + self.offset)
