"""Small problems solved in decimal arithmetic, with more digits than their weights have decades.

It shares no code and no weakness with the library: H is formed exactly, and the answer is accepted
only once it satisfies the KKT conditions in that arithmetic.
"""

from decimal import Decimal, localcontext
from typing import NamedTuple

import numpy as np

_decimal = np.frompyfunc(Decimal, 1, 1)


class Small(NamedTuple):
    """½ Σ w (Ax − b)² + ½ Σ weight (xᵢ − xⱼ)² + l1 Σx within bounds, and with fixed sums."""

    A: np.ndarray
    b: np.ndarray
    w: np.ndarray
    edges: np.ndarray
    weight: np.ndarray
    l1: float
    lower: np.ndarray
    upper: np.ndarray
    groups: int = 0
    """How many entries in a row sum to one; 0 for no such constraint."""

    def objective(self, x: np.ndarray) -> float:
        with localcontext(prec=self.digits):
            z = _decimal(x.astype(float))
            fit = _decimal(self.w) @ (_decimal(self.A) @ z - _decimal(self.b)) ** 2
            rough = _decimal(self.weight) @ (z[self.edges[0]] - z[self.edges[1]]) ** 2
            return float((fit + rough) / 2 + Decimal(self.l1) * z.sum())

    @property
    def digits(self) -> int:
        sizes = np.concatenate([self.w * (self.A**2).sum(1), self.weight, [1.0]])
        return 110 + int(np.ptp(np.log10(sizes[sizes > 0])))


class Exact(NamedTuple):
    x: np.ndarray
    free: np.ndarray
    adjoint: np.ndarray
    """u with Hu = v on the face, as decimals."""
    precise: np.ndarray


def solved(problem: Small, start: np.ndarray, v: np.ndarray | None = None) -> Exact:
    """By the primal active-set method. Any feasible `start` will do; a good one saves steps.

    A ridge 45 digits below the lightest term makes the answer unique.
    """
    with localcontext(prec=problem.digits):
        H, q = _normal_equations(problem)
        lower, upper = _decimal(problem.lower), _decimal(problem.upper)
        x, k = _decimal(np.clip(start, problem.lower, problem.upper)), problem.groups
        free, dust = (lower < x) & (x < upper), Decimal(10) ** (30 - problem.digits)
        for _ in range(50 * len(x)):
            z, levels = _on_face(H, q, x, free, k, Decimal(1))
            clipped = np.minimum(np.maximum(z, lower), upper)
            if (outside := np.flatnonzero(clipped != z)).size:
                reach = (clipped - x)[outside] / (z - x)[outside]
                x, first = x + reach.min() * (z - x), outside[reach.argmin()]
                x[first], free[first] = clipped[first], False
                continue
            x, g = z, H @ z - q + levels
            noise = dust * (np.abs(H) @ np.abs(x) + np.abs(q))
            pulled = ~free & (((g < -noise) & (x < upper)) | ((g > noise) & (x > lower)))
            if not pulled.any():
                u = 0 * x if v is None else _on_face(H, _decimal(v), 0 * x, free, k, Decimal(0))[0]
                return Exact(x.astype(float), free, u, x)
            free[np.argmax(np.abs(g) * pulled / H.diagonal())] = True
    raise RuntimeError("the oracle did not finish")


def _normal_equations(problem: Small) -> tuple[np.ndarray, np.ndarray]:
    n = problem.A.shape[1]
    H, q = np.full((n, n), Decimal(0)), np.full(n, -Decimal(problem.l1))
    for row, b, w in zip(problem.A, problem.b, problem.w, strict=True):
        if w and (used := np.flatnonzero(row)).size:
            a = _decimal(row[used])
            H[np.ix_(used, used)] += np.outer(a * Decimal(w), a)
            q[used] += a * (Decimal(w) * Decimal(b))
    for (i, j), weight in zip(problem.edges.T, map(Decimal, problem.weight), strict=True):
        H[i, i], H[j, j] = H[i, i] + weight, H[j, j] + weight
        H[i, j], H[j, i] = H[i, j] - weight, H[j, i] - weight
    ridge = max(H.diagonal().max(), Decimal(1)) * Decimal(10) ** (65 - problem.digits)
    return H + np.diag([ridge] * n), q


def _on_face(
    H: np.ndarray, q: np.ndarray, x: np.ndarray, free: np.ndarray, k: int, total: Decimal
) -> tuple[np.ndarray, np.ndarray]:
    """The minimiser, and each entry's multiplier of its sum, by Gaussian elimination."""
    inside, z, n = np.flatnonzero(free), np.where(free, Decimal(0), x), len(x)
    nodes = np.unique(inside // k) if k else np.empty(0, int)
    sums = _decimal((np.arange(n) // max(k, 1) == nodes[:, None]).astype(float))
    size = len(inside) + len(nodes)
    system = np.full((size, size + 1), Decimal(0))
    system[:, : len(inside)] = np.concatenate([H[inside], sums])[:, inside]
    system[: len(inside), len(inside) : size] = sums[:, inside].T
    system[:, size] = np.concatenate([q[inside] - H[inside] @ z, total - sums @ z])
    for j in range(size):
        below = j + 1 + np.flatnonzero(system[j + 1 :, j])
        system[below, j:] -= np.outer(system[below, j] / system[j, j], system[j, j:])
    answer = system[:, size]
    for j in reversed(range(size)):
        answer[j] = (answer[j] - system[j, j + 1 : size] @ answer[j + 1 :]) / system[j, j]
    z[inside] = answer[: len(inside)]
    return z, answer[len(inside) :] @ sums
