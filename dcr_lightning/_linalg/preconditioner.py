"""Approximate Cholesky factors of a Laplacian plus a diagonal. They live on the CPU."""

import approx_chol
import numpy as np
import torch
from torch import Tensor

from dcr_lightning._graph import Topology
from dcr_lightning._tensors import to_numpy


class ApproximateCholesky:
    """v ↦ M⁻¹v for M ≈ L + diag(grounding), in memory linear in the edges.

    The elimination samples edges at random, from a fixed seed.
    """

    def __init__(self, topology: Topology, weight: Tensor, grounding: Tensor) -> None:
        entries = topology.entries(weight)
        entries[2 * topology.num_edges :] += grounding
        matrix = topology.pattern.scipy(entries)
        matrix.eliminate_zeros()
        self._factor = approx_chol.factorize(matrix)

    def __call__(self, v: Tensor) -> Tensor:
        return torch.from_numpy(self._factor.solve(np.ascontiguousarray(to_numpy(v))))
