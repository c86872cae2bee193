"""Sparse LDLᵀ factors of the principal blocks of a matrix, all in one order of elimination.

The factor is made from left to right, in panels of up to four columns that have the same rows.
Each earlier panel that reaches those columns is read once for all of them, in vector registers.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from dcr_lightning._linalg.bundles import PANEL, elements, panel_rows
from dcr_lightning._linalg.compiled import Array, inlined, kernel, ordered, unsigned
from dcr_lightning._linalg.pages import empty
from dcr_lightning._linalg.products import Csr, as_indices
from dcr_lightning._linalg.symbolic import Symbolic, analysed, block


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
    columns: Csr
    """Those of its lower triangle. The values say which pair each entry is."""
    pattern: Symbolic


class FaceFactors:
    """For symmetric quasi-definite matrices with a full diagonal, and entries at `pairs` (2, P)."""

    def __init__(self, pairs: Array, order: Array) -> None:
        self._order, n = order, len(order)
        ends = np.argsort(order)[pairs]
        lower = scipy.sparse.csr_array(
            (np.arange(ends.shape[1]), (ends.max(0), ends.min(0))), (n, n)
        )
        self._rows, self._columns = (
            Csr(*map(as_indices, (m.indptr, m.indices, m.data))) for m in (lower, lower.tocsc())
        )
        self._last: _Block | None = None

    def factor(
        self, off_diagonal: Array, diagonal: Array, inside: Array, least: Array
    ) -> SparseFactor:
        """Of the block that the mask `inside` picks. Its `solve` leaves the other entries alone.

        No pivot falls below its entry of `least`. The numbers may have a last axis, for a
        bundle of matrices.
        """
        last = self._last
        if last is None or not np.array_equal(last.inside, inside):
            kept = inside[self._order]
            parts = block(self._columns, kept), analysed(block(self._rows, kept))
            last = self._last = _Block(inside, self._order[kept], *parts)
        offsets, rows, _ = last.pattern
        values = empty(len(rows), *diagonal.shape[1:])
        pivots, floor = (v.take(last.order, axis=0) for v in (diagonal, least))
        _eliminate(*last.columns, off_diagonal, *last.pattern, values, pivots, floor)
        return SparseFactor(Csr(offsets, rows, values), pivots, last.order)


class _Panel(NamedTuple):
    """The columns that are being made. y holds them, a row after another, and then a row of 0."""

    first: int
    end: int
    y: Array
    multiples: Array
    """Room for a row of y for each column of another panel."""


@kernel
def _eliminate(
    starts: Array, places: Array, pair: Array, off_diagonal: Array, offsets: Array, rows: Array,
    panels: Array, numbers: Array, diagonal: Array, least: Array,
) -> None:  # fmt: skip
    """Fill the factor's columns, and turn the diagonal into the pivots.

    A finished panel waits in a list of the one that its next row belongs to.
    """
    entries, pivots, floor = elements(off_diagonal), elements(diagonal), elements(least)
    factor, n, count = Csr(offsets, rows, elements(numbers)), len(pivots), len(panels) - 1
    y = elements(np.zeros((PANEL * (n + 1), *diagonal.shape[1:])))
    multiples = elements(np.empty((PANEL * PANEL, *diagonal.shape[1:])))
    owner, next_entry = np.empty(n, np.uint32), np.empty(count, np.uint32)
    head, link = np.empty(count, np.uint32), np.empty(count, np.uint32)
    for own in range(count):
        head[own] = own
        for j in range(unsigned(panels[own]), unsigned(panels[own + 1])):
            owner[j] = own
    for own in range(count):
        panel = _Panel(panels[own], panels[own + 1], y, multiples)
        for j in range(panel.first, panel.end):
            y[unsigned(PANEL * j + j - panel.first)] = pivots[unsigned(j)]
            for e in range(starts[unsigned(j)], starts[unsigned(j + 1)]):
                y[unsigned(PANEL * places[e] + j - panel.first)] = entries[pair[e]]
        source, finished = head[own], False
        while not finished:  # The list ends with the panel itself.
            left, right = panels[source], panels[unsigned(source + 1)]
            following, finished = link[source], source == own
            if finished:
                _finish(factor, pivots, floor, panel)
                entry = unsigned(offsets[unsigned(right - 1)])
            else:
                entry = _update(factor, pivots, left, right - 1, next_entry[source], panel)
            if entry < offsets[unsigned(right)]:
                target, next_entry[source] = owner[rows[entry]], entry
                link[source], head[target] = head[target], source
            source = following


@inlined
def _update(factor: Csr, pivots: Array, left: int, last: int, entry: int, panel: _Panel) -> int:
    """Subtract the columns from `left` to `last`, from the row of that `entry` of the last on.

    Returns its first entry below the panel.
    """
    (offsets, rows, values), multiples = factor, panel.multiples
    y, scaled, one = panel_rows(panel.y), panel_rows(multiples), unsigned(1)
    begin, stop = unsigned(entry), unsigned(offsets[unsigned(last + 1)])
    below, zero = begin, y[unsigned(len(y) - 1)]
    if left == last:
        scaled[0] = zero
        while below < stop and rows[below] < panel.end:
            multiples[unsigned(rows[below] - panel.first)] = values[below] * pivots[unsigned(last)]
            below += one
        multiple = scaled[0]
        for e in range(begin, stop):
            y[rows[e]] -= values[e] * multiple
        return below
    # A row lies equally far from the end of each column. Where there are fewer than four, the
    # last is repeated with a multiple of 0.
    ja, jb, jc, jd = (
        unsigned(left),
        unsigned(left + 1),
        unsigned(min(left + 2, last)),
        unsigned(last),
    )
    a, b, c = stop - offsets[ja + one], stop - offsets[jb + one], stop - offsets[jc + one]
    nothing = panel.y[unsigned(len(panel.y) - 1)]
    pa, pb = pivots[ja], pivots[jb]
    pc, pd = pivots[jc] if jc > jb else nothing, pivots[jd] if jd > jc else nothing
    scaled[0] = scaled[1] = scaled[2] = scaled[3] = zero
    while below < stop and rows[below] < panel.end:
        slot = rows[below] - panel.first
        multiples[unsigned(slot)] = values[below - a] * pa
        multiples[unsigned(slot + PANEL)] = values[below - b] * pb
        multiples[unsigned(slot + 2 * PANEL)] = values[below - c] * pc
        multiples[unsigned(slot + 3 * PANEL)] = values[below] * pd
        below += one
    ya, yb, yc, yd = scaled[0], scaled[1], scaled[2], scaled[3]
    for e in range(begin, stop):
        row = y[rows[e]] - values[e - a] * ya - values[e - b] * yb
        y[rows[e]] = row - values[e - c] * yc - values[e] * yd
    return below


@inlined
def _finish(factor: Csr, pivots: Array, floor: Array, panel: _Panel) -> None:
    """Eliminate within the panel, move it to the factor, and leave y at 0."""
    (offsets, rows, values), (first, end, numbers, multiples) = factor, panel
    y, scaled = panel_rows(numbers), panel_rows(multiples)
    zero = y[unsigned(len(y) - 1)]
    for column in range(first, end):
        j, own = unsigned(column), column - first
        pivots[j] = pivot = max(numbers[unsigned(PANEL * column + own)], floor[j])
        scaled[0] = y[j] = zero
        for later in range(column + 1, end):
            multiples[unsigned(later - first)] = numbers[unsigned(PANEL * later + own)]
        multiple = scaled[0]
        for e in range(offsets[j], offsets[unsigned(column + 1)]):
            values[e] = value = numbers[unsigned(PANEL * rows[e] + own)] / pivot
            y[rows[e]] = y[rows[e]] - value * multiple if column + 1 < end else zero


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
