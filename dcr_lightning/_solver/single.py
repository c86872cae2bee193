"""One small, plain problem with a dense A, for which torch's overhead would be most of the time.

It runs the kernel of `active-set` once, and applies the judge's tests in NumPy. Anything short of a
clear pass, bad input included, is left to the driver, so no message or hard case lives here.
"""

import math

import numpy as np
import torch

from dcr_lightning._linalg.active_set import solve_each
from dcr_lightning._linalg.compiled import EPS, runs_compiled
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
    if not np.concatenate([w, alpha, l1, edge_weight]).min() >= 0:
        return None
    A, (tails, heads), weight = (
        entries.reshape(m, n),
        quadratic.topology.edges.array,
        alpha * edge_weight,
    )
    with np.errstate(all="ignore"):
        weighted = A * np.sqrt(w)[:, None]
        H, q, data = weighted.T @ weighted, (w * b) @ A - l1, np.sqrt(w * b @ b)
        diagonal, degrees = H.reshape(-1)[:: n + 1], np.bincount(tails, weight, n)
        if not (diagonal.min() > 0 and np.isfinite(data + weight.sum() + diagonal.sum())):
            return None
        diagonal += degrees + np.bincount(heads, weight, n)
        H[tails, heads] = H[heads, tails] = H[tails, heads] - weight
        x, lower, upper, report = (
            np.zeros((1, n)),
            np.zeros((1, n)),
            np.full((1, n), np.inf),
            np.ones((3, 1)),
        )
        solve_each(0, 1, H[None], x, -q[None], lower, upper, np.array([10 * n]), report)

        x, scale = x[0], np.sqrt(diagonal)
        misfit, across = A @ x - b, x[tails] - x[heads]
        lam, flow = w * misfit, weight * across
        gradient = lam @ A + np.bincount(tails, flow, n) - np.bincount(heads, flow, n) + l1
        violation = np.minimum(scale * x, gradient / scale)
        parts = np.array([violation, violation / scale, x, scale * x, q.clip(0) / scale])
        missed, step, size, scaled, initial = np.sqrt(np.einsum("ij,ij->i", parts, parts))
        residual = missed / unit(initial, scaled + data, torch.float64, 0.0)
        amplification, fixed = 1 / np.abs(report[1:]).min(), x == 0
        error = amplification * max(step / size, EPS)
        noise = 10 * np.sqrt(amplification) * (missed + EPS * (scaled + data))
        clear = (np.where(fixed, gradient / scale, scale * x) > noise).all()
    if not (clear and residual <= tol and error <= 1e3 * tol and amplification < _AMPLIFICATION):
        return None
    objective = (lam @ misfit + flow @ across) / 2 + l1[0] * x.sum()
    fields = {"x": x, "lam": lam, "mu": gradient * fixed, "objective": objective, "error": error}
    fields |= {"kkt_residual": residual, "iterations": int(report[0, 0]), "converged": True}
    tensors = {
        name: torch.from_numpy(np.array(value)[(None,) * len(batch) + (...,)])
        for name, value in fields.items()
    }
    return Solution(**tensors, method="active-set")
