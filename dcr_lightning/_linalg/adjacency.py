"""What the kernels need of a graph's pattern: its neighbours, in an order, and its cuts."""

import numpy as np

from dcr_lightning._linalg.compiled import Array, helper, kernel, signed
from dcr_lightning._linalg.ordering import Ordering
from dcr_lightning._linalg.products import Csr
from dcr_lightning._sparse import Indices


class Adjacency:
    """The neighbours of each node, for edges (2, E). It depends on no weight, so a graph keeps it.

    Nodes are renumbered in breadth-first order if that brings neighbours much closer in memory.
    """

    def __init__(self, edges: Array, n: int) -> None:
        self._lists = _neighbours(edges, n)
        order, self.depth = np.empty(n, np.int64), np.zeros(n, np.int64)
        """The breadth-first level of each node, counted on from one component to the next."""
        components = _breadth_first(*self._lists[:2], order, self.depth)
        place = np.empty(n, np.int64)
        place[order] = np.arange(n)
        self.order: Indices | None = None
        """The old number of each node, if they are renumbered."""
        self.place: Indices | None = None
        """The new number of each node, likewise."""
        if np.abs(edges[0] - edges[1]).sum() > 2 * np.abs(place[edges[0]] - place[edges[1]]).sum():
            self.order, self.place = Indices(order), Indices(place)
            self._lists = _neighbours(place[edges], n)
        self._cycles = edges.shape[1] - n + components
        self._ordering: Ordering | None = None

    def ordering(self, pairs: Array, n: int) -> Ordering:
        """For sparse factors on a pattern that extends this one. The last is kept."""
        kept = self._ordering
        if kept is None or kept.size != n or not np.array_equal(kept.pairs, pairs):
            kept = self._ordering = Ordering(pairs, n)
        return kept

    def widths(self) -> Array:
        """For each breadth-first level, how many nodes must go to cut the graph there.

        That is the level itself, or fewer where the graph is nearly a tree.
        """
        return np.minimum(np.bincount(self.depth), 1 + self._cycles)

    def weighted(self, weight: Array) -> Csr:
        """The adjacency matrix of one copy of the graph for each row of weight (copies, E)."""
        offsets, columns, edge = self._lists
        if len(weight) > 1:
            copies = np.arange(len(weight), dtype=np.uint32)[:, None]
            ends = (offsets[1:] + copies * len(columns)).ravel()
            columns = (columns + copies * (len(offsets) - 1)).ravel()
            offsets = np.concatenate([offsets[:1], ends])
        return Csr(offsets, columns, weight.take(edge.view(np.int32), axis=1).ravel())


def _neighbours(edges: Array, n: int) -> tuple[Array, Array, Array]:
    """Offsets, columns, and the edge that each entry stands for."""
    offsets = np.zeros(n + 2, np.uint32)
    columns, edge = np.empty(edges.size, np.uint32), np.empty(edges.size, np.uint32)
    _list_neighbours(np.ascontiguousarray(edges), offsets, columns, edge)
    return offsets[:-1], columns, edge


@kernel
def _list_neighbours(edges: Array, offsets: Array, columns: Array, edge: Array) -> None:
    for e in range(edges.shape[1]):
        offsets[edges[0, e] + 2] += 1
        offsets[edges[1, e] + 2] += 1
    for i in range(len(offsets) - 2):
        offsets[i + 2] += offsets[i + 1]
    for e in range(edges.shape[1]):
        for end in range(2):
            slot = offsets[edges[end, e] + 1]
            columns[slot], edge[slot] = edges[1 - end, e], e
            offsets[edges[end, e] + 1] += 1


@kernel
def _breadth_first(offsets: Array, columns: Array, order: Array, depth: Array) -> int:
    """Counts the components. Each is searched twice, the second time from the first's far end."""
    done, components = signed(0), 0
    for root in range(len(order)):
        if not depth[root]:
            components += 1
            level = depth[order[done - 1]] + 1 if done else 1
            end = _search(offsets, columns, root, level, done, order, depth)
            for place in range(done, end):
                depth[order[place]] = 0
            done = _search(offsets, columns, order[end - 1], level, done, order, depth)
    return components


@helper
def _search(
    offsets: Array, columns: Array, root: int, level: int, head: int, order: Array, depth: Array
) -> int:
    order[head], depth[root], tail = root, level, head + 1
    while head < tail:
        i = order[head]
        for e in range(offsets[i], offsets[i + 1]):
            if not depth[columns[e]]:
                order[tail], depth[columns[e]] = columns[e], depth[i] + 1
                tail += 1
        head += 1
    return tail
