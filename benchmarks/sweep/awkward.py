"""Awkward matrices of up to 330 columns on moderate graphs, against SciPy and the oracle."""

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.typing import ArrayLike

import dcr_lightning as dcr
from benchmarks.sweep.oracle import Small, solved
from benchmarks.sweep.verdict import Verdict, attempt

KINDS = ("wide", "tall", "deficient", "kernel", "positive", "scaled", "disconnected", "mask", "few")
ALPHAS = (0, 1e-8, 1e-6, 1e-4, 1e-2, 1, 1e2, 1e4, 1e6)


def draw_graph(rng: np.random.Generator, n: int, disconnected: bool) -> dcr.Graph:
    if disconnected:
        pairs = rng.integers(n, size=(2, n // 2))
    elif rng.random() < 0.5:
        pairs = dcr.Graph.chain(n).edge_index.numpy()
    else:
        pairs = dcr.Graph.erdos_renyi(n, seed=int(rng.integers(2**31))).edge_index.numpy()
    weight = 10 ** (rng.choice([0.1, 2]) * rng.uniform(-1, 1, pairs.shape[1]))
    return dcr.Graph.from_edges(pairs, weight, n, symmetrize="max")


def draw_design(rng: np.random.Generator, kind: str, n: int) -> np.ndarray:
    m = {"wide": n // 2, "tall": 2 * n, "few": 1 + n // 8}.get(kind, rng.integers(2, 2 * n))
    A = rng.standard_normal((m, n))
    if kind == "deficient":
        rank = 1 + min(m, n) // 3
        return A[:, :rank] @ rng.standard_normal((rank, n))
    if kind == "kernel":
        distance = np.subtract.outer(np.linspace(0, n, m), np.arange(n)) / rng.uniform(1, 8)
        return np.exp(-(distance**2) / 2) * (abs(distance) < 8)
    if kind == "positive":
        return rng.random((m, n))
    if kind == "scaled":
        return A * 10 ** rng.uniform(-3, 3, n) * 10 ** rng.uniform(-1, 1, (m, 1))
    if kind == "mask":
        return np.eye(n)[rng.integers(n, size=1 + m // 3)]
    return A


def scipy_solution(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """`nnls`; or, in the rare case that its answer fails the KKT conditions, SciPy's BVLS."""
    x = scipy.optimize.nnls(matrix, target, maxiter=100 * matrix.shape[1])[0]
    violation = np.minimum(x, matrix.T @ (matrix @ x - target))
    if np.linalg.norm(violation) <= 1e-10 * (np.linalg.norm(target) + np.linalg.norm(x)):
        return x
    return scipy.optimize.lsq_linear(matrix, target, (0, np.inf), "bvls", tol=1e-15).x


def decimal_solution(
    A: ArrayLike, b: ArrayLike, graph: dcr.Graph, alpha: float, w: ArrayLike, start: np.ndarray
) -> np.ndarray:
    """The oracle's x ≥ 0."""
    data = (np.asarray(v).astype(float) for v in (A, b, w))
    edges, zeros = (graph.edge_index.numpy(), graph.edge_weight.numpy()), np.zeros(len(start))
    return solved(Small(*data, *edges, alpha, zeros, zeros + np.inf), start).x


def judge(seed: int) -> Verdict:
    """Draw a problem, solve it both ways, and compare."""
    rng = np.random.default_rng(seed)
    kind, alpha = KINDS[seed % len(KINDS)], float(rng.choice(ALPHAS))
    n = int(rng.integers(260, 330) if rng.random() < 0.1 else rng.integers(4, 90))
    graph = draw_graph(rng, n, kind == "disconnected" or rng.random() < 0.1)
    A, dtype = draw_design(rng, kind, n), rng.choice([np.float32, np.float64], p=[0.3, 0.7])
    signals = rng.random((rng.choice([1, 6]), n)) * (rng.random(n) < rng.choice([0.1, 0.5, 1]))
    b = signals @ A.T
    b += rng.choice([0, 0.01, 1]) * (1 + b.std()) * rng.standard_normal(b.shape)
    weights = np.ones(len(A)) if rng.random() < 0.6 else rng.choice([0, 0.1, 1, 5], len(A))
    A, b = A.astype(dtype), b.astype(dtype)
    given = scipy.sparse.csr_array(A) if kind == "mask" else A
    label = f"seed {seed}: {kind} {A.shape}, alpha {alpha:g}, {dtype.__name__}"
    solution = attempt(label, lambda: dcr.solve(given, b, graph, alpha, weights))
    if isinstance(solution, Verdict):
        return solution

    incidence = np.zeros((graph.num_edges, n))
    for ends, sign in zip(graph.edge_index.numpy(), (1, -1), strict=True):
        incidence[np.arange(graph.num_edges), ends] = sign * (alpha * graph.edge_weight).sqrt()
    stacked = np.vstack([np.sqrt(weights)[:, None] * A, incidence])
    target = np.concatenate([np.sqrt(weights) * b[0], np.zeros(graph.num_edges)])
    lengths = np.linalg.norm(stacked, axis=0)
    lengths[lengths == 0] = 1
    reference = scipy_solution(stacked / lengths, target) / lengths

    x = solution.x[0].double().numpy()
    ours, theirs = (np.sum((stacked @ point - target) ** 2) for point in (x, reference))
    # Rounding x to its dtype costs this much objective, however good the solver.
    rounding = np.sum((np.finfo(dtype).eps * abs(stacked) @ reference) ** 2)
    allowed = 1e-9 * theirs + 1e-14 * target @ target + rounding + np.finfo(float).tiny
    error = None
    if reference.any() and len(stacked) >= n and np.linalg.cond(stacked) < 1e5:
        if np.linalg.norm(x - reference) > 1e-6 * np.linalg.norm(reference):
            # Both of SciPy's methods can stop short, so decimal arithmetic has the last word.
            reference = decimal_solution(A, b[0], graph, alpha, weights, reference)
        error = np.linalg.norm(x - reference) / np.linalg.norm(reference)
    right = x.min() >= 0 and ours - theirs <= allowed and (error or 0) <= 1e-6
    return Verdict(label, solution.method, None, bool(right), error)
