"""The cluster of a weighted graph that is held most weakly, beside its own size."""

import numpy as np

from dcr_lightning._linalg.compiled import Array, inlined, ordered

_SHIFT = 54
"""Leaves a float's exponent over 4: edges are taken in classes that span a factor of 16."""


@ordered
def weakest_cuts(edges: Array, weight: Array, sums: Array, worst: Array) -> None:
    """The largest volume / (cut + ground) among the clusters of Kruskal's algorithm.

    Each is a Rayleigh quotient, so it is a lower bound on ‖H⁻¹ diag(H)‖, and any cluster that
    rounding would set adrift is one of them. A cut counts its strongest class of edges alone: the
    whole of it could be had only by a subtraction.

    `sums` is (n, 1 + g): each node's volume, and its ground in g readings. It is overwritten.
    `worst` (g, 3) gets the ratio, a node of that cluster, and the strongest edge out of it.
    """
    classes = weight.view(np.int64)
    ends, order = np.zeros(514, np.int64), np.empty(len(weight), np.int64)
    for e in range(len(weight)):
        ends[513 - (classes[e] >> _SHIFT)] += 1
    for c in range(513):
        ends[c + 1] += ends[c]
    for e in range(len(weight)):
        order[ends[512 - (classes[e] >> _SHIFT)]] = e
        ends[512 - (classes[e] >> _SHIFT)] += 1
    parent, cut = np.empty(len(sums), np.int64), np.zeros((len(sums), 2))
    for i in range(len(sums)):
        parent[i] = i
    across = np.empty((len(weight), 2), np.int64)
    for c in range(512):
        count = 0
        for e in order[ends[c] : ends[c + 1]]:
            i, j = _root(parent, edges[0, e]), _root(parent, edges[1, e])
            if i != j:
                across[count, 0], across[count, 1], count = i, j, count + 1
                for end in (i, j):
                    cut[end, 0], cut[end, 1] = cut[end, 0] + weight[e], max(cut[end, 1], weight[e])
        for p in range(count):
            for i in across[p]:
                for g in range(len(worst)):
                    held = cut[i, 0] + sums[i, 1 + g]
                    ratio = sums[i, 0] / held if held else np.inf
                    if ratio > worst[g, 0]:
                        worst[g, 0], worst[g, 1], worst[g, 2] = ratio, i, cut[i, 1]
        for p in range(count):
            i, j = _root(parent, across[p, 0]), _root(parent, across[p, 1])
            if i != j:
                i, j = min(i, j), max(i, j)
                parent[j], cut[i, 0], cut[i, 1] = i, 0.0, 0.0
                for g in range(sums.shape[1]):
                    sums[i, g] += sums[j, g]


@inlined
def _root(parent: Array, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i
