"""The solvers that are not differentiated, each in the formulation that suits it best.

Each imports its own library and does all that instances can share before it returns its `Solve`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy import sparse
from scipy.linalg import blas

from benchmarks.work import Answer, Solve, Work

_PLENTY = 10**6  # Of iterations: the time cap ends a run, and not a count.
_RESTARTS = 3
_PIQP_ITERATIONS = 18  # The fewest that reach the accuracy in deblurring.


def _each(work: Work, minimiser: Callable[[np.ndarray], np.ndarray]) -> Solve:
    return lambda: Answer(np.stack([minimiser(q) for q in work.linear_terms()]))


def lbfgsb(work: Work, tol: float) -> Solve:
    """Its line search stalls once rounding hides the descent, so it restarts on f(x + ·) − f(x)."""
    if work.A is not None and not work.unmixing and len(work.b) == 1 and work.n > 1000:
        At, L = work.A.T, work.smoothing  # One instance would not repay forming H.

        def product(x: np.ndarray) -> np.ndarray:
            return blas.dgemv(1.0, At, blas.dgemv(1.0, At, x, trans=1)) + L @ x
    else:
        H = work.hessian()
        product = H.dot if sparse.issparse(H) else lambda x: blas.dsymv(1.0, H.T, x)

    def change(step: np.ndarray, slope: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = product(step) + slope
        return blas.ddot(step, gradient + slope) / 2, gradient

    def minimiser(q: np.ndarray) -> np.ndarray:
        x, gradient = np.zeros(len(q)), -q
        for _ in range(_RESTARTS):
            found = scipy.optimize.minimize(
                change,
                np.zeros(len(q)),
                args=(gradient,),
                method="L-BFGS-B",
                jac=True,
                bounds=scipy.optimize.Bounds(-x, np.inf),
                options={
                    "ftol": 0,
                    "gtol": tol,
                    "maxcor": 5,
                    "maxiter": _PLENTY,
                    "maxfun": _PLENTY,
                },
            )
            x, gradient = x + found.x, found.jac
            if abs(np.minimum(x, gradient)).max() <= tol:
                break
        return x

    return _each(work, minimiser)


def nnls(work: Work, tol: None) -> Solve:
    """On the Cholesky factor of H, which is smaller than its root; or at α = 0 on A itself."""
    R = scipy.linalg.cholesky(work.hessian(), check_finite=False) if work.alpha else work.A
    by_rows = np.ascontiguousarray(R)  # Or `nnls` would copy it for each instance.

    def solve() -> Answer:
        targets = blas.dtrsm(1.0, R, work.linear_terms().T, trans_a=1).T if work.alpha else work.b
        found = [scipy.optimize.nnls(by_rows, target, maxiter=_PLENTY)[0] for target in targets]
        return Answer(np.stack(found))

    return solve


def _sparse_program(work: Work) -> tuple[sparse.csc_matrix, sparse.csc_matrix, np.ndarray, int]:
    """min ½ zᵀPz − qᵀx with Cz = d, for z = (x, y): the upper triangle of P, C, d and len(x).

    With few rows in A, y = Ax keeps P sparse. Otherwise there is no y.
    """
    if work.A is not None and not work.unmixing and 4 * work.A.shape[0] < work.n:
        identity = sparse.eye_array(work.A.shape[0])
        P = sparse.block_diag([work.smoothing, identity])
        C, d, size = sparse.hstack([sparse.coo_array(work.A), -identity]), 0.0, work.n
    else:
        P = work.hessian()
        size = P.shape[0]
        C, d = work.row_sums() if work.sum_to_one else sparse.csc_array((0, size)), 1.0
    upper = sparse.csc_matrix(sparse.triu(P) if sparse.issparse(P) else np.triu(P))
    return upper, sparse.csc_matrix(C), np.full(C.shape[0], d), size


def tune_piqp(settings: Any, tol: float) -> None:
    settings.eps_abs = settings.eps_rel = max(tol, 1e-12)  # Only the gap can usefully go lower.
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tol
    if tol < 1e-14:  # Rounding hides such a gap, and it would run on for 250 iterations.
        settings.max_iter = _PIQP_ITERATIONS


def _piqp(work: Work, tol: float, solver: Any, size: int, P: Any, **equalities: Any) -> Solve:
    tune_piqp(solver.settings, tol)
    spare = P.shape[0] - size
    lower = np.concatenate([np.zeros(size), np.full(spare, -np.inf)])
    solver.setup(P, np.zeros(len(lower)), x_l=lower, **equalities)

    def minimiser(q: np.ndarray) -> np.ndarray:
        solver.update(c=np.concatenate([-q, np.zeros(spare)]))
        solver.solve()
        return solver.result.x[:size].copy()

    return _each(work, minimiser)


def piqp_dense(work: Work, tol: float) -> Solve:
    import piqp

    return _piqp(work, tol, piqp.DenseSolver(), work.n, work.hessian().T)


def piqp_sparse(work: Work, tol: float) -> Solve:
    import piqp

    if not work.shares_hessian:
        each = range(len(work.b))
        return lambda: Answer(np.vstack([piqp_sparse(work.instance(i), tol)().x for i in each]))
    if work.A is None:  # Nothing to constrain, and PIQP reads only the upper triangle.
        return _piqp(work, tol, piqp.SparseSolver(), work.n, sparse.csc_matrix(work.hessian()))
    P, C, d, size = _sparse_program(work)
    return _piqp(work, tol, piqp.SparseSolver(), size, P, A=C, b=d)


def osqp(work: Work, tol: float) -> Solve:
    """One factorisation serves all instances; polishing would take another for each."""
    from osqp import OSQP

    P, C, d, size = _sparse_program(work)
    rows = sparse.vstack([sparse.eye(size, P.shape[0]), C], "csc")
    lower, upper = np.concatenate([np.zeros(size), d]), np.concatenate([np.full(size, np.inf), d])
    options = {"eps_abs": tol, "eps_rel": tol, "max_iter": _PLENTY, "check_termination": 5}
    # A warm start would begin a repeated run at its answer.
    options |= {"polishing": len(work.b) == 1 or work.unmixing, "warm_starting": False}
    solver, spare = OSQP(), P.shape[0] - size
    costs = np.pad(-work.linear_terms(), [(0, 0), (0, spare)])
    solver.setup(P, costs[0], rows, lower, upper, verbose=False, **options)

    def minimiser(q: np.ndarray) -> np.ndarray:
        solver.update(q=np.concatenate([-q, np.zeros(spare)]))
        return solver.solve(raise_error=False).x[:size].copy()

    return _each(work, minimiser)


def clarabel(work: Work, tol: float) -> Solve:
    import clarabel

    P, C, d, size = _sparse_program(work)
    rows, spare = sparse.vstack([C, -sparse.eye(size, P.shape[0])], "csc"), P.shape[0] - size
    cones = [clarabel.ZeroConeT(len(d)), clarabel.NonnegativeConeT(size)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol

    def minimiser(q: np.ndarray) -> np.ndarray:
        program = P, np.pad(-q, (0, spare)), rows, np.pad(d, (0, size)), cones
        return np.array(clarabel.DefaultSolver(*program, settings).solve().x[:size])

    return _each(work, minimiser)


def moreau_structure(work: Work, tol: float | None) -> tuple[dict[str, Any], np.ndarray]:
    """Moreau's description of a dense H and of x ≥ 0, and the values of its constraint matrix."""
    import moreau

    n = work.n
    if tol is None:
        m, cones, method = n, moreau.Cones(num_nonneg_cones=n), {"solver": "active_set"}
        method["active_set_settings"] = moreau.ActiveSetSettings(primal_tol=1e-10)
    else:  # Only the interior-point method takes a bound without a slack variable.
        bound = moreau.DirectConeSpec(kind="nonneg", indices=list(range(n)))
        m, cones, method = 0, moreau.Cones(dir_cones=[bound]), {"solver": "ipm"}
        method["ipm_settings"] = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    return {
        "n": n,
        "m": m,
        "P_row_offsets": n * np.arange(n + 1),
        "P_col_indices": np.tile(np.arange(n), n),
        "A_row_offsets": np.arange(m + 1),
        "A_col_indices": np.arange(m),
        "cones": cones,
        "settings": moreau.Settings(device="cpu", batch_size=len(work.b), **method),
    }, -np.ones(m)


