"""The iterate Σ of Phase 1, in square-root form on the span of the probes."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Scatter:
    """A positive definite Σ of order d: (TTᵀ)⁻¹ on the probes' span, and `rest` · I off it.

    Σ has the squared condition number of L, so it is never formed. Each step works in the
    coordinates y ↦ Tᵀy where the current Σ is I and the next one is nearly so.
    """

    root: Tensor
    """T, (r, r)."""
    probes: Tensor
    """The rows yₖᵀT, (K, r)."""
    rest: float
    d: int

    @classmethod
    def identity(cls, coordinates: Tensor, d: int) -> "Scatter":
        root = torch.eye(coordinates.shape[1], dtype=coordinates.dtype, device=coordinates.device)
        return cls(root, coordinates, 1.0, d)

    @property
    def unspanned(self) -> int:
        """d − r, the multiplicity of `rest`."""
        return self.d - len(self.root)

    @cached_property
    def distances(self) -> Tensor:
        """yₖᵀΣ⁻¹yₖ, (K,)."""
        return torch.linalg.vector_norm(self.probes, dim=1).square()

    @cached_property
    def svd(self) -> tuple[Tensor, Tensor, Tensor]:
        """U, s and Vᵀ of T. On the span, Σ^(−½) = U diag(s) Uᵀ."""
        return torch.linalg.svd(self.root)

    def log_det(self) -> float:
        """log det Σ. T is a product of triangular matrices."""
        return self.unspanned * math.log(self.rest) - 2 * self.root.diag().abs().log().sum().item()

    def trace(self, power: float) -> float:
        """tr Σ^power."""
        if power == 0:
            return self.d
        terms = self.root.square() if power == -1 else self.svd[1] ** (-2 * power)
        return terms.sum().item() + self.unspanned * self.rest**power

    def rows(self, power: float) -> Tensor:
        """A matrix B with BᵀB = Tᵀ Σ^power T."""
        if power == 0:
            return self.root
        _, values, right = self.svd
        return values[:, None] ** (1 - power) * right

    def combination(self, weights: Tensor, powers: dict[float, float]) -> tuple["Scatter", float]:
        """Σₖ weights[k] yₖyₖᵀ + Σₚ powers[p] Σᵖ, scaled to trace d, and its distance from Σ.

        The distance is the largest entry of |TᵀΣ'T − I|, so small eigenvalues count as large ones.
        """
        total = weights.sum().item() + sum(c * self.trace(p) for p, c in powers.items())
        scale = self.d / total
        blocks = [math.sqrt(scale * c) * self.rows(p) for p, c in powers.items() if c]
        stack = torch.cat([(scale * weights).sqrt()[:, None] * self.probes, *blocks])
        gram = stack.T @ stack
        rest = scale * sum(c * self.rest**p for p, c in powers.items()) if self.unspanned else 1.0
        gram.diagonal().sub_(1)
        change = max(gram.abs().max().item(), abs(rest / self.rest - 1))
        if torch.linalg.matrix_norm(gram) < 0.9:  # Then TᵀΣ'T has a condition number below 19.
            gram.diagonal().add_(1)
            triangle = torch.linalg.cholesky(gram, upper=True)
        else:
            triangle = torch.linalg.qr(stack, mode="r").R
        root, probes = (
            torch.linalg.solve_triangular(triangle, part, upper=True, left=False)
            for part in (self.root, self.probes)
        )
        return Scatter(root, probes, rest, self.d), change
