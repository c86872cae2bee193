"""The search for the face of a `Stack`'s solution.

It exchanges whole blocks of entries while that pays, as it always does with a mask, and then walks
within the bounds.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcr_lightning._linalg.compiled import EPS, Array
from dcr_lightning._solver.faces import Face, Minimum
from dcr_lightning._solver.stack import BeyondError, Side, Stack

RIGHT, OPEN = 2e-7, 1e-4
"""The change under rounding up to which x is right, and from which the inputs leave it open."""
_MARGIN = 100
"""A multiplier is clear if it is this many times its rounding."""
_FAR = 1e12
"""How many times the size of x a ray is followed, for a bound to end it."""
_GUESSES = 30


class Found(NamedTuple):
    """Errors are relative, and leave out the null space of a singular face."""

    x: Array
    free: Array
    error: float
    singular: bool
    doubt: float = 0.0
    """The largest error on the faces that were tried from x."""
    stuck: float = 0.0
    """How far off x may be, if multipliers that are mere noise are what holds it."""


@dataclass
class _Tried:
    """The worst of the faces since x last moved."""

    error: float = 0.0
    singular: bool = False
    away: float = 0.0
    """How far from x a minimum lay that the bounds kept it from."""
    guesses: int = 0

    def note(self, found: Found) -> None:
        self.error, self.singular = max(self.error, found.error), self.singular or found.singular


@dataclass
class Search:
    face: Callable[[Array], Face]
    stack: Stack
    terms: Side
    lower: Array
    upper: Array
    movable: Array

    def run(self, x: Array, cold: bool, persist: bool) -> Found:
        """From a feasible x. Unless it is to `persist`, it ends at a face that leaves x open."""
        found = self._exchange(x, self.movable if cold else self.inside(x))
        if found is None:
            return self._walk(x, self.inside(x), persist)
        return found if self.stack.is_mask else self._walk(found.x, found.free, persist)

    def polished(self, near: Found) -> Found:
        """The minimum on the face of a point that was found otherwise, if it is firm and inside."""
        with suppress(BeyondError):
            face, found, outside = self._visit(near.x, near.free)
            result = self._finished(face, found)
            if result.error <= RIGHT and not (face.singular or outside.any()):
                return near._replace(x=result.x)
        return near

    def inside(self, x: Array) -> Array:
        return self.movable & (self.lower < x) & (x < self.upper)

    def _exchange(self, x: Array, free: Array) -> Found | None:
        """Block principal pivoting. With a mask x moves one way, so that it ends."""
        fewest, chances = np.inf, 0
        while chances >= 0:
            face, found, outside = self._visit(x, free)
            if (face.singular or found.moved > 1) and not self.stack.is_mask:
                break
            pulled = self._pulled(x, found.gradient, 0.0) & ~free
            x, wrong = self._clip(found.x), outside.sum() + np.count_nonzero(found.gradient[pulled])
            if not wrong:
                return self._finished(face, found)
            chances = (50 if self.stack.is_mask else 2) if wrong < fewest else chances - 1
            fewest, free = min(fewest, wrong), (free & ~outside) | pulled
        return None

    def _walk(self, x: Array, free: Array, persist: bool) -> Found:
        """Lawson and Hanson's method, for multipliers that may be noise.

        From a face's minimum it frees the entries that are clearly pulled. If that leads back, it
        frees those that seem to be, and then all that may be. Of those last, the ones that block
        are fixed one by one, as the others may have a way out.
        """
        attempts: dict[bytes, int] = {}
        last, tried, doubting = x, _Tried(), False
        while True:
            face, found, outside = self._visit(x, free)
            result, step, size = self._finished(face, found), found.x - x, np.abs(x).max()
            tried.note(result)
            if result.error < OPEN and (outside.any() or not result.singular):
                tried.away = max(
                    tried.away, np.abs(step).max() - (RIGHT + 10 * result.error) * size
                )
            if outside.any():
                reach = np.where(outside, (result.x - x) / step, np.inf)
                blocked = reach <= reach.min()
                if doubting and tried.away:
                    blocked &= np.abs(step) == np.abs(step[blocked]).max()
                x = np.where(blocked, result.x, self._clip(x + reach.min() * step))
                free = free & ~blocked
                continue
            x = result.x
            key = (free + 2 * (x == self.upper) * ~free).tobytes()
            if not attempts or (key not in attempts and np.abs(x - last).max() > RIGHT * size):
                tried = _Tried(result.error, result.singular)
            slacks = (sign * _MARGIN * found.unsure for sign in (-1, 0, 1))
            choices = [self._pulled(x, found.gradient, slack) & ~free for slack in slacks]
            counts = [0] + [int(choice.sum()) for choice in choices]
            left = [i for i in range(attempts.get(key, 0), 3) if counts[i + 1] > counts[i]]
            if not left or tried.guesses > _GUESSES or (result.error > OPEN and not persist):
                stuck = tried.away / (size or 1)
                return result._replace(singular=tried.singular, doubt=tried.error, stuck=stuck)
            attempts[key], doubting = left[0] + 1, left[0] == 2
            tried.guesses += left[0] > 0
            last, free = x, free | choices[left[0]]

    def _visit(self, x: Array, free: Array) -> tuple[Face, Minimum, Array]:
        """A face's minimum, and the entries that it puts out of bounds."""
        face = self.face(free)
        found = face.minimum(x, self.terms)
        if (ray := face.ray(self.terms)) is not None:
            length = _FAR * (np.abs(found.x).max() or 1) / np.abs(ray).max()
            found = found._replace(x=found.x + length * ray)
        if not np.isfinite(found.x @ found.x):
            raise BeyondError
        clipped, scale = self._clip(found.x), np.sqrt(self.stack.diagonal)
        size = np.minimum(np.abs(clipped).max(), np.abs(scale * clipped).max() / scale)
        return face, found, np.abs(found.x - clipped) > 8 * EPS * size

    def _pulled(self, x: Array, gradient: Array, slack: Array | float) -> Array:
        """Those that nothing pushes count too: a cluster must be free to move as a whole."""
        up, down = (gradient <= slack) & (x < self.upper), (gradient >= -slack) & (x > self.lower)
        return (up | down) & self.movable

    def _finished(self, face: Face, found: Minimum) -> Found:
        return Found(self._clip(found.x), face.free, face.error(found, self.terms), face.singular)

    def _clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)
