"""Inexact Newton steps by conjugate gradients, in the coordinates where H has a unit diagonal."""

import math
from functools import cached_property

import torch
from torch import Tensor

from dcr_lightning._dense import narrowed, normalized, times
from dcr_lightning._linalg import conjugate_gradient
from dcr_lightning._linalg.polynomial import chebyshev_inverse
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Dense
from dcr_lightning._solver.methods.base import Method, Request, Step
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import Rows, select_rows

_TYPICAL_PRODUCTS = 60
_CALL_COST = 500_000
"""The overhead of a sparse product, in entries of a dense A that take as long to multiply."""


class Krylov(Method):
    """Needs only products with H.

    In float32 a product reads half the memory, and the driver's float64 residuals make up the
    accuracy.
    """

    name = "cg"

    def __init__(self, quadratic: Quadratic, limit: int, dtype: torch.dtype | None = None) -> None:
        super().__init__(quadratic)
        self._limit, self._dtype = limit, dtype or quadratic.b.dtype
        self.precision = 20 * torch.finfo(self._dtype).eps

    def first_face(self, rows: Rows, x: Tensor, gradient: Tensor, default: Tensor) -> Tensor:
        """From zero, the face that diag(AᵀWA) + αL would give, by projected Jacobi sweeps."""
        if self._smoother is None or x.any():
            return default
        neighbours, radius, degree = self._smoother
        pull = normalized(gradient / -self.quadratic.scale, self._dtype)[0]
        z = chebyshev_inverse(neighbours, radius, degree)(pull)
        for _ in range(degree):
            z = neighbours(z.clamp_(min=0)).add_(pull)
        return z > 0

    def preconditioner(self, request: Request) -> Multiplier | None:
        """An approximate inverse of the scaled H on the face.

        Where a product with A costs as much as many with L, it is a polynomial that inverts
        diag(AᵀWA) + αL, which roughly halves the products with A.
        """
        if request.shift is not None or self._smoother is None:
            return None
        (neighbours, radius, degree), free = self._smoother, request.free.to(self._dtype)
        return chebyshev_inverse(lambda v: neighbours(v).mul_(free), radius, degree)

    def scale(self, request: Request) -> Tensor:
        """The square root of the diagonal of the system."""
        scale = select_rows(self.quadratic.scale, request.rows)
        if request.shift is None:
            return scale
        return self.quadratic.feasible.common_unit(scale.square() + request.shift).sqrt()

    def step(self, request: Request) -> Step:
        scale, dtype = self.scale(request), self._dtype
        feasible, free = self.quadratic.feasible, request.free.to(dtype)
        product = self._scaled_product(request)
        rhs = request.gradient / -scale
        if request.move is not None and request.move.any():
            move, size = normalized(request.move * scale, dtype)
            rhs = rhs - size * product(move)
        # Only the part within the face goes into the working precision: the rest may be far larger.
        within = feasible.tangent(rhs, request.free)
        start, size = normalized(within, dtype)
        goal = (
            (request.goal / size.squeeze(-1)).clamp(min=request.forcing).clamp(min=self.precision)
        )
        change, remainder, solved = conjugate_gradient(
            product,
            start,
            lambda v: feasible.tangent(v, free),
            goal.to(dtype),
            self._limit,
            self.preconditioner(request),
        )
        change, gradient = size * change / scale, (within - rhs - size * remainder) * scale
        return Step(change if request.move is None else change + request.move, gradient, solved)

    def _scaled_product(self, request: Request) -> Multiplier:
        unit = (1 / self.scale(request)).to(self._dtype)
        shared = request.rows is None or self.quadratic.shares_hessian
        product = self._whole_product if shared else self.multiplier(request.rows)
        if request.shift is None:
            return lambda v: unit * product(unit * v)
        shift = (request.shift * unit.square()).to(self._dtype)
        return lambda v: torch.addcmul(unit * product(unit * v), shift, v)

    @cached_property
    def _whole_product(self) -> Multiplier:
        return self.multiplier(None)

    def multiplier(self, rows: Rows) -> Multiplier:
        """v ↦ Hv in the working precision."""
        if self._hessian is not None:
            hessian = select_rows(self._hessian, rows, 2)
            return lambda v: times(v, hessian)
        quadratic, gram = self.quadratic, self.gram_multiplier(rows)
        coupling = select_rows(quadratic.alpha, rows), select_rows(quadratic.edge_weight, rows)
        alpha, edge_weight = (factor.to(self._dtype) for factor in coupling)
        laplacian = quadratic.topology.laplacian_multiplier(edge_weight)
        return lambda v: torch.addcmul(gram(v), alpha, laplacian(v))

    def gram_multiplier(self, rows: Rows) -> Multiplier:
        """v ↦ AᵀWAv in the working precision."""
        if self.quadratic.design.has_diagonal_gram:
            diagonal = select_rows(self.quadratic.data_diagonal, rows).to(self._dtype)
            return lambda v: diagonal * v
        part = self._working.select(rows)
        apply, adjoint = part.design.multipliers()
        return lambda v: adjoint(part.weights * apply(v))

    @cached_property
    def _working(self) -> Quadratic:
        return self.quadratic.map(lambda tensor, _: narrowed(tensor, self._dtype))

    @cached_property
    def _smoother(self) -> tuple[Multiplier, float, int] | None:
        """N = I − (the scaled diag(AᵀWA) + αL), a bound on its norm, and a degree that pays."""
        quadratic, topology = self.quadratic, self.quadratic.topology
        if not (isinstance(quadratic.design, Dense) and quadratic.shares_hessian):
            return None
        affordable = math.prod(quadratic.design.shape) // (_CALL_COST + 10 * topology.num_edges)
        share = (quadratic.data_diagonal / quadratic.scale.square()).min().item()
        if affordable < 1 or not 1e-3 < share < 0.8 or self._hessian is not None:
            return None
        tails, heads = topology.edges.on(quadratic.b.device)
        weight = (
            quadratic.alpha
            * quadratic.edge_weight
            / quadratic.scale[tails]
            / quadratic.scale[heads]
        )
        entries = torch.cat([weight, weight, torch.zeros_like(quadratic.scale)]).to(self._dtype)
        degree = min(affordable, round(1.5 / math.sqrt(share)))
        return topology.pattern.multiplier(entries), 1 - share, degree

    @cached_property
    def _hessian(self) -> Tensor | None:
        return self._working.hessian() if self.forms_hessian(self.quadratic) else None

    @staticmethod
    def forms_hessian(quadratic: Quadratic) -> bool:
        """Whether forming H takes less time than it saves over the products to come.

        A product with one vector is bound by memory, and takes about as long as one with five.
        """
        (m, n), users = quadratic.design.shape, len(quadratic.b) if quadratic.shares_hessian else 1
        repaid = m * n < _TYPICAL_PRODUCTS * max(users, 5) * (2 * m - n)
        return repaid and isinstance(quadratic.design, Dense)
