"""v ↦ AᵀWAv for a sparse A on the CPU, at the cost of only those columns that count.

A step on a face is zero off it, and its image is wanted only on it. Much of a real x rests on a
bound, so one signal goes through A by columns in both directions, and passes over the others.
"""

from copy import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array, gathering, host, kernel, unsigned
from dcr_lightning._linalg.products import Csr, csr_product, transposed

_SLABS = 8
_LONG_ROW = 8 * _SLABS
"""Each slab of columns has its own sum for every row, which shorter rows would not repay."""
_SPARED_SHARE, _SPARED_ENTRIES = 0.25, 200_000
"""A face must leave out so much of A, to repay the products that find the gradient off it."""


class SparseGram:
    def __init__(self, rows: Csr, width: int, weights: Tensor) -> None:
        self._rows, self.columns, self._weights = rows, transposed(rows, width), weights
        self._shape, self._entries = (len(rows.offsets) - 1, width), len(rows.values)
        self._chosen = np.arange(width)

    def __call__(self, v: Tensor) -> Tensor:
        return self.adjoint(self.apply(v) * self._weights)

    def apply(self, v: Tensor) -> Tensor:
        """Av."""
        if not self._goes_by_columns(v):
            return torch.from_numpy(csr_product(self._rows, host(v.T))).T
        sums = np.empty((_SLABS, self._shape[0]))
        _add_columns.over(_SLABS, self._work, *self.columns, self._chosen, host(v)[0], sums)
        return torch.from_numpy(sums.sum(0, keepdims=True))

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀy."""
        if not self._goes_by_columns(y):
            return torch.from_numpy(csr_product(self.columns, host(y.T))).T
        result, chosen = np.zeros((1, self._shape[1])), self._chosen
        _dot_columns.over(len(chosen), self._work, *self.columns, chosen, host(y)[0], result[0])
        return torch.from_numpy(result)

    def on(self, free: Tensor) -> Self | None:
        """The products with only the `free` columns of A. None if that spares little."""
        if not self._goes_by_columns(free):
            return None
        narrow, entries = copy(self), self._entries
        narrow._chosen = np.flatnonzero(host(free))
        spared = entries - np.diff(self.columns.offsets)[narrow._chosen].sum()
        return narrow if spared >= max(_SPARED_SHARE * entries, _SPARED_ENTRIES) else None

    def _goes_by_columns(self, v: Tensor) -> bool:
        return len(v) == 1 and self._entries >= _LONG_ROW * self._shape[0]

    @property
    def _work(self) -> float:
        return self._entries * len(self._chosen) / self._shape[1]


@kernel
def _add_columns(
    start: int, stop: int, offsets: Array, rows: Array, values: Array, chosen: Array, v: Array,
    sums: Array,
) -> None:  # fmt: skip
    for slab in range(start, stop):
        total = sums[slab]
        total.fill(0.0)
        for k in range(len(chosen) * slab // len(sums), len(chosen) * (slab + 1) // len(sums)):
            j = unsigned(chosen[k])
            if v[j] != 0:
                _add_column(Csr(offsets, rows, values), j, v[j], total)


@gathering
def _add_column(turned: Csr, j: int, factor: float, total: Array) -> None:
    for e in range(unsigned(turned.offsets[j]), unsigned(turned.offsets[j + unsigned(1)])):
        total[turned.columns[e]] += turned.values[e] * factor


@kernel
def _dot_columns(
    start: int, stop: int, offsets: Array, rows: Array, values: Array, chosen: Array, y: Array,
    result: Array,
) -> None:  # fmt: skip
    for k in range(start, stop):
        j = unsigned(chosen[k])
        result[j] = _dot_column(Csr(offsets, rows, values), j, y)


@gathering
def _dot_column(turned: Csr, j: int, y: Array) -> float:
    """In four sums, so that no addition waits for the last."""
    offsets, rows, values = turned
    one, two, three = unsigned(1), unsigned(2), unsigned(3)
    e, end = unsigned(offsets[j]), unsigned(offsets[j + one])
    a = b = c = d = 0.0
    while e + three < end:
        a += values[e] * y[rows[e]]
        b += values[e + one] * y[rows[e + one]]
        c += values[e + two] * y[rows[e + two]]
        d += values[e + three] * y[rows[e + three]]
        e += two + two
    while e < end:
        a += values[e] * y[rows[e]]
        e += one
    return (a + b) + (c + d)
