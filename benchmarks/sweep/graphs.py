"""Edges (2, E) and weights that are as uneven as those of real input."""

import numpy as np
from numpy.random import Generator
from scipy.spatial import distance

from benchmarks.field import lattice, nearest

KINDS = ("even", "kernel", "neighbours", "cuts", "hub", "decades", "pieces")


def draw(rng: Generator, kind: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    decades = 10 ** rng.uniform(0.3, 2.47)
    if kind in ("kernel", "neighbours"):
        points = rng.standard_normal((n, rng.integers(1, 4)))
        edges = np.array(np.triu_indices(n, 1))
        edges = edges if kind == "kernel" else nearest(points, min(n - 1, rng.integers(2, 7)))
        squares = distance.squareform(distance.pdist(points, "sqeuclidean"))[*edges]
        return edges, 10 ** (-decades * squares / squares.max())
    pairs = np.concatenate([lattice(n), rng.integers(n, size=(2, rng.choice([0, n])))], axis=1)
    if kind == "hub":
        pairs = np.concatenate([pairs, [np.zeros(n, int), np.arange(n)]], axis=1)
    if kind == "pieces":
        pairs = pairs[:, np.r_[True, rng.random(pairs.shape[1] - 1) < 0.5]]
    edges = np.unique(np.sort(pairs[:, pairs[0] != pairs[1]], axis=0), axis=1)
    weight = rng.uniform(0.5, 2, edges.shape[1])
    if kind == "cuts":
        cluster = np.sort(rng.integers(4, size=n))[edges]
        weight *= np.where(
            cluster[0] == cluster[1], 1, 10 ** -(decades * rng.random(4))[cluster[1]]
        )
    elif kind == "hub":
        weight[edges[0] == 0] *= 10 ** rng.uniform(-12, 12)
    elif kind in ("decades", "pieces"):
        weight *= 10 ** (-decades * rng.random(len(weight)))
    return edges, weight
