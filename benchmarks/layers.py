"""The differentiable peers. Each compiles once, as in a training loop, and is given H and q."""

import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from benchmarks.work import Answer, Solve, Work


def differentiated(work: Work, layer: Callable[..., Tensor]) -> Solve:
    """One forward and one backward pass through `layer(b=, edge_weight=, A=)`."""
    given = {"A": work.A, "b": work.b, "edge_weight": work.edge_weight}
    dense = {name: value for name, value in given.items() if isinstance(value, np.ndarray)}
    inputs = {name: torch.from_numpy(value).requires_grad_() for name, value in dense.items()}
    incoming = torch.from_numpy(work.incoming)

    def solve() -> Answer:
        x = layer(**inputs)
        start = time.perf_counter()
        gradients = torch.autograd.grad(x, list(inputs.values()), incoming)
        seconds = time.perf_counter() - start
        named = {name: gradient.numpy() for name, gradient in zip(inputs, gradients, strict=True)}
        return Answer(x.detach().numpy(), named, seconds)

    return solve


def _through(work: Work, minimiser: Callable[[Tensor, Tensor], Tensor]) -> Solve:
    """Differentiate `minimiser(H, q)`, where H is (n, n) if A is shared and q is (batch, n)."""
    ends = torch.from_numpy(work.edges)

    def layer(A: Tensor, b: Tensor, edge_weight: Tensor) -> Tensor:
        upper = A.new_zeros(work.n, work.n).index_put(tuple(ends), work.alpha * edge_weight)
        adjacency = upper + upper.T
        q = b @ A if A.ndim == 2 else (b[:, None] @ A)[:, 0]
        return minimiser(A.mT @ A + (adjacency.sum(1).diag() - adjacency), q)

    return differentiated(work, layer)


def qpth(work: Work, tol: float) -> Solve:
    from qpth.qp import QPFunction

    minimiser = QPFunction(eps=tol, verbose=-1, maxIter=50, check_Q_spd=False)
    G = -torch.eye(work.n, dtype=torch.float64)
    h, none = G.new_zeros(work.n), G.new_empty(0)
    # qpth averages the gradient of a shared input over the batch, so H is expanded first.
    return _through(work, lambda H, q: minimiser(H.expand(len(q), -1, -1), -q, G, h, none, none))


def cvxpylayers(work: Work, tol: float) -> Solve:
    """min ‖Rx − t‖² for H = RᵀR: a third of the nonzeros of the program in A."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, R, t = cp.Variable(work.n), cp.Parameter((work.n, work.n)), cp.Parameter(work.n)
    program = cp.Problem(cp.Minimize(cp.sum_squares(R @ x - t)), [x >= 0])
    compiled = CvxpyLayer(program, [R, t], [x])

    def minimiser(H: Tensor, q: Tensor) -> Tensor:
        lower = torch.linalg.cholesky(H)
        target = torch.linalg.solve_triangular(lower, q[..., None], upper=False)[..., 0]
        return compiled(lower.mT, target, solver_args={"eps": tol})[0]

    return _through(work, minimiser)


def moreau(work: Work, tol: float | None) -> Solve:
    """Its interior-point method, or with no tolerance its active-set method."""
    from moreau.torch import Solver

    from benchmarks.peers import moreau_structure

    structure, values = moreau_structure(work, tol)
    solver = Solver(**structure)
    values = torch.from_numpy(values)
    zeros = values.new_zeros(len(work.b), len(values))
    values = values.repeat(len(work.b), 1) if work.A.ndim == 3 else values  # Batched as H is.
    return _through(work, lambda H, q: solver.solve(H.flatten(-2), values, -q, zeros).x)
