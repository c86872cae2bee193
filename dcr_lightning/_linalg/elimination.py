"""Sparse elimination of L + diag(ground) that keeps a weak edge beside strong ones.

A diagonal entry absorbs a weak edge in rounding. So none is stored: each pivot is formed afresh, as
the sum of the node's remaining edges and its ground (Grassmann, Taksar and Heyman). With
nonnegative weights nothing is then subtracted, and every entry of the factor is right to a few
roundings, whatever the contrast.

Eliminating node j writes xⱼ = yⱼ + Σₖ pₖⱼ xₖ over its later neighbours. That is x = Gy, and the
matrix is diagonal in y.
"""

import math
from typing import NamedTuple

import numpy as np

from dcr_lightning._linalg.compiled import Array, helper, kernel, ordered, signed
from dcr_lightning._linalg.ordering import Ordering, factor_cost
from dcr_lightning._linalg.products import Csr

LONGEST = 3e11
"""The nanoseconds to spend on a problem that would otherwise be refused."""
_DIGIT = 2.0**32


class Eliminated(NamedTuple):
    """Vectors are rows. Those in y, like all these fields, are in the `order` of elimination."""

    links: Csr
    """For each node, its edges to later ones over its root. Their products cannot underflow."""
    roots: Array
    """√pivot, or 0 for the last node of a component with no ground."""
    leaks: Array
    """The ground over the root."""
    anchors: Array
    """The neighbour that holds a node hardest, or −1 if the ground does."""
    order: Array

    def forward(self, sides: Array, digits: int = 0) -> Array:
        """Gᵀv. With `digits`, sums are exact to so many of 32 bits, so loads that cancel do."""
        result = np.ascontiguousarray(sides[:, self.order])
        work = float(len(sides) * len(self.links.values))
        if digits:
            _gather_exactly.over(len(sides), 10 * work, *self.links, *self[1:4], digits, result)
        else:
            _gather.over(len(sides), work, *self.links, self.roots, result)
        return result

    def back(self, y: Array) -> Array:
        """Gy. Where the difference across an edge is below rounding, it is exactly 0.

        Otherwise one unit in the last place, times a strong edge, would drown every weak flow.
        """
        values, x = y.copy(), np.empty_like(y)
        _spread.over(
            len(y), float(len(y) * len(self.links.values)), *self.links, *self[1:4], values
        )
        x[:, self.order] = values
        return x

    def solve(self, sides: Array, digits: int = 0, unit: float = 1.0) -> Array:
        """A solution that is 0 wherever a root is, for the matrix over `unit`."""
        roots = np.where(self.roots > 0, self.roots / math.sqrt(unit), np.inf)
        return self.back(self.forward(sides, digits) / roots / roots)


def eliminate(ordering: Ordering, weight: Array, ground: Array) -> Eliminated:
    """`weight` is that of the ordering's pairs."""
    (offsets, rows, order), n = ordering.pattern, ordering.size
    links = np.zeros(len(rows))
    links[ordering.slots] = weight
    roots, leaks, anchors = np.empty(n), ground[order].astype(np.float64), np.empty(n, np.int64)
    waiting = np.full((3, n), -1)
    for start, stop in ordering.stretches:
        _eliminate(start, stop, offsets, rows, links, roots, leaks, anchors, waiting)
    return Eliminated(Csr(offsets, rows, links), roots, leaks, anchors, order)


def elimination_cost(widths: Array, n: int) -> float:
    """Roughly the nanoseconds, before there is an ordering."""
    return min(factor_cost(widths, n), n**3 / 3)


def headroom(largest: float) -> float:
    """A power of two for all weights, after which none that float64 holds is near underflow."""
    return math.ldexp(1.0, min(400 - math.frexp(largest)[1], 600))


