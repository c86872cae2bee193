"""The first half of the safeguard: Mehrotra's interior-point method, to find the face.

Its iteration count hardly depends on the conditioning, and its systems H + diag(z/x) are definite
even where H is singular.
"""

import torch
from torch import Tensor
from torch.linalg import vecdot

from dcr_lightning._dense import dot
from dcr_lightning._solver.methods.base import Method, Request
from dcr_lightning._solver.search import Search

_MAX_STEPS = 60
_FORCING = 1e-3
_TO_BOUNDARY = 0.995


def interior_point(search: Search, method: Method, rows: Tensor) -> Tensor:
    """A feasible point near the solution of each instance, zero where that seems active."""
    quadratic, feasible = method.quadratic, search.feasible
    gauge, free = search.quadratic.gauge.select(search.subset(rows)), search.candidates(rows)
    pull = (search.take(search.quadratic.linear_term, rows) / gauge.scale).clamp(min=0)
    height = pull.amax(-1, keepdim=True) + 1e-8 * gauge.data.unsqueeze(-1)
    x = feasible.restore(height / gauge.scale * free)
    gradient = quadratic.gradient(x)
    z = gauge.scale * (height + (gradient / gauge.scale).abs().amax(-1, keepdim=True))

    near, face, damping = x.clone(), free, gauge.scale / height * x.shape[-1] ** 0.5
    local = torch.arange(len(rows), device=rows.device)
    for _ in range(_MAX_STEPS):
        request = Request(method.subset(local), free, gradient, torch.zeros_like(x[:, 0]), _FORCING)
        dx, dz, response = _mehrotra_step(method, request, x, z, damping)
        # Tapia's indicator: near the solution, the one of x and z that is bound for 0 falls faster.
        previous, face = face, feasible.face(free & (dx * z > dz * x))
        decisive = (torch.minimum(dx / x, dz / z) < -0.7).logical_or(~free).all(-1)
        x, z = x + dx, z + dz
        sound = (x + z).sum(-1).isfinite()
        near[local[sound]] = feasible.restore(x * face)[sound]

        gradient = gradient + response
        unit = gauge.unit(gauge.magnitude(x), x.dtype)
        budget = search.record(
            rows[local], x, gauge.residual(x, feasible.multiplier(x, gradient), x.dtype)
        )
        gap = vecdot(x, z).sqrt() / unit
        found = (gap < 1e-10) | ((gap < 1e-3) & decisive & (face == previous).all(-1))
        kept = (sound & ~found & budget).nonzero().squeeze(-1)
        if not len(kept):
            break
        local, x, z, gradient, free, face = (t[kept] for t in (local, x, z, gradient, free, face))
        gauge, damping = gauge.select(kept), damping[kept]
    return near


def _mehrotra_step(
    method: Method, request: Request, x: Tensor, z: Tensor, damping: Tensor
) -> tuple[Tensor, ...]:
    """A Newton step for ∇f(x) + τ damping = z and xz = τ, with τ from a trial step towards 0.

    Where the solutions are unbounded, `damping` stops the barrier from pushing x far out on them.
    Returns the changes of x, z and ∇f.
    """
    reciprocal = torch.where(request.free, 1 / x, 0)
    shift = z * reciprocal

    def towards(tau: Tensor | float, curvature: Tensor | float) -> tuple[Tensor, ...]:
        pull = (tau - curvature) * reciprocal
        slope = request.gradient + tau * damping - pull
        dx, final_slope, _ = method.step(request._replace(gradient=slope, shift=shift))
        dz = (pull - z - shift * dx) * request.free
        steepest = torch.minimum(dx * reciprocal, dz / z).amin(-1, keepdim=True)
        return dx, dz, final_slope - slope - shift * dx, -1 / steepest.clamp(max=-_TO_BOUNDARY)

    dx, dz, _, reach = towards(0.0, 0.0)
    gap, reach = dot(x, z), reach.clamp(max=1)
    predicted = dot(x + reach * dx, z + reach * dz)
    centre = (predicted / gap) ** 3 * gap / request.free.sum(-1, keepdim=True)
    *changes, reach = towards(centre, reach * dx * dz)
    return tuple(_TO_BOUNDARY * reach * change for change in changes)
