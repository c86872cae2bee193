"""A weighted graph, and the coarser graphs of its aggregates.

An aggregate is made by pairing strongly joined nodes twice or more (Notay's pairwise aggregation).
The edges between two aggregates add up to one, so every level is a graph, made with no subtraction.

A signal that is constant on aggregates takes a smooth one's whole rise across the edges between
them, and so costs too much. Those edges are therefore softened, as in Braess's over-correction. One
that is weak beside the edges within its aggregates does take the whole rise, and keeps its weight.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcr_lightning._linalg.compiled import Array, kernel, signed, unsigned
from dcr_lightning._linalg.products import Csr, csr_product
from dcr_lightning._linalg.sweeps import Sweep

_STRONG = 0.4
"""An edge may join two nodes if it is this strong, relative to those within the lighter."""
_SHRINKAGE, _MOST_PASSES = 2.3, 8
"""Pairs are paired again until the edges are so many times fewer."""
_CROWDED, _CROWDED_SHRINKAGE = 15, 5
"""Among more neighbours, as in many dimensions, even a large aggregate is only a few steps wide."""
_SOFTER = 0.6
"""A coarse edge is divided by at most 1 plus this for every two passes, as suits a 3-D lattice."""


class Coarsening(NamedTuple):
    level: "Level"
    members: Csr
    """A row for each aggregate, with ones at its nodes."""
    parent: Array
    """The aggregate of each node, or −1 for a node with no edge, which needs none."""
    softening: float
    """The weight of the edges between aggregates, over that of the level's."""

    def sums(self, values: Array) -> Array:
        """Over each aggregate, of values (n, ...)."""
        flat = np.ascontiguousarray(values, np.float64).reshape(len(values), -1)
        return csr_product(self.members, flat).reshape(-1, *values.shape[1:])


class Level:
    def __init__(self, graph: Csr) -> None:
        self.graph, self.size = graph, len(graph.offsets) - 1
        self.degree = csr_product(graph, np.ones((self.size, 1))).ravel()
        self._last: tuple[object, Sweep] | None = None

    @cached_property
    def coarsening(self) -> Coarsening | None:
        """None once no node has an edge."""
        graph, parent = self.graph, np.arange(self.size, dtype=np.int32)
        _strongest(*graph, volume := np.zeros(self.size))
        for passes in range(1, _MOST_PASSES + 1):
            group = np.full(len(volume), -1, np.int32)
            if not (count := _pair(*graph, volume, group)):
                return None
            members = members_of(group, count)
            graph = _contracted(graph, group, members)
            volume = csr_product(members, volume[:, None]).ravel()
            parent = np.append(group, np.int32(-1))[parent]
            entries = len(graph.values)
            shrinkage = _CROWDED_SHRINKAGE if entries > _CROWDED * count else _SHRINKAGE
            if passes > 1 and shrinkage * entries <= len(self.graph.values):
                break
        members = members_of(parent, count)
        softening = _softened(graph, volume / np.diff(members.offsets), passes)
        return Coarsening(Level(graph), members, parent, softening)

    def aggregates(self) -> Iterator[tuple[Array, int]]:
        """For each coarser level, the aggregate of each of these nodes or −1, and their number."""
        parent, level = np.arange(self.size), self
        while coarsening := level.coarsening:
            parent, level = np.append(coarsening.parent, -1)[parent], coarsening.level
            yield parent, level.size

    def sweep(self, lanes: int, work: float, by_lanes: bool) -> Sweep:
        """A sweep of about `work` multiplications. It may be shared among threads `by_lanes`."""
        key, last = (lanes, work, by_lanes), self._last
        if last is None or last[0] != key:
            last = self._last = key, Sweep(self.graph, *key)
        return last[1]


def members_of(group: Array, count: int) -> Csr:
    """A row for each group, with ones at its nodes. A node in no group has −1."""
    offsets, nodes = np.zeros(count + 2, np.uint32), np.empty(len(group), np.uint32)
    _list_members(group, offsets, nodes)
    return Csr(offsets[:-1], nodes[: offsets[-1]], np.ones(offsets[-1]))


