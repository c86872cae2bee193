"""The linear solve of the backward pass: H u = v on the face of the solution."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._dense import times
from dcr_lightning._linalg.cholesky import padded
from dcr_lightning._problem import ConvergenceError, Quadratic
from dcr_lightning._solver.driver import Visit, without_tracking
from dcr_lightning._solver.methods.base import Method, Request
from dcr_lightning._solver.plan import fits_densely, plan
from dcr_lightning._tensors import Rows, select_rows, without_autocast


class FaceSystem:
    """Solves with the methods that the forward pass ended on, and so with their factors.

    Every answer is checked by its true residual. An instance that fails goes through the plan
    afresh, and at last to the pseudoinverse of the scaled H, which copes with a singular face.
    """

    def __init__(self, quadratic: Quadratic, free: Tensor, visits: list[Visit], tol: float) -> None:
        self._given, self._face, self._visits = quadratic, free, visits
        self._eps = torch.finfo(quadratic.b.dtype).eps
        self._tol = max(tol, 1e4 * self._eps)

    @cached_property
    def _quadratic(self) -> Quadratic:
        """The driver's problem is flat already. Flattening another waits for a backward pass."""
        return self._given if self._visits else self._given.flattened()

    @cached_property
    def _free(self) -> Tensor:
        return self._face.reshape(len(self._quadratic.b), -1)

    def solve(self, v: Tensor) -> Tensor:
        """u (batch, n), a direction within the face for which Hu − v is normal to the face."""
        with without_tracking(self._quadratic), without_autocast(v.device):
            v = self._quadratic.feasible.tangent(v, self._free)
            # A NaN or inf from upstream passes on, as loss scaling expects.
            largest = v.abs().amax(-1)
            u = torch.zeros_like(v).masked_fill_(~largest.isfinite().unsqueeze(-1), torch.nan)
            pending = largest.isfinite() & (largest > 0)
            for method, rows, wanted in self._attempts(pending):
                local = (wanted & pending[rows]).nonzero().squeeze(-1)
                if len(local) == len(v):
                    u, solved = self._refine(method, None, None, v)
                    pending &= ~solved
                elif len(local):
                    chosen, subset = rows[local], method.subset(local)
                    u[chosen], solved = self._refine(method, subset, chosen, v[chosen])
                    pending[chosen] = ~solved
            for row in pending.nonzero().squeeze(-1).tolist():
                u[row] = self._least_squares(row, v[row])
            return u

    def _attempts(self, pending: Tensor) -> Iterator[Visit]:
        yield from self._visits
        for stage in plan(self._quadratic, None) if pending.any() else ():
            rows = pending.nonzero().squeeze(-1)
            if len(rows):
                yield Visit(stage.build(self._quadratic.select(rows)), rows, pending[rows])

    def _refine(self, method: Method, subset: Rows, rows: Rows, v: Tensor) -> tuple[Tensor, Tensor]:
        """Iterative refinement, for as long as it gains. Returns u and where it is good.

        The instances are `subset` of the method's, and `rows` of the whole batch.
        """
        quadratic, free = method.quadratic.select(subset), select_rows(self._free, rows)
        scale = select_rows(self._quadratic.scale, rows)
        size = vector_norm(v / scale, dim=-1)
        u, gradient, residual, goal = torch.zeros_like(v), -v, size, self._tol * size
        while True:
            step = method.step(Request(subset, free, gradient, goal / 2))
            u = u + step.change
            gradient = quadratic.feasible.tangent(quadratic.product(u) - v, free)
            before, residual = residual, vector_norm(gradient / scale, dim=-1)
            length = vector_norm(scale * u, dim=-1)
            goal = self._tol * size + 100 * self._eps * length
            # A huge u has a small backward error even where no solution exists.
            sound = step.solved & (length * self._eps < 1e-4 * size)
            if not (sound & (residual > goal) & (residual < before / 4)).any():
                return u, sound & (residual <= goal)

    def _least_squares(self, row: int, v: Tensor) -> Tensor:
        quadratic = self._quadratic.select(slice(row, row + 1))
        if not fits_densely(quadratic):
            raise ConvergenceError(
                f"the backward solve of instance {row} did not converge: H is singular or nearly "
                "so on the positive entries of x; raise alpha"
            )
        n, free, scale = len(v), self._free[row], quadratic.scale.flatten()
        hessian = padded(quadratic.hessian().reshape(n, n) / scale / scale.unsqueeze(-1), free, 0.0)
        tangent = quadratic.feasible.tangent
        hessian = tangent(tangent(hessian, free).mT, free)
        inverse = torch.linalg.pinv(hessian, hermitian=True, rtol=10 * n * self._eps)
        return tangent(times(v / scale, inverse), free) / scale
