"""A dense H on the CPU: the compiled active-set method, with instances shared among threads.

Its work grows with the free block. Where a batch shares a well-conditioned H and few bounds are
active, the dual is the smaller problem. With G = H⁻¹ and x̂ the minimiser without bounds, it is

    minimise ½ μᵀGμ + (x̂ − lower)ᵀμ over μ ≥ 0,      and then x = x̂ + Gμ.

That has the same form, so the same kernel solves it. Where neither block is small, a large batch
starts from a guess by splitting.
"""

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.active_set import solve_each
from dcr_lightning._linalg.compiled import Array, host
from dcr_lightning._linalg.pages import empty
from dcr_lightning._linalg.splitting import Splitting
from dcr_lightning._linalg.updated_factor import DEPENDENT
from dcr_lightning._problem import Quadratic
from dcr_lightning._solver.costs import REPAYS_INVERSE
from dcr_lightning._solver.judge import Judge
from dcr_lightning._solver.methods.base import MAX_ENTRIES, Method
from dcr_lightning._tensors import select_rows

_WELL_CONDITIONED = 1e4
"""The largest diag(G) diag(H) at which x from the dual seldom needs refining."""
_DUAL_ROUNDS = 2
"""One to solve, and one to refine."""
_NONE_HELD = np.zeros(1)
_SAMPLE, _REPAYS_SAMPLE = 8, 256
_STEPS, _STEPS_PER_MISS = (20, 40, 80, 160), 50
"""Of splitting. A wrong entry costs so many, times the square of the share that is free."""
_DEFINITE = 1e8
"""The largest diag(H) over a squared pivot at which x cannot depend on where the search starts."""


