"""The true solution of a work, which SciPy alone certifies."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu
from threadpoolctl import threadpool_limits

from benchmarks.baselines import accelerated
from benchmarks.work import Answer, Product, Work, adjoint_gradients

_CERTAINTY = 1e-9  # The most that a step of refinement may move a certified x, relatively.
_SLACK = 1e-12  # The most that x or its multiplier may be beyond its bound, relatively.
_REDUCTION = 1e-7  # Of the residual, by conjugate gradients in one step of refinement.
_MAX_STEPS, _MAX_ITERATIONS, _MAX_FACTORED = 500, 20_000, 5000

FreeSolver = Callable[[np.ndarray, np.ndarray | float], tuple[np.ndarray, np.ndarray | float]]
"""(r, d) ↦ (x, Cᵀν), where Hx + Cᵀν = r on the free entries, x = 0 on the rest and Cx = d."""


def certified(work: Work, guess: np.ndarray | None = None) -> Answer:
    """The solution and its gradients. A `guess` of x saves time, and cannot change them."""
    if work.pairs is not None:
        return Answer(_resistances(work)[None])
    if work.singular:
        return Answer(_least_squares(work))
    xs, us = [], []
    # Small steps alternate between NumPy and SciPy, whose pools of threads would fight.
    large = isinstance(work.A, np.ndarray) and not work.unmixing and work.n > _MAX_FACTORED
    with threadpool_limits(None if large else 1):
        for row, (program, q) in enumerate(_programs(work)):
            x, solve_free = program.solved(q, None if guess is None else guess[row : row + 1])
            xs.append(x)
            if work.incoming is not None:
                u, _ = solve_free(work.incoming[row], 0.0)
                us.append(u + solve_free(work.incoming[row] - program.product(u), 0.0)[0])
    x = np.stack(xs)
    return Answer(x, adjoint_gradients(work, x, np.stack(us)) if us else {})


def _programs(work: Work) -> Iterator[tuple["_Program", np.ndarray]]:
    groups = [work] if work.shares_hessian else map(work.instance, range(len(work.b)))
    for group in groups:
        program = _Program(group)
        yield from ((program, q) for q in group.linear_terms())


class _Program:
    """min ½ xᵀHx − qᵀx in a box, perhaps with Cx = 1. H is formed only if it is to be factored."""

    def __init__(self, work: Work) -> None:
        self.lower, self.upper = work.lower, work.upper
        self.C = work.row_sums() if work.sum_to_one else None
        # Conjugate gradients would take too long with curvature, or with pins as the only data.
        hard = work.penalty == "squared" or work.seeds is not None
        self.dense = isinstance(work.A, np.ndarray) and not work.unmixing
        small = work.A is None and work.kernel is None and work.n <= _MAX_FACTORED
        self.H = work.hessian() if self.dense or small or hard or work.sum_to_one else None
        self.product: Product = work.product() if self.H is None else self.H.dot
        self.diagonal = work.diagonal() if self.H is None else self.H.diagonal()

    def solved(self, q: np.ndarray, guess: np.ndarray | None) -> tuple[np.ndarray, FreeSolver]:
        if guess is not None and guess.shape == (1, len(q)) and np.isfinite(guess).all():
            with suppress(ArithmeticError):
                return self._pivoted(q, guess[0])
        return self._pivoted(q, self._start(q))

    def _start(self, q: np.ndarray) -> np.ndarray:
        """A guess of its own, since pivoting from afar is slow where H is ill-conditioned."""
        x = np.zeros(len(q))
        if self.dense:
            R = scipy.linalg.cholesky(self.H)
            target = scipy.linalg.solve_triangular(R, q, trans="T")
            return scipy.optimize.nnls(R, target, maxiter=100 * len(q))[0]
        if self.H is None:
            for later in islice(accelerated(self.product, q), 50, _MAX_ITERATIONS, 50):
                x, moved = later, norm(later - x)
                if moved <= _CERTAINTY * norm(x):
                    break
        return x

    def _pivoted(self, q: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, FreeSolver]:
        """Refine x on its free entries, and exchange entries until the KKT conditions hold.

        This is block principal pivoting: all wrong entries move at once while that lessens their
        number, and otherwise only the last, which cannot cycle.
        """
        lower, upper, C = self.lower, self.upper, self.C
        pushed = x - ((self.product(x) - q) if C is None else 1e-9) / self.diagonal
        low, high = (pushed < lower) | (lower == upper), (pushed > upper) & (lower < upper)
        if C is not None:  # A row that sums to one has a free entry.
            low &= C.T @ (C @ ~low == 0) == 0
        force = abs(q).max() or self.diagonal.max()  # With no data, pins of order 1 drive x.
        fewest, patience, solve_free = np.inf, 0, None
        for _ in range(_MAX_STEPS):
            free = ~(low | high)
            solve_free = solve_free or self._free_solver(free)
            x = np.where(free, x, np.where(low, lower, upper))
            step, pull = solve_free(self.product(x) - q, 0.0 if C is None else C @ x - 1)
            x = x - step
            gradient, inside = self.product(x) - q - pull, x.clip(lower, upper)
            inward = np.where(low, -gradient, gradient) * (lower < upper)
            wrong = np.where(free, abs(x - inside) > _SLACK * abs(x).max(), inward > _SLACK * force)
            count = np.count_nonzero(wrong)
            if count == 0 and norm(step) <= _CERTAINTY * norm(x):
                return inside, solve_free
            fewest, patience = (count, 10) if count < fewest else (fewest, patience - 1)
            if patience < 0 and count == 0:
                raise ArithmeticError(f"x is certain only to {norm(step) / norm(x):.0e}")
            if patience < 0:
                wrong[: np.flatnonzero(wrong)[-1]] = False
            if count:
                low, high = np.where(wrong, x < lower, low), np.where(wrong, x > upper, high)
                solve_free = None
        raise ArithmeticError(f"no solution was certified in {_MAX_STEPS} steps")

    def _free_solver(self, free: np.ndarray) -> FreeSolver:
        H, C, index = self.H, self.C, np.flatnonzero(free)
        if H is None:
            return lambda r, _: (self._iterated(free, r), 0.0)
        if self.dense:
            block = H[index[:, None], index].T
            factor = scipy.linalg.cho_factor(block, True, overwrite_a=True, check_finite=False)
            inverse = lambda r: scipy.linalg.cho_solve(factor, r, check_finite=False)  # noqa: E731
        elif C is None:
            symmetric = {"options": {"SymmetricMode": True}}
            inverse = splu(H[index][:, index].tocsc(), "MMD_AT_PLUS_A", 0, **symmetric).solve
        else:
            saddle = [[H[index][:, index], C[:, index].T], [C[:, index], None]]
            inverse = splu(sparse.block_array(saddle).tocsc()).solve

        def solve(r: np.ndarray, d: np.ndarray | float) -> tuple[np.ndarray, np.ndarray | float]:
            x = np.zeros(len(r))
            both = inverse(r[index] if C is None else np.r_[r[index], np.zeros(C.shape[0]) + d])
            x[index] = both[: len(index)]
            return x, 0.0 if C is None else C.T @ both[len(index) :]

        return solve

    def _iterated(self, free: np.ndarray, r: np.ndarray) -> np.ndarray:
        shape = (len(r), len(r))
        H = LinearOperator(shape, lambda v: free * self.product(v), dtype=float)
        jacobi = LinearOperator(shape, lambda v: v / self.diagonal, dtype=float)
        x, unfinished = cg(H, free * r, rtol=_REDUCTION, maxiter=_MAX_ITERATIONS, M=jacobi)
        if unfinished:
            raise ArithmeticError("conjugate gradients did not converge")
        return x


def _least_squares(work: Work) -> np.ndarray:
    """Minimisers for a singular H, by `nnls` on its root, checked by their KKT conditions."""
    R, q = work.root(), work.linear_terms()
    targets = np.pad(work.b, [(0, 0), (0, work.edges.shape[1])])
    x = np.stack([scipy.optimize.nnls(R, t, maxiter=100 * work.n)[0] for t in targets])
    gradient = x @ R.T @ R - q
    violation = np.where(x > 0, abs(gradient), -gradient).max(1) / abs(q).max(1)
    if not violation.max() <= _SLACK:
        raise ArithmeticError(f"the KKT conditions hold only to {violation.max():.0e}")
    return x


def _resistances(work: Work) -> np.ndarray:
    """From the inverse of L with node 0 grounded, for a connected graph."""
    G = np.pad(scipy.linalg.inv(work.laplacian.toarray()[1:, 1:]), (1, 0))
    i, j = work.pairs
    return G[i, i] + G[j, j] - 2 * G[i, j]
