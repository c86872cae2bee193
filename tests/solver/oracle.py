"""The problem with all its terms as a dense QP, solved by PIQP. It shares no code with the solver.

PIQP names the bounds that hold. The KKT system of that face then gives x to rounding, and autograd
differentiates through it.
"""

import math

import numpy as np
import piqp
import torch


def penalty_matrix(penalty, graph, edge_weight, n):
    if not isinstance(penalty, str):
        return penalty.T @ penalty
    if graph is None:
        return torch.zeros(n, n, dtype=torch.float64)
    tails, heads = torch.eye(n, dtype=torch.float64)[graph.edge_index]
    weight = graph.edge_weight if edge_weight is None else edge_weight
    L = (tails - heads).T @ (weight[:, None] * (tails - heads))
    if penalty == "normalized":
        scale = (L.diagonal() + (L.diagonal() == 0)) ** -0.5
        return scale[:, None] * L * scale
    return L @ L if penalty == "squared" else L


def minimiser(
    A, b, graph=None, alpha=1.0, weights=1.0, l1=0.0, *, lower=0.0, upper=math.inf, ridge=0.0,
    prior=0.0, penalty="laplacian", edge_weight=None, sum_to_one=False,
):  # fmt: skip
    """x, μ and the objective of one instance of `solve`, or of `unmix` if b is a matrix."""
    shape = (*b.shape[:-1], A.shape[1])
    n, k = shape[0], math.prod(shape[1:])
    eye_n, eye_k = (torch.eye(size, dtype=torch.float64) for size in (n, k))
    lower, upper, ridge, prior = (
        (A.new_zeros(shape) + v).flatten() for v in (lower, upper, ridge, prior)
    )
    weights = (torch.zeros_like(b) + weights).flatten()
    A, b = torch.kron(eye_n, A.contiguous()) if b.ndim == 2 else A, b.flatten()
    P = torch.kron(penalty_matrix(penalty, graph, edge_weight, n).contiguous(), eye_k)
    H = A.T @ (weights[:, None] * A) + alpha * P + ridge.diag()
    q = A.T @ (weights * b) + ridge * prior - l1
    sums = eye_n.repeat_interleave(k, 1)[: n * sum_to_one]

    low, high = _held(*(t.detach().numpy() for t in (H, q, sums, lower, upper)))
    held = torch.from_numpy(low | high)
    rows = torch.cat([sums, torch.eye(n * k, dtype=torch.float64)[held]])
    values = torch.cat([sums.new_ones(len(sums)), lower.where(torch.from_numpy(low), upper)[held]])
    system = torch.block_diag(H, H.new_zeros(len(rows), len(rows)))
    system[n * k :, : n * k], system[: n * k, n * k :] = rows, rows.T
    x, prices = torch.linalg.solve(system, torch.cat([q, values])).split([n * k, len(rows)])
    mu = H @ x - q + prices[: len(sums)] @ sums
    assert ((lower - 1e-11 <= x) & (x <= upper + 1e-11)).all()
    assert (mu[low & ~high] >= 0).all()
    assert (mu[high & ~low] <= 0).all()
    misfit = weights @ (A @ x - b) ** 2 + ridge @ (x - prior) ** 2
    return x.view(shape), mu.view(shape), (misfit + alpha * x @ P @ x) / 2 + l1 * x.sum()


def _held(H, q, sums, lower, upper):
    pinned, solver = lower == upper, piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
    rows = np.vstack([sums, np.eye(len(q))[pinned]])
    solver.setup(
        np.asfortranarray(H), -q, np.asfortranarray(rows), np.r_[np.ones(len(sums)), lower[pinned]],
        x_l=np.where(pinned, -np.inf, lower), x_u=np.where(pinned, np.inf, upper),
    )  # fmt: skip
    solver.solve()
    x = solver.result.x
    return pinned | (x - lower < 1e-7), pinned | (upper - x < 1e-7)
