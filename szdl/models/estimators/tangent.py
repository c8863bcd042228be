"""Covariance matrices as vectors in the tangent space at their mean."""

from typing import Any, Self

import numpy as np
from pyriemann.geometry.mean import mean_logeuclid
from pyriemann.geometry.tangentspace import tangent_space
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data


class TangentSpace(TransformerMixin, BaseEstimator):
    """Replaces the columns ``start:stop``, flattened ``n_channels``-square matrices, by tangent vectors.

    Each band has its own reference, the log-Euclidean mean of the training rows. Other columns pass through.
    """

    def __init__(
        self, n_channels: int = 1, start: int = 0, stop: int | None = None, shrinkage: float = 1e-4
    ) -> None:
        self.n_channels, self.start, self.stop, self.shrinkage = n_channels, start, stop, shrinkage

    def _matrices(self, X: np.ndarray) -> np.ndarray:
        """``(band, row, channel, channel)``, positive definite even where the rank is deficient."""
        size = self.n_channels
        matrices = X[:, self.start : self.stop].reshape(len(X), -1, size, size).swapaxes(0, 1)
        diagonal = np.abs(np.einsum("...ii->...i", matrices))
        floor = self.shrinkage * diagonal.mean(-1, keepdims=True) + 1e-12
        return np.where(np.eye(size, dtype=bool), (diagonal + floor)[..., None], matrices)

    def fit(self, X: Any, y: Any = None) -> Self:
        X = validate_data(self, X, dtype=float)
        self.references_ = np.array([mean_logeuclid(band) for band in self._matrices(X)])
        return self

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=float, reset=False)
        vectors = [
            tangent_space(band, mean) for band, mean in zip(self._matrices(X), self.references_, strict=True)
        ]
        return np.hstack([X[:, : self.start], *vectors, X[:, self.stop or X.shape[1] :]])
