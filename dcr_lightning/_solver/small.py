"""One small, well-conditioned problem on the CPU, in NumPy and SciPy's compiled NNLS.

At this size the driver's time is the overhead of its torch operations. Any problem that is not
plainly solved here, bad input included, is left to the driver and its checks.
"""

import math
from contextlib import nullcontext

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.optimize import nnls

from dcr_lightning._dense import single_blas_thread
from dcr_lightning._problem import Quadratic, Solution
from dcr_lightning._problem.design import Dense, Identity, Sparse
from dcr_lightning._problem.gauge import rounding_share

_MAX_NODES = 200
_MAX_ENTRIES = 2**17
_UNTHREADED = 2**12
"""With no more entries in A or H than this, the BLAS starts no threads."""
_MAX_AMPLIFICATION = 1e5
"""The largest tr(H⁻¹ diag(H)) at which x is accurate with no refinement."""


def solve_small(quadratic: Quadratic, tol: float) -> Solution | None:
    """The converged solution of an unchecked problem, or None."""
    design, (m, n) = quadratic.design, quadratic.design.shape
    alone = quadratic.b.is_cpu and math.prod(quadratic.batch_shape) == 1
    small = 0 < n <= _MAX_NODES and m * n <= _MAX_ENTRIES
    if not (alone and small and isinstance(design, Dense | Sparse | Identity)):
        return None
    threads = single_blas_thread() if max(m, n) * n > _UNTHREADED else nullcontext()
    with threads, np.errstate(all="ignore"):
        fields = _solve(quadratic, tol)
    if fields is None:
        return None
    shaped = (np.asarray(field).reshape(quadratic.batch_shape + field.shape) for field in fields)
    x, lam, mu, objective, residual, steps, converged = map(torch.from_numpy, shaped)
    return Solution(x, lam, mu, objective, residual, steps, converged, "nnls")


def _solve(quadratic: Quadratic, tol: float) -> tuple[np.ndarray | np.generic, ...] | None:
    """The tensors of a `Solution`, with no batch axis."""
    (m, n), (tails, heads) = quadratic.design.shape, quadratic.topology.edges.array
    b, weights, alpha, l1, edge_weight = (t.numpy().ravel() for t in quadratic.tensors[1:])
    factors = np.concatenate([weights, alpha, l1, edge_weight])
    if not 0 <= factors.min() <= factors.max() < math.inf:
        return None
    design, data = quadratic.design.dense().numpy().reshape(m, n), b
    coupling, roots = alpha * edge_weight, np.sqrt(weights)
    if np.count_nonzero(weights != 1):
        design, data = roots[:, None] * design, roots * np.where(np.isnan(b) & (roots == 0), 0, b)
    hessian, linear_term = design.T @ design, data @ design - l1
    hessian[tails, heads] = hessian[heads, tails] = hessian[tails, heads] - coupling
    hessian.flat[:: n + 1] += np.bincount(tails, coupling, n) + np.bincount(heads, coupling, n)

    scale = np.sqrt(hessian.diagonal())
    hessian /= scale
    hessian /= scale[:, None]
    pull = linear_term / scale
    if (z := _minimizer(hessian, pull)) is None:
        return None
    gradient = hessian @ z - pull
    rounding = rounding_share(torch.float64) * (_norm(z) + _norm(data))
    residual = _norm(np.minimum(z, gradient)) / (_norm(np.maximum(pull, 0)) + rounding)
    # A residual of exactly 0 can come from squares out of range, which the driver refuses.
    if not 0 < residual <= tol:
        return None
    x, mu = z / scale, np.maximum(gradient, 0) * scale * (z == 0)
    misfit, differences = design @ x - data, x[tails] - x[heads]
    objective = (misfit @ misfit + coupling @ differences**2) / 2 + l1[0] * x.sum()
    return x, roots * misfit, mu, objective, residual, np.int64(1), np.True_


def _minimizer(hessian: np.ndarray, pull: np.ndarray) -> np.ndarray | None:
    """The z ≥ 0 that minimises ½ zᵀHz − qᵀz, where H has a unit diagonal.

    With H = CCᵀ and K = C⁻¹ that is min ‖Cᵀz − Kq‖, whose dual is min ‖K(q + μ)‖ over μ ≥ 0, with
    z = KᵀK(q + μ). NNLS takes a step for each positive unknown, so it gets the one with fewer.
    """
    upper, failed = lapack.dpotrf(hessian.T)
    inverse = lapack.dtrtri(upper)[0].T
    if failed or not np.vdot(inverse, inverse) <= _MAX_AMPLIFICATION:
        return None
    target = inverse @ pull
    try:
        if 2 * np.count_nonzero(target @ inverse > 0) < len(target):
            z = nnls(upper, target)[0]
        else:
            mu = nnls(inverse, -target)[0]
            z = (target + inverse @ mu) @ inverse * (mu == 0)
    except (RuntimeError, ValueError):  # Out of iterations, or not finite.
        return None
    return np.where(z > 4 * np.finfo(z.dtype).eps * z.max(), z, 0)


def _norm(v: np.ndarray) -> np.float64:
    return np.sqrt(v @ v)
