"""A guess at the solutions of many problems with one dense H, by Douglas–Rachford splitting.

A step is one product of matrices for the whole batch. A few of them in float32 find most of each
face, for much less than the active-set method takes to build it up.
"""

import numpy as np
import torch
from torch import Tensor

_STEPS, _RELAXATION = 20, 1.8
_SHIFT = 3.0
"""The penalty of the splitting, over the geometric mean of the scaled eigenvalues."""
_CACHED = 2**17
"""The entries of the instances that take their steps together."""


class Splitting:
    """For an H that is positive definite, with Cholesky pivots `pivots`."""

    def __init__(self, hessian: Tensor, pivots: Tensor) -> None:
        self._scale = scale = hessian.diagonal().sqrt()
        shift = _SHIFT * (pivots / scale).log().mean().mul(2).exp()
        identity = torch.eye(len(scale), dtype=scale.dtype, device=scale.device)
        shifted = hessian / scale / scale[:, None] + shift * identity
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(shifted))
        self._load = _RELAXATION * inverse / scale[:, None]
        self._turn = (_RELAXATION * (shift * inverse - identity / 2)).float()

    def guess(self, q: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """Near the minimiser of ½ xᵀHx − qᵀx within the bounds, for each row of q.

        The bounds have one row, or as many as q.
        """
        rows = max(1, _CACHED // q.shape[1])
        parts = q.split(rows)
        bounds = (v.split(rows) if len(v) > 1 else [v] * len(parts) for v in (lower, upper))
        result = torch.from_numpy(np.empty(q.shape))  # NumPy's large pages are faster to fill.
        for place, guess in zip(result.split(rows), map(self._part, parts, *bounds), strict=True):
            place.copy_(guess)
        return result

    def _part(self, q: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        scale = self._scale
        load, low, high = (v.float() for v in (q @ self._load, lower * scale, upper * scale))
        z, reflected = load.clone(), torch.empty_like(load)
        for _ in range(_STEPS):
            torch.clamp(z, low, high, out=reflected).lerp_(z, -1)
            torch.add(load, z, alpha=1 - _RELAXATION / 2, out=z).addmm_(reflected, self._turn)
        return z.nan_to_num_(0.0, 0.0, 0.0).double().div_(scale).clamp_(lower, upper)