def moreau(work: Work, tol: float | None) -> Solve:
    """Its interior-point method, or with no tolerance its active-set method."""
    from moreau import CompiledSolver

    structure, values = moreau_structure(work, tol)
    solver, zeros = CompiledSolver(**structure), np.zeros((len(work.b), len(values)))
    solver.setup(work.hessian().ravel(), values)
    return lambda: Answer(np.array(solver.solve(-work.linear_terms(), zeros).x))


def _cvxpy(work: Work, objective: Callable[[Any], Any], solver: str, **options: Any) -> Solve:
    import cvxpy as cp

    def solve() -> Answer:
        x = cp.Variable(work.n)
        cp.Problem(cp.Minimize(objective(x)), [x >= 0]).solve(solver, **options)
        return Answer(x.value[None])

    return solve


def cvxpy_paper(work: Work, tol: float) -> Solve:
    """One instance as the paper states it, on CVXPY's default solver for it."""
    import cvxpy as cp

    def objective(x: cp.Variable) -> cp.Expression:
        roughness = cp.quad_form(x, work.smoothing, assume_PSD=True)
        return (cp.sum_squares(work.A @ x - work.b[0]) + roughness) / 2

    return _cvxpy(work, objective, "OSQP", eps_abs=tol, eps_rel=tol, max_iter=_PLENTY)


def cvxpy_gram(work: Work, tol: float) -> Solve:
    """One instance with H formed beforehand, on SCS."""
    import cvxpy as cp

    H, (q,) = work.hessian(), work.linear_terms()
    options = {"eps_abs": tol, "eps_rel": tol}
    return _cvxpy(work, lambda x: cp.quad_form(x, H, assume_PSD=True) / 2 - q @ x, "SCS", **options)
