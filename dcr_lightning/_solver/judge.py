"""The one judge of a solve: it keeps each instance's best point, and says when that is enough.

Vectors stay on their device. What is known of each instance is a few numbers, which live on the
host in NumPy, so a step waits for the device once and the bookkeeping costs it nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.memory import anew, contiguous
from dcr_lightning._linalg.vectors import dot, norm
from dcr_lightning._problem import Quadratic, Solution
from dcr_lightning._problem.feasible import Box
from dcr_lightning._problem.gauge import unit
from dcr_lightning._problem.penalty import LAPLACIAN
from dcr_lightning._problem.solution import bound_multiplier
from dcr_lightning._solver.survey import Survey
from dcr_lightning._tensors import read, select_rows

Monitor = Callable[[Tensor, Tensor, Tensor], None]
"""Called after each step with the instances still running, their x and their residuals."""

_ERROR_PER_TOLERANCE = 1e3
"""The estimated relative error of x must be below this multiple of the tolerance."""
_NEAR_ENOUGH = 10
"""A residual within the tolerance, and this close to its target, does not earn another round."""
_FLAT = 1e-5
"""From this amplification times eps on, a residual says nothing of how far f may yet fall."""
_UPHILL = 1e-2
"""A rise of f by this share of itself and the data is never rounding."""


def promised_error(tol: float) -> float:
    """The relative error of x that `converged` vouches for."""
    return max(1e-6, _NEAR_ENOUGH * _ERROR_PER_TOLERANCE * tol)


class Point(NamedTuple):
    """A feasible x for each instance, with what follows from it through A itself."""

    x: Tensor
    lam: Tensor
    objective: Tensor
    gradient: Tensor


class Marks(NamedTuple):
    """The KKT residual of each instance, the value that it should reach, and the unit of both."""

    residual: Array
    target: Array
    unit: Array
    step: Array
    """How far the entries would move, each on its own, beside the length of x."""

    @property
    def goal(self) -> Array:
        """The violation for a method to aim at."""
        return self.target * self.unit / 2


class Judge:
    """`rows` are indices into the whole batch, in order."""

    def __init__(
        self,
        quadratic: Quadratic,
        tol: float,
        max_iter: int | None,
        x0: Tensor | None,
        monitor: Monitor | None,
    ) -> None:
        self.quadratic, self.tol, self.monitor = quadratic, tol, monitor
        self.count, self._precision = len(quadratic.b), torch.finfo(quadratic.b.dtype)
        self._max_iter = 2**62 if max_iter is None else max_iter
        self.iterations, self._reported = np.zeros((2, self.count), np.int64)
        self.survey = Survey(quadratic)
        self._initial, self._data = self.survey.initial, self.survey.data
        self.promise = promised_error(tol)
        self.amplification = self.survey.feared.copy()
        """An estimate of ‖H⁻¹ diag(H)‖, raised by each step that shows it to be larger."""
        self.measured = np.full(self.count, np.nan)
        """Its true value on the entries off their bounds, where a method knows that."""
        self._settled = np.full(self.count, np.nan)
        """The error of an x that is final."""
        self.cold = x0 is None or not x0.any()
        if self.cold and quadratic.lower is quadratic.upper is None and not quadratic.sum_to_one:
            self._start_at_zero()
            return
        x = torch.zeros_like(quadratic.linear_term) if x0 is None else x0
        x = x if quadratic.unobserved is None else x * ~quadratic.unobserved
        self.best, self.marks, self.objective = self._judged(
            self.all, quadratic.feasible.restore(x)
        )

    @property
    def all(self) -> Array:
        return np.arange(self.count)

    def index(self, rows: Array) -> Tensor | None:
        """`rows` as torch takes them: None if they are all."""
        return None if len(rows) == self.count else torch.from_numpy(rows).to(self.best.x.device)

    def start(self, rows: Array) -> tuple[Tensor, Tensor]:
        """The best x of some instances, and its gradient. They may not be changed in place."""
        index = self.index(rows)
        return select_rows(self.best.x, index), select_rows(self.best.gradient, index)

    @staticmethod
    def norms(feasible: Box, scale: Tensor, x: Tensor, pull: Tensor) -> list[Tensor]:
        """What `measure` needs of a point, in whatever order its entries are."""
        violation = feasible.violation(x, pull, scale)
        missed = norm(violation)
        step = norm(violation.div_(scale))
        scaled = norm(torch.mul(scale, x, out=violation))
        return [missed, scaled, step, norm(x)]

    def measure(self, rows: Array, norms: Array) -> Marks:
        """A small residual bounds the error of x only up to the conditioning.

        The violation over the scale is the step that each entry would take on its own, and the
        error of x is about the amplification times that step. If that is too large, the target
        falls below the tolerance by the same factor, though not below what rounding leaves.
        """
        violation, scaled, step, size = norms
        magnitude = scaled + self._data[rows]
        measure = unit(self._initial[rows], magnitude, self.quadratic.b.dtype, self._precision.tiny)
        step = np.where(step == 0, self._precision.eps * (size > 0), step / size)
        wanted = violation * (_ERROR_PER_TOLERANCE * self.tol) / (self.amplification[rows] * step)
        target = (
            np.maximum(np.where(size > 0, wanted, np.nan), 4 * self._precision.eps * magnitude)
            / measure
        )
        residual = np.where(np.isfinite(measure), violation / measure, np.inf)
        return Marks(residual, np.fmin(target, self.tol), measure, step)

    def observe(self, rows: Array, amplification: Array) -> None:
        self.amplification[rows] = np.fmax(self.amplification[rows], amplification)

    def suspect(self, rows: Array, error: Array) -> None:
        """Take note of errors that the amplification so far may not account for."""
        self.observe(rows, error / np.maximum(self.marks.step[rows], self._precision.eps))

    def errors(self) -> Array:
        """An estimate of each instance's relative error."""
        step = self.marks.step
        bound = np.where(step == 0, 0, self.amplification * np.maximum(step, self._precision.eps))
        bound[self.survey.faint] = np.inf
        return np.where(np.isnan(self._settled), np.fmin(bound, np.inf), self._settled)

    def doubtful(self, share: Array | float = 1.0) -> Array:
        """Which instances may yet be off by that share of the promise, whatever their residual."""
        return (self.errors() > share * self.promise) & np.isnan(self._settled)

    def may_hide(self) -> Array:
        """Where an error beyond the promise could lie in the entries of least scale.

        The amplification is in the units of H. Only the maximum principle carries it to those of x.
        """
        possible = self.doubtful(1 / self.survey.scale_ratio)
        if self.quadratic.is_monotone or not possible.any():
            return np.zeros_like(possible)
        bound = self.amplification * self.marks.residual * self.marks.unit / self.survey.least_scale
        return possible & (bound > self.promise * read(norm(self.best.x))[0])

    def settle(self, rows: Array, error: Array | float) -> None:
        """Take the best points as final, with errors that were found by other means."""
        self._settled[rows] = error

    def steps_left(self, rows: Array) -> Array:
        return self._max_iter - self.iterations[rows]

    def report(self, rows: Array, x: Tensor, residual: Array) -> None:
        if self.monitor is not None and len(rows):
            self._reported[rows] = self.iterations[rows]
            self.monitor(torch.from_numpy(rows).to(x.device), x, x.new_tensor(residual))

    def offer(self, rows: Array, x: Tensor, exact: bool = False) -> Array:
        """Judge points afresh, keep those that are better than the best so far, and say which.

        An `exact` point is better in a way that no residual shows. It need only pass.
        """
        new, marks, objective = self._judged(rows, x, exact)
        if self.monitor is not None and (self._reported[rows] < self.iterations[rows]).any():
            self.report(rows, new.x, marks.residual)
        old, before = self.marks.residual[rows], self.objective[rows]
        lower = (objective < before) & ((old > self.tol) | (marks.residual <= self.tol))
        better = (marks.residual < old) | (marks.residual <= self.tol if exact else lower)
        if not exact:  # Far along a null space, any residual is small beside x.
            better &= ~(objective - before > _UPHILL * (np.abs(before) + self._data[rows] ** 2))
        if len(rows) == self.count and better.all():
            self.best, self.marks, self.objective = new, marks, objective
            return better
        for mine, theirs in zip((*self.marks, self.objective), (*marks, objective), strict=True):
            mine[rows[better]] = theirs[better]
        places, chosen = (
            torch.from_numpy(v).to(x.device) for v in (rows[better], better.nonzero()[0])
        )
        self.best = Point._make(
            mine.index_copy(0, places, theirs[chosen])
            for mine, theirs in zip(self.best, new, strict=True)
        )
        return better

    def wants_more(self) -> Array:
        """Which instances need another round, and have the iterations left for it."""
        enough = np.fmin(_NEAR_ENOUGH * self.marks.target, self.tol)
        more = (self.marks.residual > enough) & (self.iterations < self._max_iter)
        return more & np.isnan(self._settled)

    def face_size(self) -> float:
        """The mean number of entries off their bounds, in the instances that have taken a step."""
        sizes = read(self.quadratic.feasible.interior(self.best.x).sum(-1))[0]
        moved = self.iterations > 0
        return float(sizes[moved].sum()) / max(int(moved.sum()), 1)

    def is_flat(self, rows: Array) -> Array:
        """Where a factor has found the face to be all but singular."""
        return self.measured[rows] * self._precision.eps > _FLAT

    def is_sliding(self, rows: Array, objective: Array) -> Array:
        """Where another round pays, since f has fallen from `objective` by more than rounding.

        On a face that is all but singular it can fall a long way, with a residual at its floor.
        """
        eps = self._precision.eps
        fallen = objective - self.objective[rows] > eps / 50 * self._data[rows] ** 2
        flat = self.is_flat(rows) & (self.steps_left(rows) > 0)
        sliding = fallen & (self.wants_more()[rows] | flat)
        # Where a cut or a row is the cause, H has lost the way, and only elimination can find it.
        return sliding & ~(self.survey.weak | self.survey.heavy)[rows] if sliding.any() else sliding

    def unproven(self) -> Array:
        """Where the inputs may well fix x, but nothing has shown that it is that x.

        That leaves out an A that is singular, or nearly so, under little smoothing.
        """
        if not (unsure := self.doubtful()).any():
            return unsure
        return unsure & (
            self.quadratic.is_monotone | self.moderate() | self.survey.weak | self.survey.heavy
        )

    def moderate(self) -> Array:
        """Where the amplification is too small for the inputs to leave x open."""
        return self.amplification * self._precision.eps**0.5 < 1

    def solution(self, method: str) -> Solution:
        (x, lam, objective, gradient), residual = self.best, self.marks.residual
        mu = bound_multiplier(self.quadratic, x, gradient)
        passed = (residual <= self.tol) & ~self.unproven()
        steps, converged = (torch.from_numpy(v).to(x.device) for v in (self.iterations, passed))
        residual, error = x.new_tensor(np.array([residual, self.errors()]))
        return Solution(
            contiguous(x), lam, mu, objective, residual, steps, converged, method, error
        )

    def _judged(self, rows: Array, x: Tensor, exact: bool = False) -> tuple[Point, Marks, Array]:
        index = None if len(rows) == self.count else self.index(rows)
        quadratic, scale = self.quadratic.select(index), select_rows(self.quadratic.scale, index)
        x = x if exact else _without_dust(quadratic.feasible, x, scale)
        x = quadratic.feasible.restore(x) if quadratic.sum_to_one else x
        point = Point(x, *quadratic.evaluate(x))
        pull = quadratic.feasible.multiplier(x, point.gradient)
        numbers = [*self.norms(quadratic.feasible, scale, x, pull), point.objective]
        if unforeseen := self.survey.blind or quadratic.penalty is not LAPLACIAN:
            numbers.append((dot(x, point.gradient) + dot(x, quadratic.linear_term))[:, 0])
        values = read(*numbers)
        if unforeseen:  # The Rayleigh quotient of x.
            self.observe(rows, values[1] ** 2 / np.abs(values[5]))
        return point, self.measure(rows, values[:4]), values[4]

    def _start_at_zero(self) -> None:
        """Here no product with A is needed, and the gauge holds the norms."""
        quadratic, nothing = self.quadratic, np.zeros(self.count)
        gradient = anew(torch.neg, quadratic.linear_term)
        objective = quadratic.gauge.data.square() / 2
        x = gradient.new_zeros(()).expand_as(gradient)
        lam = anew(torch.mul, quadratic.b, quadratic.weights).neg_()
        self.best = Point(x, lam, objective, gradient)
        self.marks = self.measure(
            self.all, np.array([self._initial, nothing, self._initial, nothing])
        )
        self.objective = self._data**2 / 2


def _without_dust(feasible: Box, x: Tensor, scale: Tensor) -> Tensor:
    """Put on its bound each entry whose distance from it is lost in the rounding of the largest.

    That must hold both for x and in the units of H, either of which may span many decades.
    """
    size, share = anew(torch.abs, x), 4 * torch.finfo(x.dtype).eps
    largest = share * size.amax(-1, keepdim=True)
    scaled = share * size.mul_(scale).amax(-1, keepdim=True)
    slack = torch.div(scaled, scale, out=size).clamp_(max=largest)
    if feasible.upper is not None:
        x = x.where(feasible.upper - x > slack, feasible.upper)
    return torch.where(feasible.above(x) > slack, x, feasible.bounds(x)[0], out=slack)
