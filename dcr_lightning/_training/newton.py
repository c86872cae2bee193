"""Newton's method on the problem itself, written back into (λ, μ̃, c)."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._problem import Quadratic
from dcr_lightning._solver import minimize
from dcr_lightning._training.blocks import Block, Observer
from dcr_lightning._training.maps import dual


@dataclass(frozen=True)
class Newton:
    """Newton's steps do not depend on the parametrisation, so any P gives the same x."""

    tol: float
    max_updates: int | None

    @staticmethod
    def new_state(quadratic: Quadratic) -> dict[str, Tensor]:
        return {"x": quadratic.b.new_zeros(len(quadratic.b), quadratic.topology.num_nodes)}

    def finished(self, updates: Tensor, residual: Tensor) -> Tensor:
        """Which rows a new run may skip. One that missed its tolerance is tried afresh."""
        return residual <= self.tol

    def step(self, block: Block, rows: Tensor, observe: Observer) -> None:
        """Solve the `rows`, all the way."""
        latest = torch.zeros_like(block.state["x"])
        updates = torch.zeros_like(block.state["updates"])
        residuals = block.quadratic.kkt_residual(latest, -block.quadratic.linear_term)
        observe(rows, updates, latest, residuals)

        def monitor(running: Tensor, x: Tensor, residual: Tensor) -> None:
            latest[running], residuals[running] = x.to(latest), residual.to(residuals)
            seen = torch.zeros_like(rows).index_fill(0, running, True)
            observe(rows & seen, updates.add_(seen), latest.clamp(min=0), residuals)

        solution = minimize(
            block.quadratic,
            tol=self.tol,
            max_iter=self.max_updates,
            pseudoinverse=block.pseudoinverse,
            monitor=monitor,
        )
        observe(rows, solution.iterations, solution.x, solution.kkt_residual)
        lam, mu_raw, c = dual(block.quadratic, block.pseudoinverse, solution.x)
        block.write(
            rows,
            lam=lam,
            mu_raw=mu_raw,
            c=c,
            x=solution.x,
            updates=solution.iterations,
            residual=solution.kkt_residual,
            finished=rows,
        )


def without_rounding(quadratic: Quadratic, decoded: Tensor, encoded: Tensor) -> Tensor:
    """`encoded` in each row where the parameters still decode to it, and otherwise `decoded`.

    The round trip through P† and P adds rounding, which would cost x its exact zeros. Where x is
    0, the data give the size that this rounding is relative to.
    """
    size = vector_norm(encoded, dim=-1, keepdim=True)
    typical = vector_norm(quadratic.linear_term / quadratic.scale**2, dim=-1, keepdim=True)
    limit = (1e-6 if decoded.dtype == torch.float64 else 1e-3) * torch.where(
        size > 0, size, typical
    )
    same = vector_norm(decoded - encoded, dim=-1, keepdim=True) <= limit
    return torch.where(same, encoded, decoded)
