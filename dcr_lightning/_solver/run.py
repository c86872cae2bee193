"""What `solve`, `unmix` and their layers share: checks, the driver, gradients and failure."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from dcr_lightning._linalg.pages import reusing_pages
from dcr_lightning._problem import ConvergenceError, Quadratic, Solution
from dcr_lightning._problem.inputs import (
    checked_and_flattened,
    filled,
    warn_unreached,
)
from dcr_lightning._problem.solution import bound_multiplier, default_tolerance, solution_at
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._solver.adjoint import FaceSystem
from dcr_lightning._solver.channels import Channels
from dcr_lightning._solver.driver import Record, check_limits, minimize, without_tracking
from dcr_lightning._solver.implicit import implicit_solve, is_tracked
from dcr_lightning._solver.judge import Monitor
from dcr_lightning._solver.parts import joined, parts_of, through
from dcr_lightning._solver.single import solve_single
from dcr_lightning._solver.survey import Survey
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import ordinary, require_finite, tracks_gradient, without_autocast

_INSTANCES_NAMED = 10


@dataclass(frozen=True)
class Run:
    """The settings of one call. `dtype` is that of the result, and `names` those of the nodes."""

    dtype: torch.dtype
    names: tuple[str, ...] | None
    tol: float | None = None
    max_iter: int | None = None
    pseudoinverse: PseudoinverseLayer | None = None
    strict: bool = True
    progress: bool = False

    def differentiable(self, quadratic: Quadratic, x0: Tensor | None) -> Solution:
        """Solve. Gradients flow through x, λ, μ and the objective."""
        solution = self.primal(quadratic, x0)
        if not tracks_gradient(solution.x):
            return solution
        x = solution.x.to(quadratic.b.dtype)
        with without_autocast(x.device):
            lam, objective, gradient = filled(quadratic).evaluate(x)
        mu = bound_multiplier(quadratic, x, gradient)
        lam, mu, objective = (value.to(self.dtype) for value in (lam, mu, objective))
        return replace(solution, lam=lam, mu=mu, objective=objective)

    def primal(self, quadratic: Quadratic, x0: Tensor | None) -> Solution:
        """Solve. Gradients flow through x alone."""
        check_limits(self.tol, self.max_iter)
        plain = x0 is self.max_iter is self.pseudoinverse is None and not self.progress
        tracked = is_tracked(*quadratic.tensors) or (x0 is not None and is_tracked(x0))
        if plain and self.dtype == torch.float64 and not tracked:
            solution = solve_single(quadratic, self._result_tol)
            if solution is not None:
                return solution
        return implicit_solve(quadratic, x0, partial(self._solve, tracked))

    def _solve(
        self, training: bool, quadratic: Quadratic, x0: Tensor | None
    ) -> tuple[Solution, Multiplier]:
        batch = quadratic.batch_shape
        with without_tracking(quadratic), without_autocast(quadratic.b.device):
            flat = checked_and_flattened(quadratic, self.dtype)
            if flat.sum_to_one:  # l1 Σx is then a constant, which would only drown weak forces.
                constant = flat.l1[..., 0] * flat.topology.num_nodes
                flat = replace(flat, l1=torch.zeros_like(flat.l1))
            if x0 is not None:
                require_finite(x0, "x0")
                x0 = x0.detach().expand(*batch, -1).reshape(math.prod(batch), x0.shape[-1])
            solution, system = self._by_channel(flat, x0, training)
            if self.dtype != solution.x.dtype:
                solution = self._rounded(flat, solution)
            if flat.sum_to_one:
                solution = replace(solution, objective=solution.objective + constant.to(self.dtype))
        solution = solution._map(lambda t: ordinary(t.reshape((*batch, *t.shape[1:]))))
        if self.strict and not solution.converged.all():
            with without_tracking(flat), without_autocast(flat.b.device), np.errstate(all="ignore"):
                message = self._failure(solution, flat)
            raise ConvergenceError(message, solution)
        return solution, system

    def _by_channel(
        self, flat: Quadratic, x0: Tensor | None, training: bool
    ) -> tuple[Solution, Multiplier]:
        """As a batch of the channels, if nothing ties those together and each can be solved.

        One that is hopeless alone may be too faint to matter in the whole.
        """
        channels = Channels.of(flat)
        if channels is None or channels.quadratic.unreached is not None:
            warn_unreached(flat, self.names)
        if channels is not None:
            start = None if x0 is None else channels.apart(x0)
            with suppress(ValueError):
                parts, system = self._driven(channels.quadratic, start, training)
                if parts.converged.all():
                    return channels.solution(parts), partial(channels.through, system)
        return self._driven(flat, x0, training)

    def _driven(
        self, flat: Quadratic, x0: Tensor | None, training: bool
    ) -> tuple[Solution, Multiplier]:
        """Only in `training` does a part leave anything for a backward pass."""
        tol, parts = self.tol or default_tolerance(flat.b.dtype), parts_of(flat)
        systems: list[Multiplier] = []

        def solve(rows: slice) -> Solution:
            part = flat if len(parts) == 1 else flat.select(rows)
            record = Record(flat, rows.start) if training else None
            solution = minimize(
                part,
                tol=tol,
                max_iter=self.max_iter,
                x0=None if x0 is None else x0[rows],
                pseudoinverse=self.pseudoinverse,
                monitor=monitor,
                record=record,
            )
            if record is not None:
                systems.append(FaceSystem(part, solution.x, record, tol).solve)
            return solution

        with _progress_bar(self.progress) as monitor, reusing_pages(shared=True):
            return joined(parts, map(solve, parts)), partial(through, parts, systems)

    def _rounded(self, quadratic: Quadratic, precise: Solution) -> Solution:
        """The answer in the dtype of the result, judged afresh.

        The residual's allowance for rounding could hide an unfinished solve, which the precise
        residual then shows.
        """
        x, tol = precise.x.to(self.dtype), self._result_tol
        with without_autocast(x.device):
            solution = solution_at(quadratic, x, tol, precise.iterations, precise.method)
        residual = precise.kkt_residual.to(self.dtype)
        residual = torch.where(residual > tol, residual, solution.kkt_residual)
        assert precise.error is not None
        error = precise.error.to(self.dtype).clamp(min=torch.finfo(self.dtype).eps / 2)
        converged = (residual <= tol) & (precise.converged | (precise.error <= tol))
        return replace(solution, kkt_residual=residual, converged=converged, error=error)

    @property
    def _result_tol(self) -> float:
        return self.tol or default_tolerance(self.dtype)

    def _failure(self, solution: Solution, flat: Quadratic) -> str:
        failed, tol = ~solution.converged, self._result_tol
        first, subject = int(failed.flatten().nonzero()[0]), "the solve"
        if failed.ndim:
            places = failed.nonzero().squeeze(-1)[:_INSTANCES_NAMED].tolist()
            subject = f"{int(failed.sum())} of {failed.numel()} instances, first {places},"
        if self.max_iter is not None and (solution.iterations[failed] >= self.max_iter).any():
            remedy = f"raise max_iter above {self.max_iter}"
        elif cause := Survey(flat.select(slice(first, first + 1))).cause(0, self.names):
            remedy = cause
        elif tol < default_tolerance(self.dtype):
            remedy = f"raise tol, which may be beyond the precision of {self.dtype}"
        else:
            remedy = "raise alpha or tol"
        residual, outcome = solution.kkt_residual[failed].max(), ""
        if residual <= tol and solution.error is not None:
            outcome = f", but the error of x may be {solution.error[failed].max().clamp(max=1):.0e}"
        return (
            f"{subject} did not converge: the KKT residual is {residual:.1e} and the tolerance "
            f"{tol:.1e}{outcome} (method: {solution.method}); {remedy}, or pass strict=False to "
            "get the best feasible point"
        )


@contextmanager
def _progress_bar(shown: bool) -> Iterator[Monitor | None]:
    if not shown:
        yield None
        return
    with tqdm(desc="Solving", unit=" steps") as bar:

        def monitor(rows: Tensor, x: Tensor, residual: Tensor) -> None:
            bar.set_postfix(running=len(rows), residual=f"{residual.max():.1e}", refresh=False)
            bar.update()

        yield monitor
