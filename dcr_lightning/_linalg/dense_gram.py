"""MᵀWM for a dense M, with no large copy of M."""

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.memory import is_plain, matmul

_PANEL, _CACHED = 200, 2**18


def weighted_gram(matrix: Tensor, weights: Tensor) -> Tensor:
    """MᵀWM. Either may have batch axes."""
    (m, n), batch = matrix.shape[-2:], np.broadcast_shapes(matrix.shape[:-2], weights.shape[:-1])
    if not batch and n >= 2 * _PANEL and not torch.is_grad_enabled():
        return _by_panels(matrix, weights, matrix.new_empty(n, n))
    if len(batch) == 1 and matrix.ndim == 2 and batch[0] > n:
        return by_outer_products(matrix, weights)
    if len(batch) == 1 and is_plain(matrices := matrix.expand(*batch, m, n), weights):
        return _in_parts(matrices, weights.expand(*batch, m))
    return matrix.mT @ (weights[..., None] * matrix)


def by_outer_products(matrix: Tensor, weights: Tensor) -> Tensor:
    """For each row of `weights`. Past n of those, this takes less room than a WM for each."""
    outer = matrix.unsqueeze(-1) * matrix.unsqueeze(-2)
    return matmul(weights, outer.flatten(-2)).unflatten(-1, outer.shape[-2:])


def _in_parts(matrices: Tensor, weights: Tensor) -> Tensor:
    """A few instances at a time, so that WM stays in the cache."""
    count, m, n = matrices.shape
    product = torch.from_numpy(np.empty((count, n, n)))
    if n >= 2 * _PANEL:
        for instance in zip(matrices, weights, product, strict=True):
            _by_panels(*instance)
        return product
    size = max(1, _CACHED // (m * n))
    for part, own, out in zip(*(v.split(size) for v in (matrices, weights, product)), strict=True):
        torch.bmm(part.mT, own[..., None] * part, out=out)
    return product


def _by_panels(matrix: Tensor, weights: Tensor, product: Tensor) -> Tensor:
    """torch has no symmetric product."""
    n = matrix.shape[1]
    width = -(-n // (n // _PANEL))
    for start in range(0, n, width):
        panel = slice(start, start + width)
        weighted = weights[:, None] * matrix[:, panel]
        torch.mm(weighted.T, matrix[:, start:], out=product[panel, start:])
        product[panel.stop :, panel] = product[panel, panel.stop :].T
    return product
