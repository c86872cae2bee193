"""Conjugate gradients preconditioned by the graph: for large problems that it makes stiff."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.preconditioner import approximate_cholesky, multigrid
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Dense, Sparse
from dcr_lightning._solver.methods.base import Request
from dcr_lightning._solver.methods.kept import KeptFactors
from dcr_lightning._solver.methods.krylov import Krylov
from dcr_lightning._sparse import Multiplier, pick

_STALE_FRACTION = 0.02
_LARGE_LATTICE = 50_000


class GraphKrylov(Krylov):
    """Preconditions by αL + diag(AᵀWA) on the face. CPU only.

    A factor serves until the face has changed at more than a small fraction of the nodes.
    """

    name = "approx-chol"
    _approximate = staticmethod(approximate_cholesky)

    def __init__(self, quadratic: Quadratic, limit: int) -> None:
        super().__init__(quadratic, limit)
        self._kept = KeptFactors[Multiplier](_STALE_FRACTION)

    def preconditioner(self, request: Request) -> Multiplier:
        factors = self._kept.of(request, self.numbered(request).tolist(), self._factor)
        scale = self.scale(request) * request.free

        def precondition(residual: Tensor) -> Tensor:
            pairs = zip(factors, scale * residual, strict=True)
            return torch.stack([factor(row) for factor, row in pairs]).mul_(scale)

        return precondition

    def _factor(self, row: int, free: Tensor, shift: Tensor | None) -> Multiplier:
        def own(tensor: Tensor) -> Tensor:
            return tensor[row] if tensor.ndim > 1 else tensor

        quadratic, topology = self.quadratic, self.quadratic.topology
        weight = own(quadratic.alpha) * own(quadratic.edge_weight)
        tails, heads = topology.edges.on(free.device)
        inside = pick(free, tails) & pick(free, heads)
        # An edge that leaves the face grounds its end.
        grounding = own(self._grounding) + topology.degrees(weight * ~inside)
        if shift is not None:
            grounding = grounding + shift
        return self._approximate(topology, weight * inside, grounding)

    @cached_property
    def _grounding(self) -> Tensor:
        """The diagonal of AᵀWA, with rows that read much of the graph all but left out.

        Such rows are few and of low rank, so conjugate gradients deal with each in a step or two,
        while their diagonal would hide the graph.
        """
        design, weights = self.quadratic.design, self.quadratic.weights
        m, n = design.shape
        if isinstance(design, Dense):
            return self.quadratic.data_diagonal / n
        if isinstance(design, Sparse):
            lengths = np.bincount(design.pattern.rows.array, minlength=m)
            discount = np.where(lengths > max(100, np.sqrt(n)), 1 / n, 1.0)
            return design.column_squares(weights * torch.from_numpy(discount))
        return self.quadratic.data_diagonal


class LatticeKrylov(GraphKrylov):
    """The same with multigrid, which is faster on the large lattices that `suits` accepts."""

    name = "multigrid"
    _approximate = staticmethod(multigrid)

    @staticmethod
    def suits(quadratic: Quadratic) -> bool:
        """Whether the edges are a few shifts of the node order, with weights within 100 times."""
        topology, weight = quadratic.topology, quadratic.edge_weight
        if topology.num_nodes < _LARGE_LATTICE or topology.num_edges < 1.5 * topology.num_nodes:
            return False
        tails, heads = topology.edges.array
        shifts = np.count_nonzero(np.bincount(abs(tails - heads)))
        return bool(shifts <= 4 and weight.max() <= 100 * weight.min())