@kernel
def _eliminate(
    start: int, stop: int, offsets: Array, rows: Array, links: Array, roots: Array, leaks: Array,
    anchors: Array, waiting: Array,
) -> None:  # fmt: skip
    """Left-looking. Each finished column waits in a list at the next row that it has to update."""
    first, following, place, column = waiting[0], waiting[1], waiting[2], np.empty(len(roots))
    for j in range(start, stop):
        for e in range(offsets[j], offsets[j + 1]):
            column[rows[e]] = links[e]
        k = first[j]
        while k >= 0:
            after, link = following[k], links[place[k]]
            leaks[j] += link * leaks[k]
            place[k] += 1
            later, values = rows[place[k] : offsets[k + 1]], links[place[k] : offsets[k + 1]]
            for e in range(len(later) if link else 0):
                column[later[e]] += link * values[e]
            if len(later):
                following[k], first[later[0]] = first[later[0]], k
            k = after
        pivot, strongest, anchors[j] = leaks[j], abs(leaks[j]), -1
        for e in range(offsets[j], offsets[j + 1]):
            pivot += column[rows[e]]
            if column[rows[e]] > strongest:
                strongest, anchors[j] = column[rows[e]], rows[e]
        roots[j] = np.sqrt(pivot) if pivot > 0 else 0.0
        reciprocal = 1 / roots[j] if pivot > 0 else 0.0
        leaks[j] *= reciprocal
        for e in range(offsets[j], offsets[j + 1]):
            links[e] = column[rows[e]] * reciprocal
        if offsets[j] < offsets[j + 1]:
            place[j], row = offsets[j], rows[offsets[j]]
            following[j], first[row] = first[row], j


@kernel
def _gather(
    start: int, stop: int, offsets: Array, rows: Array, links: Array, roots: Array, sides: Array
) -> None:
    for side in range(start, stop):
        f = sides[side]
        for j in range(len(f)):
            if f[j] and roots[j]:
                share = f[j] / roots[j]
                for e in range(offsets[j], offsets[j + 1]):
                    f[rows[e]] += links[e] * share


@ordered
def _spread(
    start: int, stop: int, offsets: Array, rows: Array, links: Array, roots: Array, leaks: Array,
    anchors: Array, sides: Array,
) -> None:  # fmt: skip
    for side in range(start, stop):
        x = sides[side]
        for j in range(len(x) - 1, -1, -1):
            if roots[j]:
                level = x[anchors[j]] if anchors[j] >= 0 else 0.0
                pull = -leaks[j] * level
                for e in range(offsets[j], offsets[j + 1]):
                    pull += links[e] * (x[rows[e]] - level)
                x[j] = level + (x[j] + pull / roots[j])


@ordered
def _gather_exactly(
    start: int, stop: int, offsets: Array, rows: Array, links: Array, roots: Array, leaks: Array,
    anchors: Array, digits: int, sides: Array,
) -> None:  # fmt: skip
    """For loads below 1 and no ground. The anchor gets all that the other neighbours do not."""
    totals = np.empty((len(roots), digits), np.int64)
    for side in range(start, stop):
        f = sides[side]
        for j in range(len(f)):
            for d in range(digits):
                totals[j, d] = 0
            _move(f[j], totals[j], totals[j], signed(0))
        for j in range(len(f)):
            load, unit = 0.0, _DIGIT
            for d in range(digits):
                if abs(load) < _DIGIT**3:  # Past that, further digits are lost in its rounding.
                    load, unit = load * _DIGIT + totals[j, d], unit / _DIGIT
            f[j] = load * unit
            if load and anchors[j] >= 0:
                for e in range(offsets[j], offsets[j + 1]):
                    if rows[e] != anchors[j]:
                        _move(links[e] / roots[j] * f[j], totals[rows[e]], totals[j], signed(1))
                for d in range(digits):
                    totals[anchors[j], d] += totals[j, d]


@helper
def _move(value: float, target: Array, source: Array, taken: int) -> None:
    for d in range(len(target)):
        whole = np.trunc(value)
        target[d] += int(whole)
        source[d] -= int(whole) * taken
        value = (value - whole) * _DIGIT
        if not value:
            break
