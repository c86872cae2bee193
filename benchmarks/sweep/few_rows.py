"""A few smooth or long rows on up to 2,000 nodes, within bounds and down to a very small α.

Projected steps jam on these. The answer is a refined Cholesky solve on our face, which must then
meet the KKT conditions.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.spatial.distance import cdist

import dcr_lightning as dcr
from benchmarks.sweep.verdict import Verdict, attempt

_BOUNDS = (0, np.inf), (0, np.inf), (0, 0.8), (-0.1, 0.9), (-np.inf, 0.7), (-np.inf, np.inf)


def judge(seed: int) -> Verdict:
    rng = np.random.default_rng(seed)
    shape = [(1200,), (32, 32), (44, 44), (11, 11, 11)][rng.integers(4)]
    edges = dcr.Graph.lattice(*shape).edge_index
    places = np.indices(shape).reshape(len(shape), -1).T / shape[0]
    graph = dcr.Graph.from_edges(edges, 10 ** rng.uniform(-rng.choice([0, 2]), 0, edges.shape[1]))
    m, kind = rng.integers(5, 150), rng.choice(["smooth", "signed", "bands"])
    A = (1 + cdist(rng.random((m, len(shape))), places) ** 2 / 10 ** rng.uniform(-3, -1)) ** -1.5
    if kind == "signed":
        A[1:] -= A[:-1]
    elif kind == "bands":
        normals = rng.standard_normal((m, len(shape)))
        across = (places @ normals.T - (normals * rng.random(normals.shape)).sum(1)).T
        A = (1 - abs(across) / np.linalg.norm(normals, axis=1)[:, None] / 0.06).clip(0)
    alpha = np.square(A).sum(0).mean() / 10 ** rng.uniform(-1, 5.5)
    count, (lower, upper) = rng.choice([1, 1, 3]), _BOUNDS[rng.integers(len(_BOUNDS))]
    b = np.sin(12 * rng.random((count, len(shape))) @ places.T).clip(0) @ A.T
    b += 10 ** rng.uniform(-3, -1) * b.std() * rng.standard_normal(b.shape)
    weights = rng.uniform(0.2, 2, (rng.choice([1, count]), m))
    given = scipy.sparse.csr_array(A) if kind == "bands" else A
    label = f"seed {seed}: {kind} {A.shape} in [{lower}, {upper}], alpha {alpha:.1e}"
    solution = attempt(
        label, lambda: dcr.solve(given, b, graph, alpha, weights, lower=lower, upper=upper)
    )
    if isinstance(solution, Verdict):
        return solution

    smoothing, roots = alpha * graph.laplacian().to_dense().numpy(), np.sqrt(weights[-1])
    x = solution.x[-1].numpy()
    exact = from_face(roots[:, None] * A, roots * b[-1], smoothing, x, lower, upper)
    error = float(np.linalg.norm(x - exact) / np.linalg.norm(exact))
    return Verdict(label, solution.method, None, error <= 1e-6, error)


def from_face(
    A: np.ndarray, b: np.ndarray, smoothing: np.ndarray, x: np.ndarray, lower: float, upper: float,
    l1: float = 0.0,
) -> np.ndarray:  # fmt: skip
    """The solution, if a few exchanges from the face of x find it. Otherwise NaN."""
    H, free, x = A.T @ A + smoothing, (lower < x) & (x < upper), x.copy()
    for _ in range(10):
        factor = scipy.linalg.cho_factor(H[np.ix_(free, free)])
        for _ in range(4):
            gradient = A.T @ (A @ x - b) + smoothing @ x + l1
            x[free] -= scipy.linalg.cho_solve(factor, gradient[free])
        slack = 1e-14 * (abs(H) @ abs(x))
        pulled = np.where(x == lower, gradient < -slack, gradient > slack)
        wrong = np.where(free, (x < lower - 1e-10) | (x > upper + 1e-10), pulled)
        if not wrong.any():
            return x
        x, free = x.clip(lower, upper), free ^ wrong
    return x * np.nan
