"""A polynomial approximation of a matrix inverse."""

import torch
from torch import Tensor

from dcr_lightning._sparse import Multiplier


def chebyshev_inverse(product: Multiplier, radius: float, degree: int) -> Multiplier:
    """v ↦ p(M)v ≈ M⁻¹v for M = I − N, where `product` is v ↦ Nv and ‖N‖ ≤ radius < 1.

    This is Chebyshev's acceleration of x ← v + Nx. The map is linear and positive definite, so it
    can precondition conjugate gradients.
    """
    weights = [2.0]
    for _ in range(degree):
        weights.append(1 / (1 - radius**2 * weights[-1] / 4))

    def apply(v: Tensor) -> Tensor:
        previous, x = torch.zeros_like(v), v
        for weight in weights[1:]:
            previous, x = x, previous.lerp(product(x).add_(v), weight)
        return x

    return apply
