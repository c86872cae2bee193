"""v ↦ M⁻¹v for M ≈ L + diag(grounding), in memory linear in the edges. CPU only."""

from typing import NamedTuple

import approx_chol
import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from dcr_lightning._graph import Topology
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import csr_matrix, to_numpy

_COARSEST = 300


def approximate_cholesky(
    topology: Topology, weight: Tensor, grounding: Tensor | float = 0.0
) -> Multiplier:
    """An elimination that samples edges at random, from a fixed seed. It suits any graph.

    On a component with no grounding it gives a pseudoinverse. Each grounded node costs as much as
    an edge.
    """
    factor = approx_chol.factorize(_grounded_laplacian(topology, weight, grounding))
    return lambda v: torch.from_numpy(factor.solve(np.ascontiguousarray(to_numpy(v))))


class _Level(NamedTuple):
    matrix: Tensor
    restriction: Tensor
    prolongation: Tensor
    relaxation: Tensor


def multigrid(topology: Topology, weight: Tensor, grounding: Tensor | float = 0.0) -> Multiplier:
    """A V-cycle on pyamg's Ruge–Stüben hierarchy, for a lattice with even weights.

    It reads memory in order and on all threads, where the elimination jumps about on one, so it
    wins once the vectors outgrow the cache.
    """
    import pyamg

    hierarchy = pyamg.ruge_stuben_solver(
        _grounded_laplacian(topology, weight, grounding),
        interpolation="direct",
        max_coarse=_COARSEST,
        presmoother=None,
        postsmoother=None,
    ).levels
    levels = [
        _Level(_csr(level.A), _csr(level.R), _csr(level.P), _relaxation(level.A))
        for level in hierarchy[:-1]
    ]
    last = hierarchy[-1].A  # It stays large only if it has next to no edges.
    small = last.shape[0] <= _COARSEST
    coarsest = (
        torch.linalg.pinv(torch.from_numpy(last.toarray()), hermitian=True) if small else None
    )

    def cycle(v: Tensor) -> Tensor:
        sides = []
        for level in levels:
            sides.append(v)
            v = level.restriction @ v.addmv(level.matrix, level.relaxation * v, alpha=-1)
        x = v / torch.from_numpy(last.diagonal()) if coarsest is None else coarsest @ v
        for level, side in zip(reversed(levels), reversed(sides), strict=True):
            x = torch.addmv(level.relaxation * side, level.prolongation, x)
            x.addcmul_(level.relaxation, side.addmv(level.matrix, x, alpha=-1))
        return x

    return cycle


def _grounded_laplacian(
    topology: Topology, weight: Tensor, grounding: Tensor | float
) -> scipy.sparse.csr_array:
    entries = topology.entries(weight)
    diagonal = entries[2 * topology.num_edges :].add_(grounding)
    diagonal.masked_fill_(diagonal == 0, 1)
    matrix = topology.pattern.scipy(entries)
    matrix.eliminate_zeros()
    return matrix


def _relaxation(matrix: scipy.sparse.csr_array) -> Tensor:
    """Jacobi's weights. Below 2 over the absolute row sums, they keep the cycle definite."""
    return torch.from_numpy(1.6 / np.ravel(abs(matrix).sum(1)))


def _csr(matrix: scipy.sparse.csr_array) -> Tensor:
    rows = matrix.tocsr()
    offsets, columns, values = map(torch.from_numpy, (rows.indptr, rows.indices, rows.data))
    return csr_matrix(offsets, columns, values, rows.shape)
