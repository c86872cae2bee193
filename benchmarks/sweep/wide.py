"""Far fewer rows than unknowns, with `l1` or a small α, by the routes that larger ones would take.

The answer is that of `few_rows`. With no graph and no `l1`, the fit is compared with SciPy's.
"""

from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import dcr_lightning as dcr
from benchmarks.sweep.few_rows import from_face
from benchmarks.sweep.verdict import Verdict, attempt
from dcr_lightning._solver import driver
from dcr_lightning._solver.methods.lumped import Lumped
from dcr_lightning._solver.methods.working_set import WorkingSet
from dcr_lightning._solver.plan import Stage, plan


def judge(seed: int) -> Verdict:
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(400, 1200)), int(rng.integers(8, 100))
    places = rng.random((n, rng.choice([2, 3, 8])))
    A = _design(rng, kind := rng.choice(["signed", "positive", "sparse", "smooth"]), m, places)
    b = (rng.random((rng.choice([1, 1, 3]), n)) * (rng.random(n) < rng.choice([0.02, 0.5]))) @ A.T
    b += rng.choice([0, 1e-3, 0.1]) * b.std() * rng.standard_normal(b.shape)
    roots = np.sqrt(weights := rng.uniform(0.2, 2, (rng.choice([1, len(b)]), m)))[-1]
    graph = _neighbours(rng, places) if rng.random() < 0.7 else None
    alpha = np.square(A).sum(0).mean() / 10 ** rng.uniform(0, 5.5)
    l1 = abs(b @ A).max() * 10 ** rng.uniform(-4, -1) * (rng.random() < 0.6)
    upper = rng.choice([np.inf, np.inf, 0.5]) if l1 or graph else np.inf
    first = [Stage(WorkingSet, (1e8,))] * bool(l1 or not graph) + [Stage(Lumped)] * bool(graph)

    def planned(*given: Any) -> Iterator[Stage]:
        yield from first
        yield from plan(*given)

    given = scipy.sparse.csr_array(A) if kind == "sparse" else A
    label = f"seed {seed}: {kind} {A.shape} below {upper}, alpha {alpha:.1e}, l1 {l1:.1e}"
    with patch.object(driver, "plan", planned):
        solution = attempt(
            label, lambda: dcr.solve(given, b, graph, alpha, weights, l1=l1, upper=upper)
        )
    if isinstance(solution, Verdict):
        return solution

    A, b, x = roots[:, None] * A, roots * b[-1], solution.x[-1].numpy()
    if not (l1 or graph):
        least = scipy.optimize.nnls(A, b, maxiter=100 * n)[1]
        excess = np.linalg.norm(A @ x - b) - least
        return Verdict(label, solution.method, None, bool(excess <= 1e-8 * np.linalg.norm(b)))
    smoothing = alpha * graph.laplacian().to_dense().numpy() if graph else np.zeros((n, n))
    exact = from_face(A, b, smoothing, x, 0, upper, l1)
    error = float(np.linalg.norm(x - exact) / max(np.linalg.norm(exact), 1e-30))
    return Verdict(label, solution.method, None, error <= 1e-6, error)


def _design(rng: Generator, kind: str, m: int, places: np.ndarray) -> np.ndarray:
    if kind == "smooth":
        return (1 + cdist(rng.random((m, places.shape[1])), places, "sqeuclidean") / 0.03) ** -1.5
    A = rng.random((m, len(places))) - 0.5 * (kind == "signed")
    return A * (rng.random(A.shape) < (0.15 if kind == "sparse" else 1))


def _neighbours(rng: Generator, places: np.ndarray) -> dcr.Graph:
    """A chain through the nodes keeps it in one piece."""
    nodes, nearest = np.arange(len(places)), KDTree(places).query(places, 4)[1][:, 1:]
    edges = np.c_[[nodes.repeat(3), nearest.ravel()], [nodes[:-1], nodes[1:]]]
    edges = np.unique(np.sort(edges, axis=0), axis=1)
    return dcr.Graph.from_edges(edges, 10 ** rng.uniform(-rng.choice([0, 2]), 0, edges.shape[1]))
