"""Batches that share a positive A, and meet no bound, a few, or many.

They take the routes that only a batch repays: a shared inverse, and a gamble on one factor.
"""

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.optimize import lsq_linear
from scipy.spatial.distance import cdist

from benchmarks import field, ours, scoring
from benchmarks.sweep.few_rows import from_face
from benchmarks.sweep.verdict import Verdict, attempt
from benchmarks.work import Work

_JUDGED = 3


def judge(seed: int) -> Verdict:
    rng = np.random.default_rng(seed)
    work = _draw(rng)
    label = f"seed {seed}: {len(work.b)} instances, A {work.A.shape}, alpha {work.alpha:.1e}"
    answer = attempt(label, ours.prepare(work))
    if isinstance(answer, Verdict):
        return answer

    rows = rng.choice(len(work.b), _JUDGED, replace=False)
    A = work.A.toarray() if sparse.issparse(work.A) else work.A
    roots = np.ones_like(work.b) if work.weights is None else np.sqrt(work.weights)
    exact = [_exact(work, roots[i, :, None] * A, roots[i] * work.b[i], answer.x[i]) for i in rows]
    error = scoring.error(answer.x[rows], np.stack(exact))
    return Verdict(label, answer.method, None, error <= scoring.SOLUTION_ERROR, error)


def _exact(work: Work, A: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Where b has exact zeros, exchanges may cycle among ties. Then BVLS decides."""
    smoothing, bounds = work.smoothing.toarray(), (work.lower, work.upper)
    if not np.isnan(exact := from_face(A, b, smoothing, x, *bounds)).any():
        return exact
    factor = np.linalg.cholesky(A.T @ A + smoothing)
    return lsq_linear(factor.T, np.linalg.solve(factor, A.T @ b), bounds, "bvls", tol=1e-15).x


def _draw(rng: Generator) -> Work:
    side, count = int(rng.integers(14, 26)), rng.choice([4, 8, 20, 70])
    shape = (side**2,) if rng.random() < 0.5 else (side, side)
    places = np.indices(shape).reshape(len(shape), -1).T
    m, kind = int(side**2 * rng.choice([0.1, 0.4, 1, 1.5])), rng.choice(["local", "far", "random"])
    reach = cdist(rng.random((m, len(shape))) * (shape[0] - 1), places) / rng.uniform(1, 4)
    A = (1 - reach).clip(0) if kind == "local" else (1 + reach**2) ** -1.5
    A = rng.random(A.shape) if kind == "random" else A
    waves = np.cos(8 * rng.standard_normal((count, len(shape))) @ places.T / shape[0])
    b = (waves + rng.choice([0, 0.9, 1.05, 2])).clip(0) @ A.T
    edges = field.lattice(*shape)
    return field.on(
        edges,
        sparse.csr_array(A) if kind == "local" else A,
        b * (1 + 0.01 * rng.standard_normal(b.shape)),
        edge_weight=10 ** -(rng.choice([0, 2]) * rng.random(edges.shape[1])),
        alpha=np.square(A).sum(0).mean() * 10 ** rng.uniform(-3.5, 1),
        weights=rng.uniform(0.5, 2, b.shape) if count < 20 and rng.random() < 0.3 else None,
        lower=rng.choice([0.0, 0.0, -0.1, -np.inf]),
        upper=rng.choice([np.inf, np.inf, 2.0]),
    )
