"""The order of a Gauss–Seidel sweep over a graph.

Threads take chunks of nodes of one colour, between which there is no edge, so the result is that
of one fixed order, whatever the threads do.
"""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from dcr_lightning._linalg.compiled import SHARED_WORK, Array, Kernel, kernel, signed, unsigned
from dcr_lightning._linalg.lanes import whole_runs
from dcr_lightning._linalg.products import Csr

_MOST_CHUNKS = 64
_KEPT = 0.65
"""The share of the chunks in a colour that merging them must leave."""
_LANES, _CACHED = 128, 512
"""More right-hand sides than so many, on at most so many nodes, go to the threads by lanes."""


class Sweep:
    def __init__(self, graph: Csr, lanes: int, work: float, by_lanes: bool) -> None:
        size = len(graph.offsets) - 1
        by_lanes = by_lanes and lanes > _LANES and size <= _CACHED
        chunks = 1 if by_lanes else int(np.clip(work // SHARED_WORK, 1, _MOST_CHUNKS))
        self._graph, (self._length, self._colours) = graph, _chunks(graph, chunks)
        self.by_lanes = by_lanes
        """Whether each span has all the nodes, and so needs nothing of any other."""
        if by_lanes:
            cuts = whole_runs(lanes, 2 * (lanes // (2 * _LANES) + 1))
            self._spans = [np.stack(np.broadcast_arrays(0, size, cuts[:-1], cuts[1:]), axis=1)]
        else:
            starts = np.arange(0, size, self._length)
            ends = np.minimum(starts + self._length, size)
            spans = np.stack(np.broadcast_arrays(starts, ends, 0, lanes), axis=1)
            self._spans = [spans[self._colours == c] for c in range(self._colours.max() + 1)]
        self.breadth = max(map(len, self._spans))
        """The most spans in one call of a kernel."""
        self._share = work / sum(map(len, self._spans))
        self._later: tuple[Array, ...] | None = None

    def __call__(self, function: Kernel, backward: bool, *arguments: Any) -> None:
        """The kernel gets rows (first node, last node, first lane, last lane)."""
        for spans in self._spans[::-1] if backward else self._spans:
            function.over(len(spans), self._share * len(spans), spans, backward, *arguments)

    def only(self, wanted: Array, turns: int) -> "Sweep":
        """The spans that have a `wanted` lane, for a kernel that takes so many `turns` on each."""
        part, before = copy(self), np.concatenate([[0], np.cumsum(wanted)])
        part._spans = [spans[before[spans[:, 3]] > before[spans[:, 2]]] for spans in self._spans]
        part._share = turns * self._share
        return part

    @cached_property
    def parted(self) -> tuple[Array, ...]:
        """The graph with each node's earlier neighbours first, and where its later ones begin."""
        offsets, columns, weights = self._graph
        parted = offsets, np.empty_like(columns), np.empty_like(weights), np.empty_like(offsets[1:])
        given = self._length, self._colours, columns, weights, *parted
        _part.over(len(self._colours), 2 * len(columns), *given)
        return parted

    def later_edges(self, members: Csr) -> tuple[Array, ...]:
        """A row for each aggregate of the edges from its nodes to later ones, and those nodes."""
        if self._later is None:
            offsets, *_, middles = self.parted
            count = int((offsets[1:] - middles).sum())
            others, nodes = np.empty((2, count), np.uint32)
            later = np.zeros_like(members.offsets), others, np.empty(count), nodes
            _later_edges(*self.parted, *members[:2], *later)
            self._later = later
        return self._later


def _chunks(graph: Csr, most: int) -> tuple[int, Array]:
    """The length of a chunk of consecutive nodes, and the colour of each.

    Chunks that are shorter than the edges need many colours, so they keep few more threads busy,
    and each finds its neighbours in another core's cache. Such chunks are merged in pairs.
    """
    size, count = len(graph.offsets) - 1, 1 << (most.bit_length() - 1)
    length = max(64, -(-size // count))
    if length >= size:
        return length, np.zeros(1, np.int64)
    touch = np.zeros((count, count), bool)
    _touching.over(count, len(graph.columns), *graph[:2], length, touch)
    colours = _coloured(touch, -(-size // length))
    while len(touch) > 1:
        rows = touch[::2] | touch[1::2]
        touch = rows[:, ::2] | rows[:, 1::2]
        merged = _coloured(touch, -(-len(colours) // 2))
        before, after = (len(c) / (c.max() + 1) for c in (colours, merged))
        if after < max(_KEPT * before, min(before, 2)):
            break
        length, colours = 2 * length, merged
    return length, colours


def _coloured(touch: Array, count: int) -> Array:
    """Greedily."""
    colours = np.zeros(count, np.int64)
    for chunk in range(1, count):
        taken = set(colours[:chunk][touch[chunk, :chunk]].tolist())
        colours[chunk] = min(set(range(len(taken) + 1)) - taken)
    return colours


@kernel
def _touching(
    start: int, stop: int, offsets: Array, columns: Array, length: int, touch: Array
) -> None:
    """Marks the earlier chunks to which each has an edge."""
    n = len(offsets) - 1
    for chunk in range(start, stop):
        top, bottom = min(n, chunk * length), min(n, (chunk + 1) * length)
        for e in range(unsigned(offsets[top]), unsigned(offsets[bottom])):
            if columns[e] < top:
                touch[chunk, columns[e] // np.uint32(length)] = True


@kernel
def _part(
    start: int, stop: int, length: int, colours: Array, given: Array, values: Array, offsets: Array,
    columns: Array, weights: Array, middles: Array,
) -> None:  # fmt: skip
    """A node's sum must wait for the node just before it in a sweep, so that one comes last."""
    for chunk in range(start, stop):
        top, bottom = chunk * length, min((chunk + 1) * length, len(middles))
        for i in range(top, bottom):
            begin, end = signed(offsets[unsigned(i)]), signed(offsets[unsigned(i + 1)])
            low, high = begin, end
            for e in range(end - 1, begin - 1, -1):
                j = given[unsigned(e)]
                inside = top <= j < bottom
                earlier = j < i if inside else colours[j // np.uint32(length)] < colours[chunk]
                low, high = low + earlier, high - (not earlier)
                slot = unsigned(low - 1 if earlier else high)
                columns[slot], weights[slot] = j, values[unsigned(e)]
            middles[unsigned(i)] = low
            for e in range(begin, end):
                last = low - 1 if e < low else end - 1
                if abs(columns[unsigned(e)] - i) == 1 and e != last:
                    columns[e], columns[last] = columns[last], columns[e]
                    weights[e], weights[last] = weights[last], weights[e]


@kernel
def _later_edges(
    offsets: Array, columns: Array, weights: Array, middles: Array, starts: Array, members: Array,
    ends: Array, others: Array, values: Array, nodes: Array,
) -> None:  # fmt: skip
    filled = unsigned(0)
    for group in range(len(starts) - 1):
        for place in range(unsigned(starts[group]), unsigned(starts[group + 1])):
            i = members[place]
            for e in range(unsigned(middles[i]), unsigned(offsets[unsigned(i) + unsigned(1)])):
                others[filled], values[filled], nodes[filled] = columns[e], weights[e], i
                filled += unsigned(1)
        ends[group + 1] = filled
