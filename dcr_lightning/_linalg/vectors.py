"""Inner products and updates of rows (batch, p), each in one pass and with no array in between."""

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import SLABS, Array, kernel, ordered, runs_compiled, unsigned
from dcr_lightning._linalg.lanes import WIDTH
from dcr_lightning._linalg.memory import LARGE, is_plain

_RUN = 128
"""The lanes of several nodes are taken as one run of about this length, so that loops vectorise."""


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner products, as (batch, 1)."""
    if left.shape[0] == 1:
        return torch.dot(left[0], right[0]).view(1, 1)
    return _sums(left, right, False) if _lanes(left) else (left * right).sum(-1, keepdim=True)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """`vecdot`, for any tensors. Where no gradient can pass, a large one goes to `dot`."""
    plain = is_plain(left, right) and left.ndim == 2 and left.shape == right.shape
    return dot(left, right)[:, 0] if plain else torch.linalg.vecdot(left, right)


def squared_norm(rows: Tensor, factors: Tensor) -> Tensor:
    """Of factors · rows, entry by entry, as (batch, 1)."""
    return _sums(rows, factors, True) if _lanes(rows) else dot(scaled := rows * factors, scaled)


def add_multiple(rows: Tensor, factors: Tensor, others: Tensor, sign: int = 1) -> None:
    """rows += sign · factors (batch, 1) · others. torch is slow at this on a few lanes."""
    if not 1 < (lanes := _lanes(rows)) < WIDTH:
        rows.addcmul_(factors, others, value=sign)
        return
    run = np.tile(sign * factors.numpy().ravel(), _RUN // lanes + 1)
    _add.over(SLABS, rows.numel(), _flat(rows, lanes)[0], run, _flat(others, lanes)[0])


def _lanes(rows: Tensor) -> int:
    """How many rows lie side by side in memory; 0 if they are not for a kernel."""
    if rows.numel() < LARGE or not runs_compiled(rows):
        return 0
    return len(rows) if rows.T.is_contiguous() else 1


def _flat(rows: Tensor, lanes: int) -> Array:
    return np.ascontiguousarray(rows.numpy() if lanes == 1 else rows.numpy().T.reshape(1, -1))


def _sums(left: Tensor, right: Tensor, squared: bool) -> Tensor:
    lanes = _lanes(left)
    first, second = _flat(left, lanes), _flat(right.expand_as(left), lanes)
    sums = np.empty((len(first), -(-SLABS // len(first)), lanes))
    _sum_products.over(sums.size // lanes, first.size, first, second, squared, sums)
    return torch.from_numpy(sums.sum(1).reshape(-1, 1))


@ordered
def _sum_products(
    start: int, stop: int, left: Array, right: Array, squared: bool, sums: Array
) -> None:
    _, slabs, lanes = sums.shape
    width = min(_RUN // lanes + 1, left.shape[1] // lanes) * lanes
    total, count = np.empty(width), -(-left.shape[1] // width)
    for item in range(start, stop):
        row, slab = item // slabs, item % slabs
        for c in range(width):
            total[c] = 0.0
        for run in range(count * slab // slabs, count * (slab + 1) // slabs):
            u, v = left[row, run * width : (run + 1) * width], right[row, run * width :]
            for c in range(len(u)):
                total[c] += (u[c] * v[c]) * (u[c] * v[c] if squared else 1.0)
        for lane in range(lanes):
            whole = 0.0
            for c in range(lane, width, lanes):
                whole += total[unsigned(c)]
            sums[row, slab, lane] = whole


@kernel
def _add(start: int, stop: int, rows: Array, factors: Array, others: Array) -> None:
    width, count = len(factors), -(-len(rows) // len(factors))
    for run in range(count * start // SLABS, count * stop // SLABS):
        u, v = rows[run * width : (run + 1) * width], others[run * width :]
        for c in range(len(u)):
            u[c] += factors[c] * v[c]
