"""Plain CVXPY, as the paper uses it."""

import warnings
from typing import Literal

import cvxpy as cp
import torch
from torch import Tensor

from dcr_lightning._problem import ConvergenceError, Problem
from dcr_lightning._reference.program import certified, equilibrated, program, stacked
from dcr_lightning._tensors import to_numpy

_ITERATION_LIMITS = {"OSQP": "max_iter", "SCS": "max_iters"}
_PAPER_TOLERANCE = 1e-5
_TIGHT_TOLERANCE, _TIGHT_RESIDUAL = 1e-12, 1e-10


def cvxpy_solutions(
    problem: Problem,
    solver: Literal["OSQP", "SCS"] = "OSQP",
    *,
    tight: bool = False,
    max_iter: int = 200_000,
) -> Tensor:
    """The minimisers (..., n), one CVXPY solve for each instance, with no gradient.

    By default the solver runs at the paper's tolerance, 1e-5, and must report success. With
    `tight`, the KKT residual of x must be within 1e-10. Otherwise it is a `ConvergenceError`.

    >>> from dcr_lightning import Graph
    >>> problem = Problem(None, [2.0, -3.0], Graph.chain(2))
    >>> cvxpy_solutions(problem, "SCS", tight=True).round(decimals=9).tolist()
    [1.0, 0.0]
    """
    name = solver.upper()
    if name not in _ITERATION_LIMITS:
        raise ValueError(f"solver must be 'OSQP' or 'SCS', not {solver!r}")
    quadratic = problem._quadratic.map(lambda tensor, _: tensor.detach().cpu().double())
    flat, n = quadratic.flattened(), problem.graph.num_nodes
    eps = _TIGHT_TOLERANCE if tight else _PAPER_TOLERANCE
    options = {"eps_abs": eps, "eps_rel": eps, _ITERATION_LIMITS[name]: max_iter}
    x = torch.zeros(len(flat.b), n, dtype=torch.float64, device="cpu")
    for row in range(len(x)):
        instance = flat.select(slice(row, row + 1))
        data = stacked(instance)
        data, unit = equilibrated(data, instance.scale) if tight else (data, x.new_ones(1, 1))
        variable = cp.Variable(n)
        product = data.pattern.scipy(data.values[0]) @ variable
        target, cost, (_, _, pinned) = (
            to_numpy(data.target[0]),
            to_numpy(data.cost[0]),
            data.limits()[0],
        )
        limits = [variable >= 0, *([variable[pinned] == 0] if pinned.any() else [])]
        model = program(variable, product, target, cost, limits)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # Judged below.
            model.solve(name, **options)
        if variable.value is None or not (tight or model.status == cp.OPTIMAL):
            raise ConvergenceError(
                f"{name} ended with the status {model.status!r} on instance {row}; it needs more "
                "iterations here, or use solve"
            )
        x[row] = unit[0] * torch.from_numpy(variable.value).clamp(min=0)
    x = x.reshape(*problem.batch_shape, n)
    x = certified(quadratic, x, _TIGHT_RESIDUAL, name) if tight else x
    return x.to(problem._quadratic.b.device, problem._dtype)
