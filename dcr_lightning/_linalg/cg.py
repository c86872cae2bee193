"""Batched conjugate gradients on a subspace."""

import torch
from torch import Tensor
from torch.linalg import vecdot

from dcr_lightning._sparse import Multiplier


def conjugate_gradient(
    product: Multiplier,
    rhs: Tensor,
    project: Multiplier,
    goal: Tensor,
    max_iter: int,
    precondition: Multiplier | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Find x = Πx with ‖Π(rhs − Hx)‖ ≤ goal, for each row of rhs (batch, n) on its own.

    Π is the orthogonal projection `project`, and `precondition` must map into its range. Returns
    x, the whole remainder rhs − Hx, and which rows reached their goal.
    """
    x, remainder = torch.zeros_like(rhs), rhs.clone()
    direction, previous, goal = x, torch.ones_like(goal), goal.square()
    for iteration in range(max_iter + 1):
        residual = project(remainder)
        squared = vecdot(residual, residual)
        running = squared > goal
        if iteration == max_iter or not running.any():
            break
        search = residual if precondition is None else precondition(residual)
        current = squared if precondition is None else vecdot(residual, search)
        # A row that has stopped takes steps of length 0, whatever its quotients come to.
        momentum = torch.where(running, current / previous, 0)
        direction = torch.addcmul(search, momentum.unsqueeze(-1), direction)
        image = product(direction)
        length = torch.where(running, current / vecdot(direction, image), 0).unsqueeze(-1)
        x.addcmul_(length, direction)
        remainder.addcmul_(length, image, value=-1)
        previous = current
    return x, remainder, squared <= goal