def _contracted(graph: Csr, group: Array, members: Csr) -> Csr:
    """The graph of the groups."""
    offsets, columns, weights = np.zeros_like(members.offsets), *map(np.empty_like, graph[1:])
    _contract(*graph, group, *members[:2], offsets, columns, weights)
    return Csr(offsets, columns[: offsets[-1]], weights[: offsets[-1]])


def _softened(graph: Csr, inner: Array, passes: int) -> float:
    """In place, for aggregates whose nodes are joined by such weights. Returns the mean factor."""
    if graph.values.min(initial=0) < 0:  # Only one factor for all would keep it semidefinite.
        graph.values[:] /= 1 + _SOFTER
        return 1 + _SOFTER
    before = graph.values.sum()
    _soften.over(len(inner), 4 * len(graph.values), *graph, inner, _SOFTER * passes / 2)
    return float(before / graph.values.sum()) if before else 1.0


@kernel
def _strongest(offsets: Array, columns: Array, weights: Array, result: Array) -> None:
    for i in range(len(result)):
        for e in range(offsets[i], offsets[i + 1]):
            result[i] = max(result[i], weights[e])


@kernel
def _pair(offsets: Array, columns: Array, weights: Array, volume: Array, group: Array) -> int:
    """Fill in each node's group, and count them. A node of no volume keeps its −1.

    A node takes its strongest neighbour that is still single. If none is strong, it joins the group
    of its strongest, so that the leaves of a hub coarsen too.
    """
    count = 0
    for i in range(len(volume)):
        if group[i] >= 0 or not volume[i]:
            continue
        single, taken, single_weight, taken_weight = -1, -1, 0.0, 0.0
        for e in range(offsets[i], offsets[i + 1]):
            j, weight = signed(columns[e]), weights[e]
            if group[j] < 0:
                if weight > single_weight and weight >= _STRONG * min(volume[i], volume[j]):
                    single, single_weight = j, weight
            elif weight > taken_weight and weight >= _STRONG * volume[i]:
                taken, taken_weight = j, weight
        if single < 0 <= taken:
            group[i] = group[taken]
        else:
            group[i] = group[i if single < 0 else single] = count
            count += 1
    return count


@kernel
def _list_members(group: Array, offsets: Array, nodes: Array) -> None:
    for i in range(len(group)):
        offsets[group[i] + 2] += group[i] >= 0
    for g in range(len(offsets) - 2):
        offsets[g + 2] += offsets[g + 1]
    for i in range(len(group)):
        if group[i] >= 0:
            nodes[offsets[group[i] + 1]] = i
            offsets[group[i] + 1] += 1


@kernel
def _contract(
    offsets: Array, columns: Array, weights: Array, group: Array, starts: Array, nodes: Array,
    new_offsets: Array, new_columns: Array, new_weights: Array,
) -> None:  # fmt: skip
    """Whether a neighbour is new cannot be foreseen, so no branch asks it.

    Each is written down, and the next overwrites it if it was known. Place 0 is for no group.
    """
    one, filled = unsigned(1), unsigned(0)
    totals, seen = np.zeros(len(starts)), np.zeros(len(starts), np.uint32)
    for g in range(one, unsigned(len(starts))):
        seen[0] = seen[g] = g
        for place in range(unsigned(starts[g - one]), unsigned(starts[g])):
            i = unsigned(nodes[place])
            for e in range(unsigned(offsets[i]), unsigned(offsets[i + one])):
                other = unsigned(group[columns[e]] + 1)
                new_columns[filled] = other - one
                filled += unsigned(seen[other] != g)
                seen[other] = g
                totals[other] += weights[e]
        for e in range(unsigned(new_offsets[g - one]), filled):
            new_weights[e], totals[new_columns[e] + one] = totals[new_columns[e] + one], 0.0
        new_offsets[g], totals[g] = filled, 0.0


@kernel
def _soften(
    start: int, stop: int, offsets: Array, columns: Array, weights: Array, inner: Array, most: float
) -> None:
    """Many edges side by side show a broad face, and so aggregates that are deep as well."""
    for i in range(unsigned(start), unsigned(stop)):
        for e in range(unsigned(offsets[i]), unsigned(offsets[i + unsigned(1)])):
            breadth = weights[e] / max(inner[i], inner[columns[e]])
            weights[e] /= 1 + min(_SOFTER * min(breadth, np.sqrt(breadth)), most)
