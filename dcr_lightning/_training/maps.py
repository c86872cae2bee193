"""The map from dual variables to x, its inverse, and the loss that needs no reference."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import softplus

from dcr_lightning._devices import narrower
from dcr_lightning._problem import Problem, Quadratic
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._tensors import Array, as_real, precise_dtype, require
from dcr_lightning._training import instances

BETA = 0.5
"""The temperature of the softplus that keeps μ nonnegative."""

_LINEAR_ABOVE = 40.0  # torch's default of 20 leaves a jump of 4e-9 in the softplus.
_POWER_ITERATIONS = 24


def reconstruct(
    problem: Problem, pseudoinverse: PseudoinverseLayer, lam: Array, mu_raw: Array, c: Array
) -> Tensor:
    """x = P (softplus(μ̃) − Aᵀλ − l1) / α + c, before the projection onto x ≥ 0.

    `lam` is (..., m), `mu_raw` is (..., n) and `c` is (..., components); the leading axes
    broadcast with the problem's. The softplus has β = 0.5. The result is differentiable in all
    three and in the problem's data, and has the dtype of `lam`.

    >>> from dcr_lightning import Graph
    >>> graph = Graph.chain(2)
    >>> problem, p = Problem(None, [3.0, 0.0], graph), PseudoinverseLayer.exact(graph)
    >>> reconstruct(problem, p, [-1.0, 1.0], [0.0, 0.0], [1.5]).round(decimals=9).tolist()
    [2.0, 1.0]
    """
    require_smoothing(problem)
    lam, mu_raw, c = as_real(lam, "lam"), as_real(mu_raw, "mu_raw"), as_real(c, "c")
    sizes = parameter_sizes(problem._quadratic)
    for (name, size), tensor in zip(sizes.items(), (lam, mu_raw, c), strict=True):
        if tensor.shape[-1:] != (size,):
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}; it must be (..., {size})")
    quadratic, precise = _at(problem, mu_raw)
    x = primal(quadratic, pseudoinverse, lam.to(precise), precise, c.to(precise))
    return x.to(lam.dtype)


def envelope_loss(problem: Problem, x: Array) -> Tensor:
    """The forward-backward envelope of each instance at x (..., n), which may be negative.

        F(x) = f(x) − (t/2) ‖∇f‖² + ‖min(x − t∇f, 0)‖² / (2t),    t ≈ 1 / (2‖H‖)

    F is convex and smooth. Its unconstrained minimisers are the problem's solutions, and there it
    equals the objective. So it trains anything that outputs x, with no reference solution.

    >>> from dcr_lightning import Graph
    >>> envelope_loss(Problem(None, [3.0, 0.0], Graph.chain(2)), [2.0, 1.0]).item()
    1.5
    """
    quadratic, x = _at(problem, as_real(x, "x"))
    step = envelope_step(quadratic)
    misfit = quadratic.design.apply(x) - quadratic.b
    gradient = quadratic.gradient(x, quadratic.weights * misfit)
    move = torch.minimum(x, step * gradient)  # x less its projected gradient step
    return quadratic.objective(x, misfit) + (move * (move / (2 * step) - gradient)).sum(-1)


def envelope_step(quadratic: Quadratic) -> Tensor:
    """t of shape (..., 1): half the reciprocal of a power-iteration estimate of ‖H‖.

    The envelope needs t < 1/‖H‖, so the estimate may be low by a factor of 2. From a random start
    the chance of that is below √n 2^(−iterations) (Kuczyński and Woźniakowski, 1992).
    """
    generator = torch.Generator().manual_seed(0)
    v = torch.randn(quadratic.topology.num_nodes, generator=generator, device="cpu")
    v = v.to(quadratic.b)
    with torch.no_grad():
        for _ in range(_POWER_ITERATIONS):
            v = quadratic.product(v)
            norm = vector_norm(v, dim=-1, keepdim=True)
            norm = torch.where(norm > 0, norm, 1)
            v = v / norm
    return 0.5 / norm


def primal(
    quadratic: Quadratic,
    pseudoinverse: Callable[[Tensor], Tensor],
    lam: Tensor,
    mu_raw: Tensor,
    c: Tensor,
) -> Tensor:
    """`reconstruct`, unchecked."""
    mu = softplus(mu_raw, BETA, _LINEAR_ABOVE)
    source = mu - quadratic.design.adjoint(lam) - quadratic.l1
    return pseudoinverse(source) / quadratic.alpha + quadratic.topology.spread(c)


def dual(
    quadratic: Quadratic, pseudoinverse: PseudoinverseLayer, x: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The (λ, μ̃, c) that `primal` maps to x (batch, n).

    λ = w (Ax − b) and μ = α P†x + Aᵀλ + l1. P annihilates a constant on each component, so μ is
    raised there as far as μ ≥ 0 needs. With P = L† at a solution, these are the multipliers.
    """
    topology, lam = quadratic.topology, quadratic.lam(x)
    mu = quadratic.alpha * pseudoinverse._inverse(x) + quadratic.design.adjoint(lam) + quadratic.l1
    c = topology.component_means(x)
    labels = topology.labels.on(x.device).expand_as(mu)
    lowest = torch.zeros_like(c).scatter_reduce(-1, labels, mu, "amin")
    mu = (mu - topology.spread(lowest)).clamp(min=torch.finfo(mu.dtype).tiny ** 0.5)
    return lam, mu + torch.log(-torch.expm1(-BETA * mu)) / BETA, c


def parameter_sizes(quadratic: Quadratic) -> dict[str, int]:
    m, n = quadratic.design.shape
    return {"lam": m, "mu_raw": n, "c": quadratic.topology.num_components}


def _at(problem: Problem, x: Tensor) -> tuple[Quadratic, Tensor]:
    """The problem and x in one dtype, on the device of x."""
    dtype = narrower(problem._quadratic.b.dtype, precise_dtype(x.device))
    return instances.moved(problem, x.device, dtype)._at(x)


def require_smoothing(problem: Problem) -> None:
    """Refuse what is not a `Problem`, and α = 0, by which the map divides."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, not {type(problem).__name__}; build one with "
            "Problem(A, b, graph)"
        )
    alpha = problem._quadratic.alpha.squeeze(-1)
    require(alpha > 0, alpha, "alpha", "the dual reconstruction needs alpha > 0, so use solve")
