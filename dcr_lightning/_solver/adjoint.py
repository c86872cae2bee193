"""The linear solve of the backward pass: H u = v on the face of the solution."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.cholesky import padded
from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.pages import reusing_pages
from dcr_lightning._linalg.vectors import norm
from dcr_lightning._problem import ConvergenceError, Quadratic
from dcr_lightning._solver import costs
from dcr_lightning._solver.certificate import correction
from dcr_lightning._solver.driver import Record, Visit, visits_of, without_tracking
from dcr_lightning._solver.methods.base import Method
from dcr_lightning._solver.plan import plan
from dcr_lightning._tensors import flags, read, select_rows, without_autocast

_CORRECTIONS, _SCALES = 6, 40


class FaceSystem:
    """Solves with the methods that the forward pass ended on, and so with their factors.

    Every answer is checked by its true residual. An instance that fails goes through the plan
    afresh, and at last to the pseudoinverse of the scaled H, which copes with a singular face.
    """

    def __init__(self, quadratic: Quadratic, x: Tensor, record: Record, tol: float) -> None:
        self._quadratic, self._record = quadratic, record
        self._free = quadratic.feasible.interior(x)
        if quadratic.unobserved is not None:
            self._free &= ~quadratic.unobserved
        if len(x) and quadratic.lower is quadratic.upper is None:
            for row, free in record.elimination.faces.items():  # A tiny entry may have underflowed.
                self._free[row] = torch.from_numpy(free).to(x.device)
        self._eps = torch.finfo(quadratic.b.dtype).eps
        self._tol = max(tol, 1e4 * self._eps)

    @reusing_pages()
    def solve(self, v: Tensor) -> Tensor:
        """u (batch, n), a direction within the face for which Hu − v is normal to the face."""
        quiet = np.errstate(all="ignore")
        with without_tracking(self._quadratic), without_autocast(v.device), quiet:
            v = self._quadratic.feasible.tangent(v, self._free)
            # A NaN or inf from upstream passes on, as loss scaling expects.
            largest = v.abs().amax(-1, keepdim=True)
            u = torch.zeros_like(v).masked_fill_(~largest.isfinite(), torch.nan)
            v, pending = v.where(largest.isfinite(), 0), read(largest[:, 0])[0]
            pending = np.isfinite(pending) & (pending > 0)
            self._eliminate(self._record.elimination.faces, v, u, pending)
            for method, rows in self._attempts(pending):
                index = None if len(rows) == len(v) else torch.from_numpy(rows).to(v.device)
                found, solved = self._refine(method, index, select_rows(v, index), pending[rows])
                if (unsure := solved & self._unsure[rows]).any():
                    survey = self._record.survey
                    found, right = self._polish(method, index, select_rows(v, index), found, unsure)
                    solved &= ~(unsure & ~right & (survey.uneven | survey.spread)[rows])
                places, chosen = (
                    torch.from_numpy(i).to(v.device) for i in (rows[solved], solved.nonzero()[0])
                )
                u = found if len(places) == len(v) else u.index_copy_(0, places, found[chosen])
                pending[rows[solved]] = False
                self._eliminate(rows[unsure & ~solved].tolist(), v, u, pending)
            for row in pending.nonzero()[0].tolist():
                u[row] = self._least_squares(row, v[row])
            return u

    @cached_property
    def _unsure(self) -> Array:
        """Where a small residual says too little about u."""
        record = self._record
        return (record.amplification * self._eps**0.4 > 1) | record.survey.spread

    def _subject(self, row: int) -> str:
        return f"the backward solve of instance {self._record.first + row}"

    def _eliminate(self, rows: Iterable[int], v: Tensor, u: Tensor, pending: Array) -> None:
        for row in filter(pending.__getitem__, rows):
            found = self._record.elimination.solve_face(row, self._free[row], v[row])
            if found is None:
                continue
            if not np.isfinite(found).all():
                raise ConvergenceError(
                    f"{self._subject(row)} overflows: a weak cut, on which alpha times the "
                    "weight is near the smallest float64, is all that holds some nodes; "
                    "put a floor under the edge weights, or raise alpha"
                )
            u[row], pending[row] = u.new_tensor(found), False

    def _polish(
        self, method: Method, index: Tensor | None, v: Tensor, u: Tensor, running: Array
    ) -> tuple[Tensor, Array]:
        """Correct u until the correction is small. Returns where that came to be, and u there.

        At a node whose edges are all weak u is huge, and hides the rest from any norm. So the
        forces left at such nodes are dropped once they are small beside v, and the rest get a turn.
        """
        quadratic, free, right = method.quadratic, select_rows(self._free, index), ~running
        given = u
        allowed, last = self._tol * v.abs().amax(-1, keepdim=True), np.full(len(v), np.inf)
        for _ in range(_CORRECTIONS):
            remainder = quadratic.feasible.tangent(v - quadratic.product(u), free)
            step, length, _ = correction(method, free, remainder, running)
            u, small = u + step, length <= 1e3 * self._tol * read(norm(u))[0]
            right, running, last = right | small, running & ~small & (length < last / 2), length
            if not running.any():
                break
        for _ in range(_SCALES):
            remainder = quadratic.feasible.tangent(v - quadratic.product(u), free)
            rounding = 100 * self._eps * quadratic.scale.square() * u.abs()
            remainder = remainder * (remainder.abs() > allowed + rounding)
            if not (running := right & (read(remainder.any(-1))[0] > 0)).any():
                break
            u = u + correction(method, free, remainder, running)[0]
        right &= ~running
        return u.where(flags(right, u), given), right

    def _attempts(self, pending: Array) -> Iterator[Visit]:
        """Where x is open and a factor has failed, the face is singular: iterating cannot help."""
        singular = np.zeros_like(pending)
        for visit in self._visits(lambda: pending & ~singular):
            yield visit
            if visit.method.exact and pending.any() and costs.dense(self._quadratic) < math.inf:
                singular[visit.rows] = self._record.open[visit.rows]

    def _visits(self, wanted: Callable[[], Array]) -> Iterator[Visit]:
        """The forward pass's methods, the last first, and then the plan's, while any is needed."""
        yield from (visit for visit in reversed(self._record.visits) if wanted()[visit.rows].any())
        for stage in plan(self._quadratic, None) if wanted().any() else ():
            yield from visits_of(stage, self._quadratic, wanted().nonzero()[0])

    def _refine(
        self, method: Method, index: Tensor | None, v: Tensor, wanted: Array
    ) -> tuple[Tensor, Array]:
        """Iterative refinement, for as long as it gains. Returns u and where it is good."""
        quadratic, free = method.quadratic, select_rows(self._free, index)
        scale = quadratic.scale
        size = read(norm(v / scale))[0]
        u = method.estimate(free, v, v.new_tensor(self._tol * size / 2), wanted)
        residual = np.full(len(v), np.inf)
        while True:
            remainder, before = quadratic.feasible.tangent(v - quadratic.product(u), free), residual
            residual, length = read(*(norm(t) for t in (remainder / scale, scale * u)))
            goal = self._tol * size + 100 * self._eps * length
            # A huge u has a small backward error even where no solution exists.
            # float32 has no digits to spare for that test, so a small true residual also serves.
            rounding = length * self._eps
            small = np.maximum(rounding, residual) < self._eps**0.25 * size
            sound = wanted & ((rounding < 1e-4 * size) | small)
            running = sound & (residual > goal) & (residual < before / 4)
            if not running.any():
                return u, sound & (residual <= goal)
            remainder = remainder.nan_to_num(0.0, 0.0, 0.0).where(flags(running, v), 0)
            u = u + method.solve_face(free, remainder, v.new_tensor(goal / 2), running)

    def _least_squares(self, row: int, v: Tensor) -> Tensor:
        quadratic = self._quadratic.select(slice(row, row + 1))
        if costs.dense(quadratic) == math.inf:
            raise ConvergenceError(
                f"{self._subject(row)} did not converge: H is singular or nearly so on the "
                "positive entries of x; raise alpha"
            )
        n, free, scale = len(v), self._free[row], quadratic.scale.flatten()
        hessian = padded(quadratic.hessian().reshape(n, n) / scale / scale.unsqueeze(-1), free, 0.0)
        tangent = quadratic.feasible.tangent
        hessian = tangent(tangent(hessian, free).mT, free)
        inverse = torch.linalg.pinv(hessian[free][:, free], hermitian=True, rtol=10 * n * self._eps)
        u = torch.zeros_like(v).masked_scatter_(free, (v / scale)[free] @ inverse)
        return tangent(u, free) / scale
