"""The rows of a table as problems: each by itself, or all as one, joined in time.

Joined, the objective is the sum of the rows' own and (β/2) Σ ‖xₜ − xₜ₊₁‖².
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from dcr_lightning._data.files import Observations
from dcr_lightning._graph import Graph
from dcr_lightning._problem import Solution
from dcr_lightning._problem.penalty import Normalized


@dataclass(frozen=True, eq=False)
class Series:
    """What the rows share. `terms` are keywords of `solve`, and the methods give all the others."""

    A: Any
    graph: Graph
    terms: Mapping[str, Any]

    def apart(self, rows: Observations) -> dict[str, Any]:
        weights = None if rows.weights.all() else rows.weights
        return {"A": self.A, "b": rows.b, "graph": self.graph, "weights": weights, **self.terms}

    def joined(
        self, rows: Observations, alpha: float, time_alpha: float, times: np.ndarray | None = None
    ) -> dict[str, Any]:
        """With `times`, only those of the rows, each joined to the next if that is there."""
        times = np.arange(len(rows.b)) if times is None else times
        terms = {
            name: value.repeat(len(times)) if isinstance(value, Tensor) else value
            for name, value in self.terms.items()
        }
        data = {"b": rows.b[times].ravel(), "weights": rows.weights[times].ravel()}
        A = None if self.A is None else _for_each(len(times), self.A)
        return {"A": A, **data, **terms, **self.smoothing(alpha, time_alpha, times)}

    def smoothing(self, alpha: float, time_alpha: float, times: np.ndarray) -> dict[str, Any]:
        """The keywords of `joined` that the two strengths decide."""
        earlier = np.flatnonzero(np.diff(times) == 1)
        steps = np.stack([earlier, earlier + 1]), np.full(len(earlier), time_alpha)
        time = Graph.from_edges(*steps, names=[f"row {at + 1}" for at in times])
        penalty = self.terms["penalty"]
        if isinstance(penalty, str) and penalty == "laplacian":
            return {"graph": time.product(self.graph, alpha)}
        nodes = scipy.sparse.eye_array(self.graph.num_nodes)
        parts = [scipy.sparse.kron(_incidence(time), nodes, "csr")]
        if alpha:
            parts.append(_for_each(len(times), alpha**0.5 * _root(self.graph, penalty)))
        return {"graph": None, "penalty": scipy.sparse.vstack(parts)}

    def by_row(self, solution: Solution) -> Solution:
        """A `joined` solution with a row for each time. The objective stays that of them all."""
        x = solution.x.reshape(-1, self.graph.num_nodes)
        lam, mu = (values.reshape(len(x), -1) for values in (solution.lam, solution.mu))
        return replace(solution, x=x, lam=lam, mu=mu, converged=solution.converged.expand(len(x)))


def _for_each(count: int, matrix: Any) -> Any:
    matrix = scipy.sparse.csr_array(matrix.numpy() if isinstance(matrix, Tensor) else matrix)
    return scipy.sparse.kron(scipy.sparse.eye_array(count), matrix, "csr")


def _incidence(graph: Graph) -> Any:
    """B, for which BᵀB = L."""
    root, ends = graph.edge_weight.sqrt().numpy(), graph.edge_index.numpy()
    entries = np.concatenate([root, -root]), (np.tile(np.arange(len(root)), 2), ends.ravel())
    return scipy.sparse.csr_array(entries, (graph.num_edges, graph.num_nodes))


def _root(graph: Graph, penalty: Any) -> Any:
    """The D for which a penalty other than the Laplacian is ‖Dx‖²."""
    if not isinstance(penalty, str):
        return penalty
    B = _incidence(graph)
    if penalty == "squared":
        return B.T @ B
    return B * Normalized.scale(graph._topology, graph.edge_weight).numpy()
