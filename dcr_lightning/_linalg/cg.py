"""Batched conjugate gradients on a subspace."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dcr_lightning._linalg.memory import copied, zeros_like
from dcr_lightning._linalg.vectors import Numbers, space_of
from dcr_lightning._sparse import Multiplier

Deflate = Callable[[Tensor, Tensor], Tensor]
"""(v, r) ↦ Hv, after v has moved in place, along some subspace, as near to H⁻¹r as it can."""

_KEPT_WAITING = 2
"""The rows that must be at work, for each that has had enough and is waiting for its next task."""


class Stopping(NamedTuple):
    """A row stops once its size is below its `goal`, or `enough` says so.

    The size is ‖factors · within(remainder)‖², of shape (batch, 1). Only once in `block` iterations
    does the host wait to hear whether any row is still going. `enough(x, remainder, size)` is asked
    at such times, ever more rarely, and never twice within `pause` iterations. Once a third of the
    unfinished rows have had enough, all stop: a row that waits costs as much as one at work.
    """

    factors: Tensor
    goal: Tensor
    limit: int
    block: int = 1
    enough: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    within: Multiplier | None = None
    pause: int = 0


def conjugate_gradient(
    product: Multiplier,
    precondition: Multiplier,
    rhs: Tensor,
    stopping: Stopping,
    deflate: Deflate | None = None,
) -> tuple[Tensor, bool, int]:
    """Minimise ½ xᵀHx − rhsᵀx over the range of `precondition`, for each row of rhs (batch, n).

    Returns x, whether any row is short of its goal, and the iterations. This is the flexible form:
    each direction is made conjugate to the last and is followed to its minimum, so the objective
    falls whatever the preconditioner does. `deflate` takes the place of `product`.

    So the size can rise by at most the condition number. A row whose size rises by 1 / eps has met
    a null space, to rounding, and stops short of its goal.
    """
    space = space_of(rhs)
    x, remainder = space.rows(zeros_like(rhs)), space.rows(copied(rhs))
    factors, goal = space.rows(stopping.factors.expand_as(rhs)), space.numbers(stopping.goal)
    solution, left = space.tensor(x), space.tensor(remainder)

    def size_within() -> Numbers:
        part = remainder if stopping.within is None else space.rows(stopping.within(left))
        return space.dot(part, factors, squared=True)

    if deflate is not None:
        left.sub_(deflate(solution, left))
        longest = rhs.new_zeros(len(rhs), 1)
    going, eps = (lowest := size_within()) > goal, torch.finfo(rhs.dtype).eps
    direction = image = curvature = x
    asked, base = 0, len(rhs) + 1  # Two counts come back as the digits of one number.
    for iteration in range(1, stopping.limit + 1):
        search = space.rows(precondition(left))
        if iteration == 1:
            slope = space.dot(search, remainder)
        else:
            share = space.quotient(space.dot(search, image), curvature)
            slope = space.add_and_dot(search, -share, direction, remainder)
        if deflate is None:
            direction, image = search, space.rows(product(space.tensor(search)))
        else:
            # Rounding leaves a part of r in the subspace. A step multiplies its correction by the
            # length, which may be huge, so only as much is made as no step so far would overdo.
            part = left * longest.reciprocal().nan_to_num_(posinf=0)
            direction, image = search, space.rows(deflate(space.tensor(search), part))
            slope = space.dot(direction, remainder)
        curvature = space.dot(direction, image)
        length = space.quotient(slope, curvature) * (going & (curvature > 0))
        space.add(x, length, direction)
        if deflate is not None:
            longest = longest.maximum(torch.as_tensor(length))
        if stopping.within is None:
            size = space.add_and_dot(remainder, -length, image, factors, squared=True)
        else:
            space.add(remainder, -length, image)
            size = size_within()
        going = (short := size > goal) & (length != 0)
        if iteration % stopping.block:
            continue
        lowest = lowest.clip(max=size)
        going = going & (eps * size < lowest)
        if stopping.enough is not None and iteration > max(1.2 * asked, asked + stopping.pause):
            enough = stopping.enough(solution, left, torch.as_tensor(size, device=rhs.device))
            going, asked = going & ~space.numbers(enough), iteration
        at_work, unfinished = divmod(int((base * going + short).sum()), base)
        if at_work <= (0 if stopping.enough is None else _KEPT_WAITING * (unfinished - at_work)):
            return solution, unfinished > 0, iteration
    return solution, True, stopping.limit
