"""What a solver is given and what it returns, in NumPy, so that a peer need not load torch."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.linalg import blas

Matrix = np.ndarray | scipy.sparse.sparray


@dataclass(frozen=True, eq=False)
class Work:
    """Instances of min ½ Σ w (Ax − b)² + (α/2) xᵀLx over x ≥ 0, or ½ xᵀHx − qᵀx, on one graph."""

    n: int
    edges: np.ndarray
    edge_weight: np.ndarray
    A: np.ndarray | None
    """(m, n), or (batch, m, n), or None for the identity. In unmixing, the endmembers (d, k)."""
    b: np.ndarray
    """(batch, m). In unmixing, the spectra (n, d) of one scene, and x is (1, n·k)."""
    alpha: float = 1.0
    weights: np.ndarray | None = None
    """(n,), with A = None."""
    incoming: np.ndarray | None = None
    """If given, ⟨incoming, x⟩ is differentiated in A, b and the edge weights."""
    pseudoinverse: bool = False
    """Whether L† is at hand from earlier solves."""
    unmixing: bool = False
    sum_to_one: bool = False

    @cached_property
    def laplacian(self) -> scipy.sparse.csr_array:
        upper = scipy.sparse.csr_array((self.edge_weight, tuple(self.edges)), (self.n, self.n))
        adjacency = upper + upper.T
        return scipy.sparse.csr_array(scipy.sparse.diags_array(adjacency.sum(1)) - adjacency)

    def hessian(self) -> Matrix:
        """H, for instances that share A: dense if A is."""
        if self.A is None:
            return scipy.sparse.diags_array(self.weights) + self.alpha * self.laplacian
        if self.unmixing:
            gram, identity = self.A.T @ self.A, scipy.sparse.eye_array(self.n)
            smoothing = scipy.sparse.kron(self.alpha * self.laplacian, np.eye(len(gram)), "csr")
            smoothing.eliminate_zeros()
            return scipy.sparse.kron(identity, gram, "csr") + smoothing
        # SciPy's BLAS and not NumPy's: two pools of threads in one process slow each other.
        upper = blas.dsyrk(1.0, self.A.T)
        H = upper + upper.T + self.alpha * self.laplacian.toarray()
        H.flat[:: self.n + 1] -= upper.diagonal()
        return H

    def linear_terms(self) -> np.ndarray:
        """q, a row for each of the instances, which share A."""
        if self.A is None:
            return self.weights * self.b
        q = blas.dgemm(1.0, self.A.T, self.b.T).T
        return q.reshape(1, -1) if self.unmixing else q

    def row_sums(self) -> scipy.sparse.csr_array:
        """The matrix C of the constraint Cx = 1 in unmixing."""
        return scipy.sparse.kron(scipy.sparse.eye_array(self.n), np.ones(self.A.shape[1]), "csr")

    def first(self, count: int | None) -> "Work":
        """The first instances of a batch that shares A, or all of them."""
        return self if count is None else replace(self, b=self.b[:count])


@dataclass(frozen=True)
class Answer:
    x: np.ndarray
    """A row for each instance."""
    gradients: dict[str, np.ndarray] = field(default_factory=dict)
    """By the name of the field of `Work`."""
    backward_seconds: float | None = None
    method: str | None = None


Solve = Callable[[], Answer]
"""What a solver returns once it is set up; a solver is a function (work, tolerance) -> Solve."""
