"""The sets that x may lie in, by the few operations that the solver needs of them.

A face is a boolean mask `free`: the entries that may move, while the others stay as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from dcr_lightning._linalg.memory import anew, blank, into, positive_part

Violation = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Box:
    """lower ≤ x ≤ upper. Bounds broadcast against x. None stands for 0 below, and for ∞ above."""

    lower: Tensor | None = None
    upper: Tensor | None = None

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        lower = like.new_zeros(1) if self.lower is None else self.lower
        return lower, like.new_full((1,), torch.inf) if self.upper is None else self.upper

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        lower, upper = (None if b is None else change(b) for b in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def clamp(self, x: Tensor) -> Tensor:
        x = positive_part(x) if self.lower is None else anew(torch.clamp, x, self.lower)
        return x if self.upper is None else into(x, torch.clamp_max, self.upper)

    def above(self, x: Tensor) -> Tensor:
        """How far x is above its lower bound."""
        return x if self.lower is None else x - self.lower

    def interior(self, x: Tensor) -> Tensor:
        inside = self.above(x) > 0
        return inside if self.upper is None else inside & (x < self.upper)

    def face(self, x: Tensor, pull: Tensor) -> Tensor:
        """All the entries but those that the `multiplier` holds against a bound.

        One that nothing pushes either way is free. So a region of zeros with no data of its own
        moves as a whole, and not one layer of nodes in a step.
        """
        free = (self.above(x) > 0) | (pull <= 0)
        if self.upper is None:
            return free
        return free & ((x < self.upper) | (pull >= 0)) & (self.above(self.upper) > 0)

    def violation(self, x: Tensor, pull: Tensor, scale: Tensor) -> Tensor:
        """The projected gradient step, in the coordinates scale · x. It is 0 just at solutions."""
        room = anew(torch.mul, self.above(x), scale)
        step = into(anew(torch.div, pull, scale), torch.minimum, room)
        return step if self.upper is None else step.maximum(scale * (x - self.upper))

    def violation_near(self, x: Tensor, scale: Tensor, unit: Tensor) -> Violation:
        """(change, remainder) ↦ the violation over `unit` at x + unit · change.

        The gradient there is −unit · remainder. It is for inner loops: it passes no gradient, and
        each result overwrites the last.
        """
        low, opposite = anew(torch.mul, self.above(x), scale).div_(unit), anew(torch.neg, scale)
        high = None if self.upper is None else (x - self.upper).mul_(scale).div_(unit)
        step, room = blank(low), blank(low)

        def violation(change: Tensor, remainder: Tensor) -> Tensor:
            torch.div(remainder, opposite, out=step)
            torch.minimum(step, torch.addcmul(low, scale, change, out=room), out=step)
            if high is None:
                return step
            return torch.maximum(step, torch.addcmul(high, scale, change, out=room), out=step)

        return violation

    def at_bounds(self, x: Tensor, pull: Tensor) -> Tensor:
        """The part of `pull` that bounds resist: positive at lower ones, negative at upper ones."""
        mu = into(positive_part(pull), torch.mul, self.above(x) == 0)
        return mu if self.upper is None else mu + pull.clamp(max=0) * (x == self.upper)

    def reach(self, x: Tensor, direction: Tensor) -> Tensor:
        """The multiple of `direction` at which each entry meets a bound."""
        room = torch.where(direction < 0, self.above(x) / -direction, torch.inf)
        if self.upper is None:
            return room
        return torch.where(direction > 0, (self.upper - x) / direction, room)

    def project(self, x: Tensor, free: Tensor) -> Tensor:
        """The nearest feasible point to x, which left the set by a step within the face."""
        return self.clamp(x)

    def restore(self, x: Tensor) -> Tensor:
        """A feasible point near any x; x itself if it is one."""
        return self.clamp(x)

    def multiplier(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient less its part that equality constraints absorb: μ, at a solution."""
        return gradient

    def tangent(self, v: Tensor, free: Tensor) -> Tensor:
        """Project v onto the directions within a face."""
        return v * free

    def common_unit(self, diagonal: Tensor) -> Tensor:
        """The diagonal of H, evened out over coordinates that a constraint ties together."""
        return diagonal


Orthant = Box
"""The name under which a pickled problem may know it."""


@dataclass(frozen=True, eq=False)
class Simplices(Box):
    """A box in which each node's `channels` entries sum to one."""

    channels: int = 1

    def multiplier(self, x: Tensor, gradient: Tensor) -> Tensor:
        # At a solution the gradient is the same at all of a node's entries that are off the bounds.
        if self.lower is None and self.upper is None:
            return gradient - self._totals(x * gradient)
        inside, movable = self.interior(x), self.above(x) > 0
        if self.upper is not None:
            movable = movable & (self.above(self.upper) > 0)
        highest, lowest = gradient.where(movable, -torch.inf), -gradient
        level = torch.where(self._any(movable), self._most(highest), -self._most(lowest))
        mean = self._totals(gradient * inside) / self._totals(inside).clamp(min=1)
        return gradient - torch.where(self._any(inside), mean, level)

    def violation_near(self, x: Tensor, scale: Tensor, unit: Tensor) -> Violation:
        def violation(change: Tensor, remainder: Tensor) -> Tensor:
            trial = torch.addcmul(x, unit, change)
            return self.violation(trial, self.multiplier(trial, remainder * -unit), scale).div_(
                unit
            )

        return violation

    def tangent(self, v: Tensor, free: Tensor) -> Tensor:
        return (v - self._totals(v * free) / self._totals(free).clamp(min=1)) * free

    def project(self, x: Tensor, free: Tensor) -> Tensor:
        """By Bitran and Hax: fix the side that is violated more, and share out the difference."""
        for _ in range(self.channels):
            excess = self.clamp(x) - x
            if not excess.any():
                break
            fixed = (excess * self._totals(excess).sign() >= 0) & (excess != 0)
            x, free = torch.where(fixed, self.clamp(x), x), free & ~fixed
            x = x + free * (1 - self._totals(x)) / self._totals(free).clamp(min=1)
        return self.clamp(x)

    def restore(self, x: Tensor) -> Tensor:
        x = self.clamp(x)
        missing = 1 - self._totals(x)
        far = missing.abs() > 100 * self.channels * torch.finfo(x.dtype).eps
        free = far | self.interior(x)
        return self.project(x + free * missing / self._totals(free).clamp(min=1), free)

    def common_unit(self, diagonal: Tensor) -> Tensor:
        return self._totals(diagonal) / self.channels

    def _totals(self, v: Tensor) -> Tensor:
        nodes = v.unflatten(-1, (-1, self.channels))
        return nodes.sum(-1, keepdim=True).expand(nodes.shape).flatten(-2)

    def _any(self, mask: Tensor) -> Tensor:
        return self._totals(mask) > 0

    def _most(self, v: Tensor) -> Tensor:
        nodes = v.unflatten(-1, (-1, self.channels))
        return nodes.amax(-1, keepdim=True).expand(nodes.shape).flatten(-2)
