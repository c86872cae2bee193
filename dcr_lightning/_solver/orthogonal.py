"""The minimum of a `Stack` that is A alone, by orthogonal steps. A may be singular.

The answer is exact for inputs that differ by rounding. So all that is left to learn is whether the
inputs fix x, and a second solve shows that, with their last digits shaken and from another start.
"""

from functools import cached_property

import numpy as np

from dcr_lightning._linalg.compiled import EPS, Array
from dcr_lightning._linalg.tableau import NEGLIGIBLE, Tableau, compressed
from dcr_lightning._solver.allowance import Allowance
from dcr_lightning._solver.pivoting import OPEN, RIGHT, RUNAWAY, TAME, Found
from dcr_lightning._solver.stack import ENTRIES, BeyondError, Side, Stack, noise

_SHAKE = 2 * NEGLIGIBLE / EPS
"""In last digits. It outweighs the method's own rounding, so that this cannot decide."""
_EVEN = 1e8
"""The most that one row may outweigh another. A lighter one could fix x, and yet be lost."""
_FEW, _SPARSE = 1e6, 10
"""Past so many entries, an A with so many zeros for each other one is left to a sparse factor."""
_FIT = 100 * EPS
_SURE = RIGHT / 100
"""Two solves give one sample of the error, which may be far too small by chance."""
_ASIDE = 0.01
"""How far the second start is from the first answer, relatively."""
_PASSES = 30
"""The most steps for each column. Rounding could feign a gain for ever."""


class Orthogonal:
    def __init__(self, stack: Stack) -> None:
        self.stack, self._used = stack, np.flatnonzero(stack.lengths)
        self._roots = np.sqrt(stack.w[self._used])

    @cached_property
    def suits(self) -> bool:
        stack, entries = self.stack, len(self._used) * self.stack.size
        if stack.is_mask or stack.edges.size or stack.penalty or stack.sums.size:
            return False
        fits = entries <= min(ENTRIES, max(_FEW, _SPARSE * stack.lengths.sum()))
        return bool(fits and self._energies.max() < _EVEN * self._energies.min())

    def minimize(
        self, terms: Side, x: Array, bounds: tuple[Array, ...], allowance: Allowance
    ) -> tuple[Found, bool]:
        """From a feasible x, with no linear term. Also says whether the error is beyond doubt.

        Beside a misfit or a tiny target, what the steps lose in rounding may still decide x.
        """
        (lower, upper, movable), height, n = bounds, len(self._used), len(x)
        allowance.spend(2 * height * n * min(height, n))
        box = np.where(movable, lower, x), np.where(movable, upper, x)
        target, (matrix, basis) = self._roots * terms.target[self._used], self._plain
        found = _solved(Tableau(matrix, target @ basis, x, *box, 1.0), allowance)
        free, size = (box[0] < found.x) & (found.x < box[1]), np.abs(found.x).max()

        undecided = found.undecided()
        fits = np.linalg.norm(target - basis @ (matrix @ found.x)) <= _FIT * np.linalg.norm(target)
        exact = bool(fits and np.abs(target).max() < _EVEN * np.abs(target).min())

        aside = _ASIDE * size * (undecided | free) * np.random.default_rng(0).uniform(0.5, 1, n)
        start = np.clip(found.x + np.where(found.x < upper, aside, -aside), *box)
        shaken = self._shaken[0], _shaken(target) @ self._shaken[1]
        other = _solved(Tableau(*shaken, start, *box, _SHAKE), allowance)
        gap = np.linalg.norm(other.x - found.x)
        if (error := float(gap and gap / np.linalg.norm(found.x))) < OPEN:
            return Found(found.x, free, error), error <= _SURE and (exact or not undecided.any())

        if size > RUNAWAY * np.abs(x).max():
            ridge = TAME * np.minimum(self.stack.diagonal, np.median(self._energies))
            rows = np.concatenate([matrix, np.diag(ridge**0.5)]), np.pad(target @ basis, (0, n))
            tamed = _solved(Tableau(*rows, x, *box, 1.0), allowance)
            found = tamed if size > RUNAWAY * np.abs(tamed.x).max() else found
        return Found(found.x, free, np.inf), exact

    @cached_property
    def _energies(self) -> Array:
        return (self.stack.w * self.stack.rows.power(2).sum(1))[self._used]

    @cached_property
    def _plain(self) -> tuple[Array, Array]:
        return compressed(self._dense())

    @cached_property
    def _shaken(self) -> tuple[Array, Array]:
        return compressed(_shaken(self._dense()))

    def _dense(self) -> Array:
        return self.stack.rows[self._used].toarray() * self._roots[:, None]


def _shaken(values: Array) -> Array:
    return values + _SHAKE * noise(values.ravel()).reshape(values.shape)


def _solved(tableau: Tableau, allowance: Allowance) -> Tableau:
    while not tableau.finished:
        allowance.spend(tableau.advance())
        if tableau.steps > _PASSES * len(tableau.x):
            raise BeyondError
    return tableau
