"""The search for the face of a `Stack`'s solution, in float64.

It exchanges whole blocks of entries while that pays, as it always does with a mask, and then walks
within the bounds. It gives up where rounding leaves x in doubt.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcr_lightning._linalg.compiled import EPS, Array
from dcr_lightning._solver.faces import Face, Minimum
from dcr_lightning._solver.stack import BeyondError, Side, Stack

RIGHT, OPEN = 2e-7, 1e-4
"""The change under rounding up to which x is right, and from which the inputs leave it open."""
TAME = 30 * EPS
"""A ridge at the level of rounding, over the typical row or the entry's own diagonal."""
RUNAWAY = 10
"""An open x that is this many times that under such a ridge has been sent far by rounding."""
_MARGIN = 100
"""A multiplier is clear if it is this many times its rounding."""
_GUESSES = 30


class Found(NamedTuple):
    x: Array
    free: Array
    error: float
    """Relative, and infinite if x is one of many solutions."""


@dataclass
class Search:
    face: Callable[[Array], Face]
    stack: Stack
    terms: Side
    lower: Array
    upper: Array
    movable: Array

    def run(self, x: Array, cold: bool) -> Found:
        """From a feasible x."""
        found = self._exchange(x, self.movable if cold else self.inside(x))
        if found is None:
            return self._walk(x, self.inside(x))
        return found if self.stack.is_mask else self._walk(found.x, found.free)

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
                error = face.error(found, self.terms)
                if self.stack.is_mask and not error <= RIGHT:
                    raise BeyondError
                return Found(x, free, np.inf if face.singular else error)
            chances = (50 if self.stack.is_mask else 2) if wrong < fewest else chances - 1
            fewest, free = min(fewest, wrong), (free & ~outside) | pulled
        return None

    def _walk(self, x: Array, free: Array) -> Found:
        """Lawson and Hanson's method, for multipliers that may be noise.

        From a face's minimum it frees the entries that are clearly pulled. If that leads back, it
        frees those that seem to be, and then all that may be. Of those last, the ones that block
        are fixed one by one, as the others may have a way out.
        """
        attempts: dict[bytes, int] = {}
        last, doubting = x, False
        doubt, away, guesses = 0.0, False, 0  # Of the faces since x last moved.
        while True:
            face, found, outside = self._visit(x, free)
            if face.singular and not self.stack.is_mask:
                raise BeyondError
            error, step, size = face.error(found, self.terms), found.x - x, np.abs(x).max()
            doubt, clipped = max(doubt, error), self._clip(found.x)
            away |= np.abs(step).max() > (RIGHT + 10 * error) * size
            if outside.any():
                reach = np.where(outside, (clipped - x) / step, np.inf)
                blocked = reach <= reach.min()
                if doubting and away:
                    blocked &= np.abs(step) == np.abs(step[blocked]).max()
                x = np.where(blocked, clipped, self._clip(x + reach.min() * step))
                free = free & ~blocked
                continue
            x = clipped
            key = (free + 2 * (x == self.upper) * ~free).tobytes()
            if not attempts or (key not in attempts and np.abs(x - last).max() > RIGHT * size):
                doubt, away, guesses = error, False, 0
            slacks = (sign * _MARGIN * found.unsure for sign in (-1, 0, 1))
            choices = [self._pulled(x, found.gradient, slack) & ~free for slack in slacks]
            counts = [0] + [int(choice.sum()) for choice in choices]
            left = [i for i in range(attempts.get(key, 0), 3) if counts[i + 1] > counts[i]]
            if error > OPEN or (not left and (away or not doubt <= RIGHT)) or guesses > _GUESSES:
                raise BeyondError  # Noise may be all that holds x where it is.
            if not left:
                return Found(x, free, np.inf if face.singular else doubt)
            attempts[key], doubting = left[0] + 1, left[0] == 2
            guesses += left[0] > 0
            last, free = x, free | choices[left[0]]

    def _visit(self, x: Array, free: Array) -> tuple[Face, Minimum, Array]:
        """A face's minimum, and the entries that it puts out of bounds."""
        face = self.face(free)
        found = face.minimum(x, self.terms)
        if not np.isfinite(found.x @ found.x):
            raise BeyondError
        clipped, scale = self._clip(found.x), np.sqrt(self.stack.diagonal)
        size = np.minimum(np.abs(clipped).max(), np.abs(scale * clipped).max() / scale)
        return face, found, np.abs(found.x - clipped) > 8 * EPS * size

    def _pulled(self, x: Array, gradient: Array, slack: Array | float) -> Array:
        """Those that nothing pushes count too: a cluster must be free to move as a whole."""
        up, down = (gradient <= slack) & (x < self.upper), (gradient >= -slack) & (x > self.lower)
        return (up | down) & self.movable

    def _clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)
