"""L†v by sparse solves."""

import math
from functools import lru_cache

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._graph import Topology
from dcr_lightning._linalg.cg import Stopping, conjugate_gradient
from dcr_lightning._linalg.compiled import EPS, runs_compiled
from dcr_lightning._linalg.elimination import LONGEST, eliminate, elimination_cost, headroom
from dcr_lightning._linalg.frame import Frame
from dcr_lightning._linalg.ordering import factor_cost
from dcr_lightning._problem import ConvergenceError
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import precise_dtype, read

_ROUNDS, _ITERATIONS = 6, 1000
_FACTOR_COST = 3e7, 2e3
"""The nanoseconds that a factor may take, in all and for each edge: a few solves by multigrid."""
_UNEVEN, _ERROR = 1e6, 1e-6


def laplacian_solver(topology: Topology, weight: Tensor) -> Multiplier:
    """v ↦ L†v for v of shape (batch, n), with no gradient.

    Elimination serves where it is cheap, and where a weak cut leaves no choice. Otherwise
    conjugate gradients with multigrid do, in memory near linear in the edges.
    """
    weight = weight.detach().to(precise_dtype(weight.device))
    n, widths = topology.num_nodes, topology.adjacency.widths()
    cost = factor_cost(widths, topology.num_edges + n)
    if runs_compiled(weight) and cost < _FACTOR_COST[0] + _FACTOR_COST[1] * topology.num_edges:
        return _eliminating(topology, weight)
    bottleneck = _bottleneck(topology, weight) if is_uneven(weight) else math.inf
    if bottleneck * _UNEVEN < weight.max() and elimination_cost(widths, n) < LONGEST:
        return _eliminating(topology, weight)
    return _iterating(topology, weight, bottleneck)


def is_uneven(weight: Tensor) -> bool:
    """Whether a difference of two potentials may be lost in their rounding."""
    if not weight.numel():
        return False
    least, most = read(*weight.detach().aminmax())
    return bool(most * torch.finfo(weight.dtype).eps > least * _UNEVEN * EPS)


def _eliminating(topology: Topology, weight: Tensor) -> Multiplier:
    """Loads that cancel within a cluster must do so exactly, or its weak cut magnifies the rest."""
    values = read(weight)[0]
    unit, center = headroom(values.max()), topology.center
    ordering = topology.adjacency.ordering(topology.edges.array, topology.num_nodes)
    factor = eliminate(ordering, values * unit, np.zeros(topology.num_nodes))
    digits = 4 + int(np.ptp(np.log2(values[values > 0])) / 32) if is_uneven(weight) else 0

    def solve(v: Tensor) -> Tensor:
        loads = read(center(center(v.detach().to(weight.dtype))))[0]
        largest = np.abs(loads).max(1, keepdims=True)
        size = np.ldexp(1.0, np.frexp(largest)[1])
        with np.errstate(all="ignore"):
            x = factor.solve(np.nan_to_num(loads / size), digits, unit) * (size + 0 * largest)
        return center(weight.new_tensor(x)).to(v.dtype)

    return solve


def _iterating(topology: Topology, weight: Tensor, bottleneck: float) -> Multiplier:
    """Until the residual is that of rounding, or 1e-12 of v."""
    degrees, eps = topology.degrees(weight), torch.finfo(weight.dtype).eps
    inverse, center = _cycled(topology, weight), topology.center

    def product(x: Tensor) -> Tensor:
        return topology.laplacian_product(weight, x)

    def solve(v: Tensor) -> Tensor:
        rhs = center(v.detach().to(weight.dtype))
        size = vector_norm(rhs, dim=-1, keepdim=True)
        rhs = rhs / torch.where(size > 0, size, 1)
        x, residual, goal = torch.zeros_like(rhs), rhs, max(1e-12, 10 * eps)
        block = 1 if weight.is_cpu else 4
        stopping = Stopping(rhs.new_ones(1), rhs.new_tensor(goal**2), _ITERATIONS, block)
        for _ in range(_ROUNDS):
            x += conjugate_gradient(
                product, lambda r: center(inverse(center(r))), residual, stopping
            )[0]
            residual = center(rhs - product(x))
            rounding = eps * vector_norm(degrees * x, dim=-1)
            left = vector_norm(residual, dim=-1)
            missed = left > 2 * (goal + rounding)
            missed |= left > bottleneck * max(_ERROR, 1e4 * eps) * vector_norm(x, dim=-1)
            # NaN in v passes through, as it does through a matrix product.
            if not (missed | (x.isnan().any(-1) & size.squeeze(-1).isfinite())).any():
                return (x * size).to(v.dtype)
        cause = "the edge weights may span too wide a range"
        if bottleneck < math.inf:
            cause = (
                f"a weak cut, whose edges have {bottleneck / weight.max():.0e} of the largest "
                "weight, is all that joins two parts of a graph too large to eliminate; put a "
                "floor of 1e-8 of the largest under the edge weights, or widen their kernel"
            )
        raise ConvergenceError(
            f"a solve with L stopped at a relative residual of {left.max():.1e}; {cause}"
        )

    return solve


def _bottleneck(topology: Topology, weight: Tensor) -> float:
    """The weakest edge that a spanning forest must use."""
    shape = (topology.num_nodes,) * 2
    matrix = scipy.sparse.csr_array((-read(weight)[0], topology.edges.array), shape)
    return float(-minimum_spanning_tree(matrix).data.max())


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
