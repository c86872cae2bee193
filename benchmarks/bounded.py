"""The peers for works with bounds and pins. Pinned entries are taken out before they see them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy import sparse

from benchmarks.peers import tune_piqp
from benchmarks.terms import BETA
from benchmarks.work import Answer, Solve, Work

_PLENTY = 10**6


def _unpinned(work: Work) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries that may move, and their bounds. All pins must be at 0."""
    lower, upper = (np.broadcast_to(bound, work.n) for bound in (work.lower, work.upper))
    assert not lower[lower == upper].any()
    free = np.flatnonzero(lower < upper)
    return free, lower[free], upper[free]


def _each(work: Work, free: np.ndarray, minimiser: Callable[[np.ndarray], np.ndarray]) -> Solve:
    def solve() -> Answer:
        x = np.zeros((len(work.b), work.n))
        x[:, free] = [minimiser(q) for q in work.linear_terms()[:, free]]
        return Answer(x)

    return solve


def piqp(work: Work, tol: float) -> Solve:
    """One set-up serves all instances. With an A, y = Ax keeps the matrix sparse."""
    from piqp import SparseSolver

    (free, lower, upper), solver, equalities = _unpinned(work), SparseSolver(), {}
    P, spare = (work.hessian() if work.A is None else work.smoothing).tocsr()[free][:, free], 0
    if work.A is not None:
        spare = work.A.shape[0]
        P = sparse.block_diag([P, sparse.eye_array(spare)])
        C = sparse.hstack([work.A[:, free], -sparse.eye_array(spare)])
        equalities = {"A": sparse.csc_matrix(C), "b": np.zeros(spare)}
    tune_piqp(solver.settings, tol)
    bounds = {"x_l": np.r_[lower, [-np.inf] * spare], "x_u": np.r_[upper, [np.inf] * spare]}
    solver.setup(sparse.csc_matrix(P), np.zeros(P.shape[0]), **bounds, **equalities)

    def minimiser(q: np.ndarray) -> np.ndarray:
        solver.update(c=np.pad(-q, (0, spare)))
        solver.solve()
        return solver.result.x[: len(free)].copy()

    return _each(work, free, minimiser)


def _on_factor(work: Work, fit: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Solve:
    """Least squares on the Cholesky factor of H, which is smaller than the stacked system."""
    free = _unpinned(work)[0]
    R = scipy.linalg.cholesky(work.hessian()[free][:, free].toarray(), check_finite=False)
    rows, target = np.ascontiguousarray(R), partial(scipy.linalg.solve_triangular, R, trans="T")
    return _each(work, free, lambda q: fit(rows, target(q, check_finite=False)))


def nnls(work: Work, tol: None) -> Solve:
    return _on_factor(work, lambda R, t: scipy.optimize.nnls(R, t, maxiter=_PLENTY)[0])


def lsq_linear(work: Work, tol: float) -> Solve:
    bounds = _unpinned(work)[1:]
    return _on_factor(work, lambda R, t: scipy.optimize.lsq_linear(R, t, bounds, "bvls", tol).x)


def _random_walker(mode: str, work: Work, tol: float | None) -> Solve:
    from skimage.segmentation import random_walker

    def solve() -> Answer:
        x = random_walker(work.image, work.seeds, BETA, mode, tol, return_full_prob=True)
        return Answer(x.reshape(len(x), -1))

    return solve


direct_walker, multigrid_walker, jacobi_walker = (
    partial(_random_walker, mode) for mode in ("bf", "cg_mg", "cg_j")
)
