"""The matrix problem ½‖Y − XEᵀ‖² + (α/2) tr(XᵀLX), in the terms of the vector one.

x holds the k columns of X (n, k) one after another, and b the rows of Y (n, d). A and L then act
on reshaped views, so neither Kronecker product is formed.
"""

import torch
from torch import Tensor

from dcr_lightning._graph import Topology
from dcr_lightning._problem.design import Design
from dcr_lightning._sparse import Multiplier


class Mixing(Design):
    """X ↦ XEᵀ, with E (..., d, k) as its `values`."""

    core_dims = 2

    def apply(self, x: Tensor) -> Tensor:
        return (x.unflatten(-1, (self.values.shape[-1], -1)).mT @ self.values.mT).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        return (self.values.mT @ y.unflatten(-1, (-1, self.values.shape[-2])).mT).flatten(-2)

    def column_squares(self, weights: Tensor) -> Tensor:
        return self.with_values(self.values.square()).adjoint(weights)

    def node_grams(self, weights: Tensor) -> Tensor:
        """Eᵀ diag(wᵢ) E for each node i, as (..., k, k, n)."""
        k = self.values.shape[-1]
        pairs = (self.values.unsqueeze(-1) * self.values.unsqueeze(-2)).flatten(-2)
        return self.with_values(pairs).adjoint(weights).unflatten(-1, (k, k, -1))


class Channels(Topology):
    """A graph whose signals, of shape (..., k · n), hold k values at each node."""

    def __init__(self, graph: Topology, count: int) -> None:
        super().__init__(graph.edges.array, graph.num_nodes)
        self._graph, self.count = graph, count

    def degrees(self, weight: Tensor) -> Tensor:
        return self._graph.degrees(weight).tile(self.count)

    def laplacian_product(self, weight: Tensor, x: Tensor) -> Tensor:
        return self._graph.laplacian_product(weight.unsqueeze(-2), self._split(x)).flatten(-2)

    def laplacian_multiplier(self, weight: Tensor) -> Multiplier:
        if weight.ndim > 1:
            return lambda x: self.laplacian_product(weight, x)
        product = self._graph.laplacian_multiplier(weight)
        return lambda x: product(x.reshape(-1, self.num_nodes)).reshape(x.shape)

    def energy(self, weight: Tensor, x: Tensor) -> Tensor:
        return self._graph.energy(weight.unsqueeze(-2), self._split(x)).sum(-1)

    def component_sums(self, x: Tensor) -> Tensor:
        return self._graph.component_sums(self._split(x))

    def spread(self, levels: Tensor) -> Tensor:
        return self._graph.spread(levels).flatten(-2)

    def _split(self, x: Tensor) -> Tensor:
        return torch.unflatten(x, -1, (self.count, self.num_nodes))
