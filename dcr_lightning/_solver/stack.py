"""One instance as edges and weighted rows, on the host, with no term added to another.

    f(x) = ½ Σ weight (xᵢ − xⱼ)² + ½ Σ w (Mx − target)² + linearᵀx

M stacks A, a ridge, a penalty other than the Laplacian, and the sums of `unmix`.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from torch import Tensor

from dcr_lightning._linalg.compiled import EPS, Array
from dcr_lightning._linalg.elimination import headroom
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Design, Identity, Sparse
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._problem.penalty import Matrix, Squared
from dcr_lightning._tensors import to_numpy

ENTRIES = 5e7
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
    def __init__(self, quadratic: Quadratic) -> None:
        design, self.topology = quadratic.design, quadratic.topology
        self.size, k = design.shape[1], design.channels
        self.unit = headroom(float(values(quadratic.scale).max()) ** 2)
        self.diagonal = values(quadratic.scale) ** 2 * self.unit
        alpha = values(quadratic.alpha)[0] * self.unit
        blocks = [(_matrix(design), values(quadratic.weights) * self.unit)]
        if quadratic.ridge is not None:
            blocks.append((scipy.sparse.eye_array(self.size), values(quadratic.ridge) * self.unit))
        first = sum(len(w) for _, w in blocks)
        self.edges: Array = np.empty((2, 0), np.int64)
        self.weight: Array = np.empty(0)
        root = quadratic.penalty.root(self.topology, quadratic.edge_weight.detach().flatten())
        if alpha and root is None:
            self.edges = (k * self.topology.edges.array[..., None] + np.arange(k)).reshape(2, -1)
            self.weight = np.repeat(alpha * values(quadratic.edge_weight), k)
        elif alpha and root is not None:
            w = np.repeat(alpha * np.ones(root.rows.shape[0]) * root.w, k)
            blocks.append((scipy.sparse.kron(root.rows, scipy.sparse.eye_array(k)), w))
        self.penalty = range(first, last := sum(len(w) for _, w in blocks))
        """Its rows."""
        self.given = last if isinstance(quadratic.penalty, Matrix) else first
        """How many rows, from the first, hold the user's own numbers."""
        self.balanced = isinstance(quadratic.penalty, Squared)
        """Whether the penalty's are the rows of L."""
        if quadratic.sum_to_one:
            sums = scipy.sparse.kron(scipy.sparse.eye_array(self.size // k), np.ones((1, k)), "csr")
            blocks.append((sums, self.diagonal[::k] * _sum_weights(quadratic, root is None)))
        self.rows = csr_array(scipy.sparse.vstack([rows for rows, _ in blocks], "csr", np.float64))
        self.rows.eliminate_zeros()
        self.columns, self.magnitudes = self.rows.T.tocsr(), abs(self.rows)
        self.w = np.concatenate([w for _, w in blocks])
        self.sums = np.arange(last, len(self.w))
        self.lengths = np.diff(self.rows.indptr) * (self.w > 0)
        self.is_mask = not (self.lengths > 1).any()
        """Whether no row reads two entries, so that nothing is ever subtracted."""

    def terms(self, quadratic: Quadratic) -> Side:
        """Of an instance with this H."""
        target, b = np.zeros(len(self.w)), values(quadratic.b)
        target[: len(b)], target[self.sums] = b, 1
        if quadratic.ridge is not None and quadratic.prior is not None:
            target[len(b) : len(b) + self.size] = values(quadratic.prior)
        return Side(target, values(quadratic.l1)[0] * self.unit, 1.0)

    def pull(self, terms: Side) -> Array:
        """The force on x = 0."""
        return self.columns @ (self.w * terms.target) - terms.linear


def values(tensor: Tensor) -> Array:
    """Of one instance."""
    return to_numpy(tensor).astype(np.float64).ravel()


def noise(sizes: Array, seed: tuple[int, int] | None = None) -> Array:
    return EPS * sizes * np.random.default_rng(seed or len(sizes)).uniform(-1, 1, sizes.shape)


def _matrix(design: Design) -> scipy.sparse.sparray:
    m, n = design.shape
    if isinstance(design, Identity):
        return scipy.sparse.eye_array(n)
    if isinstance(design, Sparse):
        return design.pattern.scipy(design.values.flatten())
    nodes = n // design.channels if isinstance(design, Mixing) else 1
    if m * n / nodes > ENTRIES:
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
