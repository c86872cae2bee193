"""The second half of the safeguard: a feasible active-set descent, which cannot cycle.

A step either reaches the minimiser of its face or is cut short at the boundary, and the face then
shrinks. The face grows only at such a minimiser. The objective never rises, so no face's minimiser
is visited twice, and there are finitely many.
"""

import torch
from torch import Tensor
from torch.linalg import vecdot

from dcr_lightning._problem import Quadratic
from dcr_lightning._solver.methods.base import Method, Request
from dcr_lightning._solver.search import Search

_PATIENCE = 4
_FORCING = 1e-4
_PROJECTED_LENGTHS = (1.0, 0.25, 0.05)


def descend(search: Search, method: Method, rows: Tensor, x: Tensor) -> None:
    """Go from the feasible x to the solution of each instance, and offer it to the search."""
    quadratic, feasible = method.quadratic, search.feasible
    gauge = search.quadratic.gauge.select(search.subset(rows))
    gradient, free, allowed = quadratic.gradient(x), x > 0, search.candidates(rows)
    last, local = x.clone(), torch.arange(len(rows), device=rows.device)
    lowest, strikes = torch.full_like(x[:, 0], torch.inf), torch.zeros_like(rows)
    going = torch.ones_like(rows, dtype=torch.bool) & search.has_budget(rows)
    for _ in range(100 + 3 * x.shape[-1] if method.exact else 200):
        kept = going.nonzero().squeeze(-1)
        if not len(kept):
            break
        state = local, x, gradient, free, allowed, lowest, strikes
        local, x, gradient, free, allowed, lowest, strikes = (part[kept] for part in state)
        gauge, subset = gauge.select(kept), method.subset(local)
        part = quadratic.select(subset)

        request = Request(subset, free, gradient, torch.zeros_like(lowest), _FORCING)
        direction = method.step(request).change.nan_to_num(0.0, 0.0, 0.0)
        moved, gain, whole = _line_search(part, x, gradient, direction)
        old_x, old_gradient, x, gradient = x, gradient, moved, part.gradient(moved)
        last[local] = x
        seen = search.observe(rows[local], gauge.scale, x - old_x, gradient - old_gradient)
        residual, target, _ = search.measure(gauge, x, gradient, seen)

        wanted = (x > 0) | (allowed & (feasible.multiplier(x, gradient) < 0))
        free = torch.where(whole.unsqueeze(-1), wanted, free & ((x > 0) | (direction >= 0)))
        # In exact arithmetic every minimiser gains. Stop when rounding has the last word.
        rounding = torch.finfo(x.dtype).eps * gauge.magnitude(x) * part.objective(x).sqrt()
        progress = (gain > rounding) | (residual < lowest / 2)
        strikes = torch.where(progress, 0, strikes + whole)
        lowest = torch.minimum(lowest, residual)
        budget = search.record(rows[local], x, residual)
        going = (residual > target) & (strikes < _PATIENCE) & budget
    search.offer(rows, last)


def _line_search(
    quadratic: Quadratic, x: Tensor, gradient: Tensor, direction: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The next point, by how much f falls, and whether the whole step was feasible.

    A step that is cut short goes to the first boundary, or past it and back onto the feasible
    set, which fixes many nodes at once, if that is lower.
    """
    room = torch.where(direction < 0, -x / direction, torch.inf)
    reach = room.amin(-1, keepdim=True).clamp(max=1)
    whole = reach.squeeze(-1) == 1

    def fall(point: Tensor) -> Tensor:
        return -vecdot(point - x, gradient + quadratic.product(point - x) / 2)

    best = torch.where(room <= reach, 0, x + reach * direction).clamp(min=0)
    gain = fall(best)
    for length in () if whole.all() else _PROJECTED_LENGTHS:
        point = quadratic.feasible.restore(x + length * direction)
        its_gain = fall(point)
        better = (its_gain > gain) & (length > reach.squeeze(-1))
        best, gain = torch.where(better.unsqueeze(-1), point, best), its_gain.where(better, gain)
    return best, gain, whole
