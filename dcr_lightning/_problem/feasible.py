"""The sets that x may lie in, by the few operations that the solver needs of them.

A face is a boolean mask `free`: the points of the set that are 0 off the mask.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Orthant:
    """x ≥ 0."""

    def multiplier(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient less its part that equality constraints absorb: μ, at a solution."""
        return gradient

    def face(self, free: Tensor) -> Tensor:
        """`free`, enlarged if its face is empty."""
        return free

    def move_onto(self, x: Tensor, free: Tensor) -> Tensor:
        """The shortest step from x to the affine hull of a face."""
        return torch.where(free, 0, -x)

    def tangent(self, v: Tensor, free: Tensor) -> Tensor:
        """Project v onto the directions within a face."""
        return v * free

    def restore(self, x: Tensor) -> Tensor:
        """A feasible point near x that keeps its zeros."""
        return x.clamp(min=0)

    def common_unit(self, diagonal: Tensor) -> Tensor:
        """The diagonal of H, evened out over coordinates that a constraint ties together."""
        return diagonal


@dataclass(frozen=True)
class Simplices(Orthant):
    """x ≥ 0, and each column of x viewed as (channels, nodes) sums to one."""

    channels: int

    def multiplier(self, x: Tensor, gradient: Tensor) -> Tensor:
        # At a solution the gradient is constant on each column's support, and x sums to one.
        return gradient - self._totals(x * gradient)

    def face(self, free: Tensor) -> Tensor:
        return free | (self._totals(free) == 0)

    def move_onto(self, x: Tensor, free: Tensor) -> Tensor:
        return torch.where(free, (1 - self._totals(x * free)) / self._totals(free), -x)

    def tangent(self, v: Tensor, free: Tensor) -> Tensor:
        return (v - self._totals(v * free) / self._totals(free)) * free

    def restore(self, x: Tensor) -> Tensor:
        x = x.clamp(min=0)
        totals = self._totals(x)
        return torch.where(totals > 0, x / totals, 1 / self.channels)

    def common_unit(self, diagonal: Tensor) -> Tensor:
        return self._totals(diagonal) / self.channels

    def _totals(self, v: Tensor) -> Tensor:
        return v.unflatten(-1, (self.channels, -1)).sum(-2).tile(self.channels)
