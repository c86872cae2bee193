"""The best point found so far for each instance, always judged by a true gradient."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._problem import Quadratic, Solution
from dcr_lightning._problem.gauge import Gauge
from dcr_lightning._problem.inputs import unobserved_nodes
from dcr_lightning._problem.solution import primal_dual
from dcr_lightning._tensors import select_rows

Monitor = Callable[[Tensor, Tensor, Tensor], None]
"""Called after each iteration with the instances still running, their x and their residuals."""

_ERROR_PER_TOLERANCE = 1e3
"""The estimated relative error of x must be below this multiple of the tolerance."""
_NEAR_ENOUGH = 10
"""A residual within the tolerance, and this close to its target, does not earn another stage."""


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
        zeros = torch.zeros_like(quadratic.linear_term)
        self.iterations = torch.zeros(self.count, dtype=torch.int64, device=zeros.device)
        # Where A has a null space a weak graph is all that acts on it, and no step need show that.
        self.amplification = torch.fmax(zeros.new_ones(self.count), 1 / quadratic.stiffness)
        """An estimate of ‖H⁻¹ diag(H)‖, raised by each step that shows it to be larger."""
        x0 = zeros if x0 is None else x0 if self.unobserved is None else x0 * ~self.unobserved
        self.x = self.feasible.restore(x0)
        if self.x.any():
            self.lam, self.mu, self.objective, self.gradient = primal_dual(quadratic, self.x)
        else:  # At zero no product with A is needed.
            self.lam, self.gradient = -quadratic.weights * quadratic.b, -quadratic.linear_term
            self.mu, self.objective = self.gradient.clamp(min=0), quadratic.gauge.data.square() / 2
        self.residual, self.target, _ = self.measure(
            quadratic.gauge, self.x, self.gradient, self.amplification
        )

    def take(self, tensor: Tensor, rows: Tensor) -> Tensor:
        """The `rows` of a tensor with a row for each instance; no copy if they are all of them."""
        return tensor if len(rows) == self.count else tensor[rows]

    def subset(self, rows: Tensor) -> Tensor | None:
        return None if len(rows) == self.count else rows

    def candidates(self, rows: Tensor) -> Tensor:
        """The nodes that may be positive: the face that a search starts from."""
        everywhere = torch.ones_like(self.take(self.x, rows), dtype=torch.bool)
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
        violation = torch.minimum(z, slack)
        magnitude = vector_norm(z, dim=-1) + gauge.data
        unit = gauge.unit(magnitude, x.dtype)
        residual = vector_norm(violation, dim=-1) / unit
        error = vector_norm(violation / gauge.scale, dim=-1) / vector_norm(x, dim=-1)
        wanted = (residual / (error * amplification)).nan_to_num_(0.0) * (
            _ERROR_PER_TOLERANCE * self.tol
        )
        floor = magnitude / unit * (4 * torch.finfo(x.dtype).eps)
        return residual, torch.maximum(wanted, floor).clamp_(max=self.tol), unit

    def offer(self, rows: Tensor, x: Tensor) -> None:
        """Judge points afresh, and keep those that are better than the best so far."""
        subset = self.subset(rows)
        gauge = self.quadratic.gauge.select(subset)
        z = gauge.scale * x
        dust = 4 * torch.finfo(x.dtype).eps * z.amax(-1, keepdim=True)
        x = self.feasible.restore(torch.where(z > dust, x, 0))
        lam, mu, objective, gradient = primal_dual(self.quadratic.select(subset), x)
        residual, target, _ = self.measure(gauge, x, gradient, self.take(self.amplification, rows))
        old = self.take(self.residual, rows)
        lower = objective < self.take(self.objective, rows)
        better = (residual < old) | (lower & ((old > self.tol) | (residual <= self.tol)))
        new = x, lam, mu, objective, gradient, residual, target
        if subset is None and better.all():
            self.x, self.lam, self.mu, self.objective, self.gradient, self.residual, self.target = (
                new
            )
            return
        kept = self.x, self.lam, self.mu, self.objective, self.gradient, self.residual, self.target
        for best, value in zip(kept, new, strict=True):
            best[rows[better]] = value[better]

    def observe(self, rows: Tensor, scale: Tensor, change: Tensor, response: Tensor) -> Tensor:
        """Update `amplification` from a step and the change of gradient that it made."""
        ratio = vector_norm(change, dim=-1) / vector_norm(response / scale / scale, dim=-1)
        seen = torch.fmax(self.take(self.amplification, rows), ratio)
        if len(rows) == self.count:
            self.amplification = seen
        else:
            self.amplification[rows] = seen
        return seen

    def wants_more(self, rows: Tensor) -> Tensor:
        """Which instances need another stage, and have the iterations left for it."""
        enough = (_NEAR_ENOUGH * self.take(self.target, rows)).clamp(max=self.tol)
        return (self.take(self.residual, rows) > enough) & self.has_budget(rows)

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
        converged = self.residual <= self.tol
        fields = self.x, self.lam, self.mu, self.objective, self.residual, self.iterations
        return Solution(*fields, converged, method)


def _require_range(quadratic: Quadratic) -> None:
    """Refuse data on which the residual itself would mislead."""
    initial, stiffness = quadratic.gauge.initial, quadratic.stiffness
    overflow = not (initial + quadratic.gauge.data + quadratic.scale.sum(-1)).isfinite().all()
    if overflow or (not initial.all() and (quadratic.linear_term[initial == 0] > 0).any()):
        raise ValueError(
            f"the squares of A, b or alpha are beyond the range of {initial.dtype}; rescale them"
        )
    if (worst := stiffness.nan_to_num(posinf=0).max()) * torch.finfo(initial.dtype).eps > 2e-3:
        raise ValueError(
            f"alpha L outweighs AᵀWA {worst:.0e} times, so the data are lost in the rounding of "
            f"{initial.dtype}; lower alpha, or rescale A and b"
        )
