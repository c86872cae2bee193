"""The minimum of a `Stack`, with H formed in as many digits as its terms need.

Nothing is lost in that sum, so no multiplier is noise and a plain active-set method will do. H is
dense here and every number is long, so this is for small problems and for those that float64 leaves
in doubt.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dcr_lightning._linalg.compiled import EPS, Array
from dcr_lightning._linalg.wide import WideFactor, extension_cost, floats, integers
from dcr_lightning._solver.allowance import Allowance
from dcr_lightning._solver.pivoting import OPEN, RIGHT, RUNAWAY, TAME, Found
from dcr_lightning._solver.stack import BeyondError, Side, Stack, noise
from dcr_lightning._solver.wide_rows import DEPTH, SLIGHT, WideRows

_MEMORY = 2e9
"""The most bits in H. Its factor and their pieces take about ten times as many."""
_DEEPEST = 1000
"""Up to so many bits, a slight ridge that moves an x which the inputs fix is made slighter."""
_LOOSE = 1e-12
"""A multiplier in float64 that would move its entry by less than this share may well be 0."""
_FALL = 2 * EPS
"""A fall of f that is more than rounding, as a share of what the start has explained."""

Spend = Callable[[float], None]
"""Takes the nanoseconds of the next face, and may raise `BeyondError`."""


class _Problem(NamedTuple):
    """In integers, over 2^`exponent`."""

    exponent: int
    target: Array
    q: Array
    lower: Array
    upper: Array
    movable: Array


class Exact:
    """A ridge far below the lightest term makes H definite, and picks the least solution."""

    def __init__(self, stack: Stack, depth: int = DEPTH) -> None:
        self.stack, self._size, self._depth = stack, stack.size, depth

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds for H and for one factor."""
        n = self._size
        if n * n * SLIGHT > _MEMORY or n * n * self._rows.bits > _MEMORY:
            return np.inf
        return self._rows.cost + extension_cost(0, n, n, self._rows.bits)

    def minimize(
        self, terms: Side, x: Array, bounds: tuple[Array, ...], allowance: Allowance, persist: bool
    ) -> Found:
        """From a feasible x, within `bounds`: lower, upper, and whether each entry may move.

        Where the inputs leave x open, their rounding may send it far along a null space. The answer
        is then that under a ridge at the level of rounding.
        """
        problem = self._problem(terms, x, *bounds)
        start, factor, spend = integers(x, problem.exponent), self._slight, allowance.spend
        if not allowance.at_stake:
            error = self._error_at_start(problem, start, spend)
            allowance.grant(needed=error <= RIGHT)
            if error >= OPEN and not persist:
                allowance.shorten()
        level = _clearly_below(factor, problem, start) if allowance.is_short else 0
        for found in _search(factor, problem, start, spend):
            if allowance.is_short and _value(factor, problem, found) < level:
                allowance.grant(needed=True)
        free = problem.movable & (problem.lower < found) & (found < problem.upper)
        error = self._error(factor, found, problem.target)
        # An entry that only the slight ridge holds on its bound may leave it for nothing.
        slack = abs(found).max() >> self._rows.bits - SLIGHT - 20
        loose = (abs(_gradient(factor, problem, found)) <= slack) & problem.movable
        if error >= OPEN:
            *_, tamed = _search(self._tamed, problem, start, spend)
            away = abs(found).max() > RUNAWAY * abs(tamed).max()
            biased = away and self._error(factor, found, problem.target, ridge=False) < OPEN
            found = tamed if away else found
        else:
            bias = abs(factor.solve(found >> self._rows.bits - SLIGHT)).max()
            biased = bias * int(100 / RIGHT) > abs(found).max()
            if (loose & ~free).any():
                _move(factor, np.flatnonzero(free | loose), spend)
                error = max(error, self._error(factor, found, problem.target))
        if biased and self._depth < _DEEPEST:
            deeper = Exact(self.stack, 2 * self._depth)
            if deeper.cost < allowance.left:
                return deeper.minimize(terms, x, bounds, allowance, persist)
        try:
            x = np.clip(floats(found, problem.exponent), *bounds[:2])
        except OverflowError:
            raise BeyondError from None
        return Found(x, free, error if error < OPEN else np.inf)

    def solve(self, free: Array, force: Array, spend: Spend) -> Array | None:
        """u with Hu = force on the face, if the inputs fix it."""
        factor, rows = self._slight, self._rows
        _move(factor, np.flatnonzero(free), spend)
        exponent = rows.exponent(force, np.zeros(1))
        u = factor.solve(rows.force(force, exponent))
        if self._error(factor, u, np.zeros(len(rows.weights), object)) >= OPEN:
            return None
        try:
            return floats(u, exponent)
        except OverflowError:
            return np.full(len(u), np.inf)

    def _problem(
        self, terms: Side, x: Array, lower: Array, upper: Array, movable: Array
    ) -> _Problem:
        rows, linear = self._rows, np.broadcast_to(terms.linear, x.shape)
        exponent = rows.exponent(self.stack.pull(terms), np.clip(0, lower, upper))
        target = rows.target(terms.target, exponent)
        low, high = (
            np.where(np.isfinite(v), integers(np.where(np.isfinite(v), v, 0), exponent), v)
            for v in (lower, upper)
        )
        q = rows.adjoint(rows.weighted(target)) - rows.force(linear, exponent)
        return _Problem(exponent, target, q, low, high, movable)

    def _error(self, factor: WideFactor, x: Array, target: Array, ridge: bool = True) -> float:
        """How far the data's last digits and the ridge move x on the factor's face, relatively."""
        rows, size = self._rows, abs(x).max()
        if not size:
            return 0.0
        lam = rows.weighted(rows.apply(x) - target) * rows.data
        blur = _shaken((rows.apply(abs(x), absolute=True) + abs(target)) * rows.data)
        force = _shaken(rows.adjoint(abs(lam), absolute=True)) + rows.adjoint(rows.weighted(blur))
        force += _shaken(np.full(len(x), ridge * size << 52 >> rows.bits - SLIGHT, object))
        return float(min(abs(factor.solve(force)).max(), size) / size)

    def _error_at_start(self, problem: _Problem, start: Array, spend: Spend) -> float:
        """On the face of the other methods' answer, with the entries that may leave a bound."""
        factor = self._slight
        inside = problem.movable & (problem.lower < start) & (start < problem.upper)
        slack = (factor.matrix.diagonal() * abs(start).max() >> factor.bits) // int(1 / _LOOSE)
        loose = problem.movable & (abs(_gradient(factor, problem, start)) <= slack)
        _move(factor, _by_room(problem, start, inside | loose), spend)
        return self._error(factor, start, problem.target)

    @cached_property
    def _rows(self) -> WideRows:
        return WideRows(self.stack, self._depth)

    @cached_property
    def _slight(self) -> WideFactor:
        hessian = self._rows.gram()
        hessian[np.diag_indices(self._size)] += 1 << SLIGHT
        return WideFactor(hessian, self._rows.bits)

    @cached_property
    def _tamed(self) -> WideFactor:
        hessian = self._slight.matrix.copy()
        level = np.minimum(hessian.diagonal(), self._rows.typical)
        hessian[np.diag_indices(self._size)] += level // int(1 / TAME)
        return WideFactor(hessian, self._rows.bits)


