"""A scikit-learn transformer from covariance matrices to vectors in the tangent space at their mean."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from szdl.models.estimators.covariances import (
    compute_log_euclidean_mean,
    extract_covariances,
    project_to_tangent_space,
)


class TangentSpace(TransformerMixin, BaseEstimator):
    """Replaces the flattened covariance matrices among the features with their tangent vectors.

    Args:
        n_channels: The size of each matrix.
        start: The first of the columns that hold one matrix for each frequency band.
        stop: The column after the last of them, or None for the end. Other columns pass through unchanged.
        shrinkage: The fraction of a matrix's mean variance that is added to its diagonal.

    Attributes:
        references_: Each band's log-Euclidean mean of the training rows, as ``(band, channel, channel)``.
    """

    def __init__(
        self, n_channels: int = 1, start: int = 0, stop: int | None = None, shrinkage: float = 1e-4
    ) -> None:
        self.n_channels = n_channels
        self.start = start
        self.stop = stop
        self.shrinkage = shrinkage

    def fit(self, X: Any, y: Any = None) -> Self:
        """Compute the reference matrices from ``X``, of shape ``(row, feature)``. ``y`` is ignored."""
        X = validate_data(self, X, dtype=float)
        covariances = extract_covariances(X, self.start, self.stop, self.n_channels, self.shrinkage)
        self.references_ = compute_log_euclidean_mean(covariances)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return ``X`` with each matrix replaced by its ``n_channels * (n_channels + 1) / 2`` coordinates."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=float, reset=False)
        return project_to_tangent_space(X, self.start, self.stop, self.shrinkage, self.references_)
