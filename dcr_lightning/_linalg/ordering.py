"""The order of elimination for sparse factors on one pattern, and what they cost."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse

from dcr_lightning._linalg.compiled import INTERRUPTIBLE_WORK, Array
from dcr_lightning._linalg.face_factor import FaceFactors
from dcr_lightning._linalg.products import as_indices

_LITTLE_FILL = 3
"""The entries of a factor, over those of its matrix."""
_LEVELS_TOGETHER = 8
"""Rows that end within so many levels go side by side, and so make whole panels."""


def factor_cost(widths: Array, entries: float) -> float:
    """The nanoseconds for a factor, from the widths of the cuts of its pattern.

    The widest cut leaves a dense block, and on a planar-like graph the smaller ones add a fixed
    multiple of that. The constants were measured on grids, meshes and bands.
    """
    return 3e5 + 60.0 * entries + 10.0 * float(widths.max(initial=0)) ** 3


class Ordering:
    """QDLDL's order, for symmetric matrices with a full diagonal and entries at `pairs` (2, P)."""

    def __init__(self, pairs: Array, n: int) -> None:
        self.pairs, self.size = pairs, n
        self._delayed: FaceFactors | None = None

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
    def faces(self) -> FaceFactors:
        return FaceFactors(self.pairs, self.pattern[2])

    def faces_with_rows(self, components: Array, depth: Array) -> FaceFactors:
        """For the nodes of a graph, by component and level, and then the rows of a matrix on it.

        The last pivot of a component is 0 until the rows have reached it, and would swamp any
        that came later. So in a large component that node goes after them all.
        """
        if self._delayed is None:
            band, sizes = _band_order(self.pairs, depth, self.size), np.bincount(components)
            order = self.pattern[2] if band is None else band
            places, last = np.argsort(order)[: len(components)], np.zeros_like(sizes)
            np.maximum.at(last, components, places)
            late = last[sizes**2 > len(components)]
            self._delayed = FaceFactors(self.pairs, np.r_[np.delete(order, late), order[late]])
        return self._delayed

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


def _band_order(pairs: Array, depth: Array, size: int) -> Array | None:
    """Level by level, with each row after its last node. None unless that fills in very little.

    No order can then be far better, and QDLDL's search would take longer than the factors.
    """
    nodes, rows = pairs[:, pairs[1] >= len(depth)]
    level = np.pad(depth, (0, size - len(depth)))
    np.maximum.at(level, rows, (-(-depth // _LEVELS_TOGETHER) * _LEVELS_TOGETHER)[nodes])
    order, first = level.argsort(kind="stable"), np.arange(size)
    ends = np.argsort(order)[pairs]
    np.minimum.at(first, ends.max(0), ends.min(0))
    filled = (np.arange(size) - first).sum()
    return order if filled <= _LITTLE_FILL * (pairs.shape[1] + size) else None
