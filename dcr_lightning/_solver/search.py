"""The best point found so far for each instance, always judged by a true gradient."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._problem import Quadratic, Solution
from dcr_lightning._problem.gauge import Gauge
from dcr_lightning._problem.inputs import unobserved_nodes
from dcr_lightning._problem.solution import bound_multiplier, evaluate
from dcr_lightning._tensors import select_rows

Monitor = Callable[[Tensor, Tensor, Tensor], None]
"""Called after each iteration with the instances still running, their x and their residuals."""

_ERROR_PER_TOLERANCE = 1e3
"""The estimated relative error of x must be below this multiple of the tolerance."""
_NEAR_ENOUGH = 10
"""A residual within the tolerance, and this close to its target, does not earn another stage."""


class Point(NamedTuple):
    """A feasible x for each instance, with all that follows from its true gradient."""

    x: Tensor
    lam: Tensor
    objective: Tensor
    gradient: Tensor
    residual: Tensor
    target: Tensor
    unit: Tensor


class Search:
    """The state that the stages of one solve share. `rows` are indices into the whole batch."""

    def __init__(
        self,
        quadratic: Quadratic,
        tol: float,
        max_iter: int | None,
        x0: Tensor | None,
        monitor: Monitor | None,
    ) -> None:
        self.quadratic, self.tol, self._max_iter, self._monitor = quadratic, tol, max_iter, monitor
        self.feasible, self.count = quadratic.feasible, len(quadratic.b)
        self.warm = x0 is not None
        self.unobserved = unobserved_nodes(quadratic)
        _require_range(quadratic)
        zeros = quadratic.b.new_zeros(()).expand_as(quadratic.linear_term)
        self.iterations = torch.zeros(self.count, dtype=torch.int64, device=zeros.device)
        # Where A has a null space a weak graph is all that acts on it, and no step need show that.
        self.amplification = torch.fmax(zeros.new_ones(self.count), 1 / quadratic.stiffness)
        """An estimate of ‖H⁻¹ diag(H)‖, raised by each step that shows it to be larger."""
        x0 = zeros if x0 is None else x0 if self.unobserved is None else x0 * ~self.unobserved
        x0 = self.feasible.restore(x0)
        self.best = self._judged(x0, None) if x0.count_nonzero() else self._at_zero(x0)

    def take(self, tensor: Tensor, rows: Tensor) -> Tensor:
        """The `rows` of a tensor with a row for each instance; no copy if they are all of them."""
        return tensor if len(rows) == self.count else tensor[rows]

    def subset(self, rows: Tensor) -> Tensor | None:
        return None if len(rows) == self.count else rows

    def start(self, rows: Tensor) -> list[Tensor]:
        """The best x of some instances, its gradient, and what `measure` says of them."""
        x, _, _, *rest = self.best
        return [self.take(tensor, rows) for tensor in (x, *rest)]

    def candidates(self, rows: Tensor) -> Tensor:
        """The nodes that may be positive: the face that a search starts from."""
        everywhere = self.best.x.new_ones(len(rows), self.best.x.shape[-1], dtype=torch.bool)
        if self.unobserved is None:
            return everywhere
        return self.feasible.face(everywhere & ~select_rows(self.unobserved, rows))

    def measure(
        self, gauge: Gauge, x: Tensor, gradient: Tensor, amplification: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The KKT residual, the value that it should reach, and the unit of both.

        A small residual bounds the error of x only up to the conditioning. So the target is the
        tolerance, or less where the estimated error asks for it, but no less than rounding allows.
        """
        z, slack = gauge.scale * x, self.feasible.multiplier(x, gradient) / gauge.scale
        violation = torch.minimum(z, slack, out=slack)
        magnitude = vector_norm(z, dim=-1) + gauge.data
        unit = gauge.unit(magnitude, x.dtype)
        residual = vector_norm(violation, dim=-1) / unit
        error = vector_norm(violation.div_(gauge.scale), dim=-1) / vector_norm(x, dim=-1)
        wanted = (residual / (error * amplification)).nan_to_num_(0.0) * (
            _ERROR_PER_TOLERANCE * self.tol
        )
        return residual, wanted.maximum(_floor(magnitude, unit)).clamp_(max=self.tol), unit

    def offer(self, rows: Tensor, x: Tensor) -> None:
        """Judge points afresh, and keep those that are better than the best so far."""
        subset = self.subset(rows)
        x = self.feasible.restore(_without_dust(x, select_rows(self.quadratic.scale, subset)))
        new = self._judged(x, subset)
        old = self.take(self.best.residual, rows)
        lower = new.objective < self.take(self.best.objective, rows)
        better = (new.residual < old) | (lower & ((old > self.tol) | (new.residual <= self.tol)))
        if subset is None and better.all():
            self.best = new
            return
        for best, value in zip(self.best, new, strict=True):
            best[rows[better]] = value[better]

    def observe(self, rows: Tensor, scale: Tensor, change: Tensor, response: Tensor) -> Tensor:
        """Update `amplification` from a step and the change of gradient that it made."""
        ratio = vector_norm(change, dim=-1) / vector_norm((response / scale).div_(scale), dim=-1)
        seen = torch.fmax(self.take(self.amplification, rows), ratio)
        if len(rows) == self.count:
            self.amplification = seen
        else:
            self.amplification[rows] = seen
        return seen

    def wants_more(self, rows: Tensor) -> Tensor:
        """Which instances need another stage, and have the iterations left for it."""
        enough = (_NEAR_ENOUGH * self.take(self.best.target, rows)).clamp(max=self.tol)
        return (self.take(self.best.residual, rows) > enough) & self.has_budget(rows)

    def record(self, rows: Tensor, x: Tensor, residual: Tensor) -> Tensor | bool:
        """Count an iteration, and say which of the instances may take another."""
        if len(rows) == self.count:
            self.iterations += 1
        else:
            self.iterations[rows] += 1
        if self._monitor is not None:
            self._monitor(rows, x, residual)
        return self.has_budget(rows)

    def has_budget(self, rows: Tensor) -> Tensor | bool:
        return self._max_iter is None or self.take(self.iterations, rows) < self._max_iter

    def solution(self, method: str) -> Solution:
        x, lam, objective, gradient, residual, *_ = self.best
        mu, converged = bound_multiplier(self.quadratic, x, gradient), residual <= self.tol
        return Solution(x, lam, mu, objective, residual, self.iterations, converged, method)

    def _judged(self, x: Tensor, subset: Tensor | None) -> Point:
        lam, objective, gradient = evaluate(self.quadratic.select(subset), x)
        gauge, amplification = self.quadratic.gauge.select(subset), self.amplification
        measured = self.measure(gauge, x, gradient, select_rows(amplification, subset, 0))
        return Point(x, lam, objective, gradient, *measured)

    def _at_zero(self, zeros: Tensor) -> Point:
        """Here no product with A is needed, and the gauge holds the norms."""
        quadratic, gauge = self.quadratic, self.quadratic.gauge
        lam, gradient = -quadratic.weights * quadratic.b, -quadratic.linear_term
        unit = gauge.unit(gauge.data, zeros.dtype)
        measured = gauge.initial / unit, _floor(gauge.data, unit).clamp_(max=self.tol), unit
        return Point(zeros, lam, gauge.data.square() / 2, gradient, *measured)


