"""The matrix logarithm of correlation matrices, which maps them to a space where they can be averaged."""

from typing import Any

import torch
from torch import Tensor

# The average reference and ICA leave eigenvalues of zero, which have no logarithm.
_SHRINKAGE = 0.01


def take_upper_triangle(matrices: Tensor, offset: int) -> Tensor:
    """Flatten the upper triangles of square matrices, row by row.

    Args:
        matrices: Shape ``(..., n, n)``.
        offset: 0 includes the diagonal, and 1 omits it.

    Returns:
        Shape ``(..., entry)``.
    """
    size = matrices.shape[-1]
    rows, columns = torch.triu_indices(size, size, offset, device=matrices.device)
    return matrices.flatten(-2).index_select(-1, rows * size + columns)


def compute_log_correlation(products: Tensor, floor: Tensor | float = 1e-12) -> Tensor:
    """Compute ``logm(R + 0.01 I)``, where ``R`` is ``products`` scaled to a unit diagonal.

    Args:
        products: Covariances or cross-spectra of shape ``(..., n, n)``, symmetric or Hermitian.
        floor: Added to the diagonal before scaling, so that a flat channel gives no division by zero.

    Returns:
        The matrix logarithms, with the same shape and dtype.
    """
    scale = (products.diagonal(dim1=-2, dim2=-1).real + floor).rsqrt()
    return _ShrunkLog.apply(products * scale.unsqueeze(-1) * scale.unsqueeze(-2))


class _ShrunkLog(torch.autograd.Function):
    """``logm(A + shrinkage I)`` of a Hermitian matrix, with a gradient that is always finite.

    The gradient of ``eigh`` is infinite where eigenvalues coincide, but that of the matrix logarithm is not.
    By the Daleckii-Krein formula, it follows from the divided differences of log between the eigenvalues.
    """

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> Tensor:
        eigenvalues, eigenvectors = torch.linalg.eigh(matrices)
        eigenvalues = eigenvalues.clamp(min=0) + _SHRINKAGE
        ctx.save_for_backward(eigenvalues, eigenvectors)
        return (eigenvectors * eigenvalues.log().unsqueeze(-2)) @ eigenvectors.mH

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        eigenvalues, eigenvectors = ctx.saved_tensors
        # (log a - log b) / (a - b), in a form that stays accurate when a is close to b.
        a, b = eigenvalues.unsqueeze(-1), eigenvalues.unsqueeze(-2)
        relative_step = a / b - 1
        slopes = torch.where(relative_step == 0, 1, relative_step.log1p() / relative_step) / b
        return eigenvectors @ (slopes * (eigenvectors.mH @ gradient @ eigenvectors)) @ eigenvectors.mH
