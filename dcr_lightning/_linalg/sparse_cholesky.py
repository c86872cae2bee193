"""Sparse LDLᵀ factors of many matrices on one pattern, which QDLDL orders once."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dcr_lightning._linalg.compiled import INTERRUPTIBLE_WORK, Array, ordered
from dcr_lightning._linalg.products import Csr, as_indices


def factor_cost(widths: Array, entries: float) -> float:
    """The nanoseconds for a factor, from the widths of the cuts of its pattern.

    The widest cut leaves a dense block, and on a planar-like graph the smaller ones add a fixed
    multiple of that. The constants were measured on grids, meshes and bands.
    """
    return 3e5 + 60.0 * entries + 10.0 * float(widths.max(initial=0)) ** 3


class SparseFactor(NamedTuple):
    """M[order][:, order] = (I + C) diag(pivots) (I + C)ᵀ. `lower` holds C by columns."""

    lower: Csr
    pivots: Array
    order: Array

    def solve(self, sides: Array, rows: Array) -> None:
        """Overwrite those `rows` of `sides` with M⁻¹ times them. Short rows are padded with 0."""
        work = 2.0 * len(rows) * len(self.lower.values)
        _substitute.over(len(rows), work, *self.lower, self.pivots, self.order, rows, sides)


class Ordering:
    """QDLDL's order, for symmetric matrices with a full diagonal and entries at `pairs` (2, P)."""

    def __init__(self, pairs: Array, n: int) -> None:
        self.pairs, self.size = pairs, n

    @cached_property
    def pattern(self) -> tuple[Array, Array, Array]:
        """The offsets and sorted rows of the factor's columns, and the order of elimination."""
        import qdldl

        nodes, ends = np.arange(self.size), np.sort(self.pairs, axis=0)
        values = np.concatenate([np.zeros(ends.shape[1]), np.ones(self.size)])
        places = tuple(np.concatenate([end, nodes]) for end in ends)
        identity = scipy.sparse.csc_matrix((values, places), (self.size, self.size))
        lower, _, order = qdldl.Solver(identity, upper=True).factors()
        return as_indices(lower.indptr), as_indices(lower.indices), as_indices(order)

    @cached_property
    def slots(self) -> Array:
        """Where in the factor each of the pairs lies."""
        offsets, rows, order = self.pattern
        ends = np.argsort(order)[self.pairs]
        places = np.repeat(np.arange(self.size) * self.size, np.diff(offsets)) + rows
        return np.searchsorted(places, ends.min(0) * self.size + ends.max(0))

    @cached_property
    def work(self) -> Array:
        """The multiplications of a factor, up to each column."""
        return np.cumsum(np.diff(self.pattern[0]).astype(np.float64) ** 2 / 2 + 20)

    @cached_property
    def stretches(self) -> list[tuple[int, int]]:
        """Ranges of columns that each take a moment, so that Ctrl-C is seen between them."""
        ends = np.flatnonzero(np.diff(self.work // INTERRUPTIBLE_WORK)) + 1
        return list(pairwise([0, *ends.tolist(), self.size]))


@ordered
def _substitute(
    start: int, stop: int, offsets: Array, rows: Array, values: Array, pivots: Array, order: Array,
    chosen: Array, sides: Array,
) -> None:  # fmt: skip
    n, y = len(pivots), np.empty(len(pivots))
    for side in range(start, stop):
        x = sides[chosen[side]]
        for j in range(n):
            y[j] = x[order[j]] if order[j] < len(x) else 0.0
        for j in range(n):
            value = y[j]
            for e in range(offsets[j], offsets[j + 1] if value else offsets[j]):
                y[rows[e]] -= values[e] * value
        for j in range(n - 1, -1, -1):
            value = y[j] / pivots[j]
            for e in range(offsets[j], offsets[j + 1]):
                value -= values[e] * y[rows[e]]
            y[j] = value
            if order[j] < len(x):
                x[order[j]] = value
