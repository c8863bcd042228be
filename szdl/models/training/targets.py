"""What a network needs of its target: labels for the loss, weights of classes, and a number's scale."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from szdl.design.folds import group_means
from szdl.design.target import Target
from szdl.models.networks.detector import Detector
from szdl.models.outputs import is_number

_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)
NO_OUTPUTS = (
    "model.network takes no n_outputs, so it tells two groups apart and cannot predict {kind}. "
    "Give it that argument, for the width of its last layer."
)


def taught(target: Target, labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Class indices, or the numbers standardised by those of ``rows``, so that their unit changes no step."""
    if not is_number(target):
        return labels
    return ((labels - labels[rows].mean()) / (labels[rows].std() or 1)).astype(np.float32)


def class_weights(target: Target, labels: np.ndarray, *, balanced: bool) -> Tensor:
    """One for each output of the network."""
    if is_number(target) or not balanced:
        return torch.ones(target.width)
    shares = np.bincount(labels, minlength=target.width).clip(1) / len(labels)
    return torch.tensor(1 / target.width / shares, dtype=torch.float32)


@torch.no_grad()
def settle_norms(detector: Detector, batches: Iterable[Tensor]) -> None:
    """Give batch normalisation the statistics of the final weights, without dropout.

    After a few steps its running means still hold their start and earlier weights. That shifts each output by
    an amount of its own, which a ranking of two groups survives, and a softmax or a number does not.
    """
    layers = detector.network.train().modules()
    norms = {own: own.momentum for own in layers if isinstance(own, _NORMS) and own.training}
    detector.eval()
    for norm in norms:
        norm.reset_running_stats()
        norm.train().momentum = None
    for batch in batches if norms else ():
        detector(batch)
    for norm, momentum in norms.items():
        norm.eval().momentum = momentum


def line_through(outputs: np.ndarray, numbers: np.ndarray, subjects: np.ndarray) -> tuple[float, float]:
    """The slope and offset that best take the training subjects' mean outputs to their numbers.

    A few steps teach a network the order of subjects long before its outputs have the right size and mean.
    """
    guess, truth = group_means(np.column_stack([outputs, numbers]), subjects)[0].T
    slope = np.cov(guess, truth, bias=True)[0, 1] / guess.var() if guess.std() > 1e-7 else 0.0
    return float(slope), float(truth.mean() - slope * guess.mean())
