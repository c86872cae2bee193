"""Which nodes are joined, and the Laplacian as a function of the edge weights."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from dcr_lightning._linalg.adjacency import Adjacency
from dcr_lightning._linalg.flows import net_flows, suits_one_pass
from dcr_lightning._sparse import Indices, Pattern, pick, sum_into
from dcr_lightning._tensors import to_numpy

_CACHED_FLOWS = 2**17
"""A large batch goes in parts with about this many differences, which stay in the cache."""


class Topology:
    """The edges (2, E) of a simple graph, without their weights.

    Signals have shape (..., n) and edge weights (..., E). The methods on tensors are
    differentiable, and run on the device of their arguments.
    """

    def __init__(self, edges: np.ndarray, num_nodes: int) -> None:
        self.edges = Indices(edges.astype(np.int64, copy=False))
        self.num_nodes = num_nodes
        self.num_edges: int = edges.shape[1]

    @cached_property
    def labels(self) -> Indices:
        """The connected component of each node, numbered from 0 in order of first node."""
        ones = np.ones(self.num_edges, dtype=np.int8)
        shape = self.num_nodes, self.num_nodes
        adjacency = scipy.sparse.csr_array((ones, tuple(self.edges.array)), shape=shape)
        return Indices(connected_components(adjacency, directed=False)[1].astype(np.int64))

    @cached_property
    def component_sizes(self) -> Indices:
        return Indices(np.bincount(self.labels.array))

    @property
    def num_components(self) -> int:
        return len(self.component_sizes.array)

    @cached_property
    def pattern(self) -> Pattern:
        """The pattern of L, whose values are `entries`."""
        (tails, heads), nodes = self.edges.array, np.arange(self.num_nodes)
        rows, columns = np.concatenate([tails, heads, nodes]), np.concatenate([heads, tails, nodes])
        return Pattern(rows, columns, (self.num_nodes, self.num_nodes))

    @cached_property
    def adjacency(self) -> Adjacency:
        """The neighbours for the kernels, and with them the ordering of sparse factors."""
        return Adjacency(self.edges.array, self.num_nodes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "adjacency"}

    def entries(self, weight: Tensor) -> Tensor:
        """The values of L, in the order of `pattern`."""
        return torch.cat([-weight, -weight, self.degrees(weight)], dim=-1)

    def degrees(self, weight: Tensor) -> Tensor:
        tails, heads = self.edges.on(weight.device)
        return sum_into(weight, tails, self.num_nodes) + sum_into(weight, heads, self.num_nodes)

    def differences(self, x: Tensor) -> Tensor:
        """xᵢ − xⱼ across each edge (i, j)."""
        tails, heads = self.edges.on(x.device)
        return pick(x, tails).sub_(pick(x, heads))

    def laplacian_product(self, weight: Tensor, x: Tensor) -> Tensor:
        """Lx. Differences come first, so a nearly constant x loses no digits."""
        if suits_one_pass(weight, x):
            return net_flows(self.edges.array, weight, x)
        rows = max(1, _CACHED_FLOWS // max(1, self.num_edges))
        if x.is_cpu and (x.ndim, weight.ndim) == (2, 1) and len(x) > 4 * rows:
            return torch.cat([self.laplacian_product(weight, part) for part in x.split(rows)])
        tails, heads = self.edges.on(x.device)
        flow = weight * self.differences(x)
        return sum_into(flow, tails, self.num_nodes).sub_(sum_into(flow, heads, self.num_nodes))

    def energy(self, weight: Tensor, x: Tensor) -> Tensor:
        """xᵀLx."""
        return (weight * self.differences(x).square()).sum(-1)

    def component_sums(self, x: Tensor) -> Tensor:
        """The sum of x on each component: (..., n) → (..., components)."""
        if self.num_components == 1:
            return x.sum(-1, keepdim=True)
        return sum_into(x, self.labels.on(x.device), self.num_components)

    def joined_sums(self, weight: Tensor, x: Tensor) -> Tensor:
        """The sum of x (..., channels, n) on each node's component. A weight of 0 is no edge."""
        if weight.all():
            return self.spread(self.component_sums(x))
        n, present = self.num_nodes, to_numpy(weight != 0).reshape(-1, self.num_edges)
        copy, edge = present.nonzero()
        copies = Topology(self.edges.array[:, edge] + n * copy, n * len(present))
        labels = copies.labels.on(x.device).reshape(*weight.shape[:-1], 1, n)
        x, labels = torch.broadcast_tensors(x, labels - labels[..., :1])
        return sum_into(x, labels, n).gather(-1, labels)

    def component_means(self, x: Tensor) -> Tensor:
        return self.component_sums(x) / self.component_sizes.on(x.device)

    def spread(self, levels: Tensor) -> Tensor:
        """Give each node its component's value: (..., components) → (..., n)."""
        if self.num_components == 1:
            return levels.expand(*levels.shape[:-1], self.num_nodes)
        return pick(levels, self.labels.on(levels.device))

    def center(self, x: Tensor) -> Tensor:
        """Project x onto the range of L."""
        return x - self.spread(self.component_means(x))
