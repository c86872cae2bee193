"""The one scoring of every solver: its error against a solution that SciPy alone certifies."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.linalg import cg, splu
from threadpoolctl import threadpool_limits

from benchmarks.work import Answer, Matrix, Work

SOLUTION_ERROR, GRADIENT_ERROR = 1e-6, 1e-4
_CERTAINTY = 1e-9  # The most that a step of refinement may move a certified x, relatively.
_SLACK = 1e-12  # The most that x or its multiplier may be below 0, relatively.
_MAX_EXCHANGES, _MAX_FACTORED = 500, 10**7


def score(answer: Answer, truth: Answer) -> dict[str, float | bool]:
    """The relative errors of the worst instance's x and of the worst gradient, and the verdict."""
    if answer.x.shape != truth.x.shape or answer.gradients.keys() != truth.gradients.keys():
        return {"error": np.inf, "accurate": False}
    scores = {"error": float(np.max(norm(answer.x - truth.x, axis=1) / norm(truth.x, axis=1)))}
    if truth.gradients:
        errors = [norm(answer.gradients[k] - v) / norm(v) for k, v in truth.gradients.items()]
        scores["gradient_error"] = float(np.max(errors))
    accurate = scores["error"] <= SOLUTION_ERROR
    return scores | {"accurate": accurate and scores.get("gradient_error", 0) <= GRADIENT_ERROR}


@threadpool_limits.wrap(1)  # It alternates between NumPy and SciPy, whose pools would fight.
def certified(work: Work, guess: np.ndarray | None = None) -> Answer:
    """The solution and its gradients. A `guess` of x saves time, and cannot change them."""
    if work.A is not None and work.A.ndim == 3:
        own = [replace(work, A=A, b=b[None]) for A, b in zip(work.A, work.b, strict=True)]
        programs = [(one.hessian(), one.linear_terms()[0]) for one in own]
    else:
        H = work.hessian()
        programs = [(H, q) for q in work.linear_terms()]
    C = work.row_sums() if work.sum_to_one else None
    xs, us = [], []
    for row, (H, q) in enumerate(programs):
        usable = guess is not None and row < len(guess) and guess[row].shape == q.shape
        start = guess[row] if usable else np.zeros(len(q))
        free = H.diagonal() * start > (H @ start - q if C is None else 1e-9)
        x, solve_free = _pivoted(H, q, C, free)
        xs.append(x)
        if work.incoming is not None:
            us.append(solve_free(work.incoming[row], 0.0)[0])
    x = np.stack(xs)
    return Answer(x, _gradients(work, x, np.stack(us)) if us else {})


def _pivoted(
    H: Matrix, q: np.ndarray, C: Matrix | None, free: np.ndarray
) -> tuple[np.ndarray, Callable]:
    """Exchange entries between the free and the active set until the KKT conditions hold.

    This is block principal pivoting: all wrong entries move at once while that lessens their
    number, and otherwise only the last, which cannot cycle.
    """
    if C is not None:  # A row that sums to one has a free entry.
        free = free | (C.T @ (C @ free == 0) > 0)
    fewest, patience = np.inf, 0
    for _ in range(_MAX_EXCHANGES):
        solve_free = _free_solver(H, C, free)
        x, pull = solve_free(q, 1.0)
        gradient = H @ x - q + pull
        wrong = np.where(free, x < -_SLACK * abs(x).max(), gradient < -_SLACK * abs(q).max())
        if not wrong.any():
            step, _ = solve_free(gradient, 0.0 if C is None else C @ x - 1)
            if not norm(step) <= _CERTAINTY * norm(x):
                raise ArithmeticError(f"x is certain only to {norm(step) / norm(x):.0e}")
            return (x - step).clip(0), solve_free
        fewest, patience = (wrong.sum(), 10) if wrong.sum() < fewest else (fewest, patience - 1)
        if patience < 0:
            wrong[: np.flatnonzero(wrong)[-1]] = False
        free = free ^ wrong
    raise ArithmeticError(f"no solution was certified in {_MAX_EXCHANGES} exchanges")


def _free_solver(H: Matrix, C: Matrix | None, free: np.ndarray) -> Callable:
    """(r, d) ↦ (x, Cᵀν), where Hx + Cᵀν = r on the free entries, x = 0 on the rest and Cx = d."""
    block = H[free][:, free] if sparse.issparse(H) else H[free].compress(free, axis=1)
    if not sparse.issparse(H):
        factor = scipy.linalg.cho_factor(block.T, True, overwrite_a=True, check_finite=False)
        inverse = lambda r: scipy.linalg.cho_solve(factor, r, check_finite=False)  # noqa: E731
    elif C is not None:
        inverse = splu(
            sparse.block_array([[block, C[:, free].T], [C[:, free], None]]).tocsc()
        ).solve
    elif H.nnz <= _MAX_FACTORED:
        inverse = splu(block.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
    else:
        inverse = lambda r: _iterated(block, r)  # noqa: E731

    def solve(r: np.ndarray, d: np.ndarray | float) -> tuple[np.ndarray, np.ndarray | float]:
        x, sums = np.zeros(len(r)), np.broadcast_to(d, 0 if C is None else C.shape[0])
        x[free], multiplier = np.split(inverse(np.concatenate([r[free], sums])), [free.sum()])
        return x, 0.0 if C is None else C.T @ multiplier

    return solve


def _iterated(matrix: Matrix, r: np.ndarray) -> np.ndarray:
    x, unfinished = cg(matrix, r, rtol=1e-14)
    if unfinished:
        raise ArithmeticError("conjugate gradients did not converge")
    return x


def _gradients(work: Work, x: np.ndarray, u: np.ndarray) -> dict[str, np.ndarray]:
    """With Hu = incoming on the free entries, d⟨incoming, x⟩ = ⟨u, dq − dH x⟩."""
    tails, heads = work.edges
    across = (u[:, tails] - u[:, heads]) * (x[:, tails] - x[:, heads])
    gradients = {"edge_weight": -work.alpha * across.sum(0)}
    if work.A is None:
        return gradients | {"b": work.weights * u}
    Au, misfit = (work.A @ u[..., None])[..., 0], (work.A @ x[..., None])[..., 0] - work.b
    each = -(misfit[..., None] * u[:, None] + Au[..., None] * x[:, None])
    return gradients | {"b": Au, "A": each if work.A.ndim == 3 else each.sum(0)}
