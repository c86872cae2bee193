"""Sparse LDLᵀ factors of the principal blocks of a matrix, all in one order of elimination.

Leaving out an unknown removes all the fill that went through it, so a block with half of the
unknowns takes a fifth of the work. An order for the whole matrix is a good one for any block, and
finding a new one would take longer than the factor. Rows are made one after another, each along
the elimination tree (Davis, "Algorithm 849").
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from dcr_lightning._linalg.bundles import elements
from dcr_lightning._linalg.compiled import Array, inlined, kernel, ordered, signed, unsigned
from dcr_lightning._linalg.products import Csr, as_indices


class SparseFactor(NamedTuple):
    """M[order][:, order] = (I + C) diag(pivots) (I + C)ᵀ. `lower` holds C by columns.

    For a bundle of matrices, its numbers have a last axis.
    """

    lower: Csr
    pivots: Array
    order: Array

    def solve(self, sides: Array, rows: Array) -> None:
        """Overwrite those `rows` of `sides` with M⁻¹ times them. Short rows are padded with 0."""
        work = 2.0 * len(rows) * len(self.lower.values)
        _substitute.over(len(rows), work, *self.lower, self.pivots, self.order, rows, sides)


class _Block(NamedTuple):
    """What a block's factor needs that depends on no number."""

    inside: Array
    order: Array
    lower: Csr
    """The rows of its lower triangle. The values say which pair each entry is."""
    parent: Array
    offsets: Array


class FaceFactors:
    """For symmetric quasi-definite matrices with a full diagonal, and entries at `pairs` (2, P)."""

    def __init__(self, pairs: Array, order: Array) -> None:
        self._order, n = order, len(order)
        ends = np.argsort(order)[pairs]
        lower = scipy.sparse.csr_array(
            (np.arange(ends.shape[1]), (ends.max(0), ends.min(0))), (n, n)
        )
        self._lower = Csr(*map(as_indices, (lower.indptr, lower.indices, lower.data)))
        self._last: _Block | None = None

    def factor(
        self, off_diagonal: Array, diagonal: Array, inside: Array, least: Array
    ) -> SparseFactor:
        """Of the block that the mask `inside` picks. Its `solve` leaves the other entries alone.

        No pivot falls below its entry of `least`. The numbers may have a last axis, for a
        bundle of matrices.
        """
        block = self._last
        if block is None or not np.array_equal(block.inside, inside):
            kept = inside[self._order]
            lower = Csr(*_block(*self._lower, kept))
            block = self._last = _Block(inside, self._order[kept], lower, *_tree(*lower[:2]))
        count, pivots = block.offsets[-1], diagonal.take(block.order, axis=0)
        factor = Csr(
            block.offsets, np.empty(count, np.uint32), np.empty((count, *pivots.shape[1:]))
        )
        _eliminate(
            *block.lower,
            off_diagonal,
            block.parent,
            *factor,
            pivots,
            least.take(block.order, axis=0),
        )
        return SparseFactor(factor, pivots, block.order)


@kernel
def _block(offsets: Array, columns: Array, pair: Array, kept: Array) -> tuple[Array, Array, Array]:
    place, starts = np.empty(len(kept), np.uint32), np.zeros(len(kept) + 1, np.uint32)
    places, pairs = np.empty(len(columns), np.uint32), np.empty(len(columns), np.uint32)
    size = count = 0
    for i in range(len(kept)):
        if kept[i]:
            for e in range(offsets[i], offsets[i + 1]):
                if kept[columns[e]]:
                    places[count], pairs[count] = place[columns[e]], pair[e]
                    count += 1
            place[i], starts[size + 1] = size, count
            size += 1
    return starts[: size + 1], places, pairs


@kernel
def _tree(starts: Array, columns: Array) -> tuple[Array, Array]:
    """Each column's parent in the elimination tree, and the offsets of the factor's columns."""
    n = len(starts) - 1
    parent, seen, offsets = (
        np.empty(n, np.uint32),
        np.empty(n, np.uint32),
        np.zeros(n + 1, np.uint32),
    )
    for k in range(n):
        parent[k], seen[k] = n, k
        for e in range(starts[k], starts[k + 1]):
            j = columns[e]
            while seen[j] != k:
                seen[j], parent[j] = k, min(parent[j], k)
                offsets[j + 1] += 1
                j = parent[j]
    for j in range(n):
        offsets[j + 1] += offsets[j]
    return parent, offsets


