"""How far a point is from optimal, in units that no rescaling of the problem changes."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._tensors import Rows, select_rows


class Gauge(NamedTuple):
    """The KKT residual is `violation` / `unit`.

    With s = √diag(H), the coordinates z = s x give H a unit diagonal. There the violation is
    ‖min(z, ∇f / s)‖, which vanishes exactly at the solutions, and the unit is its value at x = 0,
    plus θ (‖z‖ + ‖√w b‖). Rounding x and Ax − b moves the violation by about eps (‖z‖ + ‖√w b‖);
    with θ = eps^¼ that stays far below the default tolerance even where the violation at 0 is
    tiny, as it is for a large α.
    """

    scale: Tensor
    """s, of shape (..., n)."""
    initial: Tensor
    """The violation at x = 0."""
    data: Tensor
    """‖√w b‖."""

    def violation(self, x: Tensor, gradient: Tensor) -> Tensor:
        return vector_norm(torch.minimum(self.scale * x, gradient / self.scale), dim=-1)

    def magnitude(self, x: Tensor) -> Tensor:
        """‖z‖ + ‖√w b‖: the size of the terms that cancel in the gradient."""
        return vector_norm(self.scale * x, dim=-1) + self.data

    def unit(self, magnitude: Tensor, dtype: torch.dtype) -> Tensor:
        """What the violation of a point that was rounded to `dtype` is relative to."""
        unit = self.initial.add(magnitude, alpha=rounding_share(dtype))
        return unit.clamp(min=torch.finfo(unit.dtype).tiny)

    def residual(self, x: Tensor, gradient: Tensor, dtype: torch.dtype) -> Tensor:
        return self.violation(x, gradient) / self.unit(self.magnitude(x), dtype)

    def select(self, rows: Rows) -> "Gauge":
        if rows is None:
            return self
        return Gauge(select_rows(self.scale, rows), self.initial[rows], self.data[rows])


def rounding_share(dtype: torch.dtype) -> float:
    """θ."""
    return torch.finfo(dtype).eps ** 0.25
