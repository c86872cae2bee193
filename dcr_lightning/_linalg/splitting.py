"""A guess at the solutions of many problems with one dense H, by Douglas–Rachford splitting.

A step is one product of matrices, for a bundle of instances that stays in the cache. A few dozen in
float32 find most of each face, for much less than the active-set method takes to build it up.
"""

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.bundles import SINGLES, singles
from dcr_lightning._linalg.compiled import Array, helper, kernel
from dcr_lightning._linalg.pages import empty

_RELAXATION = 1.8
_SHIFT = 3.0
"""The penalty of the splitting, over the geometric mean of the scaled eigenvalues."""
_ROWS = 6
"""The rows of a product that are summed together. Their bundles fill the registers of AVX2."""


class Splitting:
    """For an H that is positive definite, with Cholesky pivots `pivots`."""

    def __init__(self, hessian: Tensor, pivots: Tensor) -> None:
        scale = hessian.diagonal().sqrt()
        shift = _SHIFT * (pivots / scale).log().mean().mul(2).exp()
        identity = torch.eye(len(scale), dtype=scale.dtype)
        shifted = hessian / scale / scale[:, None] + shift * identity
        resolvent = shift * torch.cholesky_inverse(torch.linalg.cholesky(shifted))
        padded = np.pad(resolvent.float().numpy(), (0, -len(scale) % _ROWS))
        self._panels = padded.reshape(-1, _ROWS, len(padded)).transpose(0, 2, 1).copy()
        self._units = np.stack([scale.numpy(), 1 / (shift * scale).numpy()])

    def guess(self, q: Array, lower: Array, upper: Array, steps: int) -> Array:
        """Near the minimiser of ½ xᵀHx − qᵀx within the bounds, for each row of q.

        The bounds have one row, or as many as q.
        """
        x, given = empty(*q.shape), (self._panels, self._units, q, lower, upper, steps)
        _guess.over(-(-len(q) // SINGLES), steps * q.size * q.shape[1] / SINGLES, *given, x)
        return x


@kernel
def _guess(
    start: int, stop: int, panels: Array, units: Array, q: Array, lower: Array, upper: Array,
    steps: int, x: Array,
) -> None:  # fmt: skip
    n, space = q.shape[1], np.zeros((5, panels.shape[1], SINGLES), np.float32)
    load, low, high, z = space[0], space[1], space[2], space[3]
    for first in range(start * SINGLES, stop * SINGLES, SINGLES):
        count = min(SINGLES, len(q) - first)
        for lane in range(count):
            i = first + lane
            floor, ceiling = lower[i % len(lower)], upper[i % len(upper)]
            for j in range(n):
                load[j, lane], z[j, lane] = q[i, j] * units[1, j], 0.0
                low[j, lane], high[j, lane] = floor[j] * units[0, j], ceiling[j] * units[0, j]
        _iterate(panels, space, steps)
        for lane in range(count):
            i = first + lane
            floor, ceiling = lower[i % len(lower)], upper[i % len(upper)]
            for j in range(n):
                value = z[j, lane] / units[0, j] if abs(z[j, lane]) < np.inf else 0.0
                x[i, j] = min(max(value, floor[j]), ceiling[j])


@helper
def _iterate(panels: Array, space: Array, steps: int) -> None:
    """z += ρ (R (2 x − z + load) − x), where x is z within the bounds and R is the resolvent."""
    load, low, high = singles(space[0]), singles(space[1]), singles(space[2])
    z, reflected, rho = singles(space[3]), singles(space[4]), np.float32(_RELAXATION)
    for _ in range(steps + 1):
        for j in range(len(z)):
            inside = min(high[j], max(low[j], z[j]))
            reflected[j] = rho * (inside + inside - z[j] + load[j])
            z[j] -= rho * inside
        for p in range(len(panels)):
            rows, i = panels[p], _ROWS * p
            a, b, c, d, e, f = z[i], z[i + 1], z[i + 2], z[i + 3], z[i + 4], z[i + 5]
            for j in range(len(z)):
                v = reflected[j]
                a, b, c = a + rows[j, 0] * v, b + rows[j, 1] * v, c + rows[j, 2] * v
                d, e, f = d + rows[j, 3] * v, e + rows[j, 4] * v, f + rows[j, 5] * v
            z[i], z[i + 1], z[i + 2], z[i + 3], z[i + 4], z[i + 5] = a, b, c, d, e, f
