"""What is predicted."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Target:
    """Two groups, named by label. A model gives the probability of label 1."""

    names: tuple[str, ...]

    def cells(self, labels: np.ndarray, n_folds: int) -> np.ndarray:
        """For each subject, the cell of which every fold gets its share."""
        return labels
