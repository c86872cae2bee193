"""Any H, kept as its separate terms: for weak edges, heavy rows and a tiny α.

The other methods add the terms up, and a residual cannot show what that has lost. This one is
slower, runs on the host, and gets x as nearly as the inputs fix it.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from dcr_lightning._linalg.compiled import EPS, Array
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Dense
from dcr_lightning._problem.solution import default_tolerance
from dcr_lightning._solver.allowance import Allowance
from dcr_lightning._solver.exact import Exact
from dcr_lightning._solver.faces import Face, GradedFace
from dcr_lightning._solver.judge import Judge
from dcr_lightning._solver.methods.base import MAX_ENTRIES
from dcr_lightning._solver.orthogonal import Orthogonal
from dcr_lightning._solver.pivoting import OPEN, Found, Search
from dcr_lightning._solver.split import Split
from dcr_lightning._solver.stack import BeyondError, Side, Stack, values
from dcr_lightning._solver.survey import Survey

_CHEAP = 2e7
"""The nanoseconds up to which a factor in long numbers goes before any in float64.

Before orthogonal steps, that is for the whole batch.
"""


class _Forms(NamedTuple):
    """Of one H."""

    stack: Stack
    splits: dict[bool, Split]
    orthogonal: Orthogonal
    exact: Exact


class Elimination:
    """Takes one instance at a time. Those that share H share its factors, face by face."""

    name = "elimination"

    def __init__(self, quadratic: Quadratic, survey: Survey) -> None:
        self._quadratic, self._survey, self._allowance = quadratic, survey, Allowance(False, 0)
        self.faces: dict[int, Array] = {}
        """The free entries of each instance that it has solved."""
        self._forms: dict[int, _Forms] = {}
        self._factors: dict[tuple[Split, bytes], Face] = {}
        self._kept = 0
        """The numbers in those factors."""
        self._failing, self._count = np.zeros_like(survey.weak), 0
        self._in_float64 = np.zeros_like(survey.weak)
        """Where a search in float64 gave an x, so that long numbers had no turn."""

    def settle(self, judge: Judge, wanted: Array, cold: bool, long: bool = False) -> list[str]:
        """Solve what it can of the `wanted` instances, if `long` then only in long numbers.

        Returns its name, if it solved any.
        """
        found, left = {}, judge.steps_left(judge.all)
        most = 200 + 40 * self._quadratic.design.shape[1]
        usual = default_tolerance(self._quadratic.b.dtype)
        failing = (judge.marks.residual > max(judge.tol, usual)) | judge.unproven()
        fixed = judge.moderate() & ~self._survey.spread
        self._failing, self._count = failing & (not cold), int(wanted.sum())
        for row in np.flatnonzero(wanted & (left > 0)).tolist():
            self._allowance = Allowance(self._at_stake(row), limit := min(left[row], most))
            result = self._minimize(row, values(judge.best.x[row]), cold, long)
            if result and not (fixed[row] and result.error >= OPEN):
                found[row] = result
                judge.iterations[row] += limit - self._allowance.steps
        if not found:
            return []
        rows, results = np.array(list(found)), list(found.values())
        x = judge.best.x.new_tensor(np.array([result.x for result in results]))
        kept = judge.offer(rows, x, exact=True) & (judge.marks.residual[rows] <= judge.tol)
        judge.settle(rows[kept], np.array([max(result.error, EPS) for result in results])[kept])
        self.faces |= {
            row: found[row].free for row in rows[kept].tolist() if found[row].error < OPEN
        }
        return [self.name]

    def rescue(self, judge: Judge) -> list[str]:
        """Long numbers, for an x from float64 that the judge has turned down.

        A heavy row can lift its last digits above the usual tolerance. A tighter one may be beyond
        any x, and is not worth the time.
        """
        if not self._in_float64.any() or judge.tol < default_tolerance(self._quadratic.b.dtype):
            return []
        refused = self._in_float64 & judge.unproven()
        return self.settle(judge, refused, cold=False, long=True) if refused.any() else []

    def solve_face(self, row: int, free: Tensor, v: Tensor) -> Array | None:
        """u with Hu = v on the face, if there is just one."""
        side, inside = values(v), values(free) > 0
        size, self._allowance = np.abs(side).max(), Allowance(self._at_stake(row), 2**62)
        for way in self._ways(row, orthogonal=False):
            assert not isinstance(way, Orthogonal)
            with suppress(BeyondError):
                force = side / size * way.stack.unit
                if isinstance(way, Exact):
                    u = way.solve(inside, force, self._allowance.spend)
                    return None if u is None else u * size
                face, terms = self._face(way, inside), Side(np.zeros(len(way.near)), -force, 0.0)
                return None if face.singular else face.minimum(0 * side, terms).x * size
        return None

    def _minimize(self, row: int, x: Array, cold: bool, long: bool) -> Found | None:
        """From a feasible x, which unless it is `cold` is the answer of the other methods."""
        one = self._quadratic.select(slice(row, row + 1))
        lower, upper = (np.broadcast_to(values(v), len(x)) for v in one.feasible.bounds(one.b))
        movable = lower < upper
        if one.unobserved is not None:
            movable = movable & (values(one.unobserved) == 0)
        bounds, persist = (lower, upper, movable), bool(self._survey.spread[row])
        found = None
        for way in self._ways(row, orthogonal=not (long or one.l1.any()), long=long):
            with suppress(BeyondError):
                terms = way.stack.terms(one)
                if isinstance(way, Split):
                    search = Search(partial(self._face, way), way.stack, terms, *bounds)
                    found, self._in_float64[row] = search.run(x, cold), True
                    return found
                if isinstance(way, Exact):
                    return way.minimize(terms, x, bounds, self._allowance, persist)
                with self._allowance.apart(needed=way.is_alone):
                    found, sure = way.minimize(terms, x, bounds, self._allowance)
                if sure:
                    return found
                x = found.x
        return found and found._replace(error=np.inf)

    def _ways(
        self, row: int, orthogonal: bool, long: bool = False
    ) -> Iterator[Split | Orthogonal | Exact]:
        """Folding the rows in with the edges keeps zeros, and a full A has none.

        Orthogonal steps minimise f even where they leave x in doubt, but would lose a light term.
        """
        design, survey = self._quadratic.design, self._survey
        try:
            stack, splits, steps, exact = self._forms_of(row)
        except BeyondError:
            return
        orthogonal &= not (survey.spread[row] or survey.heavy[row] or survey.weak[row])
        orthogonal &= self._count * exact.cost >= _CHEAP and steps.suits
        if orthogonal and steps.is_alone:
            yield steps
        folds = [False] if isinstance(design, Dense) and design.values.all() else [True, False]
        if long or (not stack.is_mask and (survey.lost[row] or exact.cost < _CHEAP)):
            folds = []
        elif stack.is_mask or len(stack.sums):
            folds = [True]
        for fold in folds:
            with suppress(BeyondError):
                splits[fold] = splits.get(fold) or Split(stack, fold, self._allowance.left)
            if fold in splits:
                yield splits[fold]
        if orthogonal and not steps.is_alone:
            yield steps
        self._allowance.renew()
        if exact.cost < self._allowance.left:
            yield exact

    def _face(self, split: Split, free: Array) -> Face:
        key = split, free.tobytes()
        self._allowance.spend(0 if key in self._factors else split.cost(free))
        if key not in self._factors:
            self._kept += (entries := split.entries(free))
            if self._kept > MAX_ENTRIES / 4:
                self._factors, self._kept = {}, entries
            self._factors[key] = (GradedFace if len(split.far) else Face)(split, free)
        return self._factors[key]

    def _at_stake(self, row: int) -> bool:
        """Whether the instance would otherwise be refused."""
        return bool(self._survey.weak[row] or self._survey.heavy[row] or self._failing[row])

    def _forms_of(self, row: int) -> _Forms:
        own = 0 if self._quadratic.shares_hessian else row
        if own not in self._forms:
            held = {split.stack for split, _ in self._factors}
            self._forms = {key: forms for key, forms in self._forms.items() if forms.stack in held}
            stack = Stack(self._quadratic.select(slice(row, row + 1)))
            self._forms[own] = _Forms(stack, {}, Orthogonal(stack), Exact(stack))
        return self._forms[own]