def _search(factor: WideFactor, problem: _Problem, x: Array, spend: Spend) -> Iterator[Array]:
    """Feasible points, each lower than the last, up to the solution.

    It is block principal pivoting while that pays, and then Lawson and Hanson's method.
    """
    *_, lower, upper, movable = problem
    point, free = x, movable & (lower < x) & (x < upper)
    fewest, chances = np.inf, 0
    while chances >= 0:
        minimum = _minimum(factor, problem, point, free, spend)
        point, pulled = np.clip(minimum, lower, upper), _pulled(factor, problem, minimum) & ~free
        if not (wrong := int(((outside := point != minimum) | pulled).sum())):
            yield point
            return
        chances = 2 if wrong < 0.9 * fewest else chances - 1
        fewest, free = min(fewest, wrong), (free & ~outside) | pulled

    x = min(x, point, key=partial(_value, factor, problem))
    free, bits = movable & (lower < x) & (x < upper), factor.bits
    while True:
        minimum = _minimum(factor, problem, x, free, spend)
        point, step = np.clip(minimum, lower, upper), minimum - x
        if len(outside := np.flatnonzero(point != minimum)):
            reach = ((point - x)[outside] << 2 * bits) // step[outside]
            blocked = outside[reach == reach.min()]
            x = np.clip(x + (step * reach.min() >> 2 * bits), lower, upper)
            x[blocked], free[blocked] = point[blocked], False
        elif (pulled := _pulled(factor, problem, point) & ~free).any():
            x, free = point, free | pulled
        else:
            yield point
            return
        yield x


def _minimum(factor: WideFactor, problem: _Problem, x: Array, free: Array, spend: Spend) -> Array:
    _move(factor, _by_room(problem, x, free), spend)
    base = np.where(free, 0, x)
    return base - factor.solve(_gradient(factor, problem, base))


def _move(factor: WideFactor, wanted: Array, spend: Spend) -> None:
    spend(factor.cost(wanted))
    factor.move(wanted)


def _by_room(problem: _Problem, x: Array, free: Array) -> Array:
    """The free entries, with those last that are the nearest to a bound."""

    def room(i: int) -> float:
        ends = problem.lower[i], problem.upper[i]
        return min((abs(x[i] - end) for end in ends if isinstance(end, int)), default=np.inf)

    return np.array(sorted(np.flatnonzero(free).tolist(), key=room, reverse=True), np.int64)


def _gradient(factor: WideFactor, problem: _Problem, x: Array) -> Array:
    used = np.flatnonzero(x)
    return (x[used] @ factor.matrix[used] >> factor.bits) - problem.q if len(used) else -problem.q


def _value(factor: WideFactor, problem: _Problem, x: Array) -> int:
    """2f, less a constant."""
    return int(x @ (_gradient(factor, problem, x) - problem.q))


def _clearly_below(factor: WideFactor, problem: _Problem, x: Array) -> int:
    """A `_value` that is lower than that of x by more than rounding."""
    return _value(factor, problem, x) - abs(int(x @ problem.q)) // int(1 / _FALL)


def _pulled(factor: WideFactor, problem: _Problem, x: Array) -> Array:
    gradient, rounding = _gradient(factor, problem, x), abs(x).max() >> factor.bits - SLIGHT // 3
    up, down = gradient < -rounding, gradient > rounding
    return problem.movable & ((up & (x < problem.upper)) | (down & (x > problem.lower)))


def _shaken(sizes: Array) -> Array:
    return sizes * integers(noise(np.ones(len(sizes))), 80) >> 80
