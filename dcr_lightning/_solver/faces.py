"""The minimum of a `Split` on one face, refined until only rounding moves it."""

from typing import NamedTuple

import numpy as np

from dcr_lightning._linalg.compiled import EPS, Array
from dcr_lightning._linalg.graded import Graded
from dcr_lightning._solver.split import Split
from dcr_lightning._solver.stack import Side, noise

_PASSES = 12


class Minimum(NamedTuple):
    x: Array
    gradient: Array
    unsure: Array
    """How far off each entry of the gradient may be."""
    lam: Array
    moved: float
    """The largest change of an entry in the last pass, over the largest entry."""


class Face:
    """For a stack whose rows are all near."""

    def __init__(self, split: Split, free: Array) -> None:
        self.split, self.stack, self.free = split, split.stack, free
        self._near = split.eliminated(free)
        self.singular: bool = not self._near.roots.all()

    def minimum(self, point: Array, terms: Side) -> Minimum:
        """The fixed entries are those of `point`.

        The free ones start from 0, so strong edges join entries that are equal to the bit. The
        gradient of the last correction is added on its own, as x + correction rounds it away.
        """
        stack, target, x, size = self.stack, terms.target.copy(), self._base(point), np.inf
        for done in range(_PASSES):
            gradient = self.split.near_gradient(x, target) + terms.linear
            step = self._step(-gradient, misfit := stack.rows @ x - target)
            x, last, size = x + step, size, np.abs(step).max()
            if self._ends(done, x, size, last):
                break
            self._shift_sums(target, x, terms)
        if self.singular and stack.is_mask and stack.edges.size and not np.any(terms.linear):
            # A cluster that nothing holds stays at its level, where its bounds allow it to be.
            x = x + self._near.back((point[self._near.order] * (self._near.roots == 0))[None])[0]
        gradient += self.split.near_gradient(step, 0.0)
        rounding = stack.w * (stack.magnitudes @ np.abs(x) + np.abs(target))
        # Where rows are folded in, their rounding keeps the last step from making x exact.
        unsure = EPS * self.split.wobble(np.abs(step) + self.split.signed * np.abs(x), rounding)
        return Minimum(x, gradient, unsure, stack.w * misfit, _share(size, x))

    def error(self, found: Minimum, terms: Side) -> float:
        """How far a change in the last digits of M and the target would move x, relatively.

        That leaves out the null space of a `singular` face.
        """
        stack = self.stack
        misfit = noise(stack.magnitudes @ np.abs(found.x) + np.abs(terms.target))
        force = noise(np.abs(found.lam) @ stack.magnitudes) - stack.columns @ (
            self.split.near * misfit
        )
        moved = _share(np.abs(self._step(force, misfit)).max(), found.x)
        return max(found.moved, moved)

    def _step(self, force: Array, misfit: Array) -> Array:
        """For a force on x, and a misfit of the far rows."""
        return self._near.solve(np.where(self.free, force, 0)[None])[0]

    def _base(self, point: Array) -> Array:
        return np.where(self.free, 0, point) if self.stack.edges.size else point

    def _ends(self, done: int, x: Array, size: float, last: float) -> bool:
        """Two passes bring x to its last digit, so that the third sees the weak forces alone."""
        return done > 1 and not 8 * EPS * np.abs(x).max() < size < last / 2

    def _shift_sums(self, target: Array, x: Array, terms: Side) -> None:
        """The step of an augmented Lagrangian."""
        if len(sums := self.stack.sums):
            target[sums] -= (self.stack.rows @ x)[sums] - terms.total


class GradedFace(Face):
    """For a stack with far rows. It refines y and their λ (Björck), so their zeros stay exact."""

    def __init__(self, split: Split, free: Array, rounding: float = 1.0) -> None:
        """Another `rounding` changes only the last digits of the factor."""
        super().__init__(split, free)
        stack = split.stack
        self._inside, self._weights = free[self._near.order], np.sqrt(stack.w[split.far])
        self._roots = self._near.roots[self._inside]
        rows = stack.rows[split.far].toarray() * (rounding * free)
        matrix = self._near.forward(rows)[:, self._inside] * (self._weights / rounding)[:, None]
        self._far = Graded(matrix, self._roots)
        self.singular = bool(self._far.singular)

    def minimum(self, point: Array, terms: Side) -> Minimum:
        stack, target, base, size = self.stack, terms.target.copy(), self._base(point), np.inf
        load = self._to_y(-self.split.near_gradient(base, target) - terms.linear)
        x, y, lam, far = base, np.zeros(len(load)), np.zeros(len(target)), self.split.far
        for done in range(_PASSES):
            misfit = (stack.rows @ x - target)[far] - lam[far] / stack.w[far]
            force = load - self._roots * (self._roots * y) - self._to_y(stack.columns @ lam)
            step, left = self._far.solve(-self._weights * misfit, force)
            y, lam[far] = y + step, lam[far] + self._weights * left
            x, before, last = base + self._to_x(y), x, size
            if self._ends(done, x, size := np.abs(x - before).max(), last):
                break
            self._shift_sums(target, x, terms)
        gradient = self.split.near_gradient(x, target) + (stack.columns @ lam + terms.linear)
        rounding = EPS * (np.abs(lam) + self.split.near * np.abs(target))
        rounding[far] += np.abs(self._weights * left)
        if (
            not self.split.full
        ):  # QR then leaves the rounding of a rounding in the λ of an exact fit.
            rounding[far] += (EPS**2 * stack.w * (stack.magnitudes @ abs(x) + abs(target)))[far]
        unsure = self.split.wobble(
            EPS * np.abs(x) + self.free * (size + EPS * np.abs(x).max()), rounding
        )
        lam += self.split.near * (stack.rows @ x - target)
        return Minimum(x, gradient, unsure, lam, _share(size, x))

    def error(self, found: Minimum, terms: Side) -> float:
        """Where QR fills zeros its rounding is no change of the inputs, so it gets a second go."""
        error = super().error(found, terms)
        if self.split.full:
            return error
        again = GradedFace(self.split, self.free, 0.7).minimum(found.x, terms)
        return max(error, _share(np.abs(again.x - found.x).max(), found.x))

    def _step(self, force: Array, misfit: Array) -> Array:
        target = -self._weights * misfit[self.split.far]
        return self._to_x(self._far.solve(target, self._to_y(force))[0])

    def _to_y(self, force: Array) -> Array:
        return self._near.forward(np.where(self.free, force, 0)[None])[0, self._inside]

    def _to_x(self, y: Array) -> Array:
        whole = np.zeros((1, len(self.free)))
        whole[0, self._inside] = y
        return self._near.back(whole)[0]


def _share(size: float, x: Array) -> float:
    return float(size and size / np.abs(x).max())
