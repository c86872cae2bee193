"""The edges (2, E) of standard graph families."""

import math
from collections.abc import Sequence

import numpy as np

from dcr_lightning._graph.topology import Topology

_MAX_DRAWS = 1000


def require_count(value: int, name: str) -> None:
    if not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")


def lattice(shape: Sequence[int]) -> np.ndarray:
    """The edges along the last axis, then those along each earlier one, in row-major order."""
    node = np.arange(math.prod(shape)).reshape(shape)
    along = [
        np.stack([np.delete(node, -1, axis).ravel(), np.delete(node, 0, axis).ravel()])
        for axis in reversed(range(len(shape)))
    ]
    return np.concatenate(along, axis=1)


def product(first: Topology, second: Topology) -> np.ndarray:
    """Each edge of `first` at every node of `second`, then all of `second` at each of `first`."""
    size = second.num_nodes
    across = first.edges.array[:, :, None] * size + np.arange(size)
    within = np.arange(first.num_nodes)[:, None] * size + second.edges.array[:, None]
    return np.concatenate([across.reshape(2, -1), within.reshape(2, -1)], axis=1)


def connected_erdos_renyi(n: int, p: float, rng: np.random.Generator) -> np.ndarray:
    """G(n, p), redrawn until it is connected, in time and memory linear in its edges."""
    pairs = n * (n - 1) // 2
    starts = np.arange(n) * (np.arange(n) - 1) // 2  # Pair (i, j), i < j, has rank starts[j] + i.
    for _ in range(_MAX_DRAWS):
        ranks = np.sort(rng.choice(pairs, rng.binomial(pairs, p), replace=False))
        heads = np.searchsorted(starts, ranks, side="right") - 1
        edges = np.stack([ranks - starts[heads], heads])
        if Topology(edges, n).num_components == 1:
            return edges
    raise ValueError(f"no draw of {_MAX_DRAWS} with n = {n} and p = {p} was connected; raise p")
