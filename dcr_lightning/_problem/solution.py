"""What a solve returns, and what it raises."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer for each instance. Every tensor starts with the problem's batch axes."""

    x: Tensor
    """The minimiser, (..., n); if not `converged`, a feasible iterate."""
    lam: Tensor
    """The multiplier of y = Ax − b, which is w (Ax − b); (..., m)."""
    mu: Tensor
    """The multiplier of x ≥ 0: the gradient's positive part where x = 0, else 0; (..., n)."""
    objective: Tensor
    kkt_residual: Tensor
    """The relative violation of the optimality conditions, recomputed from `x`."""
    iterations: Tensor
    converged: Tensor
    method: str
    """The methods that ran, in order, joined by "+"."""


class ConvergenceError(RuntimeError):
    """An iteration missed its tolerance. `solution` holds what it reached, if it has a result."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return ConvergenceError, (str(self), self.solution)
