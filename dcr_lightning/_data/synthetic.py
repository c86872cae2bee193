"""The random instances of the paper's experiments."""

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._graph import Graph

Family = Literal["grid2d", "er"]


def paper_instance(
    topology: Family, n: int, instances: int = 1, seed: int = 0
) -> tuple[Tensor, Tensor, Graph]:
    """A (1.5 n, n), b (instances, 1.5 n) and the graph.

    A is Gaussian with unit columns, and b = Ax for signals x with 10% of their entries uniform on
    (0, 1). The grid is the squarest one with n nodes, its weights jittered by 0.2. An instance
    does not depend on how many follow it.
    """
    if n < 2 or instances < 1:
        raise ValueError(f"n must be at least 2 and instances at least 1, not {n} and {instances}")
    if topology == "grid2d":
        rows = max(r for r in range(1, math.isqrt(n) + 1) if n % r == 0)
        graph = Graph.grid(rows, n // rows, jitter=0.2, seed=seed)
    elif topology == "er":
        graph = Graph.erdos_renyi(n, seed=seed)
    else:
        raise ValueError(f"topology must be 'grid2d' or 'er', not {topology!r}")
    rng = np.random.default_rng([seed, 1])  # A stream apart from the graph's.
    A = rng.standard_normal((round(1.5 * n), n))
    A /= np.linalg.norm(A, axis=0)
    signals, support = np.zeros((instances, n)), max(1, round(n / 10))
    for signal in signals:
        signal[rng.choice(n, support, replace=False)] = rng.uniform(size=support)
    return torch.from_numpy(A), torch.from_numpy(signals @ A.T), graph
