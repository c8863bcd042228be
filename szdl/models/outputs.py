"""From what an estimator or a network gives to what ``Model.predict`` gives, for each kind of target."""

from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from szdl.design.target import KINDS, Target
from szdl.errors import SzdlError

if TYPE_CHECKING:
    from torch import Tensor

Table = TypeVar("Table", np.ndarray, "Tensor")

EVERY_KIND = tuple(KINDS)
GROUPS = tuple(kind for kind, target in KINDS.items() if target.has_groups)


def is_number(target: Target) -> bool:
    return not target.has_groups


def squeezed(table: Table) -> Table:
    """``(row, target.width)`` as a prediction: the number, label 1's column, or every group's."""
    return table if table.shape[-1] > 2 else table[..., -1]


def outputs_of(estimator: Any, values: np.ndarray, target: Target) -> np.ndarray:
    """The prediction of a fitted scikit-learn classifier or regressor."""
    return estimator.predict(values) if is_number(target) else squeezed(estimator.predict_proba(values))


def require_every_group(target: Target, labels: np.ndarray) -> None:
    """A group that training lacks would shift the columns of the others."""
    if not is_number(target) and len(absent := np.setdiff1d(np.arange(target.width), labels)):
        raise SzdlError(
            f"A fold has no training subject in the group {target.names[absent[0]]}. Use more subjects or "
            "more folds, or leave that group out of design.groups."
        )
