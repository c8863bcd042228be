"""``calibration=sigmoid``: recalibrates any model by cross-validation on the training subjects."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import expit, logit, softmax
from torch import Tensor, nn

from szdl.data.cohort import Cohort
from szdl.design.folds import average_by_group, index_groups
from szdl.files import read_json, write_json
from szdl.models.base import Model, load_model
from szdl.models.estimators.platt import fit_multiclass_platt, fit_platt
from szdl.models.families.wrapper import SingleModelWrapper, predict_out_of_fold
from szdl.models.outputs import is_regression

# Probabilities are kept this far from 0 and 1 before their logarithm is taken.
_EPSILON = 1e-4
# Regression predictions that look useless are flattened, but keep their order.
_MIN_SLOPE = 0.05


@dataclass(kw_only=True)
class Calibrated(SingleModelWrapper):
    """A model followed by a calibration that is fitted to its out-of-fold predictions.

    The calibration of a prediction ``p`` is ``sigmoid(slope * logit(p) + offset)`` in binary classification,
    ``softmax(slope * log(p) + offset)`` in multiclass classification, and ``slope * p + offset`` in
    regression.

    Args:
        model: The model to calibrate.
        inner_folds: The number of folds into which the training subjects are split.

    Attributes:
        slope: After ``fit``, the calibration's slope.
        offset: After ``fit``, its offset. Multiclass classification has a list, with one for each group.
    """

    model: Model
    inner_folds: int = 5

    @property
    def balances_groups(self) -> bool:
        return False

    def fit(self, cohort: Cohort, rows: np.ndarray, *, seed: int = 0, workspace: Path | None = None) -> None:
        predictions = predict_out_of_fold(self.model, cohort, rows, self.inner_folds, seed, workspace)
        subjects = cohort.subjects[rows]
        labels = cohort.labels[rows]
        self.fitted_target = cohort.target
        self.offset: Any
        if is_regression(cohort.target):
            self.slope, self.offset = _fit_line(predictions, subjects, labels)
        elif predictions.ndim == 1:
            self.slope, self.offset = fit_sigmoid(predictions, subjects, labels)
        else:
            self.slope, self.offset = _fit_softmax(predictions, subjects, labels)

        self.fitted = self.model.clone()
        self.fitted.fit(cohort, rows, seed=seed, workspace=workspace)
        self.curve = self.fitted.curve
        self.chosen = {
            **self.fitted.chosen,
            "calibration_slope": self.slope,
            "calibration_offset": self.offset,
        }

    def predict(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        predictions = self.fitted.predict(cohort, rows)
        if is_regression(self.fitted_target):
            return self.slope * predictions + self.offset
        if predictions.ndim == 2:
            return softmax(self.slope * np.log(predictions.clip(_EPSILON)) + self.offset, 1)
        return expit(self.slope * _compute_log_odds(predictions) + self.offset)

    def write_state(self, folder: Path) -> None:
        self.fitted.save(folder / "uncalibrated")
        write_json(folder / "calibration.json", [self.slope, self.offset])

    def read_state(self, folder: Path, trusted: bool) -> None:
        self.fitted = load_model(folder / "uncalibrated", trusted=trusted)
        self.slope, self.offset = read_json(folder / "calibration.json")

    def to_torch_module(self) -> nn.Module | None:
        module = self.fitted.to_torch_module()
        if module is None:
            return None
        return nn.Sequential(module, _Calibration(self.slope, self.offset, is_regression(self.fitted_target)))

    def compute_named_features(self, cohort: Cohort) -> tuple[np.ndarray, list[str]] | None:
        return self.model.compute_named_features(cohort)


def fit_sigmoid(probabilities: np.ndarray, subjects: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Fit Platt scaling by minimising the log loss of each subject's mean probability.

    Platt's smoothed targets guard against overfitting.

    Args:
        probabilities: Out-of-fold probabilities of label 1, shape ``(segment,)``.
        subjects: The subject of each segment.
        labels: The label of each segment, 0 or 1.

    Returns:
        The slope and the offset to apply to the log odds.
    """
    subject_index, subject_labels = index_groups(subjects, labels)
    slope, offset = fit_platt(_compute_log_odds(probabilities), subject_labels, unit=subject_index)
    return float(slope), float(offset)


def _fit_softmax(
    probabilities: np.ndarray, subjects: np.ndarray, labels: np.ndarray
) -> tuple[float, list[float]]:
    """Fit one slope, and an offset for each group, to probabilities of shape ``(segment, group)``."""
    subject_index, subject_labels = index_groups(subjects, labels)
    log_probabilities = np.log(probabilities.clip(_EPSILON))
    slope, offsets = fit_multiclass_platt(log_probabilities, subject_labels, unit=subject_index)
    return slope, offsets.tolist()


def _fit_line(predictions: np.ndarray, subjects: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Regress the subjects' labels on their mean predictions, and return the slope and the offset."""
    mean_predictions, subject_labels = average_by_group(np.column_stack([predictions, labels]), subjects)[0].T
    # Predictions that hardly differ say little about the slope, and this prior then keeps it near 1.
    prior = 0.01 * subject_labels.var() or 1.0
    covariance = np.cov(mean_predictions, subject_labels, bias=True)[0, 1]
    slope = max((covariance + prior) / (mean_predictions.var() + prior), _MIN_SLOPE)
    return float(slope), float(subject_labels.mean() - slope * mean_predictions.mean())


def _compute_log_odds(probabilities: np.ndarray) -> np.ndarray:
    return logit(probabilities.clip(_EPSILON, 1 - _EPSILON))


class _Calibration(nn.Module):
    """The calibration of ``Calibrated.predict`` as a torch module, for gradients and export."""

    offset: Tensor

    def __init__(self, slope: float, offset: float | list[float], is_regression: bool) -> None:
        super().__init__()
        self.slope = slope
        self.of_number = is_regression
        self.register_buffer("offset", torch.tensor(offset))

    def forward(self, predictions: Tensor) -> Tensor:
        if self.of_number:
            return self.slope * predictions + self.offset
        if predictions.ndim == 2:
            return torch.softmax(self.slope * predictions.clamp(_EPSILON).log() + self.offset, 1)
        return torch.sigmoid(self.slope * torch.logit(predictions, _EPSILON) + self.offset)
