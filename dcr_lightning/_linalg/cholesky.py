"""Batched Cholesky factors of matrices that rounding may have left indefinite.

The package never takes LU factors of a batch: after `torch.set_num_threads`, MKL's can hang.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor


def factorize(matrix: Tensor) -> Tensor:
    """Lower factors of positive semidefinite matrices (batch, k, k).

    Where one does not exist, the diagonal grows by the smallest multiple of rounding error that
    makes it so. Such a factor only proposes steps; residuals come from the true matrix.
    """
    factor, failed = attempt(matrix)
    for growth in _growths(matrix.shape[-1], matrix.dtype):
        if not failed.any():
            break
        rows = failed.nonzero().squeeze(-1)
        grown = matrix[rows]
        diagonal = grown.diagonal(dim1=-2, dim2=-1)
        diagonal.copy_(torch.where(diagonal == 0, 1, diagonal * (1 + growth)))
        factor[rows], failed[rows] = attempt(grown)
    return factor


def _growths(terms: int, dtype: torch.dtype) -> Iterator[float]:
    """Fractions by which to grow a diagonal, from the rounding error of a sum of `terms` up."""
    growth = terms * torch.finfo(dtype).eps
    while growth < 1:
        yield growth
        growth *= 10


def attempt(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factors as they come, and which have failed."""
    # LAPACK is column-major. On the transpose, torch copies and masks in memory order.
    upper, failed = torch.linalg.cholesky_ex(matrix.mT, upper=True)
    return upper.mT, failed


def substitute(factor: Tensor, rhs: Tensor) -> Tensor:
    """Solve with the factors (batch, k, k), for rhs (batch, k)."""
    half = torch.linalg.solve_triangular(factor, rhs.unsqueeze(-1), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1)


def face_solver(
    blocks: Callable[[Tensor], Tensor], mask: Tensor, size: int | None = None
) -> Callable[[Tensor], Tensor]:
    """r ↦ M⁻¹r on each row's `mask`, and 0 off it. `blocks` gives M at indices (batch, k).

    `size` is the most entries in any row's mask, if the host knows it already.
    """
    size = int(mask.sum(-1).max()) if size is None else size
    if not size:
        return torch.zeros_like
    index = (~mask).to(torch.uint8).argsort(dim=-1, stable=True)[:, :size]
    real = mask.gather(-1, index)
    factor = factorize(padded(blocks(index), real))
    return lambda r: torch.zeros_like(r).scatter_(
        -1, index, substitute(factor, r.gather(-1, index) * real)
    )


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
