"""Solving observations that the model was not fitted to."""

import warnings

import torch
from torch import Tensor

from dcr_lightning._problem import Problem, Solution
from dcr_lightning._problem.inputs import unobserved_nodes, warn_unobserved
from dcr_lightning._problem.solution import default_tolerance, solution_at
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._solver.driver import cross_checked, minimize
from dcr_lightning._tensors import without_autocast
from dcr_lightning._training import instances
from dcr_lightning._training.ranks import Ranks


def observing(problem: Problem, b: Tensor) -> Problem:
    """`problem` with other observations b (batch, m), in which a NaN is not observed.

    The weights are the problem's if its instances share them, and otherwise 1.
    """
    quadratic = problem._quadratic.flattened()
    if quadratic.design.values.ndim > quadratic.design.core_dims or any(
        tensor.ndim > 1 for tensor in (quadratic.alpha, quadratic.l1)
    ):
        raise ValueError(
            "each instance of this model has its own A, alpha or l1, so new observations have "
            "none; call solve with theirs"
        )
    shared = quadratic.weights.ndim == 1 and quadratic.weights.shape == b.shape[-1:]
    weights = torch.where(b.isnan(), 0, quadratic.weights.to(b.device) if shared else 1)
    A = instances.matrix_of(quadratic.design)
    return Problem(A, b, problem.graph, quadratic.alpha[0], weights, quadratic.l1[0])


def solve_divided(
    problem: Problem, pseudoinverse: PseudoinverseLayer, tol: float | None, ranks: Ranks
) -> dict[str, Tensor]:
    """The fields of the `Solution`, by Newton's method, on the host. Each rank solves its share."""
    pseudoinverse._require_graph(problem.graph)
    like = pseudoinverse.edge_weight
    if ranks.rank == 0:
        warn_if_unobserved(problem)
    rows = ranks.share(torch.arange(instances.count(problem), device="cpu"))

    def work() -> dict[str, Tensor]:
        quadratic = instances.moved(
            instances.select(problem, rows), like.device, like.dtype
        )._quadratic
        with without_autocast(like.device):
            found = minimize(quadratic, tol=tol, pseudoinverse=pseudoinverse)
            x = found.x.to(problem._dtype) if like.dtype == torch.float64 else found.x
            limit = default_tolerance(x.dtype) if tol is None else tol
            solution = solution_at(quadratic, x, limit, found.iterations, found.method)
            return fields(cross_checked(quadratic, solution, limit))

    parts = ranks.gather(work)
    result = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    if ranks.rank == 0 and (missed := int((~result["converged"]).sum())):
        warnings.warn(
            f"{missed} of a batch of {len(result['x'])} new instances missed the tolerance, with "
            f"a KKT residual of up to {result['kkt_residual'].max():.1e}; raise tol",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def fields(solution: Solution) -> dict[str, Tensor]:
    """A solution's tensors on the host, in the dictionary that Lightning can pass around."""
    return {
        name: value.cpu() for name, value in vars(solution).items() if isinstance(value, Tensor)
    }


def warn_if_unobserved(problem: Problem) -> None:
    # On a view of the problem, which would otherwise cache a row for every instance.
    if (unobserved := unobserved_nodes(problem._quadratic.flattened())) is not None:
        warn_unobserved(unobserved, problem.graph._names)
