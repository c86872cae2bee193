"""A `Stack` in float64, with its rows parted in two.

The *near* rows are eliminated with the edges. The *far* ones go to a QR factor in the variables y,
in which the edges are a diagonal, so neither a weak edge nor a light row is lost.
"""

import numpy as np
import scipy.sparse

from dcr_lightning._linalg.adjacency import Adjacency
from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.elimination import Eliminated, eliminate, elimination_cost
from dcr_lightning._solver.stack import ENTRIES, BeyondError, Stack, noise


class Split:
    """With `fold`, all rows are near. Otherwise only those that read one entry are."""

    def __init__(self, stack: Stack, fold: bool, budget: float) -> None:
        self.stack, apart = stack, (stack.lengths > 1) & (not fold)
        self.far, self.near = np.flatnonzero(apart), np.where(apart, 0, stack.w)
        self.signed = fold and not stack.is_mask
        self.full = not fold and bool((stack.lengths[self.far] == stack.size).all())
        """Whether QR has no zero to fill, so that its rounding is as a change of the inputs."""
        pairs, self._weight, n = stack.edges, stack.weight, stack.size
        if self.signed:
            if np.square(stack.lengths, dtype=np.float64).sum() > 4 * ENTRIES:
                raise BeyondError
            gram = scipy.sparse.triu(stack.columns @ (stack.rows * stack.w[:, None]), 1, "coo")
            both = np.concatenate([np.sort(pairs, axis=0), gram.coords], axis=1)
            places, slot = np.unique(both[0] * n + both[1], return_inverse=True)
            pairs = np.stack(divmod(places, n))
            self._weight = np.bincount(slot, np.concatenate([stack.weight, -gram.data]))
        graph = stack.topology.adjacency
        own = graph if n == stack.topology.num_nodes and not self.signed else Adjacency(pairs, n)
        if elimination_cost(own.widths() * bool(pairs.size), n) > budget:
            raise BeyondError
        self.ordering = graph.ordering(pairs, n)

    def near_gradient(self, x: Array, target: Array | float) -> Array:
        stack = self.stack
        flow = stack.weight * (x[stack.edges[0]] - x[stack.edges[1]])
        out, back = (np.bincount(ends, flow, stack.size) for ends in stack.edges)
        return (out - back) + stack.columns @ (self.near * (stack.rows @ x - target))

    def wobble(self, x: Array, lam: Array) -> Array:
        """The most that changes of these sizes in x and in the rows' λ do to the gradient."""
        stack = self.stack
        flow = stack.weight * (x[stack.edges[0]] + x[stack.edges[1]])
        out, back = (np.bincount(ends, flow, stack.size) for ends in stack.edges)
        rows = lam + self.near * (stack.magnitudes @ x)
        return out + back + rows @ stack.magnitudes

    def cost(self, free: Array) -> float:
        """Roughly the nanoseconds that a face takes."""
        stack, count, height = self.stack, float(free.sum()), len(self.far)
        if height and (height + count) * stack.size > ENTRIES:
            return np.inf
        dense = (height + 60) * count**2 + height * len(self.ordering.pattern[1])
        return 1e6 + (1 + self.signed) * self.ordering.work[-1] + dense * bool(height)

    def entries(self, free: Array) -> int:
        """Roughly the numbers that a face keeps. Far rows make its factor dense."""
        count, height = int(free.sum()), len(self.far)
        dense = (height + 2 * count) * count
        return len(self.ordering.pattern[1]) + 50 * self.stack.size + dense * bool(height)

    def eliminated(self, free: Array) -> Eliminated:
        """The edges and the near rows on a face. An edge to a fixed entry becomes ground."""
        stack, (tails, heads) = self.stack, self.stack.edges
        ground = stack.columns @ (self.near * (stack.rows @ free))
        for own, other in ((tails, heads), (heads, tails)):
            ground += np.bincount(own, stack.weight * ~free[other], stack.size)
        ground[~free] = 1
        weight = self._weight * free[self.ordering.pairs].all(0)
        factor = eliminate(self.ordering, weight, ground)
        if self.signed:  # Pivots may cancel, and then a change of the last digits shows in them.
            shaken = eliminate(self.ordering, *(v + noise(4 * v) for v in (weight, ground)))
            if not (np.abs(shaken.roots - factor.roots) < 1e-4 * factor.roots).all():
                raise BeyondError
        return factor
