"""The Chebyshev expansion of 1/λ, as a matrix-free filter."""

import math

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigsh

_MARGIN = 1e-3  # The accuracy of an extreme eigenvalue, by which its bound is then widened.


class InverseFilter:
    """v ↦ p(M)v, where |1 − λ p(λ)| ≤ `accuracy` for λ from `low` to `high`.

    With t the image of λ in [−1, 1], κ = high / low and r = (√κ − 1) / (√κ + 1),

        1/λ = (1 + 2 Σₖ (−r)ᵏ Tₖ(t)) / √(low · high).

    The terms after the K-th change λ p(λ) by at most 2√κ r^(K+1) / (1 − r), which sets the degree.
    """

    def __init__(
        self, matrix: scipy.sparse.csr_array, low: float, high: float, accuracy: float
    ) -> None:
        root = math.sqrt(high / low)
        ratio = (root - 1) / (root + 1)
        self.degree = max(1, int(math.log(accuracy * (1 - ratio) / (2 * root), ratio)))
        self._coefficients = 2 * (-ratio) ** np.arange(self.degree + 1) / math.sqrt(low * high)
        identity = scipy.sparse.eye_array(matrix.shape[0], format="csr")
        self._doubled = (4 * matrix - 2 * (high + low) * identity) / (high - low)

    def __call__(self, v: np.ndarray) -> np.ndarray:
        previous, current = v, self._doubled @ v / 2
        total = self._coefficients[0] / 2 * previous + self._coefficients[1] * current
        for coefficient in self._coefficients[2:]:
            previous, current = current, self._doubled @ current - previous
            total += coefficient * current
        return total


def largest_eigenvalue(operator: LinearOperator | scipy.sparse.csr_array) -> float:
    """Of a positive semidefinite operator, by Lanczos, rounded up."""
    start = np.random.default_rng(0).standard_normal(operator.shape[0])
    return (1 + _MARGIN) * eigsh(operator, 1, which="LA", tol=_MARGIN, v0=start, ncv=10)[0].item()


def nonzero_spectrum(L: scipy.sparse.csr_array) -> tuple[float, float]:
    """Bounds on λ₂ and λ_max of a connected graph's Laplacian, from products alone."""
    high = largest_eigenvalue(L)
    deflated = LinearOperator(L.shape, lambda v: L @ v + high * v.mean(), dtype=L.dtype)
    start = np.random.default_rng(0).standard_normal(L.shape[0])
    low = eigsh(deflated, 1, which="SA", tol=_MARGIN, v0=start)[0].item()
    return (1 - _MARGIN) * low, high
