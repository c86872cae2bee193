"""A guess at the face from Mehrotra's interior-point method, for when all else keeps jamming.

Under a smooth A and a tiny α, projecting any step spoils the fit, so each is cut short and the
face changes by a few entries. The central path needs some twenty factors, whatever α is.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dcr_lightning._linalg.vectors import dot
from dcr_lightning._problem import Quadratic
from dcr_lightning._sparse import Multiplier

Shifted = Callable[[Tensor, Tensor], Multiplier]
"""(free, shift) ↦ the inverse of H + diag(shift) on that face."""

_MOST_STEPS = 50
_NEARLY = 0.995
"""The share of the way to the border that a step may go."""
_SETTLED = 1e-3
"""The last gap, as a share of the penalty. The face can seem settled long before that counts."""


class _Pairs(NamedTuple):
    """Distances from the bounds and their multipliers, (2, batch, n) for the lower and upper side.

    A side with no bound has 1 and 0, and no change.
    """

    slack: Tensor
    pull: Tensor

    def moved(self, length: Tensor, change: "_Pairs") -> "_Pairs":
        return _Pairs._make(v + length * d for v, d in zip(self, change, strict=True))

    def room(self, change: "_Pairs") -> Tensor:
        """The length of a step that keeps all positive, at most 1."""
        rates = torch.minimum(change.slack / self.slack, (change.pull / self.pull).nan_to_num(0))
        return -_NEARLY / rates.amin((0, 2)).clamp(max=-_NEARLY)[:, None]

    @property
    def gap(self) -> Tensor:
        return _total(self.slack * self.pull)


def central_guess(
    quadratic: Quadratic, product: Multiplier, shifted: Shifted, movable: Tensor, x: Tensor,
    gradient: Tensor,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """A feasible point and its face, from an x of the right size. Only `movable` entries change."""
    box = quadratic.feasible
    bounds = torch.stack([bound.expand_as(x) for bound in box.bounds(x)])
    closed, signs = bounds.isfinite() & movable, x.new_tensor([1, -1])[:, None, None]
    count, slack = _total(closed).clamp(min=1), (signs * (x - bounds)).where(closed, torch.inf)
    # A start far from the bounds costs a few steps more, but one that is too near costs dozens.
    margin = x.abs().amax(-1, keepdim=True).minimum((bounds[1] - bounds[0]) / 4)
    step = (signs * (margin - slack).clamp(min=0)).sum(0)
    x, gradient, slack = x + step, gradient + product(step), (slack + signs * step).where(closed, 1)
    pairs = _Pairs(slack, _total(margin * gradient.abs() * closed) / count / slack * closed)

    def newton(products: Tensor) -> tuple[Tensor, _Pairs]:
        step = inverse((signs * products / pairs.slack).sum(0) - gradient)
        change = signs * step * closed
        return step, _Pairs(change, (products - pairs.pull * change) / pairs.slack - pairs.pull)

    held, going = torch.zeros_like(closed), movable.any(-1, keepdim=True)
    least = torch.finfo(x.dtype).eps * pairs.gap
    for _ in range(_MOST_STEPS):
        inverse = shifted(movable & going, (pairs.pull / pairs.slack).sum(0))
        _, change = newton(torch.zeros_like(slack))
        centring = (pairs.moved(pairs.room(change), change).gap / pairs.gap) ** 3
        step, change = newton((centring * pairs.gap / count - change.slack * change.pull) * closed)
        going = going & step.isfinite().all(-1, keepdim=True)
        # An entry is on its way to a bound if its slack falls faster than its multiplier.
        held = (change.slack * pairs.pull < change.pull * pairs.slack).where(going, held)
        step, change = step.where(going, 0), _Pairs._make(v.where(going, 0) for v in change)
        step = (length := pairs.room(change)) * step
        x, gradient, pairs = x + step, gradient + product(step), pairs.moved(length, change)
        going = going & (pairs.gap > least.maximum(_SETTLED * dot(x, quadratic.coupled(x))))
        if not going.any():
            break
    x = bounds[0].where(held[0], bounds[1].where(held[1], x))
    return box.clamp(x), movable & ~held.any(0)


def _total(v: Tensor) -> Tensor:
    """Over both sides and all entries, (batch, 1)."""
    return v.sum((0, 2))[:, None]
