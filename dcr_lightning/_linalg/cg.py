"""Batched conjugate gradients on a subspace."""

import torch
from torch import Tensor

from dcr_lightning._dense import dot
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
    direction, previous, goal = x, rhs.new_ones(()), goal.square().unsqueeze(-1)
    for iteration in range(max_iter + 1):
        residual = project(remainder)
        squared = dot(residual, residual)
        running = squared > goal
        count = int(running.count_nonzero())
        if iteration == max_iter or not count:
            break
        search = residual if precondition is None else precondition(residual)
        current = squared if precondition is None else dot(residual, search)
        # A row that has stopped takes steps of length 0, whatever its quotients come to.
        stopped = None if count == len(rhs) else ~running
        direction = torch.addcmul(search, _quotient(current, previous, stopped), direction)
        image = product(direction)
        length = _quotient(current, dot(direction, image), stopped)
        x.addcmul_(length, direction)
        remainder.addcmul_(length, image, value=-1)
        previous = current
    return x, remainder, (squared <= goal).squeeze(-1)


def _quotient(top: Tensor, bottom: Tensor, stopped: Tensor | None) -> Tensor:
    return top / bottom if stopped is None else (top / bottom).masked_fill_(stopped, 0)
