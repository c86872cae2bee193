"""The fast path: active-set Newton steps, in rounds that each end with a true gradient.

A step minimises f on a face with no regard for signs. The next face frees the nodes whose
multiplier came out negative and fixes those whose x did. This usually takes a handful of steps, but
it can cycle, so an instance that stops making progress is given up.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dcr_lightning._problem.feasible import Orthant
from dcr_lightning._problem.gauge import Gauge
from dcr_lightning._problem.quadratic import ORTHANT
from dcr_lightning._solver.methods.base import Method, Request
from dcr_lightning._solver.search import Search
from dcr_lightning._tensors import select_rows

_MAX_STEPS = 50
_PATIENCE = 3
_FORCING_WHILE_SEARCHING = 0.15
_FORCING_ONCE_SETTLED = 1e-4


def newton(search: Search, method: Method, rows: Tensor) -> Tensor:
    """Improve the instances `rows`, for which `method` was built. Returns which of them cycled."""
    cycled = torch.zeros_like(rows, dtype=torch.bool)
    local = torch.arange(len(rows), device=rows.device)
    while len(local):
        current = rows[local]
        before = search.best.residual[current]
        x, stalled, unsuited = _round(search, method, current, local)
        search.offer(current, x)
        cycled[local] = stalled
        residual = search.take(search.best.residual, current)
        wanting = (residual > search.take(search.best.target, current)) & (residual < before / 4)
        local = local[wanting & ~(stalled | unsuited) & search.has_budget(current)]
    return cycled & (not method.rough)


class _Faces(NamedTuple):
    """The rule for the next face."""

    feasible: Orthant
    diagonal: Tensor
    certain: Tensor | None
    """The nodes that are always free."""
    allowed: Tensor | None
    """The nodes that may be free, if not all."""

    def at(self, x: Tensor, gradient: Tensor) -> Tensor:
        free = self.diagonal * x > self.feasible.multiplier(x, gradient)
        return self.within(free if self.certain is None else free | self.certain)

    def within(self, free: Tensor) -> Tensor:
        return self.feasible.face(free if self.allowed is None else free & self.allowed)

    def select(self, rows: Tensor) -> "_Faces":
        masks = (mask if mask is None else select_rows(mask, rows) for mask in self[2:])
        return _Faces(self.feasible, select_rows(self.diagonal, rows), *masks)


@dataclass
class _Progress:
    """An instance is stuck once neither its changes of face nor its residual set new lows."""

    fewest: Tensor
    lowest: Tensor
    strikes: Tensor

    def is_stuck(self, changes: Tensor, residual: Tensor) -> Tensor:
        gained = (changes < self.fewest) | (residual < self.lowest / 2)
        self.fewest, self.lowest = self.fewest.minimum(changes), self.lowest.minimum(residual)
        self.strikes = (self.strikes + 1).masked_fill_(gained, 0)
        return self.strikes >= _PATIENCE

    def select(self, rows: Tensor) -> "_Progress":
        return _Progress(self.fewest[rows], self.lowest[rows], self.strikes[rows])


def _round(
    search: Search, method: Method, rows: Tensor, local: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Step until the method's own recurrence for the gradient says that the target is met.

    Returns the last iterates, which instances stalled, and which the method does not suit.
    """
    gauge = search.quadratic.gauge.select(search.subset(rows))
    faces = _faces(search, gauge, rows)
    x, gradient, residual, target, unit = search.start(rows)
    free, searching = _first_face(search, method, faces, rows, method.subset(local))
    noise = residual * method.precision
    progress = _Progress(torch.full_like(rows, x.shape[-1] + 1), residual, torch.zeros_like(rows))

    outcome, place = None, torch.arange(len(rows), device=rows.device)
    for count in range(1, _MAX_STEPS + 1):
        request = Request(
            rows=method.subset(local),
            free=free,
            gradient=gradient,
            goal=torch.maximum(target, noise) * unit / 2,
            forcing=torch.where(searching, _FORCING_WHILE_SEARCHING, _FORCING_ONCE_SETTLED),
            move=search.feasible.move_onto(x, free),
        )
        step = method.step(request)
        seen = search.observe(rows, gauge.scale, step.change, step.gradient - gradient)
        x, gradient = x + step.change, step.gradient
        residual, target, unit = search.measure(gauge, x, gradient, seen)
        budget = search.record(rows, x, residual)

        free = faces.at(x, gradient)
        changes = (free ^ request.free).sum(-1)
        searching = changes.bool()
        reached = (~searching if method.exact else residual <= noise) | (residual <= target)
        failed = ~step.solved | residual.isnan()
        ended = reached | failed
        stalled = (progress.is_stuck(changes, residual) | (count == _MAX_STEPS)) & ~ended
        going = ~(ended | stalled) & budget
        if going.all():
            continue
        if outcome is None:
            outcome = x, stalled, failed
        else:
            for whole, part in zip(outcome, (x, stalled, failed), strict=True):
                whole[place] = part
        kept = going.nonzero().squeeze(-1)
        if not len(kept):
            break
        rows, local, place, x, gradient = (t[kept] for t in (rows, local, place, x, gradient))
        free, searching, noise, target, unit = (
            t[kept] for t in (free, searching, noise, target, unit)
        )
        gauge, faces, progress = gauge.select(kept), faces.select(kept), progress.select(kept)
    assert outcome is not None
    return outcome


def _first_face(
    search: Search, method: Method, faces: _Faces, rows: Tensor, local: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The face of a round's first step, and where that is a mere guess."""
    x, gradient, *_ = search.start(rows)
    first = search.take(search.iterations, rows) == 0
    untouched = ~x.any(-1) if search.warm else first
    free = search.candidates(rows)
    if not untouched.all():
        free = torch.where((untouched | ~x.any(-1)).unsqueeze(-1), free, faces.at(x, gradient))
    if first.all():
        free = faces.within(method.first_face(local, x, gradient, free))
    return free, untouched


def _faces(search: Search, gauge: Gauge, rows: Tensor) -> _Faces:
    """The rule for `rows`, with the nodes whose multiplier the structure shows to be zero.

    Where AᵀWA is diagonal, H has no positive entry off its diagonal. At xᵢ = 0 the gradient is
    then at most −qᵢ, so only nodes with qᵢ < 0 can have a positive multiplier. Without this, a
    region of zeros would be released one layer of nodes per step.
    """
    quadratic, certain = search.quadratic, None
    if quadratic.feasible == ORTHANT and quadratic.design.has_diagonal_gram:
        certain = search.take(quadratic.linear_term, rows) >= 0
    allowed = None if search.unobserved is None else search.candidates(rows)
    return _Faces(search.feasible, gauge.scale.square(), certain, allowed)