def _without_dust(x: Tensor, scale: Tensor) -> Tensor:
    """0 for each entry that is negative, or lost in the rounding of the largest."""
    z = scale * x
    return x.where(z > 4 * torch.finfo(x.dtype).eps * z.amax(-1, keepdim=True), 0)


def _floor(magnitude: Tensor, unit: Tensor) -> Tensor:
    """The residual that rounding leaves."""
    return magnitude / unit * (4 * torch.finfo(unit.dtype).eps)


def _require_range(quadratic: Quadratic) -> None:
    """Refuse data on which the residual itself would mislead."""
    initial, sums = quadratic.gauge.initial, quadratic.topology.component_sums
    overflow = not (initial + quadratic.gauge.data + quadratic.scale.sum(-1)).isfinite().all()
    if overflow or (not initial.all() and (quadratic.linear_term[initial == 0] > 0).any()):
        raise ValueError(
            f"the squares of A, b or alpha are beyond the range of {initial.dtype}; rescale them"
        )
    data = quadratic.feasible.common_unit(quadratic.data_diagonal)
    stiffness = sums(quadratic.graph_diagonal) / sums(data)
    if (worst := stiffness.nan_to_num(posinf=0).max()) * torch.finfo(initial.dtype).eps > 2e-3:
        raise ValueError(
            f"alpha L outweighs AᵀWA {worst:.0e} times on a component of the graph, so the data "
            f"are lost in the rounding of {initial.dtype}; lower alpha, or rescale A and b"
        )
