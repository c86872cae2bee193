"""Newton steps from G = H⁻¹, by a system in the multipliers of the active set alone.

After the step the gradient is some μ that is zero on the face, and d = G(μ − g). On the active
set A the step is given, so G_AA μ_A = (move + Gg)_A.
"""

from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from dcr_lightning._linalg import cholesky
from dcr_lightning._solver.methods.base import Method, Request, Step
from dcr_lightning._solver.methods.direct import MAX_ENTRIES
from dcr_lightning._sparse import sparse_times
from dcr_lightning._tensors import Rows


class Bordered(Method):
    """A method that can apply G and read its principal blocks."""

    exact = True

    @abstractmethod
    def suits(self, active: int) -> bool:
        """Whether G exists, and is worth using with active sets of this size."""

    @abstractmethod
    def times_inverse(self, v: Tensor, rows: Rows) -> Tensor:
        """Gv for v of shape (batch, n), which is often mostly zeros."""

    @abstractmethod
    def inverse_blocks(self, index: Tensor, rows: Rows) -> Tensor:
        """G[index][:, index] for each row of index (batch, k)."""

    def step(self, request: Request) -> Step:
        index, real = cholesky.compact(~request.free)
        gradient, solved = request.gradient, request.free.new_ones(len(index))
        if index.numel() * index.shape[1] > MAX_ENTRIES or not self.suits(index.shape[1]):
            return Step(torch.zeros_like(gradient), gradient, ~solved)
        change, mu = -self.times_inverse(gradient, request.rows), torch.zeros_like(gradient)
        if index.numel():
            move = mu if request.move is None else request.move
            blocks = cholesky.padded(self.inverse_blocks(index, request.rows), real)
            rhs = (move - change).gather(-1, index) * real
            mu = mu.scatter_add(-1, index, cholesky.substitute(cholesky.factorize(blocks), rhs))
            change = torch.where(request.free, change + self.times_inverse(mu, request.rows), move)
        return Step(change, mu, solved)


class SharedInverse(Bordered):
    """Inverts H once, for a batch that shares it."""

    name = "inverse"

    def suits(self, active: int) -> bool:
        # Past this, a factor of the active block costs more than the iterations that it saves.
        return self._inverse is not None and active**3 <= 30 * len(self._inverse) ** 2 + 100**3

    def times_inverse(self, v: Tensor, rows: Rows) -> Tensor:
        assert self._inverse is not None
        return sparse_times(v, self._inverse)

    def inverse_blocks(self, index: Tensor, rows: Rows) -> Tensor:
        assert self._inverse is not None
        return cholesky.principal_blocks(self._inverse, index)

    @cached_property
    def _inverse(self) -> Tensor | None:
        factor = cholesky.factorize(self.quadratic.hessian()[None])
        if not cholesky.is_regular(factor, self.quadratic.scale):
            return None
        return torch.cholesky_inverse(factor[0]).mT.contiguous()