class ActiveSet(Method):
    name = "active-set"
    exact = True

    def __init__(self, quadratic: Quadratic) -> None:
        super().__init__(quadratic)
        self._hessian, self._rounds = quadratic.hessian(), 0

    @classmethod
    def capacity(cls, quadratic: Quadratic) -> int:
        m, n = quadratic.design.shape
        entries = n * (n if quadratic.shares_gram else max(m, n))
        return len(quadratic.b) if quadratic.shares_hessian else max(1, MAX_ENTRIES // entries)

    def improve(self, judge: Judge, rows: Array, running: Array) -> tuple[Tensor, Array]:
        start, gradient = judge.start(rows)
        n = start.shape[-1]
        lower, upper = (_rows(bound, n) for bound in self.quadratic.feasible.bounds(start))
        limit = np.minimum(judge.steps_left(rows), 100 + 10 * n) * running
        first, self._rounds = not judge.iterations[rows].any(), self._rounds + 1
        held = _NONE_HELD if first else self._held(start, gradient)
        guess = self._guess(start, gradient, lower, upper, limit) if first else None
        if guess is None:
            x, rounds, (pivots, probed) = self._solve(start, gradient, lower, upper, limit, held)
        else:
            x, (rounds, (pivots, probed)) = (
                guess[0],
                run_kernel(self._hessian, *guess, lower, upper, limit),
            )
        judge.iterations[rows] += rounds
        amplification = 1 / np.minimum(pivots, probed)
        judge.observe(rows, amplification)
        judge.measured[rows[running]] = amplification[running]
        return torch.from_numpy(x), running & (held is not None)

    def solve_face(self, free: Tensor, v: Tensor, goal: Tensor, running: Array) -> Tensor:
        upper = np.where(host(free), np.inf, 0)
        u, _, (pivots, _) = self._solve(
            torch.zeros_like(v), -v, -upper, upper, running.astype(np.int64), _NONE_HELD
        )
        u[pivots < DEPENDENT] = np.nan  # The shortest solution is wanted, and this is not it.
        return torch.from_numpy(u)

    def independent(self, free: Tensor, running: Array) -> Tensor:
        upper, u = np.where(host(free), np.inf, 0), np.zeros(free.shape)
        force = u + np.random.default_rng(0).uniform(1, 2, u.shape[1])
        run_kernel(self._hessian, u, force, -upper, upper, running.astype(np.int64))
        return torch.from_numpy(u != 0)

    def select(self, chosen: Array) -> Self:
        part, index = copy(self), torch.from_numpy(chosen.nonzero()[0])
        part.quadratic = self.quadratic.select(index)
        part._hessian = select_rows(self._hessian, index, 2)
        return part

    def _guess(
        self, start: Tensor, gradient: Tensor, lower: Array, upper: Array, limit: Array
    ) -> tuple[Array, Array] | None:
        """A better start and its gradient, if a sample of the instances shows that it pays."""
        if len(start) < _REPAYS_SAMPLE or not limit.all() or not self._cholesky[1] < _DEFINITE:
            return None
        rows = np.linspace(0, len(start) - 1, _SAMPLE).astype(np.int64)
        low, high = (bound[rows % len(bound)] for bound in (lower, upper))
        x = self._solve(start[rows], gradient[rows], low, high, limit[rows], _NONE_HELD)[0]
        free, q = (low < x) & (x < high), self.quadratic.linear_term
        if not 1 / 6 < (share := free.mean()) < 2 / 3:
            return None
        splitting = Splitting(self._hessian, self._cholesky[0].diagonal())

        def misses(point: Array) -> int:
            return int(np.count_nonzero(free != (low < point) & (point < high)))

        for steps in _STEPS:  # Twice the steps leave about half of the misses.
            missed = misses(splitting.guess(host(q[rows]), low, high, steps))
            if missed / 2 * _STEPS_PER_MISS * share**2 < steps * _SAMPLE:
                break
        if missed > min(free.sum() / 3, misses(start[rows].numpy()) / 2):
            return None
        guess, slope = splitting.guess(host(q), lower, upper, steps), empty(*q.shape)
        torch.addmm(q, torch.from_numpy(guess), self._hessian, beta=-1, out=torch.from_numpy(slope))
        return guess, slope

    def _held(self, x: Tensor, gradient: Tensor) -> Array | None:
        """μ at x, if the dual should go on from there. The last rounds are on H itself."""
        if self._rounds > _DUAL_ROUNDS or not self._is_shared:
            return None
        held = self.quadratic.feasible.at_bounds(x, gradient).numpy()
        pays = 2 * _is_small(held).sum() >= REPAYS_INVERSE
        return held if pays and self._inverse is not None else None

    def _solve(
        self, start: Tensor, gradient: Tensor, lower: Array, upper: Array, limit: Array,
        held: Array | None,
    ) -> tuple[Array, Array, Array]:  # fmt: skip
        """x, the rounds, and the least relative pivots² above the least eigenvalues.

        The dual may serve if it is given a μ that is `held` already. It then finds only the change
        of μ, so that a small gradient on the face is not lost beside a large one off it.
        """
        x = start.numpy().copy()
        if held is None or self._inverse is None:
            return x, *run_kernel(self._hessian, x, gradient.numpy().copy(), lower, upper, limit)
        force = gradient - torch.from_numpy(held)
        unbounded = torch.addmm(start, force, self._inverse, alpha=-1).numpy()
        # Each entry heeds the bound that it crosses, or else its lower one. A later round
        # deals with any that then cross the other.
        above = (held < 0) | ((unbounded > upper) & (held == 0))
        high = above | (lower == -np.inf)
        bound = np.where(high, upper, lower)
        small = _is_small(above | (held > 0) | (unbounded < lower))
        exists, pinned = np.isfinite(bound), lower == upper
        bound = np.where(exists, bound, 0)
        signs = (
            np.where(exists & (high | pinned), -np.inf, -held),
            np.where(exists & (~high | pinned), np.inf, -held),
        )
        mu, slack = np.zeros_like(x), unbounded - bound
        rounds, pivots = run_kernel(self._inverse, mu, slack, *signs, limit * small)
        rounds, pivots = (
            np.maximum(rounds, limit * small > 0),
            np.minimum(pivots, self._least_pivot),
        )
        np.copyto(
            x,
            np.clip(slack * (mu == -held) + bound, lower, upper),
            where=(small & (limit > 0))[:, None],
        )
        if small.all():
            return x, rounds, pivots
        more, others = run_kernel(
            self._hessian, x, gradient.numpy().copy(), lower, upper, limit * ~small
        )
        return x, rounds + more, np.minimum(pivots, others)

    @property
    def _is_shared(self) -> bool:
        return self._hessian.ndim == 2 and len(self.quadratic.b) >= REPAYS_INVERSE

    @cached_property
    def _cholesky(self) -> tuple[Tensor, float]:
        """The upper factor of a shared H, and the largest diag(H) over its squared pivots."""
        if not self._is_shared:
            return self._hessian, np.inf
        factor, failed = torch.linalg.cholesky_ex(self._hessian.T, upper=True)
        ratio = (self._hessian.diagonal() / factor.diagonal() ** 2).max().item()
        return factor, np.inf if failed else ratio

    @cached_property
    def _inverse(self) -> Tensor | None:
        factor, ratio = self._cholesky
        if not ratio <= _WELL_CONDITIONED:
            return None
        inverse = torch.cholesky_inverse(factor, upper=True).T.contiguous()
        self._least_pivot = 1 / (inverse.diagonal() * self._hessian.diagonal()).max().item()
        return inverse if self._least_pivot * _WELL_CONDITIONED > 1 else None


def run_kernel(
    matrix: Tensor, x: Array, g: Array, lower: Array, upper: Array, limit: Array
) -> tuple[Array, Array]:
    """Solve in place. Returns the rounds, and the least relative pivots² above the eigenvalues."""
    (count, n), report = x.shape, np.ones((3, len(x)))
    report[0] = 0
    matrices = host(matrix).reshape(-1, n, n)
    solve_each.over(count, 10.0 * count * n * n, matrices, x, g, lower, upper, limit, report)
    return report[0].astype(np.int64), report[1:]


def _is_small(crossed: Array) -> Array:
    """Where so few entries are marked that the dual is the smaller problem."""
    return 3 * np.count_nonzero(crossed, axis=1) < crossed.shape[1]


def _rows(bound: Tensor, n: int) -> Array:
    values = bound.numpy()
    return (
        np.full((1, n), values[0])
        if values.shape == (1,)
        else np.ascontiguousarray(values.reshape(-1, n))
    )
