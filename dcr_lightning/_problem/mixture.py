"""The matrix problem ½‖Y − XEᵀ‖² + (α/2) tr(XᵀLX), in the terms of the vector one.

x holds the rows of X (n, k) one after another, and b those of Y (n, d). A and L then act on
reshaped views, so neither Kronecker product is formed.
"""

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.dense_gram import by_outer_products
from dcr_lightning._linalg.memory import matmul
from dcr_lightning._linalg.threads import for_each
from dcr_lightning._problem.design import Design

_PART = 512


class Mixing(Design):
    """X ↦ XEᵀ, with E (..., d, k) as its `values`."""

    core_dims = 2

    @property
    def channels(self) -> int:
        return self.values.shape[-1]

    def apply(self, x: Tensor) -> Tensor:
        return matmul(x.unflatten(-1, (-1, self.channels)), self.values.mT).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        return matmul(y.unflatten(-1, (-1, self.values.shape[-2])), self.values).flatten(-2)

    def column_squares(self, weights: Tensor) -> Tensor:
        return self.with_values(self.values.square()).adjoint(weights)

    def node_grams(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Eᵀ diag(wᵢ) E for each node i, as grams (..., n or 1, k, k) times masses (..., n).

        One gram serves all the nodes if their weights are multiples of each other.
        """
        E, weights = self.values, weights.unflatten(-1, (-1, self.values.shape[-2]))
        if weights.stride(-1) == 0 or weights.equal(weights[..., :1].expand_as(weights)):
            return (E.mT @ E).unsqueeze(-3), weights[..., 0]
        mass, bands = weights.amax(-1, keepdim=True), weights.amax(-2, keepdim=True)
        bands = (bands / bands.amax(-1, keepdim=True)).nan_to_num(0.0)
        if torch.allclose(mass * bands, weights, rtol=4 * torch.finfo(E.dtype).eps, atol=0):
            return ((E.mT * bands) @ E).unsqueeze(-3), mass.squeeze(-1)
        return by_outer_products(E, weights), torch.ones_like(mass.squeeze(-1))


def extreme_eigenvalues(grams: Tensor) -> Tensor:
    """The least and the largest of each, (..., 2), on the host. torch would use one thread."""
    matrices = grams.detach().cpu().double().flatten(0, -3).numpy()
    ends = np.empty((len(matrices), 2))

    def fill(start: int) -> None:
        part = slice(start, start + _PART)
        ends[part] = torch.linalg.eigvalsh(torch.from_numpy(matrices[part])).numpy()[:, [0, -1]]

    for_each(fill, range(0, len(matrices), _PART))
    return torch.from_numpy(ends).view(*grams.shape[:-2], 2)
