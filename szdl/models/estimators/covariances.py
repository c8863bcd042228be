"""The tangent space of covariance matrices, in NumPy alone.

pyRiemann gives the same results, but importing it loads all of Matplotlib.
"""

from collections.abc import Callable

import numpy as np


def extract_covariances(
    values: np.ndarray, start: int, stop: int | None, n_channels: int, shrinkage: float
) -> np.ndarray:
    """Reshape columns of a feature matrix to covariances that are positive definite even at low rank.

    Args:
        values: Features, of shape ``(row, feature)``.
        start: The first of the columns that hold one flattened matrix for each frequency band.
        stop: The column after the last of them, or None for the end.
        n_channels: The size of each matrix.
        shrinkage: The fraction of a matrix's mean variance that is added to its diagonal.

    Returns:
        The matrices, of shape ``(band, row, channel, channel)``.
    """
    matrices = values[:, start:stop].reshape(len(values), -1, n_channels, n_channels).swapaxes(0, 1)
    variances = np.abs(np.einsum("...ii->...i", matrices))
    loading = shrinkage * variances.mean(-1, keepdims=True) + 1e-12
    return np.where(np.eye(n_channels, dtype=bool), (variances + loading)[..., None], matrices)


def compute_log_euclidean_mean(covariances: np.ndarray) -> np.ndarray:
    """Average covariances as ``expm(mean(logm(C)))``.

    Args:
        covariances: Matrices of shape ``(band, row, channel, channel)``.

    Returns:
        Each band's mean, of shape ``(band, channel, channel)``.
    """
    return _apply_to_eigenvalues(np.exp, _apply_to_eigenvalues(np.log, covariances).mean(1))


def project_to_tangent_space(
    values: np.ndarray, start: int, stop: int | None, shrinkage: float, references: np.ndarray
) -> np.ndarray:
    """Replace each covariance ``C`` among the features with the upper triangle of ``logm(R^-1/2 C R^-1/2)``.

    The entries off the diagonal are multiplied by the square root of 2, so that a vector's length is the
    Riemannian distance between ``C`` and ``R``.

    Args:
        values: Features, of shape ``(row, feature)``.
        start: The first of the columns that hold the flattened covariances.
        stop: The column after the last of them, or None for the end.
        shrinkage: The fraction of a matrix's mean variance that is added to its diagonal.
        references: Each band's ``R``, of shape ``(band, channel, channel)``.

    Returns:
        The features with those columns replaced, and the others unchanged.
    """
    n_channels = references.shape[-1]
    whitening = _apply_to_eigenvalues(lambda eigenvalues: eigenvalues**-0.5, references)[:, None]
    covariances = extract_covariances(values, start, stop, n_channels, shrinkage)
    logarithms = _apply_to_eigenvalues(np.log, whitening @ covariances @ whitening)
    rows, columns = np.triu_indices(n_channels)
    vectors = logarithms[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2))
    return np.hstack([values[:, :start], *vectors, values[:, stop or values.shape[1] :]])


def _apply_to_eigenvalues(function: Callable[[np.ndarray], np.ndarray], symmetric: np.ndarray) -> np.ndarray:
    """Compute a function of symmetric matrices, such as their logarithm."""
    eigenvalues, eigenvectors = np.linalg.eigh(symmetric)
    return (eigenvectors * function(eigenvalues)[..., None, :]) @ eigenvectors.mT
