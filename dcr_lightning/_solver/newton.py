"""The fast path: active-set Newton steps, in rounds that each end with a true gradient.

A step minimises f on a face with no regard for signs. The next face frees the nodes whose
multiplier came out negative and fixes those whose x did. This usually takes a handful of steps, but
it can cycle, so an instance that stops making progress is given up.
"""

import torch
from torch import Tensor

from dcr_lightning._problem.quadratic import ORTHANT
from dcr_lightning._solver.methods.base import Method, Request
from dcr_lightning._solver.search import Search
from dcr_lightning._tensors import select_rows

_MAX_STEPS = 50
_PATIENCE = 3
_FORCING_WHILE_SEARCHING = 0.15
_FORCING_ONCE_SETTLED = 1e-3


def newton(search: Search, method: Method, rows: Tensor) -> Tensor:
    """Improve the instances `rows`, for which `method` was built. Returns which of them cycled."""
    cycled = torch.zeros_like(rows, dtype=torch.bool)
    local = torch.arange(len(rows), device=rows.device)
    while len(local):
        current = rows[local]
        before = search.residual[current]
        x, stalled, unsuited = _round(search, method, current, local)
        search.offer(current, x)
        cycled[local] = stalled
        residual = search.take(search.residual, current)
        wanting = (residual > search.take(search.target, current)) & (residual < before / 4)
        local = local[wanting & ~(stalled | unsuited) & search.has_budget(current)]
    return cycled


def _round(
    search: Search, method: Method, rows: Tensor, local: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Step until the method's own recurrence for the gradient says that the target is met.

    Returns the last iterates, which instances stalled, and which the method does not suit.
    """
    feasible, whole = search.feasible, len(method.quadratic.b)
    gauge = search.quadratic.gauge.select(search.subset(rows))
    x, gradient = search.take(search.x, rows), search.take(search.gradient, rows)
    allowed, certain = search.candidates(rows), _never_active(search, rows)

    def predicted_face() -> Tensor:
        free = gauge.scale.square() * x > feasible.multiplier(x, gradient)
        return feasible.face((free if certain is None else free | certain) & allowed)

    first = search.take(search.iterations, rows) == 0
    untouched, free = ~x.any(-1) if search.warm else first, allowed
    if not untouched.all():
        free = torch.where((untouched | ~x.any(-1)).unsqueeze(-1), allowed, predicted_face())
    if first.all():
        free = allowed & method.first_face(
            None if len(local) == whole else local, x, gradient, free
        )
    lowest = search.take(search.residual, rows)
    noise, target = lowest * method.precision, search.take(search.target, rows)
    unit = gauge.unit(gauge.magnitude(x), x.dtype)
    changes = torch.where(untouched, x.shape[-1], 0)
    fewest, strikes = torch.full_like(rows, x.shape[-1] + 1), torch.zeros_like(rows)

    last, place = torch.empty_like(x), torch.arange(len(rows), device=rows.device)
    stalled = torch.zeros_like(rows, dtype=torch.bool)
    unsuited = torch.zeros_like(stalled)
    for count in range(1, _MAX_STEPS + 1):
        step = method.step(
            Request(
                rows=None if len(local) == whole else local,
                free=free,
                gradient=gradient,
                goal=torch.maximum(target, noise) * unit / 2,
                forcing=torch.where(changes > 0, _FORCING_WHILE_SEARCHING, _FORCING_ONCE_SETTLED),
                move=feasible.move_onto(x, free),
            )
        )
        seen = search.observe(rows, gauge.scale, step.change, step.gradient - gradient)
        x, gradient = x + step.change, step.gradient
        residual, target, unit = search.measure(gauge, x, gradient, seen)
        budget = search.record(rows, x, residual)

        previous, free = free, predicted_face()
        changes = (free != previous).sum(-1)
        progress = (changes < fewest) | (residual < lowest / 2)
        fewest, lowest = torch.minimum(fewest, changes), torch.minimum(lowest, residual)
        strikes = torch.where(progress, 0, strikes + 1)
        reached = changes == 0 if method.exact else residual <= noise
        reached = reached | (residual <= target)
        failed = ~step.solved | residual.isnan()
        stuck = (strikes >= _PATIENCE) | (count == _MAX_STEPS)
        going = ~(reached | failed | stuck) & budget
        if going.all():
            continue
        last[place], unsuited[place], stalled[place] = x, failed, stuck & ~reached & ~failed
        kept = going.nonzero().squeeze(-1)
        if not len(kept):
            break
        state = rows, local, place, x, gradient, free, allowed
        rows, local, place, x, gradient, free, allowed = (part[kept] for part in state)
        state = lowest, noise, target, unit, changes, fewest, strikes
        lowest, noise, target, unit, changes, fewest, strikes = (part[kept] for part in state)
        gauge, certain = gauge.select(kept), None if certain is None else certain[kept]
    return last, stalled, unsuited


def _never_active(search: Search, rows: Tensor) -> Tensor | None:
    """The nodes whose multiplier is known to be zero, if the structure tells.

    Where AᵀWA is diagonal, H has no positive entry off its diagonal. At xᵢ = 0 the gradient is
    then at most −qᵢ, so only nodes with qᵢ < 0 can have a positive multiplier. Without this, a
    region of zeros would be released one layer of nodes per step.
    """
    quadratic = search.quadratic
    if quadratic.feasible != ORTHANT or not quadratic.design.has_diagonal_gram:
        return None
    return select_rows(quadratic.linear_term, search.subset(rows)) >= 0
