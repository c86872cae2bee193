"""L†v by sparse solves."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._graph import Topology
from dcr_lightning._linalg.cg import conjugate_gradient
from dcr_lightning._linalg.preconditioner import approximate_cholesky
from dcr_lightning._problem import ConvergenceError
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import precise_dtype

_ROUNDS = 6


def laplacian_solver(topology: Topology, weight: Tensor) -> Multiplier:
    """v ↦ L†v for v of shape (batch, n), in memory linear in the edges and with no gradient.

    Conjugate gradients run until the residual is that of rounding, or 1e-12 of v. They are
    preconditioned by an approximate Cholesky factor on the CPU, and by the degrees elsewhere.
    """
    weight = weight.detach().to(precise_dtype(weight.device))
    degrees, eps = topology.degrees(weight), torch.finfo(weight.dtype).eps
    isolated = (degrees == 0).to(weight.dtype)
    product, center = topology.laplacian_multiplier(weight), topology.center
    factor = approximate_cholesky(topology, weight) if weight.is_cpu else None

    def precondition(residual: Tensor) -> Tensor:
        if factor is None:
            return center(residual / (degrees + isolated))
        return center(torch.stack([factor(row) for row in residual]))

    def solve(v: Tensor) -> Tensor:
        rhs = center(v.detach().to(weight.dtype))
        size = vector_norm(rhs, dim=-1, keepdim=True)
        rhs = rhs / torch.where(size > 0, size, 1)
        x, residual = torch.zeros_like(rhs), rhs
        goal = rhs.new_full(rhs.shape[:1], max(1e-12, 10 * eps))
        limit = 1000 if factor is not None else 1000 + 10 * topology.num_nodes
        for _ in range(_ROUNDS):
            x += conjugate_gradient(product, residual, center, goal, limit, precondition)[0]
            residual = center(rhs - topology.laplacian_product(weight, x))
            rounding = eps * vector_norm(degrees * x, dim=-1)
            missed = vector_norm(residual, dim=-1) > 2 * (goal + rounding)
            # NaN in v passes through, as it does through a matrix product.
            if not (missed | (x.isnan().any(-1) & size.squeeze(-1).isfinite())).any():
                return (x * size).to(v.dtype)
        raise ConvergenceError(
            f"a solve with the Laplacian stopped at a relative residual of "
            f"{vector_norm(residual, dim=-1).max():.1e}; the edge weights may span too wide a range"
        )

    return solve
