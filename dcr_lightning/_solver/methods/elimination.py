"""Any H, kept as its separate terms: for weak edges, heavy rows and a tiny α.

The other methods add the terms up, and a residual cannot show what that has lost. This one is
slower, runs on the host, and gets x as nearly as the inputs fix it.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import count

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import EPS, Array
from dcr_lightning._linalg.elimination import LONGEST
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Dense
from dcr_lightning._solver.faces import Face, GradedFace
from dcr_lightning._solver.judge import Judge
from dcr_lightning._solver.methods.base import MAX_ENTRIES
from dcr_lightning._solver.pivoting import OPEN, RIGHT, Found, Search
from dcr_lightning._solver.stack import BeyondError, Side, Stack, values
from dcr_lightning._solver.survey import Survey

_BUDGETS = 2e9, LONGEST
"""The nanoseconds for an instance, and for one that would otherwise be refused."""
_CHEAP_FACE = 1.2e6
"""The nanoseconds up to which a search goes on through faces that leave x open."""
_SINGULAR_FACES = 20
"""After so many, x is unlikely to be unique, and the other methods' answer is as good."""


class Elimination:
    """Takes one instance at a time. Those that share H share its factors, face by face."""

    name = "elimination"

    def __init__(self, quadratic: Quadratic, survey: Survey) -> None:
        self._quadratic, self._survey, self._budget, self._steps = quadratic, survey, 0.0, 0
        self.faces: dict[int, Array] = {}
        """The free entries of each instance that it has solved."""
        self._stacks: dict[tuple[int, bool], Stack] = {}
        self._factors: dict[tuple[Stack, bytes], Face] = {}
        self._kept = 0
        """The numbers in those factors."""

    def settle(self, judge: Judge, wanted: Array, cold: bool) -> list[str]:
        """Solve what it can of the `wanted` instances. Returns its name, if that was any."""
        found, left = {}, judge.steps_left(judge.all)
        most = 100 + 20 * self._quadratic.design.shape[1]
        fixed = judge.moderate()
        for row in np.flatnonzero(wanted & (left > 0) & ~self._survey.lost).tolist():
            self._steps = limit = min(left[row], most)
            result = self._minimize(row, values(judge.best.x[row]), cold)
            if result and not (fixed[row] and result.error >= OPEN):
                found[row] = result
                judge.iterations[row] += limit - self._steps
        if not found:
            return []
        rows, results = np.array(list(found)), list(found.values())
        x = judge.best.x.new_tensor(np.array([result.x for result in results]))
        kept = judge.offer(rows, x, exact=True) & (judge.marks.residual[rows] <= judge.tol)
        errors = np.array(
            [np.inf if r.singular else max(r.error, r.doubt, r.stuck, EPS) for r in results]
        )
        judge.settle(rows[kept], errors[kept])
        self.faces |= {
            row: found[row].free for row in rows[kept].tolist() if found[row].error < OPEN
        }
        return [self.name]

    def _minimize(self, row: int, x: Array, cold: bool) -> Found | None:
        """From a feasible x, which unless it is `cold` is the answer of the other methods."""
        one, blamed, best = self._quadratic.select(slice(row, row + 1)), self._blamed(row), None
        for fold in self._ways():
            with suppress(BeyondError):
                stack = self._stack(row, fold)
                search = self._search(one, stack, blamed or self._survey.spread[row])
                persist = blamed or stack.cost(search.movable) < _CHEAP_FACE
                found = search.run(x, cold, persist)
                sure = max(found.error, found.doubt) <= RIGHT
                if sure and not found.stuck and (stack.given or not found.singular):
                    return found
                # The inputs leave x open, if it is their rounding that shows and not our own.
                trusted = stack.given and stack.full and (found.doubt > OPEN or not found.stuck)
                if not cold and (trusted or not self._survey.weak[row]):
                    best = found, search, persist
        return best and self._moderate(one, x, *best)

    def _moderate(
        self, one: Quadratic, x: Array, wild: Found, search: Search, persist: bool
    ) -> Found | None:
        """The better of a result that may be open, and one that is kept from running away."""
        if max(wild.error, wild.doubt) < OPEN:
            return wild
        tamed = self._tamed(one, x, wild) if persist or one.l1.any() else None
        if tamed is None:
            return wild if wild.error < OPEN else None
        tamed = search.polished(tamed)
        ours, theirs = (one.objective(one.b.new_tensor(r.x)) for r in (wild, tamed))
        loose = wild.singular or wild.error >= OPEN
        ran_away = loose and np.abs(wild.x).max() > 100 * np.abs(tamed.x).max()
        # A tie goes to the problem as it was posed, whose x the inputs may fix after all.
        rounding = search.stack.rounding(wild.x, search.terms) if wild.error < OPEN else 0
        tie = 1e-10 * abs(ours) + rounding
        return tamed if ran_away or theirs < ours - tie else wild

    def _tamed(self, one: Quadratic, x: Array, wild: Found) -> Found | None:
        """Where rounding would send x far along a null space, a ridge at its level holds it."""
        energies = self._survey.row_energies(one)
        level = 1e2 * EPS * float(energies[energies > 0].median())
        ridge = (0 if one.ridge is None else one.ridge) + torch.full_like(one.scale, level)
        prior = None if one.prior is None or one.ridge is None else one.prior * one.ridge / ridge
        held = replace(one, ridge=ridge, prior=prior)
        with suppress(BeyondError):
            found = self._search(held, Stack(held, False, self._budget), True).run(x, False, True)
            return found._replace(error=wild.doubt)
        return None

    def _search(self, one: Quadratic, stack: Stack, patient: bool) -> Search:
        lower, upper = (np.broadcast_to(values(v), stack.size) for v in one.feasible.bounds(one.b))
        movable = lower < upper
        if one.unobserved is not None:
            movable = movable & (values(one.unobserved) == 0)

        singular = count()

        def face(free: Array) -> Face:
            if not self._steps:
                raise BeyondError
            self._steps -= 1
            found = self._face(stack, free)
            if found.singular and not patient and next(singular) > _SINGULAR_FACES:
                raise BeyondError
            return found

        return Search(face, stack, stack.terms(one), lower, upper, movable)

    def solve_face(self, row: int, free: Tensor, v: Tensor) -> Array | None:
        """u with Hu = v on the face, if there is just one."""
        side = values(v)
        size = np.abs(side).max()
        self._blamed(row)
        for fold in self._ways():
            with suppress(BeyondError):
                stack = self._stack(row, fold)
                face = self._face(stack, values(free) > 0)
                terms = Side(np.zeros(len(stack.w)), side / -size * stack.unit, 0.0)
                return None if face.singular else face.minimum(0 * side, terms).x * size
        return None

    def _face(self, stack: Stack, free: Array) -> Face:
        key = stack, free.tobytes()
        if key not in self._factors:
            self._budget -= stack.cost(free)
            if self._budget < 0:
                raise BeyondError
            self._kept += (entries := stack.entries(free))
            if self._kept > MAX_ENTRIES / 4:
                self._factors, self._kept = {}, entries
            self._factors[key] = (GradedFace if len(stack.far) else Face)(stack, free)
        return self._factors[key]

    def _blamed(self, row: int) -> bool:
        """Whether a cut or a row is, which sets the budget."""
        blamed = bool(self._survey.weak[row] or self._survey.heavy[row])
        self._budget = _BUDGETS[blamed]
        return blamed

    def _ways(self) -> tuple[bool, ...]:
        """Whether to fold the rows in with the edges. That keeps zeros, and a full A has none."""
        design = self._quadratic.design
        return (False,) if isinstance(design, Dense) and design.values.all() else (True, False)

    def _stack(self, row: int, fold: bool) -> Stack:
        own = 0 if self._quadratic.shares_hessian else row
        if (own, fold) not in self._stacks:
            held = {stack for stack, _ in self._factors}
            self._stacks = {key: stack for key, stack in self._stacks.items() if stack in held}
            one = self._quadratic.select(slice(row, row + 1))
            self._stacks[own, fold] = Stack(one, fold, self._budget)
        return self._stacks[own, fold]
