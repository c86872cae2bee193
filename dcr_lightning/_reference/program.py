"""The problem as CVXPY sees it: min ½‖Mx − t‖² + cᵀx over x ≥ 0.

M = [√w A; √(αe) B] stacks the data on the incidence matrix B of the edges, whose weights are e,
and t = [√w b; 0]. So AᵀA is never formed, and the program is affine in M, t and c, as a
parametrised one must be.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from dcr_lightning._problem import ConvergenceError, Quadratic
from dcr_lightning._problem.design import Identity, Sparse
from dcr_lightning._problem.inputs import unobserved_nodes
from dcr_lightning._problem.solution import solution_at
from dcr_lightning._sparse import Pattern, pick


class Stacked(NamedTuple):
    """The pattern of M, and a row for each instance of its values, of t and of c."""

    pattern: Pattern
    values: Tensor
    target: Tensor
    cost: Tensor


def program(x: cp.Variable, product: Any, target: Any, cost: Any) -> cp.Problem:
    """The program for `product` = Mx, `target` = t and `cost` = c."""
    return cp.Problem(cp.Minimize(cp.sum_squares(product - target) / 2 + cost @ x), [x >= 0])


def stacked(quadratic: Quadratic) -> Stacked:
    """The program's data for a flattened batch on the host, differentiable in all its numbers."""
    design, topology, batch = quadratic.design, quadratic.topology, len(quadratic.b)
    m, n = design.shape
    if isinstance(design, Identity):
        rows, columns, entries = np.arange(n), np.arange(n), quadratic.b.new_ones(n)
    elif isinstance(design, Sparse):
        rows, columns = design.pattern.rows.array, design.pattern.columns.array
        entries = design.values
    else:
        (rows, columns), entries = np.indices((m, n)).reshape(2, -1), design.dense().flatten(-2)
    edges = m + np.arange(topology.num_edges)
    pattern = Pattern(
        np.concatenate([rows, edges, edges]),
        np.concatenate([columns, *topology.edges.array]),
        (m + topology.num_edges, n),
    )
    fit = _root(quadratic.weights).expand(batch, -1)
    coupling = _root(quadratic.alpha * quadratic.edge_weight).expand(batch, -1)
    values = torch.cat([pick(fit, torch.from_numpy(rows)) * entries, coupling, -coupling], -1)
    target = torch.cat([fit * quadratic.b, torch.zeros_like(coupling)], -1)
    cost = quadratic.l1.expand(batch, n)
    unobserved = unobserved_nodes(quadratic)
    if unobserved is not None:  # Any constant is optimal there, and a price picks 0.
        cost = cost + unobserved * quadratic.scale.detach() * size(target)
    return Stacked(pattern, values, target, cost)


def equilibrated(data: Stacked, scale: Tensor) -> tuple[Stacked, Tensor]:
    """The program in x / unit, with unit columns and a unit t, and that unit (batch, n).

    The solvers' tolerances are partly absolute, and this makes them relative. Any constant unit
    gives the same x, so none of it is differentiated.
    """
    scale, length = scale.detach(), size(data.target)
    values = data.values / pick(scale, data.pattern.columns.on(scale.device))
    cost = data.cost / (scale * length)
    return Stacked(data.pattern, values, data.target / length, cost), length / scale


def size(rows: Tensor) -> Tensor:
    """A unit for each of the rows (batch, k): its norm, or 1 if that is 0."""
    norm = torch.linalg.vector_norm(rows.detach(), dim=-1, keepdim=True)
    return torch.where(norm > 0, norm, 1)


def certified(quadratic: Quadratic, x: Tensor, tol: float, solver: str) -> Tensor:
    """A solver's x with exact zeros where x ≥ 0 binds, if its KKT residual is then within `tol`."""
    with torch.no_grad():
        active = quadratic.scale.square() * x <= quadratic.gradient(x).clamp(min=0)
        unobserved = unobserved_nodes(quadratic)
    x = x.masked_fill(active if unobserved is None else active | unobserved, 0)
    with torch.no_grad():
        uncounted = x.new_zeros(x.shape[:-1], dtype=torch.int64)
        solution = solution_at(quadratic, x.detach(), tol, uncounted, solver)
    if not solution.converged.all():
        missed = (~solution.converged).flatten().nonzero().flatten().tolist()
        worst = solution.kkt_residual.max().item()
        raise ConvergenceError(
            f"{solver} left a KKT residual of {worst:.1e}, above {tol:.1e}, in "
            f"{len(missed)} of {solution.converged.numel()} instances (the first is {missed[0]}); "
            "it needs more iterations or a looser tolerance here, or use solve",
            solution,
        )
    return x


def _root(weights: Tensor) -> Tensor:
    """√w, with a derivative of 0 in place of ∞ at w = 0."""
    return torch.where(weights > 0, weights, 1).sqrt() * (weights > 0)
