"""One problem with w = 1 and α = 1 on a connected graph, and its certified solution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import torch
from torch import Tensor

from dcr_lightning import metrics
from dcr_lightning._data.synthetic import Family, paper_instance
from dcr_lightning._graph import Graph
from dcr_lightning._problem import Problem


@dataclass(frozen=True, eq=False)
class Instance:
    """The data in NumPy, where the baselines run fastest."""

    A: np.ndarray
    b: np.ndarray
    graph: Graph

    @classmethod
    def of_paper(cls, topology: Family, n: int) -> "Instance":
        A, b, graph = paper_instance(topology, n)
        return cls(A.numpy(), b[0].numpy(), graph)

    @classmethod
    def drawn(cls, m: int, graph: Graph, seed: int = 0) -> "Instance":
        """Gaussian A with m rows and unit columns, and Gaussian b."""
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((m, graph.num_nodes))
        return cls(A / np.linalg.norm(A, axis=0), rng.standard_normal(m), graph)

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.A, self.b, self.graph)

    @cached_property
    def L(self) -> scipy.sparse.csr_array:
        return laplacian(self.graph)

    def hessian(self) -> np.ndarray:
        return self.A.T @ self.A + self.L

    def product(self, v: np.ndarray) -> np.ndarray:
        """Hv."""
        return self.A.T @ (self.A @ v) + self.L @ v

    def certified_solution(self) -> tuple[np.ndarray, float]:
        """x by SciPy's active-set method, and a bound on its relative error.

        By strong convexity ‖x − x*‖ ≤ ‖g‖ / λ_min(H), for the least subgradient g at x.
        """
        hessian, linear = self.hessian(), self.A.T @ self.b
        root = scipy.linalg.cholesky(hessian)
        x, _ = scipy.optimize.nnls(root, scipy.linalg.solve_triangular(root, linear, trans="T"))
        gradient = self.product(x) - linear
        least = np.where(x > 0, gradient, gradient.clip(max=0))
        smallest = scipy.linalg.eigvalsh(hessian, subset_by_index=(0, 0))[0]
        return x, float(np.linalg.norm(least) / smallest / np.linalg.norm(x))

    def gap(self, x: np.ndarray | Tensor, target: np.ndarray) -> float:
        return metrics.RelativeObjectiveGap()(x, target, self.problem).item()


def laplacian(graph: Graph) -> scipy.sparse.csr_array:
    return graph._topology.pattern.scipy(graph._topology.entries(graph.edge_weight))


def error(x: np.ndarray | Tensor, target: np.ndarray | Tensor) -> float:
    """‖x − target‖ / ‖target‖, over all entries."""
    return metrics.RelativeSolutionError()(x.reshape(-1), target.reshape(-1)).item()


def cosine(first: np.ndarray | Tensor, second: np.ndarray | Tensor) -> float:
    """The paper's similarity: the normalised Frobenius inner product."""
    return metrics.SpectralAlignment()(torch.as_tensor(first), torch.as_tensor(second)).item()
