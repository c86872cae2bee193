"""L†v by sparse solves."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._graph import Topology
from dcr_lightning._linalg.cg import Stopping, conjugate_gradient
from dcr_lightning._linalg.compiled import host, runs_compiled
from dcr_lightning._linalg.frame import Frame
from dcr_lightning._linalg.products import dot
from dcr_lightning._linalg.sparse_cholesky import factor_cost
from dcr_lightning._problem import ConvergenceError
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import precise_dtype

_ROUNDS, _ITERATIONS = 6, 1000
_FACTOR_COST = 3e7, 2e3
"""The nanoseconds that a factor may take, in all and for each edge: a few solves by multigrid."""


def laplacian_solver(topology: Topology, weight: Tensor) -> Multiplier:
    """v ↦ L†v for v of shape (batch, n), in memory near linear in the edges and with no gradient.

    Conjugate gradients run until the residual is that of rounding, or 1e-12 of v. They are
    preconditioned by a sparse factor where that is cheap, and otherwise by multigrid.
    """
    weight = weight.detach().to(precise_dtype(weight.device))
    degrees, eps = topology.degrees(weight), torch.finfo(weight.dtype).eps
    cost = factor_cost(topology.adjacency.widths(), topology.num_edges + topology.num_nodes)
    cheap = runs_compiled(weight) and cost < _FACTOR_COST[0] + _FACTOR_COST[1] * topology.num_edges
    inverse, center = (_factored if cheap else _cycled)(topology, weight), topology.center

    def product(x: Tensor) -> Tensor:
        return topology.laplacian_product(weight, x)

    def solve(v: Tensor) -> Tensor:
        rhs = center(v.detach().to(weight.dtype))
        size = vector_norm(rhs, dim=-1, keepdim=True)
        rhs = rhs / torch.where(size > 0, size, 1)
        x, residual, goal = torch.zeros_like(rhs), rhs, max(1e-12, 10 * eps)
        block = 1 if weight.is_cpu else 4
        stopping = Stopping(lambda r: dot(r, r), rhs.new_tensor(goal**2), _ITERATIONS, block)
        for _ in range(_ROUNDS):
            x += conjugate_gradient(
                product, lambda r: center(inverse(center(r))), residual, stopping
            )[0]
            residual = center(rhs - product(x))
            rounding = eps * vector_norm(degrees * x, dim=-1)
            missed = vector_norm(residual, dim=-1) > 2 * (goal + rounding)
            # NaN in v passes through, as it does through a matrix product.
            if not (missed | (x.isnan().any(-1) & size.squeeze(-1).isfinite())).any():
                return (x * size).to(v.dtype)
        raise ConvergenceError(
            f"a solve with the Laplacian stopped at a relative residual of "
            f"{vector_norm(residual, dim=-1).max():.1e}; the edge weights may span too wide a range"
        )

    return solve


def _factored(topology: Topology, weight: Tensor) -> Multiplier:
    """With one node of each component grounded, which changes a solution only by constants."""
    diagonal = host(topology.degrees(weight))
    grounded = np.unique(topology.labels.array, return_index=True)[1]
    diagonal[grounded] = np.where(diagonal[grounded] > 0, 2 * diagonal[grounded], 1)
    ordering = topology.adjacency.ordering(topology.edges.array, topology.num_nodes)
    factor = ordering.factor(-host(weight), diagonal)

    def inverse(r: Tensor) -> Tensor:
        sides = host(r).copy()
        factor.solve(sides, np.arange(len(sides)))
        return torch.from_numpy(sides)

    return inverse


def _cycled(topology: Topology, weight: Tensor) -> Multiplier:
    level = Frame(topology.adjacency, 1, 1, lanes=True).level(weight)

    @lru_cache(1)
    def cycle(count: int) -> Multiplier:
        frame, zeros = (
            Frame(topology.adjacency, count, 1, lanes=True),
            weight.new_zeros(topology.num_nodes),
        )
        return frame.outside(
            frame.preconditioner(frame.scalar_system(level, zeros), frame.enter(zeros == 0))
        )

    return lambda r: cycle(len(r))(r)
