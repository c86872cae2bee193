"""Newton steps from G = H⁻¹, by a system in the multipliers of the active set alone.

After the step the gradient is some μ that is zero on the face, and d = G(μ − g). On the active
set A the step is given, so G_AA μ_A = (move + Gg)_A.
"""

from abc import abstractmethod

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm
from torch.nn.functional import normalize

from dcr_lightning._linalg import cholesky
from dcr_lightning._problem import Quadratic
from dcr_lightning._solver.methods.base import Method, Request, Step
from dcr_lightning._solver.methods.direct import MAX_ENTRIES
from dcr_lightning._sparse import sparse_times
from dcr_lightning._tensors import Rows, select_rows

_CACHED_ENTRIES = 2**19
_SWEEPS = 8


class Bordered(Method):
    """A method that can apply G and read its principal blocks."""

    exact = True
    _last: tuple[Tensor, Tensor] | None = None
    """The last v and Gv. The μ of one step comes back as the gradient of the next."""

    @abstractmethod
    def suits(self, active: int) -> bool:
        """Whether G exists, and is worth using with active sets of this mean size."""

    @abstractmethod
    def times_inverse(self, v: Tensor, rows: Rows) -> Tensor:
        """Gv for v of shape (batch, n), which is often mostly zeros."""

    @abstractmethod
    def inverse_blocks(self, index: Tensor, rows: Rows) -> Tensor:
        """G[index][:, index] for each row of index (batch, k)."""

    def step(self, request: Request) -> Step:
        counts = (~request.free).sum(-1)
        most, gradient = int(counts.max()), request.gradient
        if most**2 > MAX_ENTRIES or not self.suits(int(counts.sum()) // len(counts)):
            return Step(torch.zeros_like(gradient), gradient, counts < 0)
        change = -self._image(gradient, request.rows)
        mu = torch.zeros_like(gradient)
        if most:
            move = torch.zeros_like(change) if request.move is None else request.move
            shortfall, size = move - change, max(1, _CACHED_ENTRIES // most**2)
            if len(counts) <= size:
                mu = self._multipliers(request.rows, request.free, shortfall)
            else:  # In groups of similar size, so that little is padding.
                rows = self.numbered(request)
                for group in counts.argsort().split(size):
                    mu[group] = self._multipliers(
                        rows[group], request.free[group], shortfall[group]
                    )
            change = torch.where(request.free, change.add_(self._image(mu, request.rows)), move)
        return Step(change, mu, counts >= 0)

    def _image(self, v: Tensor, rows: Rows) -> Tensor:
        if self._last is None or self._last[0] is not v:
            self._last = v, self.times_inverse(v, rows)
        return self._last[1]

    def _multipliers(self, rows: Rows, free: Tensor, rhs: Tensor) -> Tensor:
        """μ, zero on the face, with (Gμ)_A = rhs_A."""
        index, real = cholesky.compact(~free)
        factor = cholesky.factorize(cholesky.padded(self.inverse_blocks(index, rows), real))
        mu = cholesky.substitute(factor, rhs.gather(-1, index) * real)
        return torch.zeros_like(rhs).scatter_add_(-1, index, mu)


class Inverse(Bordered):
    """Inverts H once: for a batch that shares it, or for many small problems."""

    name = "inverse"

    def __init__(self, quadratic: Quadratic) -> None:
        super().__init__(quadratic)
        hessian = quadratic.hessian()
        factor = cholesky.factorize(hessian.reshape(-1, *hessian.shape[-2:]))
        pivots = factor.diagonal(dim1=-2, dim2=-1)
        self._exists = bool(cholesky.is_regular(pivots, quadratic.scale).all())
        inverse = cholesky.inverse(factor) if self._exists else hessian
        self._inverse = inverse.reshape(hessian.shape).contiguous()

    def first_face(self, rows: Rows, x: Tensor, gradient: Tensor, default: Tensor) -> Tensor:
        """A few projected gradient steps on the dual, min ½ μᵀGμ + qᵀGμ over μ ≥ 0, in float32.

        They have Barzilai–Borwein lengths, and together cost less than one Newton step. An
        instance on which they make little headway keeps its `default`.
        """
        if not self._exists:
            return default
        inverse = select_rows(self._inverse, rows, 2)
        unit = inverse.diagonal(dim1=-2, dim2=-1).rsqrt()
        scaled = (inverse * unit.unsqueeze(-1)).mul_(unit.unsqueeze(-2)).float()
        x = normalize((x - self._image(gradient, rows)).mul_(unit), dim=-1, eps=0).float()
        mu, length = torch.zeros_like(x), x.new_ones(1, 1)
        start = vector_norm(x.clamp(max=0), dim=-1)
        for _ in range(_SWEEPS):
            back = torch.minimum(x * length, mu)
            image = sparse_times(back, scaled)
            mu, x = mu.sub_(back), x.sub_(image)
            length = (vecdot(back, back) / vecdot(back, image)).nan_to_num_(1.0).unsqueeze(-1)
        converging = vector_norm(torch.minimum(mu, x), dim=-1) < start / 10
        return torch.where(converging.unsqueeze(-1), x >= mu, default)

    def suits(self, active: int) -> bool:
        # Past this, a factor of the active block costs more than the iterations that it saves.
        return self._exists and active <= max(128, self._inverse.shape[-1] / 4)

    def times_inverse(self, v: Tensor, rows: Rows) -> Tensor:
        return sparse_times(v, select_rows(self._inverse, rows, 2))

    def inverse_blocks(self, index: Tensor, rows: Rows) -> Tensor:
        return cholesky.principal_blocks(select_rows(self._inverse, rows, 2), index)
