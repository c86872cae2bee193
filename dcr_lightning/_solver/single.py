"""One small, plain problem with a dense A, for which torch's overhead would be most of the time.

It runs the kernel of `active-set` once, and applies the judge's tests in another. Anything short of
a clear pass, bad input included, is left to the driver, so no message or hard case lives here.
"""

import math

import numpy as np
import torch

from dcr_lightning._linalg.active_set import solve_each
from dcr_lightning._linalg.compiled import EPS, Array, kernel, runs_compiled
from dcr_lightning._problem import Quadratic, Solution
from dcr_lightning._problem.design import Dense
from dcr_lightning._problem.gauge import unit
from dcr_lightning._problem.penalty import LAPLACIAN
from dcr_lightning._problem.quadratic import FIELDS

_LARGEST = 256
_AMPLIFICATION = 1e5


def solve_single(quadratic: Quadratic, tol: float) -> Solution | None:
    design, (m, n) = quadratic.design, quadratic.design.shape
    batch = quadratic.batch_shape
    plain = quadratic.penalty is LAPLACIAN and quadratic.fields == FIELDS
    small = type(design) is Dense and n <= _LARGEST and 0 < m <= 4 * _LARGEST
    if not (plain and small and runs_compiled(quadratic.b)) or math.prod(batch) != 1:
        return None
    entries, b, w, alpha, l1, edge_weight = (tensor.numpy().ravel() for tensor in quadratic.tensors)
    A, edges, vectors = entries.reshape(m, n), quadratic.topology.edges.array, np.zeros((6, 1, n))
    (x, g, lower, upper, q, scale), report, lam = vectors, np.ones((3, 1)), np.empty(m)
    terms = A, b, w, alpha[0], l1[0], edges, edge_weight
    with np.errstate(all="ignore"):
        weighted = A * np.sqrt(w)[:, None]
        H = weighted.T @ weighted
    if not (data := _complete(*terms, H, q[0], scale[0])) >= 0:
        return None
    upper += np.inf
    solve_each(0, 1, H[None], x, -q, lower, upper, np.array([10 * n]), report)
    objective, missed, step, size, scaled, initial, margin = _measure(
        *terms, q[0], scale[0], x[0], lam, g[0]
    )
    least = min(report[1, 0], report[2, 0])
    if not (size > 0 and least * _AMPLIFICATION > 1):
        return None
    residual = missed / unit(initial, scaled + data, torch.float64, 0.0)
    error = max(step / size, EPS) / least
    noise = 10 * (missed + EPS * (scaled + data)) / math.sqrt(least)
    if not (margin > noise and residual <= tol and error <= 1e3 * tol):
        return None
    fields = {"x": x[0], "lam": lam, "mu": g[0], "objective": objective, "error": error}
    fields |= {"kkt_residual": residual, "iterations": int(report[0, 0]), "converged": True}
    tensors = {
        name: torch.from_numpy(np.array(value, ndmin=len(batch) + np.ndim(value)))
        for name, value in fields.items()
    }
    return Solution(**tensors, method="active-set")


@kernel
def _complete(
    A: Array, b: Array, w: Array, alpha: float, l1: float, edges: Array, weight: Array, H: Array,
    q: Array, scale: Array,
) -> float:  # fmt: skip
    """Add αL to H = AᵀWA, and fill q and the scale. Returns ‖√w b‖, or NaN for unfit input."""
    fit, squares, total = alpha >= 0 and l1 >= 0, 0.0, l1
    for i in range(len(b)):
        fit, squares = fit and w[i] >= 0, squares + w[i] * b[i] * b[i]
        for j in range(len(q)):
            q[j] += w[i] * b[i] * A[i, j]
    for j in range(len(q)):
        fit, q[j] = fit and H[j, j] > 0, q[j] - l1
    for e in range(len(weight)):
        i, j, pull, fit = edges[0, e], edges[1, e], alpha * weight[e], fit and weight[e] >= 0
        H[i, i], H[j, j] = H[i, i] + pull, H[j, j] + pull
        H[i, j] = H[j, i] = H[i, j] - pull
    for j in range(len(q)):
        scale[j], total = np.sqrt(H[j, j]), total + H[j, j]
    return np.sqrt(squares) if fit and total + squares + alpha < np.inf else np.nan


@kernel
def _measure(
    A: Array, b: Array, w: Array, alpha: float, l1: float, edges: Array, weight: Array, q: Array,
    scale: Array, x: Array, lam: Array, mu: Array,
) -> tuple[float, ...]:  # fmt: skip
    """Fill λ and μ, from A itself. Returns f, the judge's norms, and the nearest kink."""
    twice = 0.0
    for j in range(len(x)):
        mu[j], twice = l1, twice + 2 * l1 * x[j]
    for i in range(len(b)):
        misfit = -b[i]
        for j in range(len(x)):
            misfit += A[i, j] * x[j]
        lam[i], twice = w[i] * misfit, twice + w[i] * misfit * misfit
        for j in range(len(x)):
            mu[j] += lam[i] * A[i, j]
    for e in range(len(weight)):
        i, j = edges[0, e], edges[1, e]
        flow = alpha * weight[e] * (x[i] - x[j])
        mu[i], mu[j], twice = mu[i] + flow, mu[j] - flow, twice + flow * (x[i] - x[j])
    missed = step = size = scaled = initial = 0.0
    margin = np.inf
    for j in range(len(x)):
        room, pull = scale[j] * x[j], mu[j] / scale[j]
        violation = room if room < pull else pull
        missed, step = missed + violation**2, step + (violation / scale[j]) ** 2
        size, scaled = size + x[j] ** 2, scaled + room**2
        initial += (max(q[j], 0.0) / scale[j]) ** 2
        margin, mu[j] = min(margin, room if x[j] else pull), 0.0 if x[j] else mu[j]
    return twice / 2, missed**0.5, step**0.5, size**0.5, scaled**0.5, initial**0.5, margin
