"""The ways to hold P ≈ L†. Each is symmetric, and its null space is that of L."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._graph import Topology
from dcr_lightning._pseudoinverse.functional import SparseSolves
from dcr_lightning._pseudoinverse.probes import normal
from dcr_lightning._tensors import outside_transforms, to_numpy

_ERROR_PROBES = 8
_ERROR_SEED = 0x5EED_0E44  # Apart from any likely seed of `learn`, whose probes would flatter P.


@dataclass(frozen=True, eq=False)
class Form(ABC):
    """P for the graph with this topology and these edge weights. Signals are (..., n)."""

    topology: Topology
    edge_weight: Tensor

    @abstractmethod
    def apply(self, v: Tensor) -> Tensor:
        """Pv, differentiable in v."""

    def inverse(self, x: Tensor) -> Tensor:
        """P†x, which is Lx if P is exact."""
        return self.topology.laplacian_product(self.edge_weight, x)

    def dense(self) -> Tensor:
        """A new matrix P."""
        return self.apply(self.edge_weight.new_ones(self.topology.num_nodes).diag())

    @cached_property
    def error(self) -> float:
        """‖LPv − v‖ / ‖v‖ over random v in the range of L."""
        if not self.topology.num_edges:
            return 0.0
        v = normal(_ERROR_PROBES, self.topology.num_nodes, _ERROR_SEED, self.edge_weight)
        v = self.topology.center(v)
        residual = self.topology.laplacian_product(self.edge_weight, self.apply(v)) - v
        return (vector_norm(residual) / vector_norm(v)).item()


class Sparse(Form):
    """L† itself, applied by sparse solves."""

    @cached_property
    def _solves(self) -> Callable[[Tensor, Tensor], Tensor]:
        return SparseSolves(self.topology)

    def apply(self, v: Tensor) -> Tensor:
        return self._solves(self.edge_weight, v)


@dataclass(frozen=True, eq=False)
class Dense(Form):
    """L† itself, as a matrix."""

    matrix: Tensor

    def apply(self, v: Tensor) -> Tensor:
        return v @ self.matrix

    def dense(self) -> Tensor:
        return self.matrix.clone()


class LearnedDense(Dense):
    """Any P, as a matrix."""

    @cached_property
    def _factor(self) -> Tensor:
        with outside_transforms():
            return grounded_factor(self.topology, self.matrix.clone())

    def inverse(self, x: Tensor) -> Tensor:
        rows = self.topology.center(x).reshape(-1, x.shape[-1])
        return self.topology.center(torch.cholesky_solve(rows.T, self._factor).T).reshape(x.shape)


@dataclass(frozen=True, eq=False)
class LowRank(Form):
    """P has eigenvalues `gains` (K,) on the rows of `basis` (K, n), and `rest` elsewhere."""

    basis: Tensor
    gains: Tensor
    rest: Tensor

    def apply(self, v: Tensor) -> Tensor:
        return self._filter(v, self.gains, self.rest)

    def inverse(self, x: Tensor) -> Tensor:
        return self._filter(x, 1 / self.gains, 1 / self.rest)

    def _filter(self, v: Tensor, gains: Tensor, rest: Tensor) -> Tensor:
        return rest * self.topology.center(v) + (v @ self.basis.T * (gains - rest)) @ self.basis


FORMS: dict[str, type[Form]] = {
    "sparse": Sparse,
    "dense": Dense,
    "learned_dense": LearnedDense,
    "low_rank": LowRank,
}


def grounded_factor(topology: Topology, matrix: Tensor) -> Tensor:
    """The Cholesky factor of `matrix`, which is overwritten, with a node per component grounded.

    If M has the null space of L, and G adds to one diagonal entry in each component, then M† is
    (M + G)⁻¹ between two centrings. No eigenvalue is ever compared with a cut-off.
    """
    diagonal = matrix.diagonal()
    by_size = to_numpy(diagonal).argsort()
    largest = by_size[: topology.num_components].copy()
    largest[topology.labels.array[by_size]] = by_size  # The last assignment to a place stays.
    nodes = torch.from_numpy(largest).to(matrix.device)
    diagonal[nodes] = torch.where(diagonal[nodes] > 0, 2 * diagonal[nodes], 1)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        raise ValueError(
            f"the edge weights span too many orders of magnitude for {matrix.dtype}; drop the "
            "weakest edges, or raise their weights"
        )
    return factor


def symmetric_centered(topology: Topology, matrix: Tensor) -> Tensor:
    """The nearest symmetric matrix whose rows and columns sum to zero on each component."""
    matrix = topology.center(topology.center(matrix).T)
    return (matrix + matrix.T).div_(2).contiguous()


def dense_pseudoinverse(topology: Topology, weight: Tensor) -> Tensor:
    """L†, (n, n), by one Cholesky factorisation."""
    factor = grounded_factor(topology, topology.pattern.dense(topology.entries(weight)))
    return symmetric_centered(topology, torch.cholesky_inverse(factor))
