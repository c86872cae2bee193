"""Theorem 1 as a linear solver: for few measurements, given L†.

Write Ã for the observed rows of √W A, K = L†/α, and N for the components' indicator vectors.
Then Hd = r exactly when d = K(r − Ãᵀλ) + Nc, with λ = Ãd and Nᵀ(r − Ãᵀλ) = 0. Eliminating (λ, c),

    H⁻¹ = K − UᵀU + VᵀV,    U = R⁻¹ÃK,    V = Q⁻¹(ZᵀU − Nᵀ),    Z = R⁻¹ÃN,

where RRᵀ = I + ÃKÃᵀ and QQᵀ = ZᵀZ. That leaves the system in μ that `Bordered` solves. An inexact
L† gives an inexact step, which the driver's true residuals then refine or reject.
"""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from dcr_lightning._dense import times
from dcr_lightning._linalg import cholesky
from dcr_lightning._problem import Quadratic
from dcr_lightning._solver.methods.bordered import Bordered
from dcr_lightning._sparse import sparse_times
from dcr_lightning._tensors import Rows, select_rows


class Dual(Bordered):
    name = "dual"

    def __init__(self, quadratic: Quadratic, pseudoinverse: Tensor) -> None:
        super().__init__(quadratic)
        weights, topology = quadratic.weights, quadratic.topology
        self._pseudoinverse = pseudoinverse.to(weights).contiguous()
        index, real = cholesky.compact(torch.atleast_2d(weights) > 0)
        if weights.ndim == 1:
            index, real = index[0], real[0]
        roots = weights.gather(-1, index).sqrt() * real
        observed = roots.unsqueeze(-1) * quadratic.design.rows(index)
        spread = sparse_times(observed.flatten(0, -2), self._pseudoinverse)
        spread = spread.view_as(observed) / quadratic.alpha.unsqueeze(-1)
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
        self._exists = not (indefinite.any() or unobserved.any())

    def suits(self, active: int) -> bool:
        return self._exists

    def times_inverse(self, v: Tensor, rows: Rows) -> Tensor:
        alpha, border = select_rows(self.quadratic.alpha, rows), select_rows(self._border, rows, 2)
        correction = times(times(v, border.mT) * self._signs, border)
        return correction.addcdiv_(sparse_times(v, self._pseudoinverse), alpha)

    def inverse_blocks(self, index: Tensor, rows: Rows) -> Tensor:
        alpha, border = select_rows(self.quadratic.alpha, rows), select_rows(self._border, rows, 2)
        columns = index.unsqueeze(-2).expand(-1, border.shape[-2], -1)
        border = border.expand(len(index), -1, -1).gather(-1, columns)
        blocks = cholesky.principal_blocks(self._pseudoinverse, index).div_(alpha.unsqueeze(-1))
        return blocks.baddbmm_(border.mT * self._signs, border)
