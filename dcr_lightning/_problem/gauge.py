"""How far a point is from optimal, in units that no rescaling of the problem changes."""

from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

Numbers = TypeVar("Numbers", Tensor, np.ndarray)


class Gauge(NamedTuple):
    """The KKT residual is the norm of the violation, over `unit`.

    With s = √diag(H), the coordinates z = s x give H a unit diagonal. There the violation is
    min(z, ∇f / s), which vanishes exactly at the solutions, and the unit is its norm at x = 0,
    plus θ (‖z‖ + ‖√w b‖). Rounding x and Ax − b moves the violation by about eps (‖z‖ + ‖√w b‖);
    with θ = eps^¼ that stays far below the default tolerance even where the violation at 0 is
    tiny, as it is for a large α.
    """

    scale: Tensor
    """s, of shape (..., n)."""
    initial: Tensor
    """The violation at the feasible point nearest to 0."""
    data: Tensor
    """‖√w b‖, with the prior as further observations."""


def unit(initial: Numbers, magnitude: Numbers, dtype: torch.dtype, tiny: float) -> Numbers:
    """What the violation of a point that was rounded to `dtype` is relative to.

    `magnitude` is ‖z‖ + ‖√w b‖, the size of the terms that cancel in the gradient.
    """
    return initial + torch.finfo(dtype).eps ** 0.25 * magnitude + tiny
