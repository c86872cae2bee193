"""The cluster of a weighted graph that is held most weakly, beside its own size."""

from functools import partial

import numpy as np

from dcr_lightning._linalg.compiled import Array, allocating, inlined, ordered, unsigned

_SHIFT = 54
"""Leaves a float's exponent over 4: edges are taken in classes that span a factor of 16."""


@ordered
def weakest_cuts(
    start: int, stop: int, rows: Array, edges: Array, weights: Array, sums: Array, worst: Array
) -> None:
    """`_weakest` for those `rows` of `worst`. The others have a row for each, or one for all."""
    for row in rows[start:stop]:
        _weakest(edges, weights[row % len(weights)], sums[row % len(sums)].copy(), worst[row])


@partial(allocating, fastmath=False)
def _weakest(edges: Array, weight: Array, sums: Array, worst: Array) -> None:
    """The largest volume / (cut + ground) among the clusters of Kruskal's algorithm.

    Each is a Rayleigh quotient, so it is a lower bound on ‖H⁻¹ diag(H)‖, and any cluster that
    rounding would set adrift is one of them. A cut counts its strongest class of edges alone: the
    whole of it could be had only by a subtraction.

    `sums` is (n, 1 + g): each node's volume, and its ground in g readings. It is overwritten.
    `worst` (g, 3) gets the ratio, a node of that cluster, and the strongest edge out of it.
    """
    classes = weight.view(np.int64)
    ends, order = np.zeros(514, np.uint32), np.empty(len(weight), np.uint32)
    for e in range(len(weight)):
        ends[unsigned(513 - (classes[e] >> _SHIFT))] += 1
    for c in range(513):
        ends[c + 1] += ends[c]
    for e in range(len(weight)):
        own = unsigned(512 - (classes[e] >> _SHIFT))
        order[ends[own]] = e
        ends[own] += 1
    parent, cut = np.empty(len(sums), np.uint32), np.zeros((len(sums), 2))
    for i in range(len(sums)):
        parent[i] = i
    across = np.empty(2 * len(weight), np.uint32)
    for c in range(512):
        count = 0
        for place in range(unsigned(ends[c]), unsigned(ends[c + 1])):
            e = order[place]
            i, j = _root(parent, edges[0, e]), _root(parent, edges[1, e])
            if i != j:
                across[unsigned(count)], across[unsigned(count + 1)], count = i, j, count + 2
                for end in (i, j):
                    cut[end, 0], cut[end, 1] = cut[end, 0] + weight[e], max(cut[end, 1], weight[e])
        for p in range(count):
            i = across[p]
            for g in range(len(worst)):
                held = cut[i, 0] + sums[i, 1 + g]
                ratio = sums[i, 0] / held if held else np.inf
                if ratio > worst[g, 0]:
                    worst[g, 0], worst[g, 1], worst[g, 2] = ratio, i, cut[i, 1]
        for p in range(count // 2):
            i, j = _root(parent, across[2 * p]), _root(parent, across[2 * p + 1])
            if i != j:
                i, j = min(i, j), max(i, j)
                parent[j], cut[i, 0], cut[i, 1] = i, 0.0, 0.0
                for g in range(sums.shape[1]):
                    sums[i, g] += sums[j, g]


@inlined
def _root(parent: Array, node: int) -> int:
    i: int = unsigned(node)
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i
