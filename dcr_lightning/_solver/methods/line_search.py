"""How far to follow a direction that may leave the feasible set."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.memory import anew
from dcr_lightning._linalg.vectors import dot, norm
from dcr_lightning._problem.feasible import Box
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import flags, read

_SUFFICIENT = 0.1
"""A step must gain this share of what its slope promises."""
_SHORTER, _TRIALS = 0.4, 40
_LONG, _ROUNDING = 0.01, 30


class Step(NamedTuple):
    x: Tensor
    image: Tensor
    """The change of the gradient."""
    length: Array
    """The multiple of the direction; −1 where no step went downhill, and x stayed."""
    gain: Array
    amplification: Array
    """‖H⁻¹ diag(H)‖, as far as this step shows it."""


def projected_search(
    product: Multiplier,
    feasible: Box,
    scale: Tensor,
    x: Tensor,
    pull: Tensor,
    direction: Tensor,
    free: Tensor,
    brief: bool = False,
    is_open: bool = False,
) -> Step:
    """Project the whole step, and shorten it until f falls enough or it ends at the first bound.

    The fall comes from the step p itself, as −gᵀp − ½ pᵀHp. A difference of two values of f would
    be lost in rounding long before x is accurate.
    """
    length, trial = np.ones(len(x)), 0
    shortest: Array | None = None
    point = feasible.project(anew(torch.add, x, direction), free)
    while True:
        change = anew(torch.sub, point, x)
        image = product(change)
        norms = (norm(v) for v in (change, anew(torch.div, image, scale).div_(scale)))
        products = (dot(v, change)[:, 0] for v in (pull, image))
        scaled = (norm(scale * v) for v in ((change, x) if is_open else ()))
        slope, curvature, size, response, *sizes = read(*products, *norms, *scaled)
        gain = -slope - curvature / 2
        settled = (gain >= -_SUFFICIENT * slope) & (slope <= 0)
        if shortest is None and not settled.all():
            shortest = np.nan_to_num(read(feasible.reach(x, direction).amin(-1))[0], nan=1)
        # Up to the first bound, CG has made sure of descent, and only rounding can object.
        if shortest is None or (settled := settled | (length <= shortest)).all():
            break
        trial += _TRIALS // 4 if brief else 1
        length = np.where(settled, length, np.fmax(_SHORTER * length * (trial < _TRIALS), shortest))
        # Rounding must not leave an entry just short of the bound that ends the step.
        steps = x.new_tensor(length * (1 + 8 * torch.finfo(x.dtype).eps))[:, None]
        point = feasible.project(anew(torch.addcmul, x, steps, direction), free)
    failed = ~(gain >= 0)
    if sizes:
        # A long step that rests on the rounding of the gradient lies in a null space. With no bound
        # to end it, each would be longer than the last.
        stride, magnitude = sizes
        noise = _ROUNDING * torch.finfo(x.dtype).eps * magnitude
        failed |= (stride > _LONG * magnitude) & (-slope <= noise * stride)
    if failed.any():
        stay = flags(failed, x)
        point, image = torch.where(stay, x, point), image.masked_fill(stay, 0)
        length, gain = np.where(failed, -1, length), np.where(failed, 0, gain)
    return Step(point, image, length, gain, size / response)
