"""What a solve returns, and what it raises."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dcr_lightning._problem.quadratic import Quadratic
from dcr_lightning._problem.table import Labels
from dcr_lightning._tensors import to_numpy


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer for each instance. Every tensor starts with the problem's batch axes."""

    x: Tensor
    """The minimiser, (..., n); if not `converged`, a feasible iterate."""
    lam: Tensor
    """The multiplier of y = Ax − b, which is w (Ax − b); (..., m)."""
    mu: Tensor
    """The multiplier of the bounds: positive at a lower one, negative at an upper one; (..., n)."""
    objective: Tensor
    kkt_residual: Tensor
    """The relative violation of the optimality conditions, recomputed from `x`."""
    iterations: Tensor
    converged: Tensor
    method: str
    """The methods that ran, in order, joined by "+"."""
    error: Tensor | None = None
    """An estimate of ‖x − x*‖ / ‖x*‖, from the solver; large where the inputs leave x open."""

    def to_pandas(self) -> Any:
        """x as a Series or a DataFrame, with the nodes' names and the input's labels."""
        return vars(self).get("_labels", Labels()).table(to_numpy(self.x))

    def _with_later_lam(self, make: Callable[[], Tensor]) -> "Solution":
        """A copy whose λ is made when it is first read."""
        solution = object.__new__(Solution)
        vars(solution).update({name: v for name, v in vars(self).items() if name != "lam"})
        vars(solution)["_make_lam"] = make
        return solution

    if not TYPE_CHECKING:  # A type checker would then let any name pass.

        def __getattr__(self, name: str) -> Tensor:
            own = vars(self)
            if name == "lam" and (make := own.get("_make_lam")):
                own.setdefault("lam", make())
                own.pop("_make_lam", None)
            return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle holds λ itself."""
        return {"lam": self.lam, **vars(self)}

    def __repr__(self) -> str:
        shown = {f.name: repr(vars(self)[f.name]) for f in fields(self) if f.name in vars(self)}
        parts = (f"{f.name}={shown.get(f.name, '<made when read>')}" for f in fields(self))
        return f"Solution({', '.join(parts)})"

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Solution":
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        return Solution(**{name: change(t) for name, t in tensors.items()}, method=self.method)


class ConvergenceError(RuntimeError):
    """An iteration missed its tolerance. `solution` holds what it reached, if it has a result."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return ConvergenceError, (str(self), self.solution)


def default_tolerance(dtype: torch.dtype) -> float:
    """The relative KKT residual that a result of this dtype must reach."""
    return max(1e-10, 100 * torch.finfo(dtype).eps)


def bound_multiplier(quadratic: Quadratic, x: Tensor, gradient: Tensor) -> Tensor:
    """μ at a feasible x."""
    return quadratic.feasible.at_bounds(x, quadratic.feasible.multiplier(x, gradient))


def solution_at(
    quadratic: Quadratic, x: Tensor, tol: float, iterations: Tensor, method: str
) -> Solution:
    """Judge a feasible x afresh. The result has the dtype of x, whatever that of the problem."""
    precise = x.to(quadratic.b.dtype)
    lam, objective, gradient = quadratic.evaluate(precise)
    mu = bound_multiplier(quadratic, precise, gradient)
    residual = quadratic.kkt_residual(precise, gradient, x.dtype)
    lam, mu, objective = lam.to(x.dtype), mu.to(x.dtype), objective.to(x.dtype)
    return Solution(
        x, lam, mu, objective, residual.to(x.dtype), iterations, residual <= tol, method
    )
