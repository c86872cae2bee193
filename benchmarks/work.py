"""What a solver is given and what it returns, in NumPy, so that a peer need not load torch."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, sparse
from scipy.linalg import blas

Matrix = np.ndarray | sparse.sparray
Product = Callable[[np.ndarray], np.ndarray]
_OWN_AXES = {"A": 2, "weights": 1, "edge_weight": 1, "lower": 1, "upper": 1}
"""One axis more is the batch."""


@dataclass(frozen=True, eq=False)
class Work:
    """Instances of min ½ Σ w (Ax − b)² + (α/2) xᵀLx + l1 Σx, or ½ xᵀHx − qᵀx, on one graph."""

    n: int
    edges: np.ndarray
    edge_weight: np.ndarray
    """(E,), or (batch, E) where each call brings its own, as in training."""
    A: Matrix | None
    """(m, n), or (batch, m, n), or None for the identity. In unmixing, the endmembers (d, k)."""
    b: np.ndarray
    """(batch, m). In unmixing, the spectra (n, d) of one scene, and x is (1, n·k)."""
    alpha: float = 1.0
    weights: np.ndarray | None = None
    """(m,) or (batch, m). In unmixing (n,), for whole nodes."""
    l1: float = 0.0
    lower: float | np.ndarray = 0.0
    upper: float | np.ndarray = np.inf
    """The bounds of x, (n,) or (batch, n). Where they are equal, x is pinned."""
    penalty: str = "laplacian"
    """Or "squared", for L² in place of L."""
    image: np.ndarray | None = None
    seeds: np.ndarray | None = None
    """If given, the graph is this image's, and instance i pins these labels to (label == i + 1)."""
    kernel: np.ndarray | None = None
    """If given, A is the circular convolution of an image with this kernel of the image's size."""
    incoming: np.ndarray | None = None
    """If given, ⟨incoming, x⟩ is differentiated in b, the edge weights and a dense A."""
    pseudoinverse: bool = False
    """Whether L† is at hand from earlier solves."""
    unmixing: bool = False
    sum_to_one: bool = False
    singular: bool = False
    """Whether H is singular to rounding. Then x is not determined, and is scored in H's norm."""
    pairs: np.ndarray | None = None
    """If given, x (1, P) is the effective resistance of each of these pairs (2, P) of nodes."""
    solution: np.ndarray | None = None
    """The true x, for a peer that is told when to stop."""

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        upper = sparse.csr_array((self.edge_weight, tuple(self.edges)), (self.n, self.n))
        adjacency = upper + upper.T
        return sparse.csr_array(sparse.diags_array(adjacency.sum(1)) - adjacency)

    @cached_property
    def smoothing(self) -> sparse.csr_array:
        """The penalty's part of H."""
        L = self.laplacian
        return self.alpha * (L @ L if self.penalty == "squared" else L)

    @property
    def shares_hessian(self) -> bool:
        return not self._batched()

    def hessian(self) -> Matrix:
        """H, for instances that share it: dense if A is. A `kernel` has only a `product`."""
        if self.A is None:
            return sparse.diags_array(self._weights()) + self.smoothing
        if self.unmixing:
            gram = self.A.T @ self.A
            smoothing = sparse.kron(self.smoothing, sparse.eye_array(len(gram)), "csr")
            smoothing.eliminate_zeros()
            return sparse.kron(sparse.diags_array(self._weights()), gram, "csr") + smoothing
        A = self._weighted()
        if sparse.issparse(A):
            return sparse.csr_array(A.T @ A + self.smoothing)
        # SciPy's BLAS and not NumPy's: two pools of threads in one process slow each other.
        upper, smoothing = blas.dsyrk(1.0, A.T), self.smoothing.tocoo()
        H = np.add(upper, upper.T, order="C")
        H.flat[:: self.n + 1] -= upper.diagonal()
        H[smoothing.coords] += smoothing.data
        return H

    def product(self) -> Product:
        """x ↦ Hx for one flat x, with no AᵀA formed."""
        L = self.smoothing
        if self.kernel is not None:
            squared = abs(fft.rfft2(self.kernel)) ** 2
            return lambda x: self._filtered(x, squared) + L @ x
        if self.A is None:
            return self.hessian().tocsr().dot
        if self.unmixing:
            gram = self.A.T @ self.A

            def mixed(x: np.ndarray) -> np.ndarray:
                X = x.reshape(self.n, -1)
                fit = X @ gram if self.weights is None else self.weights[:, None] * (X @ gram)
                return (fit + L @ X).ravel()

            return mixed
        A = self._weighted()
        adjoint = A.T.tocsr() if sparse.issparse(A) else A.T
        return lambda x: adjoint @ (A @ x) + L @ x

    def diagonal(self) -> np.ndarray:
        """That of H."""
        degree = self.smoothing.diagonal()
        if self.kernel is not None:
            return np.square(self.kernel).sum() + degree
        if self.A is None:
            return self._weights() + degree
        if self.unmixing:
            return (np.outer(self._weights(), (self.A**2).sum(0)) + degree[:, None]).ravel()
        return (self._weighted() ** 2).sum(0) + degree

    def linear_terms(self) -> np.ndarray:
        """q, a row for each of the instances, which share A."""
        b = self.b
        if self.weights is not None:
            b = b * (self.weights[:, None] if self.unmixing else self.weights)
        if self.kernel is not None:
            q = np.stack([self._filtered(row, fft.rfft2(self.kernel).conj()) for row in b])
        elif self.A is None:
            q = b
        else:
            q = b @ self.A if sparse.issparse(self.A) else blas.dgemm(1.0, self.A.T, b.T).T
        return (q.reshape(1, -1) if self.unmixing else q) - self.l1

    def root(self) -> np.ndarray:
        """R with RᵀR = H: a dense A over the graph's weighted incidence matrix."""
        nodes = np.eye(self.n)
        incidence = nodes[self.edges[0]] - nodes[self.edges[1]]
        scaled = np.sqrt(self.alpha * self.edge_weight)[:, None] * incidence
        return np.vstack([self._weighted(), scaled])

    def row_sums(self) -> sparse.csr_array:
        """The matrix C of the constraint Cx = 1 in unmixing."""
        return sparse.kron(sparse.eye_array(self.n), np.ones(self.A.shape[1]), "csr")

    def first(self, count: int | None) -> "Work":
        """The first instances of a batch that shares H, or all of them."""
        return self if count is None else replace(self, b=self.b[:count])

    def instance(self, index: int) -> "Work":
        """One instance of a batch, with its own A, weights and edge weights."""
        own = {name: getattr(self, name)[index] for name in self._batched()}
        incoming = None if self.incoming is None else self.incoming[index, None]
        one = replace(self, b=self.b[index, None], incoming=incoming, **own)
        if "edge_weight" not in own:
            vars(one).update(laplacian=self.laplacian, smoothing=self.smoothing)
        return one

    def given(self) -> dict[str, Any]:
        """The fields that are not at their defaults."""
        values = ((f, getattr(self, f.name)) for f in fields(self))
        return {f.name: v for f, v in values if hasattr(v, "shape") or v != f.default}

    def nbytes(self) -> int:
        """The size of the input."""
        arrays = (
            (v.data, v.indices, v.indptr) if sparse.issparse(v) else (v,)
            for v in self.given().values()
        )
        return sum(getattr(array, "nbytes", 0) for parts in arrays for array in parts)

    def _batched(self) -> list[str]:
        return [k for k, axes in _OWN_AXES.items() if getattr(getattr(self, k), "ndim", 0) > axes]

    def _weights(self) -> np.ndarray:
        return np.ones(self.n) if self.weights is None else self.weights

    def _weighted(self) -> Matrix:
        """√W A."""
        return self.A if self.weights is None else sparse.diags_array(self.weights**0.5) @ self.A

    def _filtered(self, v: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        shape = self.kernel.shape
        return fft.irfft2(fft.rfft2(v.reshape(shape)) * spectrum, shape).ravel()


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


def adjoint_gradients(work: Work, x: np.ndarray, u: np.ndarray) -> dict[str, np.ndarray]:
    """With Hu = incoming on the free entries, d⟨incoming, x⟩ = ⟨u, dq − dH x⟩."""
    tails, heads = work.edges
    across = -work.alpha * (u[:, tails] - u[:, heads]) * (x[:, tails] - x[:, heads])
    gradients = {"edge_weight": across if work.edge_weight.ndim == 2 else across.sum(0)}
    w = 1.0 if work.weights is None else work.weights
    if not isinstance(work.A, np.ndarray):
        return gradients | {"b": w * (u if work.A is None else u @ work.A.T)}
    Au, Ax = (work.A @ u[..., None])[..., 0], (work.A @ x[..., None])[..., 0]
    each = -((w * (Ax - work.b))[..., None] * u[:, None] + (w * Au)[..., None] * x[:, None])
    return gradients | {"b": w * Au, "A": each if work.A.ndim == 3 else each.sum(0)}
