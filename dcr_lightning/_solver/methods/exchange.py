"""A guess at the face by exchanges, as in the primal–dual active-set method.

Each round goes to the minimiser of a face, fixes the entries that have crossed a bound, and frees
those that pull away from one. That takes few rounds, but could cycle. So once the exchanges stop
getting fewer it only fixes entries, and soon ends at the feasible minimiser of some face.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from dcr_lightning._linalg.compiled import Array
from dcr_lightning._problem.feasible import Box
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import flags

Newton = Callable[[Tensor, Tensor, Tensor, Array], Tensor]
"""(x, gradient, free, running) ↦ the step to the minimiser of that face."""

_HASTY, _THOROUGH = 2, 8
"""The rounds that may fail to set a new low."""


def exchanged(
    product: Multiplier, newton: Newton, thorough: bool, box: Box, movable: Tensor, x: Tensor,
    gradient: Tensor, free: Tensor,
) -> Tensor:  # fmt: skip
    """A feasible point, from a first face `free`. Only the `movable` entries change."""
    going, patience = movable.any(-1).numpy(), _THOROUGH if thorough else _HASTY
    fewest, failures = np.full(len(x), np.inf), np.zeros(len(x))
    while going.any():
        step = newton(x, gradient, free, going)
        beyond, gradient = x + step, gradient + product(step)
        x = box.clamp(beyond)
        crossed, pulled = free & (x != beyond), movable & ~free & box.face(x, gradient)
        count = (crossed | pulled).sum(-1).numpy()
        fewest, failures = np.minimum(fewest, count), failures + (count >= fewest)
        swapped = crossed | (pulled & flags(failures <= patience, x))
        going = going & swapped.any(-1).numpy()
        free, gradient = free ^ (swapped & flags(going, x)), gradient + product(x - beyond)
    return x
