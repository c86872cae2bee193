"""Conjugate gradients for unmixing, preconditioned by each node's own k × k block of H.

Correlated endmembers make EᵀE ill-conditioned. The blocks hold all of it, so the iteration count
depends only on how strongly α couples the nodes.
"""

import torch
from torch import Tensor

from dcr_lightning._linalg import cholesky
from dcr_lightning._problem.feasible import Simplices
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._solver.methods.base import Request
from dcr_lightning._solver.methods.krylov import Krylov
from dcr_lightning._sparse import Multiplier


class BlockKrylov(Krylov):
    name = "block-cg"

    def preconditioner(self, request: Request) -> Multiplier:
        part, scale = self.quadratic.select(request.rows), self.scale(request)
        assert isinstance(part.design, Mixing)
        k, count = part.design.values.shape[-1], len(request.free)

        def by_node(v: Tensor) -> Tensor:
            return v.expand(count, -1).unflatten(-1, (k, -1))

        diagonal = part.graph_diagonal
        if request.shift is not None:
            diagonal = diagonal + request.shift
        unit = by_node(request.free / scale)
        blocks = part.design.node_grams(part.weights) * unit.unsqueeze(1)
        blocks *= unit.unsqueeze(2)
        # The last term keeps a block definite where α = 0 and endmembers are dependent.
        extra = torch.where(request.free, diagonal / scale.square() + 1e-10, 1)
        blocks.diagonal(dim1=1, dim2=2).add_(by_node(extra).mT)
        _invert(blocks)
        if isinstance(part.feasible, Simplices):  # The inverse within {1ᵀd = 0}.
            sums = blocks.sum(2) * by_node(request.free)
            share = sums / sums.sum(1, keepdim=True)
            blocks.addcmul_(sums.unsqueeze(1), share.unsqueeze(2), value=-1)
        blocks = blocks.to(self._dtype)

        def precondition(residual: Tensor) -> Tensor:
            columns = by_node(residual).unsqueeze(1)
            result = blocks[:, :, 0] * columns[:, :, 0]
            for j in range(1, k):
                result.addcmul_(blocks[:, :, j], columns[:, :, j])
            return result.flatten(1)

        return precondition


def _invert(blocks: Tensor) -> None:
    """Invert definite blocks (batch, k, k, n) in place."""
    if blocks.shape[1] > 8:
        stack = blocks.movedim(-1, 1)
        stack.copy_(cholesky.inverse(cholesky.factorize(stack.flatten(0, 1))).view_as(stack))
        return
    # Gauss–Jordan across all nodes at once: LAPACK would spend its time on the calls.
    for j in range(blocks.shape[1]):
        pivot, column = 1 / blocks[:, j, j], blocks[:, :, j].clone()
        blocks[:, :, j] = 0
        blocks[:, j, j] = 1
        row = blocks[:, j] * pivot.unsqueeze(1)
        blocks.addcmul_(column.unsqueeze(2), row.unsqueeze(1), value=-1)
        blocks[:, j] = row
