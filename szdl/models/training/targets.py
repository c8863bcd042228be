"""Adapts a network to its target: the labels for the loss, class weights, and corrections after training."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from szdl.design.folds import average_by_group
from szdl.design.strata import compute_auc
from szdl.design.target import Target
from szdl.models.networks.detector import Detector
from szdl.models.outputs import describe_task, is_regression

_BATCH_NORM_CLASSES = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)


def describe_missing_n_outputs(kind: str) -> str:
    """Return the error message for a network that cannot be given the outputs that ``kind`` needs."""
    return (
        "model.network takes no n_outputs argument, so it supports only binary classification, not "
        f"{describe_task(kind)}. Add that argument, and use it as the width of the last layer."
    )


def encode_targets(target: Target, labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Convert labels to the values that the loss compares with the network's outputs.

    Args:
        target: What is predicted.
        labels: All labels, shape ``(row,)``.
        rows: The indices of the training labels.

    Returns:
        For classification, the class indices unchanged. For regression, the values standardised with the
        training mean and standard deviation, so that their unit has no effect on training.
    """
    if not is_regression(target):
        return labels
    training_labels = labels[rows]
    return ((labels - training_labels.mean()) / (training_labels.std() or 1)).astype(np.float32)


def compute_class_weights(target: Target, labels: np.ndarray, *, balanced: bool) -> Tensor:
    """Compute the loss's weight for each output of the network.

    Args:
        target: What is predicted.
        labels: The training labels.
        balanced: Weight each class by the inverse of its share. Regression ignores this.

    Returns:
        The weights, shape ``(target.width,)``. They are all 1 unless the classes are balanced.
    """
    if is_regression(target) or not balanced:
        return torch.ones(target.width)
    shares = np.bincount(labels, minlength=target.width).clip(1) / len(labels)
    return torch.tensor(1 / target.width / shares, dtype=torch.float32)


def score_subjects(outputs: np.ndarray, labels: np.ndarray, subjects: np.ndarray) -> dict[str, float]:
    """Compute the subject-level validation AUC or R2, after averaging each subject's outputs.

    Args:
        outputs: Probabilities, shaped as in ``Model.predict``, or the network's values in regression.
        labels: The result of ``encode_targets`` for the same rows, ``(row,)``.
        subjects: The subject of each row.

    Returns:
        ``val_auc``, which for more than two groups is the mean of their one-versus-rest AUCs, and is NaN if
        all subjects are in one group. In regression, ``val_r2`` relative to the training mean.
    """
    mean_outputs, first_rows, _ = average_by_group(outputs, subjects)
    labels = labels[first_rows]
    if labels.dtype.kind == "f":  # The targets are standardised, so the training mean is 0.
        total = float(np.square(labels).sum())
        return {"val_r2": 1 - float(np.square(labels - mean_outputs).sum()) / total if total else math.nan}
    groups = np.unique(labels)
    if len(groups) < 2:
        return {"val_auc": math.nan}
    if mean_outputs.ndim == 1:
        return {"val_auc": compute_auc(mean_outputs, labels)}
    return {"val_auc": float(np.mean([compute_auc(mean_outputs[:, k], labels == k) for k in groups]))}


@torch.no_grad()
def recompute_batch_norm(detector: Detector, batches: Iterable[Tensor]) -> None:
    """Estimate the running statistics of batch normalisation again, with the final weights and no dropout.

    After a short training, the running means still reflect their initial values and earlier weights. That
    shifts each output by a different amount. A binary ranking survives this, but a softmax or a regression
    does not.

    Args:
        detector: The trained detector. It is left in evaluation mode.
        batches: Training signals, each of shape ``(batch, channel, time)``, on the detector's device.
    """
    # A layer that stays in evaluation mode during training is frozen on purpose, and is left alone.
    momenta = {
        layer: layer.momentum
        for layer in detector.network.train().modules()
        if isinstance(layer, _BATCH_NORM_CLASSES) and layer.training
    }
    detector.eval()
    if not momenta:
        return
    for layer in momenta:
        layer.reset_running_stats()
        layer.train()
        layer.momentum = None  # A plain average over all batches.
    for batch in batches:
        detector(batch)
    for layer, momentum in momenta.items():
        layer.eval()
        layer.momentum = momentum


def fit_output_line(outputs: np.ndarray, labels: np.ndarray, subjects: np.ndarray) -> tuple[float, float]:
    """Regress the training subjects' targets on their mean network outputs, by least squares.

    The line is used to rescale predictions, because a network learns to rank the subjects long before its
    outputs have the right mean and scale.

    Args:
        outputs: The network's outputs, shape ``(row,)``.
        labels: The regression target of each row, in its original unit.
        subjects: The subject of each row.

    Returns:
        The slope and the offset. The slope is 0 if the outputs are constant.
    """
    mean_outputs, subject_labels = average_by_group(np.column_stack([outputs, labels]), subjects)[0].T
    slope = 0.0
    if mean_outputs.std() > 1e-7:
        slope = np.cov(mean_outputs, subject_labels, bias=True)[0, 1] / mean_outputs.var()
    return float(slope), float(subject_labels.mean() - slope * mean_outputs.mean())
