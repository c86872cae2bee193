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

    `sums` is (3, n): each node's volume, and its ground in two readings. It is overwritten.
    `worst` (2, 3) gets the ratio, a node of that cluster, and the strongest edge out of it.
    """
    n, classes = sums.shape[1], weight.view(np.int64)
    ends, order = np.zeros(514, np.uint32), np.empty(len(weight), np.uint32)
    for e in range(len(weight)):
        ends[unsigned(513 - (classes[e] >> _SHIFT & 511))] += 1
    for c in range(513):
        ends[c + 1] += ends[c]
    for e in range(len(weight)):
        own = unsigned(512 - (classes[e] >> _SHIFT & 511))
        order[ends[own]] = e
        ends[own] += 1
    parent, cut = np.empty(n, np.uint32), np.zeros((n, 2))
    for i in range(n):
        parent[i] = i
    across, touched = np.empty((len(weight), 2), np.uint32), np.empty(n + 1, np.uint32)
    listed, one = np.zeros(n, np.bool_), unsigned(1)
    for c in range(512):
        count = clusters = unsigned(0)
        for place in range(unsigned(ends[c]), unsigned(ends[c + 1])):
            e = order[place]
            i, j = _root(parent, edges[0, e]), _root(parent, edges[1, e])
            if i != j:
                across[count, 0], across[count, 1], count = i, j, count + one
                for end in (i, j):
                    touched[clusters] = end
                    clusters, listed[end] = clusters + unsigned(not listed[end]), True
                    cut[end, 0], cut[end, 1] = cut[end, 0] + weight[e], max(cut[end, 1], weight[e])
        for p in range(clusters):
            i = touched[p]
            for g in range(2):
                held = cut[i, 0] + sums[1 + g, i]
                if sums[0, i] > worst[g, 0] * held:
                    worst[g, 0], worst[g, 1], worst[g, 2] = sums[0, i] / held, i, cut[i, 1]
        for p in range(count):
            i, j = _root(parent, across[p, 0]), _root(parent, across[p, 1])
            parent[max(i, j)] = min(i, j)
        for p in range(clusters):
            i, j = _root(parent, touched[p]), touched[p]
            cut[j, 0], cut[j, 1], listed[j] = 0.0, 0.0, False
            if i != j:
                for g in range(3):
                    sums[g, i] += sums[g, j]


@inlined
def _root(parent: Array, node: int) -> int:
    i: int = unsigned(node)
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i
