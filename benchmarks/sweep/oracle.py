"""Small problems solved in decimal arithmetic, with more digits than their weights have decades.

It shares no code and no weakness with the library: H is formed exactly, and the answer is accepted
only once it satisfies the KKT conditions in that arithmetic.
"""

from dataclasses import dataclass, replace
from decimal import Decimal, localcontext
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

_decimal = np.frompyfunc(Decimal, 1, 1)


@dataclass(frozen=True)
class Small:
    """½ Σ w (Ax − b)² + (α/2) xᵀPx + l1 Σx within bounds. Each node has `channels` entries."""

    A: np.ndarray
    b: np.ndarray
    w: np.ndarray
    edges: np.ndarray
    weight: np.ndarray
    alpha: float
    lower: np.ndarray
    upper: np.ndarray
    l1: float = 0.0
    penalty: str = "laplacian"
    channels: int = 1
    sum_to_one: bool = False

    def with_rows(self, A: np.ndarray, b: np.ndarray, w: np.ndarray) -> Self:
        return replace(self, A=np.vstack([self.A, A]), b=np.r_[self.b, b], w=np.r_[self.w, w])

    def objective(self, x: np.ndarray) -> float:
        with localcontext(prec=self.digits):
            (H, q), z = self.normal_equations, _decimal(x)
            return float(z @ (H @ z / 2 - q) + _decimal(self.w) @ _decimal(self.b) ** 2 / 2)

    @cached_property
    def digits(self) -> int:
        energies = np.r_[self.w * (self.A**2).sum(1), 1.0]
        edges = np.log10(self.weight[self.weight > 0]) * (1 + (self.penalty == "squared"))
        edges += np.log10(self.alpha or 1)
        return 120 + int(np.ptp(np.r_[np.log10(energies[energies > 0]), edges]))

    @cached_property
    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        n, k = len(self.lower), self.channels
        P, H, q = (
            np.full((n // k,) * 2, Decimal(0)),
            np.full((n, n), Decimal(0)),
            np.full(n, -Decimal(self.l1)),
        )
        P[*self.edges] = P[*self.edges[::-1]] = -_decimal(self.weight) * (self.penalty != "none")
        np.fill_diagonal(P, degrees := -P.sum(1))
        if self.penalty == "squared":
            P = P @ P
        elif self.penalty == "normalized":
            roots = np.array([degree.sqrt() or Decimal(1) for degree in degrees])
            P = P / np.outer(roots, roots)
        for channel in range(k):
            H[channel::k, channel::k] = Decimal(self.alpha) * P
        for row, b, w in zip(self.A, self.b, self.w, strict=True):
            if w and (used := np.flatnonzero(row)).size:
                a = _decimal(row[used])
                H[np.ix_(used, used)] += np.outer(a * Decimal(w), a)
                q[used] += a * (Decimal(w) * Decimal(b))
        return H, q


class Exact(NamedTuple):
    x: np.ndarray
    smooth: bool
    """Whether x is far enough from a kink for its gradients to be fixed."""
    by_b: np.ndarray
    by_log_weight: np.ndarray
    """The gradients of vᵀx, for the Laplacian and one channel."""


def solved(problem: Small, start: np.ndarray, v: np.ndarray | None = None) -> Exact:
    """By the primal active-set method. Any `start` will do, and a good one saves steps.

    Of many solutions it takes that nearest the start, by a ridge 50 digits below the lightest term.
    """
    with localcontext(prec=problem.digits):
        (H, q), k = problem.normal_equations, problem.channels * problem.sum_to_one
        lower, upper, x = map(_decimal, (problem.lower, problem.upper, start))
        ridge = max(H.diagonal().max(), Decimal(1)) * Decimal(10) ** (65 - problem.digits)
        H, q, x = H + np.diag([ridge] * len(x)), q + ridge * x, np.clip(x, lower, upper)
        free, dust = (lower < x) & (x < upper), Decimal(10) ** (15 - problem.digits)
        for _ in range(100 * len(x)):
            z, levels = _on_face(H, q, x, free, k, Decimal(1))
            clipped = np.clip(z, lower, upper)
            if (outside := np.flatnonzero(abs(clipped - z) > Decimal("1e-45"))).size:
                reach = (clipped - x)[outside] / (z - x)[outside]
                x, first = x + reach.min() * (z - x), outside[reach.argmin()]
                x[first], free[first] = clipped[first], False
                continue
            x, g = clipped, H @ z - q + levels
            noise = dust * (abs(H) @ abs(x) + abs(q))
            pulled = ~free & (((g < -noise) & (x < upper)) | ((g > noise) & (x > lower)))
            if not pulled.any():
                break
            free[np.argmax(abs(g) * pulled / H.diagonal())] = True
        else:
            raise RuntimeError("the oracle did not finish")
        u = 0 * x if v is None else _on_face(H, _decimal(v), 0 * x, free, k, Decimal(0))[0]
        room = np.where(free, np.minimum(x - lower, upper - x), abs(g) / H.diagonal())
        smooth = (room[lower < upper] > Decimal("1e-6") * abs(x).max()).all()
        (tails, heads), flows = problem.edges, _decimal(problem.weight) * Decimal(problem.alpha)
        by_log_weight = -flows * (u[tails] - u[heads]) * (x[tails] - x[heads])
        by_b = (_decimal(problem.w) * (_decimal(problem.A) @ u)).astype(float)
        unique = (abs(u) * ridge < Decimal("1e-20")).all()
        return Exact(x.astype(float), bool(smooth and unique), by_b, by_log_weight.astype(float))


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
