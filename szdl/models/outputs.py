"""Converts the outputs of estimators and networks to the shapes that ``Model.predict`` returns."""

from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from szdl.design.target import KINDS, BinaryTarget, MulticlassTarget, RegressionTarget, Target
from szdl.errors import SzdlError

if TYPE_CHECKING:
    from torch import Tensor

ArrayOrTensor = TypeVar("ArrayOrTensor", np.ndarray, "Tensor")

ALL_TARGET_KINDS = tuple(KINDS)
CLASSIFICATION_KINDS = tuple(kind for kind, target in KINDS.items() if target.has_groups)

_TASK_NAMES = {
    BinaryTarget.kind: "binary classification",
    MulticlassTarget.kind: "multiclass classification",
    RegressionTarget.kind: "regression",
}


def describe_task(kind: str) -> str:
    """Return the standard name for a kind of target, such as ``regression``, for use in messages."""
    return _TASK_NAMES.get(kind, kind)


def is_regression(target: Target) -> bool:
    """Return whether the target is a continuous value rather than a group."""
    return not target.has_groups


def squeeze_outputs(outputs: ArrayOrTensor) -> ArrayOrTensor:
    """Reduce per-class probabilities or regression outputs to the shape that ``Model.predict`` returns.

    Args:
        outputs: Probabilities or values, shape ``(..., target.width)``.

    Returns:
        All columns for multiclass classification. Otherwise only the last column, shape ``(...)``, which is
        the probability of label 1 or the predicted value.
    """
    return outputs if outputs.shape[-1] > 2 else outputs[..., -1]


def predict_with_estimator(estimator: Any, values: np.ndarray, target: Target) -> np.ndarray:
    """Predict with a fitted scikit-learn classifier or regressor.

    Args:
        estimator: The fitted estimator.
        values: Features, shape ``(row, feature)``.
        target: What the estimator was fitted to.

    Returns:
        Predictions in the shape that ``Model.predict`` returns.
    """
    if is_regression(target):
        return estimator.predict(values)
    return squeeze_outputs(estimator.predict_proba(values))


def require_every_group(target: Target, labels: np.ndarray) -> None:
    """Raise ``SzdlError`` if a group has no training example.

    An estimator would then return too few probability columns, which would be assigned to the wrong groups.

    Args:
        target: What is predicted. A regression always passes.
        labels: The training labels, as indices into ``target.names``.
    """
    if is_regression(target):
        return
    missing_groups = np.setdiff1d(np.arange(target.width), labels)
    if len(missing_groups):
        raise SzdlError(
            f"A fold has no training subject in the group {target.names[missing_groups[0]]}. Use more "
            "subjects or more folds, or leave that group out of design.groups."
        )
