"""Theorem 1 as a linear solver: for few measurements, given L†.

Write Ã for the observed rows of √W A, K = L†/α, and N for the components' indicator vectors.
Then Hd = r exactly when d = K(r − Ãᵀλ) + Nc, with λ = Ãd and Nᵀ(r − Ãᵀλ) = 0. Eliminating (λ, c),

    H⁻¹ = K − Uᵀ M⁻¹ U,    U = [ÃK; −Nᵀ],    M = [[I + ÃKÃᵀ, −ÃN], [−NᵀÃᵀ, 0]],

which leaves the system in μ that `Bordered` solves. An inexact L† gives an inexact step, which the
driver's true residuals then refine or reject.
"""

import torch
from torch import Tensor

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
        spread = sparse_times(observed.flatten(0, -2), self._pseudoinverse).view_as(observed)
        spread = spread / quadratic.alpha.unsqueeze(-1)

        labels = topology.labels.on(weights.device)
        components = torch.arange(topology.num_components, device=weights.device)
        indicators = (labels == components.unsqueeze(-1)).to(weights.dtype)
        self._border = torch.cat([spread, -indicators.expand(*spread.shape[:-2], -1, -1)], dim=-2)
        left = self._border @ observed.mT
        left.diagonal(dim1=-2, dim2=-1).add_(1)
        system = left.new_zeros(*left.shape[:-1], left.shape[-2])
        count = index.shape[-1]
        system[..., :count], system[..., :count, count:] = left, left[..., count:, :].mT
        self._weighted, failed = torch.linalg.solve_ex(system, self._border)
        self._exists = not failed.any()

    def suits(self, active: int) -> bool:
        return self._exists

    def times_inverse(self, v: Tensor, rows: Rows) -> Tensor:
        alpha, border, weighted = self._parts(rows)
        return sparse_times(v, self._pseudoinverse) / alpha - times(times(v, weighted.mT), border)

    def inverse_blocks(self, index: Tensor, rows: Rows) -> Tensor:
        alpha, border, weighted = self._parts(rows)
        columns = index.unsqueeze(-2).expand(-1, border.shape[-2], -1)
        border, weighted = (
            u.expand(len(index), -1, -1).gather(-1, columns) for u in (border, weighted)
        )
        blocks = cholesky.principal_blocks(self._pseudoinverse, index).div_(alpha.unsqueeze(-1))
        return blocks.baddbmm_(border.mT, weighted, alpha=-1)

    def _parts(self, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """α, U and M⁻¹U for some instances."""
        alpha = select_rows(self.quadratic.alpha, rows)
        return alpha, select_rows(self._border, rows, 2), select_rows(self._weighted, rows, 2)
