"""Newton steps from an explicit H⁻¹: for a batch that shares H, or for many small problems."""

from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import normalize

from dcr_lightning._dense import dot, has_fast_half, normalized, times
from dcr_lightning._linalg import cholesky, conjugate_gradient
from dcr_lightning._problem import Quadratic
from dcr_lightning._solver.methods.bordered import Bordered
from dcr_lightning._sparse import sparse_times
from dcr_lightning._tensors import Rows, select_rows

_SWEEPS = 8
_FIRST_LENGTH = 0.7
_LARGE_BATCH = 2**17
"""From this many entries of x, the sweeps read G in float16."""
_LARGE_BLOCK = 80
"""From this order, iterating on a well-conditioned block is faster than factorising it."""
_ITERATIONS = 16
_FLOAT32_GAIN = 1e-5


class Inverse(Bordered):
    name = "inverse"

    def __init__(self, quadratic: Quadratic) -> None:
        super().__init__(quadratic)
        hessian = quadratic.hessian()
        factor = cholesky.factorize(hessian.reshape(-1, *hessian.shape[-2:]))
        pivots = factor.diagonal(dim1=-2, dim2=-1)
        self._exists = bool(cholesky.is_regular(pivots, quadratic.scale).all())
        inverse = cholesky.inverse(factor) if self._exists else hessian
        self._inverse = inverse.reshape(hessian.shape).contiguous()
        self._iterating = self._inverse.ndim == 2 and self._inverse.is_cpu

    def first_face(self, rows: Rows, x: Tensor, gradient: Tensor, default: Tensor) -> Tensor:
        """A few projected gradient steps on the dual, min ½ μᵀGμ + qᵀGμ over μ ≥ 0.

        They have Barzilai–Borwein lengths and low precision, and together cost less than one Newton
        step. An instance on which they make little headway keeps its `default`.
        """
        if not self._exists:
            return default
        unit, scaled = self._scaled
        large = scaled.ndim == 2 and x.numel() >= _LARGE_BATCH and has_fast_half(x.device)
        scaled = select_rows(scaled, rows, 2).to(torch.float16 if large else torch.float32)
        x = (x - self._image(gradient, rows)).mul_(select_rows(unit, rows))
        x = normalize(x, dim=-1, eps=0, out=x).float()
        mu, length = torch.zeros_like(x), x.new_full((1, 1), _FIRST_LENGTH)
        start = vector_norm(x.clamp(max=0), dim=-1)
        for _ in range(_SWEEPS):
            back = torch.minimum(x * length, mu)
            image = sparse_times(back, scaled)
            mu, x = mu.sub_(back), x.sub_(image)
            length = dot(back, back).div_(dot(back, image)).nan_to_num_(1.0)
        converging = vector_norm(torch.minimum(mu, x), dim=-1) < start / 10
        return torch.where(converging.unsqueeze(-1), x >= mu, default)

    def suits(self, active: int) -> bool:
        # Past this, a factor of the active block costs more than the iterations that it saves.
        return self._exists and active <= max(128, self._inverse.shape[-1] / 4)

    def times_inverse(self, v: Tensor, rows: Rows) -> Tensor:
        return sparse_times(v, select_rows(self._inverse, rows, 2))

    def inverse_blocks(self, index: Tensor, rows: Rows) -> Tensor:
        return cholesky.principal_blocks(select_rows(self._inverse, rows, 2), index)

    def solve_group(self, rows: Tensor, index: Tensor, real: Tensor, rhs: Tensor) -> Tensor:
        """By two rounds of conjugate gradients in float32, until they first prove too slow."""
        if self._iterating and index.shape[-1] >= _LARGE_BLOCK:
            unit, scaled = self._scaled[0][index] * real, self._scaled[1]
            mu = _iterate(cholesky.principal_blocks(scaled, index), real, rhs * unit)
            if mu is not None:
                return mu * unit
            self._iterating = False
        return super().solve_group(rows, index, real, rhs)

    @cached_property
    def _scaled(self) -> tuple[Tensor, Tensor]:
        """The units in which G has a unit diagonal, and G in them."""
        unit = self._inverse.diagonal(dim1=-2, dim2=-1).rsqrt()
        return unit, (self._inverse * unit.unsqueeze(-1)).mul_(unit.unsqueeze(-2))


def _iterate(blocks: Tensor, real: Tensor, rhs: Tensor) -> Tensor | None:
    narrow, keep = blocks.float(), real.float()
    goal, x = keep.new_full((len(rhs),), _FLOAT32_GAIN), torch.zeros_like(rhs)
    for again in (False, True):
        remainder = (rhs - times(x, blocks)) * real if again else rhs
        start, size = normalized(remainder, torch.float32)
        change, _, solved = conjugate_gradient(
            lambda v: times(v, narrow), start, keep.mul, goal, _ITERATIONS
        )
        if not solved.all():
            return None
        x.addcmul_(size, change)
    return x
