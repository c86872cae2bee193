"""An exact solver for L + diag(ground) in plain torch, where a graph is small or nearly a forest.

A round removes nodes that have at most two edges and are not neighbours, all at once. Each leaves
an edge between its neighbours, and hands them its ground, with no subtraction. A chain or a tree
is gone in about log n rounds. What remains gets a dense factor.

The rounds depend on the edges alone, and are found on the host. Nothing here waits for a device.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.cholesky import substitute
from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.products import Csr
from dcr_lightning._sparse import Multiplier

_DENSE_ENTRIES = 2**21
"""The most entries in the dense factors of all the lanes."""
_SMALL = 64
"""So many nodes are not worth another round."""


class _Round(NamedTuple):
    """The p nodes that go, their `edges` and the `neighbours` (2, p) at the other ends.

    Edge 0 has no weight. It stands in for a missing edge, and leads back to the node itself.
    """

    nodes: Tensor
    edges: Tensor
    neighbours: Tensor
    joins: Tensor
    """The nodes, of the p, that leave an edge. Those edges take the next numbers."""


class Elimination(NamedTuple):
    ends: Tensor
    weight: Tensor
    rounds: list[_Round]
    core: Tensor
    """The nodes that remain."""
    core_edges: Tensor
    core_ends: Tensor
    """The ends of `core_edges`, as places in `core`."""

    def solver(self, ground: Tensor, free: Tensor) -> Multiplier:
        """r ↦ H⁻¹r on the face, and 0 off it. All are (nodes, lanes)."""
        keep = free.to(ground.dtype)
        kept = _rows(keep, self.ends)
        # An edge to a fixed node is ground to the other end.
        held = (self.weight * (1 - kept.flip(0))).flatten(0, 1)
        ground, weight = ground.index_add(0, self.ends.flatten(), held), self.weight * kept.prod(0)
        steps = []
        for nodes, edges, neighbours, joins in self.rounds:
            pair, own = _rows(weight, edges), _rows(ground, nodes)
            reciprocal = (_rows(keep, nodes) / (own + pair.sum(0))).nan_to_num_(0.0, 0.0, 0.0)
            shares = pair * reciprocal
            ground.index_add_(0, neighbours.flatten(), (shares * own).flatten(0, 1))
            weight = torch.cat([weight, _rows(shares[0] * pair[1], joins)])
            steps.append((nodes, neighbours, shares, reciprocal))
        factor, keep_core = self._dense_factor(ground, weight), _rows(keep, self.core)

        def solve(r: Tensor) -> Tensor:
            x = r.clone()
            for nodes, neighbours, shares, _ in steps:
                x.index_add_(0, neighbours.flatten(), (shares * _rows(x, nodes)).flatten(0, 1))
            x.index_copy_(0, self.core, substitute(factor, _rows(x, self.core).T).T * keep_core)
            for nodes, neighbours, shares, reciprocal in reversed(steps):
                pull = (shares * _rows(x, neighbours)).sum(0)
                x.index_copy_(0, nodes, pull.addcmul_(reciprocal, _rows(x, nodes)))
            return x

        return solve

    def _dense_factor(self, ground: Tensor, weight: Tensor) -> Tensor:
        """(lanes, k, k). A nudge gives a singular core a factor, or else the diagonal serves."""
        size, ends = len(self.core), self.core_ends
        weight = _rows(weight, self.core_edges).repeat(2, 1)  # Once for each end.
        diagonal = _rows(ground, self.core).index_add_(0, ends.flatten(), weight)
        diagonal = torch.where(diagonal > 0, diagonal * (1 + 16 * torch.finfo(weight.dtype).eps), 1)
        matrix = weight.new_zeros(size * size, weight.shape[1])
        matrix.index_add_(0, (ends * size + ends.flip(0)).flatten(), -weight)
        matrix = matrix.T.unflatten(1, (size, size)) + diagonal.T.diag_embed()
        factor, failed = torch.linalg.cholesky_ex(matrix)
        return torch.where(failed.view(-1, 1, 1) == 0, factor, diagonal.T.sqrt().diag_embed())


def elimination(graph: Csr, like: Tensor) -> Elimination | None:
    """For signals `like` (nodes, lanes); None if too much of the graph would remain."""
    (n, lanes), rng = like.shape, np.random.default_rng(0)
    most = math.isqrt(_DENSE_ENTRIES // lanes)
    if n > most and len(graph.values) - 2 * n > most:  # Each independent cycle may keep two nodes.
        return None

    def moved(indices: Array) -> Tensor:
        return torch.from_numpy(indices.astype(np.int64)).to(like.device)

    ends = np.stack([np.repeat(np.arange(n), np.diff(graph.offsets)), graph.columns])
    once = ends[0] < ends[1]
    ends, weight = ends[:, once], np.r_[0, graph.values[once]]
    given = moved(np.pad(ends, [(0, 0), (1, 0)])), torch.from_numpy(weight).to(like)[:, None]
    nodes, edges, count, rounds = np.arange(n), np.arange(1, len(weight)), len(weight), []
    while len(nodes) > min(most, _SMALL):
        going = _independent(ends, len(nodes), rng)
        if len(nodes) <= most and 8 * going.sum() < len(nodes):
            break
        if not going.any():
            return None
        slots, neighbours = _edges_of(going, ends)
        joins = np.flatnonzero((slots[1] >= 0) & (neighbours[0] != neighbours[1]))
        parts = nodes[going], np.append(edges, 0)[slots], nodes[neighbours], joins
        rounds.append(_Round(*map(moved, parts)))
        untouched = ~going[ends].any(0)
        ends = (np.cumsum(~going) - 1)[np.hstack([ends[:, untouched], neighbours[:, joins]])]
        edges = np.r_[edges[untouched], count + np.arange(len(joins))]
        nodes, count = nodes[~going], count + len(joins)
    return Elimination(*given, rounds, moved(nodes), moved(edges), moved(ends))


def _independent(ends: Array, n: int, rng: np.random.Generator) -> Array:
    """Nodes of at most two edges, no two of them neighbours, by two passes of Luby's method."""
    open_, chosen = np.bincount(ends.ravel(), minlength=n) <= 2, np.zeros(n, bool)
    rank = rng.random(n)
    for _ in range(2):
        rivals, wins = ends[:, open_[ends].all(0)], open_.copy()
        wins[np.where(rank[rivals[0]] < rank[rivals[1]], *rivals)] = False
        chosen |= wins
        open_[ends[:, wins[ends].any(0)]] = open_[wins] = False
    return chosen


def _edges_of(going: Array, ends: Array) -> tuple[Array, Array]:
    """The places in `ends` of each node's two edges, −1 for a missing one, and the other ends."""
    side, place = going[ends].nonzero()
    owner = (np.cumsum(going) - 1)[ends[side, place]]
    second = np.ones(len(owner), np.int64)
    second[np.unique(owner, return_index=True)[1]] = 0
    slots, neighbours = np.full((2, going.sum()), -1), np.tile(np.flatnonzero(going), (2, 1))
    slots[second, owner], neighbours[second, owner] = place, ends[1 - side, place]
    return slots, neighbours


def _rows(values: Tensor, index: Tensor) -> Tensor:
    return values.index_select(0, index.flatten()).view(*index.shape, values.shape[1])
