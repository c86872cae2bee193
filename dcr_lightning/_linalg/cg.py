"""Batched conjugate gradients on a subspace."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dcr_lightning._linalg.vectors import add_multiple, dot
from dcr_lightning._sparse import Multiplier


class Stopping(NamedTuple):
    """A row stops once `size(remainder)` is below its `goal`, or `enough` says so.

    Both sizes are squares, of shape (batch, 1). Only once in `block` iterations does the host wait
    to hear whether any row is still going. `enough(x, remainder, size)` is asked at such times,
    and ever more rarely.
    """

    size: Multiplier
    goal: Tensor
    limit: int
    block: int = 1
    enough: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None


def conjugate_gradient(
    product: Multiplier, precondition: Multiplier, rhs: Tensor, stopping: Stopping
) -> tuple[Tensor, bool, int]:
    """Minimise ½ xᵀHx − rhsᵀx over the range of `precondition`, for each row of rhs (batch, n).

    Returns x, whether any row is short of its goal, and the iterations. This is the flexible form:
    each direction is made conjugate to the last and is followed to its minimum, so the objective
    falls whatever the preconditioner does.
    """
    x, remainder = torch.zeros_like(rhs), rhs.clone()
    going = stopping.size(remainder) > stopping.goal
    direction = image = curvature = x
    asked = 0
    for iteration in range(1, stopping.limit + 1):
        search = precondition(remainder)
        if iteration > 1:
            add_multiple(search, _quotient(dot(search, image), curvature), direction, -1)
        direction, image = search, product(search)
        curvature = dot(direction, image)
        length = _quotient(dot(direction, remainder), curvature).mul_(going & (curvature > 0))
        add_multiple(x, length, direction)
        add_multiple(remainder, length, image, -1)
        size = stopping.size(remainder)
        going = (size > stopping.goal) & length.bool()
        if iteration % stopping.block:
            continue
        if stopping.enough is not None and iteration > 1.2 * asked:
            going, asked = going & ~stopping.enough(x, remainder, size), iteration
        if not (states := going.to(torch.uint8).add_(size > stopping.goal).max().item()) > 1:
            return x, bool(states), iteration
    return x, True, stopping.limit


def _quotient(top: Tensor, bottom: Tensor) -> Tensor:
    return (top / bottom).nan_to_num_(0.0, 0.0, 0.0)
