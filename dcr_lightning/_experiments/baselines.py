"""First-order baselines. Each yields its feasible iterates, with its own measure of stationarity.

Whatever a method needs first, such as an eigenvalue, it computes itself, so that is timed too.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator

from dcr_lightning._experiments.chebyshev import InverseFilter, largest_eigenvalue, nonzero_spectrum
from dcr_lightning._experiments.instance import Instance

Iterates = Iterator[tuple[np.ndarray, float]]


def projected_gradient(instance: Instance) -> Iterates:
    """x ← [x − η∇f]₊ with η = 1/‖H‖. The measure is the gradient mapping ‖G_η(x)‖."""
    n, linear = instance.graph.num_nodes, instance.A.T @ instance.b
    step = 1 / largest_eigenvalue(LinearOperator((n, n), instance.product, dtype=float))
    x = np.zeros(n)
    while True:
        previous, x = x, (x - step * (instance.product(x) - linear)).clip(min=0)
        yield x, float(norm(x - previous) / step)


def chebyshev_dual(instance: Instance, accuracy: float = 1e-2) -> Iterates:
    """A filter C stands in for L† in Theorem 1, x = C(μ − Aᵀλ) + c, so its error biases x.

    Accelerated projected gradient steps, with restarts, minimise the negated dual function
    ½‖λ‖² + λᵀb + ½ sᵀCs, where s = μ − Aᵀλ, over μ ≥ 0 and Σs = 0. The multiplier of Σs = 0 is c.
    """
    A, b, (m, n) = instance.A, instance.b, instance.A.shape
    inverse = InverseFilter(instance.L, *nonzero_spectrum(instance.L), accuracy)
    normal = np.concatenate([-A.sum(1), np.ones(n)])  # Σs = normal · (λ, μ)
    lowest = np.concatenate([np.full(m, -np.inf), np.zeros(n)])

    def curvature(z: np.ndarray) -> np.ndarray:
        source = z[m:] - A.T @ z[:m]
        level = inverse(source - source.mean())
        return np.concatenate([z[:m] - A @ level, level])

    step = 1 / largest_eigenvalue(LinearOperator((m + n, m + n), curvature, dtype=float))
    z = ahead = np.zeros(m + n)
    offset, momentum, shift = np.concatenate([b, np.zeros(n)]), 1.0, 0.0
    while True:
        gradient = curvature(ahead) + offset
        previous, (z, shift) = z, _project(ahead - step * gradient, normal, lowest, shift)
        yield (gradient[m:] + shift / step).clip(min=0), float(norm(z - ahead) / step)
        earlier = 1.0 if (ahead - z) @ (z - previous) > 0 else momentum
        momentum = (1 + math.sqrt(1 + 4 * earlier**2)) / 2
        ahead = z + (earlier - 1) / momentum * (z - previous)


def chebyshev_preconditioned(instance: Instance, accuracy: float = 1e-1) -> Iterates:
    """A filter for (L + σI)⁻¹ scales the gradient of the free entries, which leaves x unbiased.

    σ is the mean diagonal of AᵀA. This is Bertsekas's two-metric projection, with backtracking.
    """
    A, n = instance.A, instance.graph.num_nodes
    sigma = float(norm(A) ** 2 / n)
    shifted = instance.L + sigma * scipy.sparse.eye_array(n, format="csr")
    high = largest_eigenvalue(shifted)
    inverse = InverseFilter(shifted, sigma, high, accuracy)
    x, gradient = np.zeros(n), -A.T @ instance.b
    while True:
        free = x > gradient.clip(min=0) / high
        free |= gradient <= 0
        direction = np.where(free, inverse(gradient * free), gradient / high)
        while True:
            move = (x - direction).clip(min=0) - x
            change = instance.product(move)
            if move @ change <= -1.8 * (gradient @ move):  # A tenth of the first-order decrease.
                break
            direction /= 2
        x, gradient = x + move, gradient + change
        yield x, float(norm(np.minimum(high * x, gradient)))


def _project(
    z: np.ndarray, normal: np.ndarray, lowest: np.ndarray, guess: float
) -> tuple[np.ndarray, float]:
    """The nearest point to z with normal · z = 0 and z ≥ lowest, and its shift along the normal."""

    def shifted(shift: float) -> np.ndarray:
        return np.maximum(z - shift * normal, lowest)

    def slope(shift: float) -> float:
        return -(normal * normal) @ (shifted(shift) > lowest)

    shift = scipy.optimize.newton(lambda shift: normal @ shifted(shift), guess, slope, tol=1e-15)
    return shifted(shift), shift
