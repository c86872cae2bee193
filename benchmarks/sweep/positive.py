"""Positive and smooth matrices of about a thousand columns, on even graphs.

One mode of such an A outweighs the rest, so a residual falls long before x is right. They are
conditioned well enough for a refined Cholesky solve to be the answer.
"""

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

import dcr_lightning as dcr
from benchmarks.sweep.large import as_operator
from benchmarks.sweep.verdict import Verdict, attempt


def judge(seed: int) -> Verdict:
    rng = np.random.default_rng(seed)
    side = int(rng.integers(24, 38))
    shape = (side**2,) if rng.random() < 0.3 else (side, side)
    graph, places = dcr.Graph.lattice(*shape), np.indices(shape).reshape(len(shape), -1).T
    places, n = places / shape[0], side**2
    m, kind = int(n * rng.choice([0.01, 0.05, 0.3, 1.1])), rng.choice(["smooth", "random", "level"])
    A = rng.random((m, n)) + 5 * (kind == "level")
    if kind == "smooth":
        squares = cdist(rng.random((m, len(shape))), places, "sqeuclidean")
        A = np.exp(-squares / 10 ** rng.uniform(-2.5, 0))
    alpha = np.square(A).sum(0).mean() / 10 ** rng.uniform(-0.5, 4)
    b = A @ (1 + 0.3 * np.sin(5 * places).sum(1)) + 0.01 * rng.standard_normal(m)
    given = as_operator(A) if rng.random() < 0.2 else A
    label = f"seed {seed}: {kind} {A.shape}, alpha {alpha:.1e}"
    solution = attempt(label, lambda: dcr.solve(given, b, graph, alpha, lower=-np.inf))
    if isinstance(solution, Verdict):
        return solution

    smoothing, exact = alpha * graph.laplacian().to_dense().numpy(), np.zeros(n)
    factor = scipy.linalg.cho_factor(A.T @ A + smoothing)
    for _ in range(3):
        exact += scipy.linalg.cho_solve(factor, A.T @ (b - A @ exact) - smoothing @ exact)
    error = float(np.linalg.norm(solution.x.numpy() - exact) / np.linalg.norm(exact))
    return Verdict(label, solution.method, None, error <= 1e-6, error)
