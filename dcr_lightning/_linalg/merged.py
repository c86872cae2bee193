"""AZ on the CPU, where Z has a column of ones for each group of unknowns.

Each instance has its own groups (batch, n), numbered below `count`. An unknown in none has `count`.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array, host, kernel, unsigned
from dcr_lightning._linalg.dense_gram import weighted_gram
from dcr_lightning._linalg.levels import members_of
from dcr_lightning._linalg.products import Csr, as_indices, csr_product, times, transposed


class Merged(ABC):
    @abstractmethod
    def apply(self, y: Tensor) -> Tensor:
        """From (batch, count) to (batch, m)."""

    @abstractmethod
    def adjoint(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def gram(self, weights: Tensor) -> Tensor:
        """At least the lower triangle of ZᵀAᵀWAZ, for weights (batch, m)."""


def merged(A: Tensor | Csr, m: int, groups: Array, count: int) -> Merged:
    """A is dense, or sparse by columns."""
    return _Sparse(A, m, groups, count) if isinstance(A, Csr) else _Dense(A, groups, count)


def grouping(groups: Array, count: int) -> Merged:
    """Z itself."""
    offsets = np.arange(groups.shape[1] + 1, dtype=np.uint32)
    identity = Csr(offsets, offsets[:-1], np.ones(groups.shape[1]))
    return _Sparse(identity, groups.shape[1], groups, count)


class _Dense(Merged):
    def __init__(self, A: Tensor, groups: Array, count: int) -> None:
        matrix, sums = host(A), np.empty((len(groups), len(A), count))
        for group, own in zip(as_indices(groups), sums, strict=True):
            nodes = as_indices(np.flatnonzero(group < count))
            _sum_entries.over(len(A), len(A) * len(nodes), matrix, nodes, group, own)
        self._sums = torch.from_numpy(sums[0] if len(sums) == 1 else sums)

    def apply(self, y: Tensor) -> Tensor:
        return times(y, self._sums.mT)

    def adjoint(self, u: Tensor) -> Tensor:
        return times(u, self._sums)

    def gram(self, weights: Tensor) -> Tensor:
        if self._sums.ndim > 2:
            return weighted_gram(self._sums, weights)
        return weighted_gram(self._sums, weights[0])[None]


class _Sparse(Merged):
    """The instances are the blocks of one matrix, which is kept by columns and by rows."""

    def __init__(self, columns: Csr, m: int, groups: Array, count: int) -> None:
        self._count = count
        room = len(groups) * min(len(columns.values), m * count) + 1
        offsets = np.zeros(len(groups) * count + 1, np.uint32)
        rows, values = np.empty(room, np.uint32), np.empty(room)
        for i, group in enumerate(np.where(groups < count, groups, -1).astype(np.int32)):
            starts, nodes, _ = members_of(group, count)
            _sum_columns(*columns, starts, nodes, m, i * m, offsets[i * count :], rows, values)
        self._columns = Csr(offsets, rows[: offsets[-1]], values[: offsets[-1]])
        self._rows = transposed(self._columns, len(groups) * m)

    def apply(self, y: Tensor) -> Tensor:
        return _product(self._rows, y)

    def adjoint(self, u: Tensor) -> Tensor:
        return _product(self._columns, u)

    def gram(self, weights: Tensor) -> Tensor:
        result = np.zeros((len(weights) * self._count, self._count))
        work = float(np.square(np.diff(self._rows.offsets), dtype=float).sum()) / 2
        _gram.over(len(result), work, *self._columns, *self._rows, host(weights).ravel(), result)
        return torch.from_numpy(result).unflatten(0, (len(weights), -1))


def _product(blocks: Csr, v: Tensor) -> Tensor:
    return torch.from_numpy(csr_product(blocks, host(v).reshape(-1, 1))).view(len(v), -1)


@kernel
def _sum_entries(
    start: int, stop: int, matrix: Array, nodes: Array, group: Array, sums: Array
) -> None:
    """Four rows at a time, so that few additions wait for the last."""
    totals = np.zeros((sums.shape[1], 4))
    for top in range(start, stop, 4):
        last = min(top + 4, stop) - 1
        a, b, c, d = (
            matrix[top],
            matrix[min(top + 1, last)],
            matrix[min(top + 2, last)],
            matrix[last],
        )
        for j in nodes:
            g = group[j]
            totals[g, 0] += a[j]
            totals[g, 1] += b[j]
            totals[g, 2] += c[j]
            totals[g, 3] += d[j]
        for g in range(len(totals)):
            for r in range(4):
                sums[min(top + r, last), g], totals[g, r] = totals[g, r], 0.0


@kernel
def _sum_columns(
    offsets: Array, rows: Array, values: Array, starts: Array, nodes: Array, m: int, top: int,
    new_offsets: Array, new_rows: Array, new_values: Array,
) -> None:  # fmt: skip
    """Append a block whose rows begin at `top`. A row that was met before is overwritten next."""
    filled, totals, seen = unsigned(new_offsets[0]), np.zeros(m), np.zeros(m, np.uint32)
    for g in range(1, len(starts)):
        for place in range(starts[g - 1], starts[g]):
            for e in range(offsets[nodes[place]], offsets[nodes[place] + 1]):
                new_rows[filled] = row = rows[e]
                filled += unsigned(seen[row] != g)
                seen[row] = g
                totals[row] += values[e]
        for e in range(unsigned(new_offsets[g - 1]), filled):
            new_values[e], totals[new_rows[e]] = totals[new_rows[e]], 0.0
            new_rows[e] += top
        new_offsets[g] = filled


@kernel
def _gram(
    start: int, stop: int, starts: Array, rows: Array, entries: Array, offsets: Array,
    columns: Array, values: Array, weights: Array, result: Array,
) -> None:  # fmt: skip
    """The lower triangles. Long and short rows alternate, so that threads get equal shares."""
    count, one = result.shape[1], unsigned(1)
    for item in range(start, stop):
        g = len(result) - 1 - item // 2 if item % 2 else item // 2
        total, first = result[g], unsigned(g - g % count)
        for e in range(starts[g], starts[g + 1]):
            factor = weights[rows[e]] * entries[e]
            place, end = unsigned(offsets[rows[e]]), offsets[rows[e] + one]
            while place < end and columns[place] <= g:
                total[columns[place] - first] += factor * values[place]
                place += one
