"""The problem as CVXPY sees it: min ½‖Mx − t‖² + cᵀx within bounds.

M = [√w A; √α R; √ridge I] stacks the data on a root R of the penalty, such as the weighted
incidence matrix, and t = [√w b; 0; √ridge prior]. So AᵀA is never formed, and the program is affine
in M, t, c and the bounds, as a parametrised one must be.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from dcr_lightning._problem import ConvergenceError, Quadratic
from dcr_lightning._problem.design import Identity, Sparse
from dcr_lightning._problem.penalty import Matrix, Normalized, Squared
from dcr_lightning._problem.solution import solution_at
from dcr_lightning._sparse import Pattern, pick


class Stacked(NamedTuple):
    """The pattern of M, and a row for each instance of its values, of t, of c and of the bounds."""

    pattern: Pattern
    values: Tensor
    target: Tensor
    cost: Tensor
    lower: Tensor
    upper: Tensor

    def gradient(self, x: Tensor) -> Tensor:
        misfit = self.pattern.multiply(self.values, x) - self.target
        return self.pattern.transposed.multiply(self.values, misfit) + self.cost

    def limits(self) -> np.ndarray:
        """Masks (batch, 3, n) of the lower bounds, the upper bounds and the pins that there are."""
        pinned = self.lower == self.upper
        masks = self.lower.isfinite() & ~pinned, self.upper.isfinite() & ~pinned, pinned
        return torch.stack(masks, 1).numpy()


def program(x: cp.Variable, product: Any, target: Any, cost: Any, limits: list[Any]) -> cp.Problem:
    """The program for `product` = Mx, `target` = t and `cost` = c."""
    return cp.Problem(cp.Minimize(cp.sum_squares(product - target) / 2 + cost @ x), limits)


def stacked(quadratic: Quadratic) -> Stacked:
    """The program's data for a flattened batch on the host, differentiable in all its numbers."""
    design, batch = quadratic.design, len(quadratic.b)
    m, n = design.shape
    if isinstance(design, Identity):
        rows, columns, entries = np.arange(n), np.arange(n), quadratic.b.new_ones(n)
    elif isinstance(design, Sparse):
        rows, columns = design.pattern.rows.array, design.pattern.columns.array
        entries = design.values
    else:
        (rows, columns), entries = np.indices((m, n)).reshape(2, -1), design.dense().flatten(-2)
    fit, (root, smoothing) = _root(quadratic.weights), _penalty_root(quadratic)
    blocks: list[tuple[Any, ...]] = [
        (rows, columns, pick(fit, torch.from_numpy(rows)) * entries, fit * quadratic.b),
        (m + root.rows.array, root.columns.array, smoothing, fit.new_zeros(root.shape[0])),
    ]
    if quadratic.ridge is not None:
        nodes, spring = np.arange(n), _root(quadratic.ridge)
        prior = 0 if quadratic.prior is None else quadratic.prior
        blocks.append((m + root.shape[0] + nodes, nodes, spring, spring * prior))
    places = (np.concatenate([block[i] for block in blocks]) for i in (0, 1))
    values, target = (torch.cat([b[i].expand(batch, -1) for b in blocks], -1) for i in (2, 3))
    lower, upper = (bound.expand(batch, n) for bound in quadratic.feasible.bounds(target))
    if (unobserved := quadratic.unobserved) is not None:  # A pin picks one of many solutions.
        rest = quadratic.feasible.clamp(target.new_zeros(n))
        lower, upper = (torch.where(unobserved, rest, bound) for bound in (lower, upper))
    pattern = Pattern(next(places), next(places), (target.shape[1], n))
    return Stacked(pattern, values, target, quadratic.l1.expand(batch, n), lower, upper)


def _penalty_root(quadratic: Quadratic) -> tuple[Pattern, Tensor]:
    """√α R, for RᵀR = P."""
    penalty, topology, weight = quadratic.penalty, quadratic.topology, quadratic.edge_weight
    if isinstance(penalty, Matrix):
        return penalty.pattern, _root(quadratic.alpha) * weight
    if isinstance(penalty, Squared):
        return topology.pattern, _root(quadratic.alpha) * topology.entries(weight)
    count, coupling = topology.num_edges, _root(quadratic.alpha * weight)
    shape = count, topology.num_nodes
    pattern = Pattern(np.tile(np.arange(count), 2), topology.edges.array.ravel(), shape)
    values = torch.cat([coupling, -coupling], -1)
    if isinstance(penalty, Normalized):
        values = values * pick(penalty.scale(topology, weight), pattern.columns.on(weight.device))
    return pattern, values


def equilibrated(data: Stacked, scale: Tensor) -> tuple[Stacked, Tensor]:
    """The program in x / unit, with unit columns and a unit t, and that unit (batch, n).

    The solvers' tolerances are partly absolute, and this makes them relative. Any constant unit
    gives the same x, so none of it is differentiated.
    """
    scale = scale.detach()
    rest = torch.zeros_like(data.lower).clamp(data.lower, data.upper)
    length = size(torch.cat([data.target, scale * rest], -1))
    values = data.values / pick(scale, data.pattern.columns.on(scale.device))
    cost = data.cost / (scale * length)
    unit = length / scale
    bounds = data.lower / unit, data.upper / unit
    return Stacked(data.pattern, values, data.target / length, cost, *bounds), unit


def size(rows: Tensor) -> Tensor:
    """A unit for each of the rows (batch, k): its norm, or 1 if that is 0."""
    norm = torch.linalg.vector_norm(rows.detach(), dim=-1, keepdim=True)
    return torch.where(norm > 0, norm, 1)


def certified(quadratic: Quadratic, x: Tensor, tol: float, solver: str) -> Tensor:
    """A solver's x, exactly on the bounds that bind, if its KKT residual is then within `tol`."""
    lower, upper = quadratic.feasible.bounds(x)
    with torch.no_grad():
        step = quadratic.gradient(x) / quadratic.scale.square()
        low, high = x - lower <= step.clamp(min=0), upper - x <= (-step).clamp(min=0)
        low = torch.where(lower == upper, step >= 0, low)
    x = torch.where(low, lower, torch.where(high | (lower == upper), upper, x))
    if quadratic.unobserved is not None:
        x = torch.where(quadratic.unobserved, quadratic.feasible.clamp(torch.zeros_like(x)), x)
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
