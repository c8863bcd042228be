"""The matrix logarithm of correlations, in which they can be added and compared, with its gradient."""

from typing import Any

import torch
from torch import Tensor

_SHRINKAGE = 0.01  # The average reference and ICA leave eigenvalues of zero, which have no logarithm.


def upper(matrices: Tensor, offset: int) -> Tensor:
    size = matrices.shape[-1]
    rows, columns = torch.triu_indices(size, size, offset, device=matrices.device)
    return matrices.flatten(-2).index_select(-1, rows * size + columns)


def log_correlation(products: Tensor, floor: Tensor | float = 1e-12) -> Tensor:
    scale = (products.diagonal(dim1=-2, dim2=-1).real + floor).rsqrt()
    return _ShrunkLog.apply(products * scale.unsqueeze(-1) * scale.unsqueeze(-2))


class _ShrunkLog(torch.autograd.Function):
    """``log(A + shrinkage I)`` of a Hermitian matrix.

    The gradient of ``eigh`` is infinite where eigenvalues coincide. That of the logarithm is not: it is
    Daleckii and Krein's, from the divided differences of log between the eigenvalues.
    """

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrices)
        values = values.clamp(min=0) + _SHRINKAGE
        ctx.save_for_backward(values, vectors)
        return (vectors * values.log().unsqueeze(-2)) @ vectors.mH

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        base = values.unsqueeze(-2)
        step = values.unsqueeze(-1) / base - 1
        slopes = torch.where(step == 0, 1, step.log1p() / step) / base
        return vectors @ (slopes * (vectors.mH @ gradient @ vectors)) @ vectors.mH
