"""The edges (2, E) of standard graph families."""

import numpy as np
from scipy.spatial import KDTree

from dcr_lightning._graph.topology import Topology

_MAX_DRAWS = 1000


def require_count(value: int, name: str) -> None:
    if not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")


def grid(rows: int, cols: int) -> np.ndarray:
    """Horizontal edges, then vertical ones, each in row-major order."""
    node = np.arange(rows * cols).reshape(rows, cols)
    across = np.stack([node[:, :-1].ravel(), node[:, 1:].ravel()])
    down = np.stack([node[:-1].ravel(), node[1:].ravel()])
    return np.concatenate([across, down], axis=1)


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


def nearest_neighbours(points: np.ndarray, k: int) -> np.ndarray:
    """Each point to its k nearest others."""
    nodes = np.arange(len(points))
    found = KDTree(points).query(points, k + 1)[1]
    # Among coincident points a point need not find itself first, or at all.
    itself_last = np.argsort(found == nodes[:, None], axis=1, kind="stable")
    others = np.take_along_axis(found, itself_last, axis=1)[:, :k]
    return np.stack([nodes.repeat(k), others.ravel()])
