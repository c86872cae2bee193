"""One instance as edges and weighted rows, on the host, with no term added to another.

    f(x) = ½ Σ weight (xᵢ − xⱼ)² + ½ Σ w (Mx − target)² + linearᵀx

M stacks A, a ridge, a penalty other than the Laplacian, and the sums of `unmix`. Its *near* rows
are eliminated with the edges. The *far* ones go to a QR factor in the variables y, in which the
edges are a diagonal, so neither a weak edge nor a light row is lost.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from torch import Tensor

from dcr_lightning._linalg.adjacency import Adjacency
from dcr_lightning._linalg.compiled import EPS, Array
from dcr_lightning._linalg.elimination import Eliminated, eliminate, elimination_cost, headroom
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Design, Identity, Sparse
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._tensors import to_numpy

_ENTRIES = 5e7
"""The most in any one matrix."""
_AUGMENTED = 1e4
"""The weight of a node's sum over its diagonal. Each pass shrinks the sum's error by as much."""


class BeyondError(Exception):
    """Elimination would take too long, or has lost its digits."""


class Side(NamedTuple):
    """What the right-hand side is made of. `total` is each node's sum, where that is fixed."""

    target: Array
    linear: Array | float
    total: float


class Stack:
    """With `fold`, all rows are near. Otherwise only those that read one entry are."""

    def __init__(self, quadratic: Quadratic, fold: bool, budget: float) -> None:
        design, topology = quadratic.design, quadratic.topology
        self.size, k = design.shape[1], design.channels
        self.unit = headroom(float(values(quadratic.scale).max()) ** 2)
        self.diagonal = values(quadratic.scale) ** 2 * self.unit
        alpha = values(quadratic.alpha)[0] * self.unit
        blocks = [(_matrix(design), values(quadratic.weights) * self.unit)]
        if quadratic.ridge is not None:
            blocks.append((scipy.sparse.eye_array(self.size), values(quadratic.ridge) * self.unit))
        self.edges, self.weight = np.empty((2, 0), np.int64), np.empty(0)
        root = quadratic.penalty.root(topology, quadratic.edge_weight.detach().flatten())
        if alpha and root is None:
            self.edges = (k * topology.edges.array[..., None] + np.arange(k)).reshape(2, -1)
            self.weight = np.repeat(alpha * values(quadratic.edge_weight), k)
        elif alpha:
            rows = scipy.sparse.kron(root, scipy.sparse.eye_array(k))
            blocks.append((rows, np.full(rows.shape[0], alpha)))
        if quadratic.sum_to_one:
            sums = scipy.sparse.kron(scipy.sparse.eye_array(self.size // k), np.ones((1, k)), "csr")
            blocks.append((sums, self.diagonal[::k] * _sum_weights(quadratic, root is None)))
        self.rows = csr_array(scipy.sparse.vstack([rows for rows, _ in blocks], "csr", np.float64))
        self.rows.eliminate_zeros()
        self.columns, self.magnitudes = self.rows.T.tocsr(), abs(self.rows)
        self.w = np.concatenate([w for _, w in blocks])
        self.sums = np.arange(len(self.w) - len(blocks[-1][1]) * quadratic.sum_to_one, len(self.w))

        lengths = np.diff(self.rows.indptr) * (self.w > 0)
        self.far = np.flatnonzero((lengths > 1) & (not fold))
        self.near = np.where((lengths > 1) & (not fold), 0, self.w)
        self.signed = fold and bool((lengths > 1).any())
        self.is_mask = not (lengths > 1).any()
        """Whether no row reads two entries, so that nothing is ever subtracted."""
        self.given = root is None
        """Whether its numbers are the inputs, and not a graph's weights that were summed."""
        self.full = not fold and bool((lengths[self.far] == self.size).all())
        """Whether QR has no zero to fill, so that its rounding is as a change of the inputs."""
        pairs, self._folded = self.edges, None
        if self.signed:
            if np.square(lengths, dtype=np.float64).sum() > 4 * _ENTRIES:
                raise BeyondError
            gram = scipy.sparse.triu(self.columns @ (self.rows * self.w[:, None]), 1, "coo")
            both = np.concatenate([np.sort(pairs, axis=0), gram.coords], axis=1)
            places, slot = np.unique(both[0] * self.size + both[1], return_inverse=True)
            pairs = np.stack(divmod(places, self.size))
            self._folded = np.bincount(slot, np.concatenate([self.weight, -gram.data]))
        own = topology.adjacency if k == 1 and not self.signed else Adjacency(pairs, self.size)
        if elimination_cost(own.widths() * bool(pairs.size), self.size) > budget:
            raise BeyondError
        self.ordering = topology.adjacency.ordering(pairs, self.size)

    def terms(self, quadratic: Quadratic) -> Side:
        """Of an instance with this H."""
        target, b = np.zeros(len(self.w)), values(quadratic.b)
        target[: len(b)], target[self.sums] = b, 1
        if quadratic.ridge is not None and quadratic.prior is not None:
            target[len(b) : len(b) + self.size] = values(quadratic.prior)
        return Side(target, values(quadratic.l1)[0] * self.unit, 1.0)

    def near_gradient(self, x: Array, target: Array | float) -> Array:
        flow = self.weight * (x[self.edges[0]] - x[self.edges[1]])
        out, back = (np.bincount(ends, flow, self.size) for ends in self.edges)
        return (out - back) + self.columns @ (self.near * (self.rows @ x - target))

    def wobble(self, x: Array, lam: Array) -> Array:
        """The most that changes of these sizes in x and in the rows' λ do to the gradient."""
        flow = self.weight * (x[self.edges[0]] + x[self.edges[1]])
        out, back = (np.bincount(ends, flow, self.size) for ends in self.edges)
        rows = lam + self.near * (self.magnitudes @ x)
        return out + back + rows @ self.magnitudes

    def rounding(self, x: Array, terms: Side) -> float:
        """How much of the objective at x may come from the last digits of the rows' misfits."""
        blur = 4 * EPS * (self.magnitudes @ np.abs(x) + np.abs(terms.target))
        return float(self.w * blur @ (blur + np.abs(self.rows @ x - terms.target))) / self.unit

    def cost(self, free: Array) -> float:
        """Roughly the nanoseconds that a face takes."""
        count, height = float(free.sum()), len(self.far)
        if height and (height + count) * self.size > _ENTRIES:
            return np.inf
        dense = (height + 60) * count**2 + height * len(self.ordering.pattern[1])
        return 1e6 + (1 + self.signed) * self.ordering.work[-1] + dense * bool(height)

    def entries(self, free: Array) -> int:
        """Roughly the numbers that a face keeps. Far rows make its factor dense."""
        count, height = int(free.sum()), len(self.far)
        dense = (height + 2 * count) * count
        return len(self.ordering.pattern[1]) + 50 * self.size + dense * bool(height)

    def eliminated(self, free: Array) -> Eliminated:
        """The edges and the near rows on a face. An edge to a fixed entry becomes ground."""
        tails, heads = self.edges
        ground = self.columns @ (self.near * (self.rows @ free))
        for own, other in ((tails, heads), (heads, tails)):
            ground += np.bincount(own, self.weight * ~free[other], self.size)
        ground[~free] = 1
        weight = self.weight if self._folded is None else self._folded
        weight = weight * free[self.ordering.pairs].all(0)
        factor = eliminate(self.ordering, weight, ground)
        if self.signed:  # Pivots may cancel, and then a change of the last digits shows in them.
            shaken = eliminate(self.ordering, *(v + noise(4 * v) for v in (weight, ground)))
            if not (np.abs(shaken.roots - factor.roots) < 1e-4 * factor.roots).all():
                raise BeyondError
        return factor


def values(tensor: Tensor) -> Array:
    """Of one instance."""
    return to_numpy(tensor).astype(np.float64).ravel()


def noise(sizes: Array) -> Array:
    return EPS * sizes * np.random.default_rng(len(sizes)).uniform(-1, 1, len(sizes))


def _matrix(design: Design) -> scipy.sparse.sparray:
    m, n = design.shape
    if isinstance(design, Identity):
        return scipy.sparse.eye_array(n)
    if isinstance(design, Sparse):
        return design.pattern.scipy(design.values.flatten())
    nodes = n // design.channels if isinstance(design, Mixing) else 1
    if m * n / nodes > _ENTRIES:
        raise BeyondError
    block = values(design.values if isinstance(design, Mixing) else design.dense())
    block = csr_array(block.reshape(m // nodes, n // nodes))
    return block if nodes == 1 else scipy.sparse.kron(scipy.sparse.eye_array(nodes), block)


def _sum_weights(quadratic: Quadratic, laplacian: bool) -> Array:
    """A node with no data is a mean of its neighbours, so plain bounds and its sum hold unasked."""
    k = quadratic.design.channels
    if laplacian and quadratic.lower is quadratic.upper is None:
        return np.where(values(quadratic.holding).reshape(-1, k).any(1), _AUGMENTED, 0.0)
    return np.full(quadratic.topology.num_nodes, _AUGMENTED)