@kernel
def _eliminate(
    starts: Array, columns: Array, pair: Array, off_diagonal: Array, parent: Array, offsets: Array,
    rows: Array, numbers: Array, diagonal: Array, least: Array,
) -> None:  # fmt: skip
    """Fill the factor's columns, and turn the diagonal into the pivots."""
    entries, values, pivots = elements(off_diagonal), elements(numbers), elements(diagonal)
    factor, n, ends = Csr(offsets, rows, values), len(pivots), offsets.copy()
    y, floor = elements(np.zeros((n + 1, *diagonal.shape[1:]))), elements(least)
    seen, stack = np.empty(n, np.uint32), np.empty(n, np.uint32)
    for k in range(n):
        seen[k], top = k, n
        for e in range(starts[k], starts[k + 1]):
            j, length = columns[e], 0
            y[j] = entries[pair[e]]
            while seen[j] != k:
                stack[length], seen[j] = j, k
                j, length = parent[j], length + 1
            for place in range(length - 1, -1, -1):
                top -= 1
                stack[top] = stack[place]
        pivot = pivots[k]
        while top < n:
            first = signed(stack[top])
            four = top + 3 < n and stack[top + 3] == first + 3 and _alike(offsets, parent, first)
            if four:
                _subtract_four(factor, first, ends[first + 3], y)
            else:
                value = y[first]
                for e in range(unsigned(offsets[first]), unsigned(ends[first])):
                    y[rows[e]] -= values[e] * value
            for c in range(unsigned(first), unsigned(first + (4 if four else 1))):
                ratio = y[c] / pivots[c]
                pivot -= ratio * y[c]
                rows[ends[c]], values[ends[c]], y[c] = k, ratio, y[n]
                ends[c] += 1
                top += 1
        pivots[k] = max(pivot, floor[k])


@inlined
def _alike(offsets: Array, parent: Array, j: int) -> bool:
    """Whether the four columns from j have the same rows below them."""
    chained = parent[j] == j + 1 and parent[j + 1] == j + 2 and parent[j + 2] == j + 3
    return chained and offsets[j + 1] - offsets[j] == offsets[j + 4] - offsets[j + 3] + 3


@inlined
def _subtract_four(factor: Csr, j: int, end: int, y: Array) -> None:
    """Substitute through four such columns, which reads and writes y once for all."""
    offsets, rows, values = factor
    a, b, c, d = (
        values[offsets[j] :],
        values[offsets[j + 1] :],
        values[offsets[j + 2] :],
        values[offsets[j + 3] : end],
    )
    ya = y[j]
    yb = y[j + 1] - a[0] * ya
    yc = y[j + 2] - a[1] * ya - b[0] * yb
    yd = y[j + 3] - a[2] * ya - b[1] * yb - c[0] * yc
    y[j + 1], y[j + 2], y[j + 3] = yb, yc, yd
    a, b, c, below = a[3:], b[2:], c[1:], rows[offsets[j + 3] :]
    for t in range(len(d)):
        y[below[t]] -= a[t] * ya + b[t] * yb + c[t] * yc + d[t] * yd


@ordered
def _substitute(
    start: int, stop: int, offsets: Array, rows: Array, numbers: Array, diagonal: Array,
    order: Array, chosen: Array, sides: Array,
) -> None:  # fmt: skip
    values, pivots, n = elements(numbers), elements(diagonal), len(diagonal)
    y = elements(np.zeros((n + 1, *diagonal.shape[1:])))
    for side in range(start, stop):
        x = elements(sides[chosen[side]])
        for j in range(n):
            y[j] = x[order[j]] if order[j] < len(x) else y[n]
        for j in range(n):
            value = y[j]
            for e in range(offsets[j], offsets[j + 1]):
                y[rows[e]] -= values[e] * value
        for j in range(n - 1, -1, -1):
            value = y[j] / pivots[j]
            for e in range(offsets[j], offsets[j + 1]):
                value -= values[e] * y[rows[e]]
            y[j] = value
            if order[j] < len(x):
                x[order[j]] = value
