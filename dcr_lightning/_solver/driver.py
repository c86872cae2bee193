"""One solve: each instance goes through the planned stages until one of them solves it."""

import math
from contextlib import AbstractContextManager
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dcr_lightning._problem import Quadratic, Solution
from dcr_lightning._problem.operator import MatrixFree
from dcr_lightning._problem.solution import default_tolerance, solution_at
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._solver.descent import descend
from dcr_lightning._solver.interior import interior_point
from dcr_lightning._solver.methods.base import Method
from dcr_lightning._solver.newton import newton
from dcr_lightning._solver.plan import plan
from dcr_lightning._solver.search import Monitor, Search
from dcr_lightning._tensors import without_autocast


class Visit(NamedTuple):
    """A method with its factors, the instances it was built for, and which of them ended on it."""

    method: Method
    rows: Tensor
    ended: Tensor


def minimize(
    quadratic: Quadratic,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Tensor | None = None,
    pseudoinverse: PseudoinverseLayer | None = None,
    monitor: Monitor | None = None,
    visits: list[Visit] | None = None,
) -> Solution:
    """Solve a checked, flattened problem, with no autograd. Failure shows in `converged` alone.

    Pass a list as `visits` to keep the factorisations for a backward pass.
    """
    check_limits(tol, max_iter)
    tol = default_tolerance(quadratic.b.dtype) if tol is None else tol
    with torch.no_grad(), without_autocast(quadratic.b.device):
        if not len(quadratic.b):
            nothing = quadratic.b.new_zeros(0, quadratic.design.shape[1])
            return solution_at(quadratic, nothing, tol, nothing[:, 0].long(), "none")
        search = Search(quadratic, tol, max_iter, x0, monitor)
        everyone = torch.arange(search.count, device=quadratic.b.device)
        pending = search.wants_more(everyone)
        cycled, names = torch.zeros_like(pending), []
        # A safeguard goes on with the method before it, if both are for the whole batch.
        whole = lru_cache(1)(lambda build: build(quadratic))
        for stage in plan(quadratic, pseudoinverse) if pending.any() else ():
            rows = (pending if stage.safeguard else pending & ~cycled).nonzero().squeeze(-1)
            if not len(rows):
                continue
            subset = search.subset(rows)
            method = whole(stage.build) if subset is None else stage.build(quadratic.select(subset))
            if stage.safeguard:
                descend(search, method, rows, interior_point(search, method, rows))
            else:
                cycled[rows] = newton(search, method, rows)
            names.append(f"safeguard({method.name})" if stage.safeguard else method.name)
            pending &= search.wants_more(everyone)
            if visits is not None and (ended := ~pending[rows]).any():
                visits.append(Visit(method, rows, ended))
            if not pending.any():
                break
        return search.solution("+".join(names) or "none")


def without_tracking(quadratic: Quadratic) -> AbstractContextManager[Any]:
    """Inference mode, for faster small operations. Give the caller `ordinary` tensors.

    The functions of an `Operator` may use autograd, so they run in plain `no_grad`.
    """
    return torch.no_grad() if isinstance(quadratic.design, MatrixFree) else torch.inference_mode()


def check_limits(tol: float | None, max_iter: int | None) -> None:
    if tol is not None and not (isinstance(tol, Real) and 0 < tol < math.inf):
        raise ValueError(f"tol must be a positive number or None, not {tol!r}")
    if max_iter is not None and not (isinstance(max_iter, Integral) and max_iter >= 0):
        raise ValueError(f"max_iter must be a nonnegative integer or None, not {max_iter!r}")
