"""Any H, kept as its separate terms: for weak edges, heavy rows and a tiny α.

The other methods add the terms up, and a residual cannot show what that has lost. This one is
slower, runs on the host, and gets x as nearly as the inputs fix it. It exchanges whole blocks of
entries while that pays, as it always does with a mask, and then walks within the bounds.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from torch import Tensor

from dcr_lightning._linalg.compiled import EPS, Array
from dcr_lightning._linalg.elimination import LONGEST
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.penalty import LAPLACIAN
from dcr_lightning._solver.judge import Judge
from dcr_lightning._solver.methods.base import MAX_ENTRIES
from dcr_lightning._solver.stack import BeyondError, Face, Minimum, Stack, Terms, values
from dcr_lightning._solver.survey import Survey

_BUDGETS = 5e9, LONGEST
"""The nanoseconds for an instance, and for one that would otherwise be refused."""
_SMALL = 150
"""Up to this many entries, QR takes no longer than to find out whether it is needed."""
_OPEN = 1e-4
"""The change under rounding from which x is taken to be left open by the inputs."""


class Found(NamedTuple):
    x: Array
    free: Array
    error: float
    faces: int


class Elimination:
    """Takes one instance at a time. Those that share H share its factors, face by face."""

    name = "elimination"

    def __init__(self, quadratic: Quadratic, survey: Survey) -> None:
        self._quadratic, self._survey, self._budget = quadratic, survey, 0.0
        self.faces: dict[int, Array] = {}
        """The free entries of each instance that it has solved."""
        self._stacks: dict[tuple[int, bool], Stack] = {}
        self._factors: dict[tuple[Stack, bytes], Face] = {}

    def settle(self, judge: Judge, wanted: Array, cold: bool) -> list[str]:
        """Solve what it can of the `wanted` instances. Returns its name, if that was any."""
        found, left = {}, judge.steps_left(judge.all)
        for row in np.flatnonzero(wanted & (left > 0)).tolist():
            if result := self._minimize(row, judge.best.x[row], cold, left[row]):
                found[row] = result
        if not found:
            return []
        rows, (x, free, error, faces) = (
            np.array(list(found)),
            map(np.array, zip(*found.values(), strict=True)),
        )
        judge.iterations[rows] += faces
        kept = judge.offer(rows, judge.best.x.new_tensor(x), exact=True)
        if self._quadratic.penalty is not LAPLACIAN or self._quadratic.sum_to_one:
            # Rows that stand for a graph or a constraint are not inputs, and may not be rounded.
            kept &= (error <= judge.promise) | ~self._survey.weak[rows]
        kept &= judge.marks.residual[rows] <= judge.tol
        judge.settle(rows[kept], np.maximum(error[kept], EPS))
        self.faces |= dict(zip(rows[kept].tolist(), free[kept], strict=True))
        return [self.name]

    def _minimize(self, row: int, start: Tensor, cold: bool, limit: int) -> Found | None:
        """From a feasible point, in `limit` faces. None if it cannot, or `start` is as good."""
        one, x = self._quadratic.select(slice(row, row + 1)), values(start)
        lower, upper = (np.broadcast_to(values(v), x.shape) for v in one.feasible.bounds(start))
        movable = lower < upper
        if one.unobserved is not None:
            movable = movable & (values(one.unobserved) == 0)
        blamed = self._blamed(row)
        for fold in self._ways():
            with suppress(BeyondError):
                stack = self._stack(row, fold)
                search = _Search(self, stack, stack.terms(one), lower, upper, movable, limit)
                found = search.exchange(x, cold) or search.walk(x, blamed)
                if found.error > _OPEN and not blamed:
                    return None
                if found.error > _OPEN and search.prefers(x, found.x) and not cold:
                    return found._replace(x=x, free=movable & (lower < x) & (x < upper))
                return found
        return None

    def solve_face(self, row: int, free: Tensor, v: Tensor) -> Array | None:
        """u with Hu = v on the face, if there is just one."""
        side = values(v)
        size = np.abs(side).max()
        self._blamed(row)
        for fold in self._ways():
            with suppress(BeyondError):
                stack = self._stack(row, fold)
                face = self.face(stack, values(free) > 0)
                terms = Terms(np.zeros(len(stack.w)), side / -size * stack.unit, 0.0)
                return None if face.singular else face.minimum(0 * side, terms).x * size
        return None

    def face(self, stack: Stack, free: Array) -> Face:
        key = stack, free.tobytes()
        if key not in self._factors:
            self._budget -= stack.cost(free)
            if self._budget < 0:
                raise BeyondError
            entries = len(stack.ordering.pattern[1]) + stack.size * (len(stack.far) + 50)
            if (len(self._factors) + 1) * entries > MAX_ENTRIES / 4:
                self._factors.clear()
            self._factors[key] = Face(stack, free)
        return self._factors[key]

    def _blamed(self, row: int) -> bool:
        """Whether a cut or a row is, which sets the budget."""
        blamed = bool(self._survey.weak[row] or self._survey.heavy[row])
        self._budget = _BUDGETS[blamed]
        return blamed

    def _ways(self) -> tuple[bool, ...]:
        return (False,) if self._quadratic.design.shape[1] <= _SMALL else (True, False)

    def _stack(self, row: int, fold: bool) -> Stack:
        own = 0 if self._quadratic.shares_hessian else row
        if (own, fold) not in self._stacks:
            held = {stack for stack, _ in self._factors}
            self._stacks = {key: stack for key, stack in self._stacks.items() if stack in held}
            one = self._quadratic.select(slice(row, row + 1))
            self._stacks[own, fold] = Stack(one, fold, self._budget)
        return self._stacks[own, fold]


class _Search:
    def __init__(
        self, owner: Elimination, stack: Stack, terms: Terms, lower: Array, upper: Array,
        movable: Array, limit: int,
    ) -> None:  # fmt: skip
        self._owner, self._stack, self._terms = owner, stack, terms
        self._lower, self._upper, self._movable = lower, upper, movable
        self._limit, self._faces = limit, 0

    def exchange(self, x: Array, cold: bool) -> Found | None:
        """Block principal pivoting. With no rows but a mask's, x moves one way, so it ends."""
        monotone = not (self._stack.signed or len(self._stack.far))
        free, fewest, chances = self._movable if cold else self._inside(x), np.inf, 0
        while chances >= 0:
            face, found, outside, pulled = self._visit(x, free)
            x, wrong = self._clip(found.x), outside.sum() + (pulled & (found.gradient != 0)).sum()
            if not wrong:
                return self._finished(face, found)
            chances = (50 if monotone else 2) if wrong < fewest else chances - 1
            fewest, free = min(fewest, wrong), (free & ~outside) | pulled
        return None

    def walk(self, x: Array, blamed: bool) -> Found:
        """Lawson and Hanson's method. It ends where only rounding is left to pull on entries."""
        free, idle, last = self._inside(x), 0, x
        while True:
            face, found, outside, pulled = self._visit(x, free)
            if outside.any():
                bound, step = self._clip(found.x), found.x - x
                reach = np.where(outside, (bound - x) / step, np.inf)
                blocked = reach <= reach.min()
                x, free = (
                    np.where(blocked, bound, self._clip(x + reach.min() * step)),
                    free & ~blocked,
                )
                continue
            result = self._finished(face, found)
            idle = idle + 1 if np.abs(result.x - last).max() <= 1e-12 * np.abs(last).max() else 0
            x, last, free = result.x, result.x, free | pulled
            if idle > 2 or not found.gradient[pulled].any() or (result.error > _OPEN > blamed):
                return result

    def prefers(self, x: Array, other: Array) -> bool:
        return self._stack.ceiling(x, self._terms) < self._stack.ceiling(other, self._terms)

    def _visit(self, x: Array, free: Array) -> tuple[Face, Minimum, Array, Array]:
        """A face's minimum, the entries that it puts out of bounds, and those that would move.

        An entry that nothing pushes would move: its cluster must be free to go as a whole.
        """
        self._faces += 1
        if self._faces > self._limit:
            raise BeyondError
        face = self._owner.face(self._stack, free)
        found = face.minimum(x, self._terms)
        if not np.isfinite(found.x).all():
            raise BeyondError
        clipped, g = self._clip(found.x), found.gradient
        outside = np.abs(found.x - clipped) > 8 * EPS * np.abs(clipped).max()
        pulled = ((g <= 0) & (x < self._upper)) | ((g >= 0) & (x > self._lower))
        return face, found, outside, pulled & self._movable & ~free

    def _finished(self, face: Face, found: Minimum) -> Found:
        return Found(self._clip(found.x), face.free, face.error(found, self._terms), self._faces)

    def _inside(self, x: Array) -> Array:
        return self._movable & (self._lower < x) & (x < self._upper)

    def _clip(self, x: Array) -> Array:
        return np.clip(x, self._lower, self._upper)
