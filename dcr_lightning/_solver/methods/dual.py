"""Theorem 1 as a linear solver: for few measurements, given L†.

Write Ã for the observed rows of √W A, K = L†/α, and N for the components' indicator vectors.
Then Hd = r exactly when d = K(r − Ãᵀλ) + Nc, with λ = Ãd and Nᵀ(r − Ãᵀλ) = 0. Eliminating (λ, c),

    G = H⁻¹ = K − UᵀU + VᵀV,    U = R⁻¹ÃK,    V = Q⁻¹(ZᵀU − Nᵀ),    Z = R⁻¹ÃN,

where RRᵀ = I + ÃKÃᵀ and QQᵀ = ZᵀZ. On a face with the active set A, the step is d = G(r + μ) for
the μ on A that makes d zero there: G_AA μ = −(Gr)_A. An inexact L† makes this a preconditioner,
which costs iterations and cannot change the answer.
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from dcr_lightning._linalg.cholesky import face_solver, principal_blocks
from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.products import times
from dcr_lightning._problem import Quadratic
from dcr_lightning._solver.methods.base import MAX_ENTRIES
from dcr_lightning._solver.methods.descent import Descent
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import flags


class Dual(Descent):
    name = "dual"
    exact = True

    def __init__(self, quadratic: Quadratic, pseudoinverse: Tensor) -> None:
        super().__init__(quadratic, budget=500)
        weights, topology = quadratic.weights, quadratic.topology
        self._pseudoinverse = pseudoinverse.to(weights).contiguous()
        roots, index = weights.sqrt().topk(int((weights > 0).sum(-1).max()))
        observed = roots.unsqueeze(-1) * quadratic.design.rows(index)
        spread = observed @ self._pseudoinverse.T / quadratic.alpha.unsqueeze(-1)
        system = spread @ observed.mT
        system.diagonal(dim1=-2, dim2=-1).add_(1)

        R, indefinite = cholesky_ex(system)
        U = solve_triangular(R, spread, upper=False)
        Z = solve_triangular(R, topology.component_sums(observed), upper=False)
        Q, unobserved = cholesky_ex(Z.mT @ Z)
        components = torch.arange(topology.num_components, device=weights.device)
        indicators = topology.labels.on(weights.device) == components.unsqueeze(-1)
        V = solve_triangular(Q, Z.mT @ U - indicators.to(U.dtype), upper=False)
        self._border = torch.cat([U, V], dim=-2)
        self._signs = torch.cat([-U.new_ones(U.shape[-2]), V.new_ones(V.shape[-2])])
        if (indefinite + unobserved).any():
            self._budget = 0

    @classmethod
    def capacity(cls, quadratic: Quadratic) -> int:
        """Half of the nodes may be active."""
        return max(1, 4 * MAX_ENTRIES // quadratic.design.shape[1] ** 2)

    def product(self, v: Tensor) -> Tensor:
        return self.quadratic.product(v)

    def preconditioner(self, free: Tensor) -> Multiplier:
        self._multipliers = multipliers = face_solver(self._inverse_blocks, ~free)

        def precondition(r: Tensor) -> Tensor:
            step = self._times_inverse(r * free)
            return step.sub_(self._times_inverse(multipliers(step))).mul_(free)

        return precondition

    def direction(
        self, free: Tensor, rhs: Tensor, goal: Tensor, running: Array, x: Tensor | None = None
    ) -> tuple[Tensor, bool]:
        """On a new face, the minimiser is Gq + Gμ, which reads only the rows of L† that μ has."""
        if x is None or not self.prepare(free):
            return super().direction(free, rhs, goal, running, x)
        self._budget -= 1
        return self._to_minimiser(x).mul_(flags(running, x)), True

    def newton_step(self, x: Tensor, gradient: Tensor, lam: Tensor) -> Tensor:
        return self._to_minimiser(x)

    def _to_minimiser(self, x: Tensor) -> Tensor:
        assert self._prepared is not None
        step = self._unbounded - x
        return step.sub_(self._times_inverse(self._multipliers(step))).mul_(self._prepared)

    @cached_property
    def _unbounded(self) -> Tensor:
        return self._times_inverse(self.quadratic.linear_term)

    def _times_inverse(self, v: Tensor) -> Tensor:
        correction = times(times(v, self._border.mT) * self._signs, self._border)
        return correction.addcdiv_(times(v, self._pseudoinverse), self.quadratic.alpha)

    def _inverse_blocks(self, index: Tensor) -> Tensor:
        columns = index.unsqueeze(-2).expand(-1, self._border.shape[-2], -1)
        border = self._border.expand(len(index), -1, -1).gather(-1, columns)
        blocks = principal_blocks(self._pseudoinverse, index).div_(
            self.quadratic.alpha.unsqueeze(-1)
        )
        return blocks.baddbmm_(border.mT * self._signs, border)
