"""An exact solve on aggregates of nodes within each iteration of CG (Nicolaides's deflation).

Z has a column of ones for the free nodes of each aggregate, and ZᵀHZ is factored whole. So unlike
a multigrid cycle it knows all of A. Under a smooth A both ends of the spectrum are smooth modes:
those that A reads most strongly, and those that only the graph holds. CG then sees neither.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from dcr_lightning._linalg.cholesky import attempt, substitute
from dcr_lightning._linalg.compiled import Array, host
from dcr_lightning._linalg.merged import Merged, grouping, merged
from dcr_lightning._linalg.products import Csr
from dcr_lightning._sparse import Multiplier

_LEAST_PIVOT = 1e-11
"""Relative to its diagonal entry. Below that, rounding would make up much of a coarse solve."""


class Terms(NamedTuple):
    """H = AᵀWA + L + diag(excess), where L has the `edges` (2, E). All but A are for a batch."""

    A: Tensor | Csr
    """Dense, or sparse by columns."""
    weights: Tensor
    edges: Array
    edge_weight: Tensor
    excess: Tensor


class Products(NamedTuple):
    """Those with A, with Aᵀ, and with the rest of H."""

    apply: Multiplier
    adjoint: Multiplier
    rest: Multiplier


@dataclass(frozen=True)
class Deflation:
    """For one face of each instance."""

    Z: Merged
    AZ: Merged
    factor: Tensor
    weights: Tensor

    @classmethod
    def of(cls, terms: Terms, aggregate: Array, free: Tensor) -> Self | None:
        """Each node has an `aggregate`, or −1. None where ZᵀHZ is nearly singular, or empty."""
        groups, counts = _numbered(np.where(host(free), aggregate, -1))
        if not (count := int(counts.max())):
            return None
        weights = terms.weights.expand(len(groups), -1)
        sums = merged(terms.A, weights.shape[1], groups, count)
        matrix = sums.gram(weights)
        edge_weight, excess = (v.expand(len(groups), -1).numpy() for v in terms[3:])
        for i, own in enumerate(matrix.numpy()):
            _add_graph(own, groups[i][terms.edges], edge_weight[i])
            held = np.bincount(groups[i], excess[i], count + 1)[:count]
            own.flat[:: count + 1] += held + (np.arange(count) >= counts[i])
        factor, failed = attempt(matrix)
        pivots, diagonal = (v.diagonal(dim1=1, dim2=2) for v in (factor, matrix))
        if failed.any() or not (pivots.square() > _LEAST_PIVOT * diagonal).all():
            return None
        return cls(grouping(groups, count), sums, factor, weights)

    def __call__(self, products: Products, v: Tensor, r: Tensor) -> Tensor:
        """Add to v the Zy that leaves r − Hv no part in Z, and return Hv. A is read as for Hv."""
        read, left = products.apply(v), products.rest(v).neg_().add_(r)
        y = substitute(self.factor, self.Z.adjoint(left) - self.AZ.adjoint(read * self.weights))
        v.add_(self.Z.apply(y))
        read = (read + self.AZ.apply(y)).mul_(self.weights)
        return products.rest(v).add_(products.adjoint(read))


def _numbered(aggregates: Array) -> tuple[Array, Array]:
    """Each instance's aggregates numbered from 0, and its count. −1 gets the greatest count."""
    rows = np.arange(len(aggregates))[:, None]
    used = np.zeros((len(aggregates), aggregates.max() + 2), np.int64)
    used[rows, aggregates], used[:, -1] = 1, 0
    counts, numbers = used.sum(1), used.cumsum(1) - 1
    numbers[:, -1] = counts.max()
    return numbers[rows, aggregates], counts


def _add_graph(matrix: Array, ends: Array, weight: Array) -> None:
    """Add the Laplacian of edges between groups. One past the last group is the ground."""
    count, cut = len(matrix), np.flatnonzero(ends[0] != ends[1])
    (tails, heads), weight = ends[:, cut], weight[cut]
    inside = np.maximum(tails, heads) < count
    for own, other in (tails, heads), (heads, tails):
        matrix.flat[:: count + 1] += np.bincount(own, weight, count + 1)[:count]
        np.subtract.at(matrix.reshape(-1), (own * count + other)[inside], weight[inside])
