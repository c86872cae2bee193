"""Newton steps from G = H⁻¹, by a system in the multipliers of the active set alone.

After the step the gradient is some μ that is zero on the face, and d = G(μ − g). On the active
set A the step is given, so G_AA μ_A = (move + Gg)_A.
"""

from abc import abstractmethod

import torch
from torch import Tensor

from dcr_lightning._linalg import cholesky
from dcr_lightning._solver.methods.base import Method, Request, Step
from dcr_lightning._solver.methods.direct import MAX_ENTRIES
from dcr_lightning._tensors import Rows

_CACHED_ENTRIES = 2**19


class Bordered(Method):
    """A method that can apply G and read its principal blocks."""

    exact = True
    _last: tuple[Tensor, Tensor] | None = None
    """The last v and Gv. The μ of one step comes back as the gradient of the next."""
    _kept: tuple[Tensor, Tensor, Tensor, Tensor] | None = None
    """The whole batch's last faces, as a mask and compacted, and their factors."""

    @abstractmethod
    def suits(self, active: int) -> bool:
        """Whether G exists, and is worth using with active sets of this mean size."""

    @abstractmethod
    def times_inverse(self, v: Tensor, rows: Rows) -> Tensor:
        """Gv for v of shape (batch, n), which is often mostly zeros."""

    @abstractmethod
    def inverse_blocks(self, index: Tensor, rows: Rows) -> Tensor:
        """G[index][:, index] for each row of index (batch, k)."""

    def solve_group(self, rows: Tensor, index: Tensor, real: Tensor, rhs: Tensor) -> Tensor:
        """G_AA⁻¹ rhs for a part of a large batch, in the padded form of `compact`."""
        return cholesky.substitute(self._factor(rows, index, real), rhs)

    def step(self, request: Request) -> Step:
        active, gradient = ~request.free, request.gradient
        counts = active.sum(-1)
        sizes = counts.tolist()
        if max(sizes) ** 2 > MAX_ENTRIES or not self.suits(sum(sizes) // len(sizes)):
            return Step(torch.zeros_like(gradient), gradient, counts < 0)
        image, mu = self._image(gradient, request.rows), torch.zeros_like(gradient)
        if not any(sizes):
            return Step(-image, mu, counts >= 0)
        shortfall = image if request.move is None else image + request.move
        mu.scatter_add_(-1, *self._multipliers(request, shortfall))
        held = mu.new_zeros(()) if request.move is None else request.move
        change = torch.where(active, held, self._image(mu, request.rows) - image)
        return Step(change, mu, counts >= 0)

    def _image(self, v: Tensor, rows: Rows) -> Tensor:
        if self._last is None or self._last[0] is not v:
            self._last = v, self.times_inverse(v, rows)
        return self._last[1]

    def _multipliers(self, request: Request, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The active sets A and G_AA⁻¹ rhs_A, in the padded form of `compact`."""
        if request.rows is None and self._kept and self._kept[0].equal(request.free):
            _, index, real, factor = self._kept
        else:
            index, real = cholesky.compact(~request.free)
            if index.numel() * index.shape[-1] > _CACHED_ENTRIES:
                return index, self._in_groups(request, index, real, rhs.gather(-1, index) * real)
            factor = self._factor(request.rows, index, real)
            if request.rows is None:
                self._kept = request.free, index, real, factor
        return index, cholesky.substitute(factor, rhs.gather(-1, index) * real)

    def _in_groups(self, request: Request, index: Tensor, real: Tensor, rhs: Tensor) -> Tensor:
        """Groups stay in the cache, and hold sets of similar size, so that little is padding."""
        sizes, order = real.sum(-1).sort(descending=True)
        rows, result, done = self.numbered(request), torch.zeros_like(rhs), 0
        while done < len(order) and (size := int(sizes[done])):
            group = order[done : done + max(1, _CACHED_ENTRIES // size**2)]
            parts = (tensor[group, :size] for tensor in (index, real, rhs))
            result[group, :size] = self.solve_group(rows[group], *parts)
            done += len(group)
        return result

    def _factor(self, rows: Rows, index: Tensor, real: Tensor) -> Tensor:
        return cholesky.factorize(cholesky.padded(self.inverse_blocks(index, rows), real))
