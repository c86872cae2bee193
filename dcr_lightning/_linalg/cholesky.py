"""Batched Cholesky factors of matrices that rounding may have left indefinite.

The package never takes LU factors of a batch: after `torch.set_num_threads`, MKL's can hang.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from dcr_lightning._sparse import flat_nonzero


def factorize(matrix: Tensor) -> Tensor:
    """Lower factors of positive semidefinite matrices (batch, k, k).

    Where one does not exist, the diagonal grows by the smallest multiple of rounding error that
    makes it so. Such a factor only proposes steps; residuals come from the true matrix.
    """
    factor, failed = _attempt(matrix)
    for growth in growths(matrix.shape[-1], matrix.dtype):
        if not failed.any():
            break
        rows = failed.nonzero().squeeze(-1)
        grown = matrix[rows]
        diagonal = grown.diagonal(dim1=-2, dim2=-1)
        diagonal.copy_(torch.where(diagonal == 0, 1, diagonal * (1 + growth)))
        factor[rows], failed[rows] = _attempt(grown)
    return factor


def growths(terms: int, dtype: torch.dtype) -> Iterator[float]:
    """Fractions by which to grow a diagonal, from the rounding error of a sum of `terms` up."""
    growth = terms * torch.finfo(dtype).eps
    while growth < 1:
        yield growth
        growth *= 10


def _attempt(matrix: Tensor) -> tuple[Tensor, Tensor]:
    # LAPACK is column-major. On the transpose, torch copies and masks in memory order.
    upper, failed = torch.linalg.cholesky_ex(matrix.mT, upper=True)
    return upper.mT, failed


def is_regular(pivots: Tensor, scale: Tensor) -> Tensor:
    """Whether none of a factor's `pivots` is lost in rounding, if the diagonal was scale²."""
    return (pivots / scale).amin(-1) > torch.finfo(pivots.dtype).eps ** 0.35


def substitute(factor: Tensor, rhs: Tensor) -> Tensor:
    """Solve with the factors (batch, k, k), for rhs (batch, k)."""
    half = torch.linalg.solve_triangular(factor, rhs.unsqueeze(-1), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1)


def inverse(factor: Tensor) -> Tensor:
    """The inverses of the matrices, from their factors (batch, k, k)."""
    return torch.cholesky_inverse(factor.mT, upper=True).mT


def compact(mask: Tensor) -> tuple[Tensor, Tensor]:
    """The places of each row's true entries, padded to one length, and which are not padding."""
    if len(mask) == 1:
        index = mask[0].nonzero().T
        return index, torch.ones_like(index, dtype=torch.bool)
    counts = mask.sum(-1, keepdim=True)
    real = torch.arange(int(counts.max()), device=mask.device) < counts
    index = torch.zeros_like(real, dtype=torch.int64).masked_scatter_(
        real, flat_nonzero(mask) % mask.shape[-1]
    )
    return index, real


def principal_blocks(matrix: Tensor, index: Tensor) -> Tensor:
    """matrix[index][:, index] for each row of index (batch, k), of one matrix or of one each."""
    places = torch.add(index.unsqueeze(-2), index.unsqueeze(-1), alpha=matrix.shape[-1])
    flat = matrix.flatten(-2).expand(len(index), -1)
    return flat.gather(-1, places.flatten(-2)).view(places.shape)


def padded(blocks: Tensor, real: Tensor, fill: Tensor | float = 1.0) -> Tensor:
    """Put a diagonal of `fill` in place of the rows and columns that are not `real`."""
    keep = real.to(blocks.dtype)
    blocks = (blocks * keep.unsqueeze(-2)).mul_(keep.unsqueeze(-1))
    blocks.diagonal(dim1=-2, dim2=-1).add_((1 - keep) * fill)
    return blocks
