"""The public `unmix`."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._graph import Graph, require_graph
from dcr_lightning._problem import ConvergenceError, Quadratic, Solution
from dcr_lightning._problem.inputs import assemble_with, require_observed
from dcr_lightning._problem.labels import labelled_matrices
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._problem.terms import Terms
from dcr_lightning._solver.run import Run
from dcr_lightning._solver.solve import warm_start
from dcr_lightning._tensors import (
    Array,
    as_real,
    outside_transforms,
    precise_dtype,
    require_finite,
    require_nonnegative,
    uncompiled,
    without_autocast,
)


@uncompiled
@labelled_matrices
def unmix(
    E: Array,
    Y: Array,
    graph: Graph | None = None,
    alpha: Array = 1.0,
    sum_to_one: bool = False,
    *,
    weights: Array | None = None,
    l1: Array = 0.0,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Array | None = None,
    strict: bool = True,
    lower: Array = 0.0,
    upper: Array = math.inf,
    ridge: Array = 0.0,
    prior: Array | None = None,
    penalty: Array = "laplacian",
    edge_weight: Array | None = None,
    progress: bool = False,
) -> Solution:
    """Minimise ½ Σ W ∘ (Y − XEᵀ)² + (α/2) tr(XᵀLX) + l1 ΣX over X ≥ 0.

    `E` is (..., d, k) and `Y` is (..., n, d), a row for each node. With `sum_to_one`, each row of X
    sums to one. `weights` is (..., n, d), or (..., n, 1) to weigh whole nodes, or (d,) to weigh
    whole bands. `lower`, `upper`, `ridge` and `prior` broadcast against X, and `penalty` acts on
    each of its columns. The other arguments, the batch axes and the gradients are those of `solve`.
    In the result `x` and `mu` are (..., n, k), and `lam` is (..., n, d).

    >>> Y = [[3.0, 0.0], [0.0, 0.0]]
    >>> unmix([[1.0, 0.0], [0.0, 1.0]], Y, Graph.chain(2)).x.round(decimals=6).tolist()
    [[2.0, 0.0], [1.0, 0.0]]
    """
    if graph is not None:
        require_graph(graph)
    Y, terms = as_real(Y, "Y"), Terms(lower, upper, ridge, prior, penalty)
    n = (1, 1, *Y.shape)[-2] if graph is None else graph.num_nodes
    run = Run(Y.dtype, graph._names if graph else None, tol, max_iter, None, strict, progress)
    with without_autocast(Y.device):
        E, Y, weights = _checked(E, Y, weights, n)
        quadratic = _vector_problem(E, Y, weights, graph, alpha, l1, edge_weight, terms, run.dtype)
        if sum_to_one:
            quadratic = replace(quadratic, sum_to_one=True)
        start = None if x0 is None else _flattened(x0, n, E.shape[-1])

        def in_matrix_form(solution: Solution) -> Solution:
            x, mu = (v.unflatten(-1, (-1, E.shape[-1])) for v in (solution.x, solution.mu))
            misfit = (x.to(E.dtype) @ E.mT).sub_(Y)
            if weights is None:
                lam, fit = misfit, vector_norm(misfit, dim=(-2, -1)).square()
            else:
                lam = weights * misfit
                fit = torch.linalg.vecdot(lam, misfit).sum(-1)
            objective = fit / 2 + quadratic.regularization(solution.x.to(E.dtype))
            lam, objective = lam.to(run.dtype), objective.to(run.dtype)
            return replace(solution, x=x.contiguous(), mu=mu, lam=lam, objective=objective)

        try:
            return in_matrix_form(run.differentiable(quadratic, warm_start(start, quadratic)))
        except ConvergenceError as error:
            error.solution = error.solution and in_matrix_form(error.solution)
            raise


def _checked(
    E: Array, Y: Tensor, weights: Array | None, n: int
) -> tuple[Tensor, Tensor, Tensor | None]:
    """E, Y and the weights in the device's widest dtype, with 0 for each unobserved NaN."""
    Y = Y.to(precise_dtype(Y.device))
    E = as_real(E, "E").to(Y)
    if E.ndim < 2 or not E.shape[-2:].numel():
        raise ValueError(f"E has shape {tuple(E.shape)}; it must be (..., d, k), with d, k ≥ 1")
    d = E.shape[-2]
    if Y.shape[-2:] != (n, d):
        raise ValueError(
            f"Y has shape {tuple(Y.shape)}; it must be (..., {n}, {d}), a row for each node and a "
            "column for each row of E"
        )
    if weights is not None:
        weights = as_real(weights, "weights").to(Y)
        shape, weights = tuple(weights.shape), torch.atleast_2d(weights)
        if weights.shape[-2] not in (1, n) or weights.shape[-1] not in (1, d):
            raise ValueError(
                f"weights has shape {shape}; it must be (..., {n}, {d}), (..., {n}, 1) or ({d},)"
            )
    with outside_transforms():
        plain_E, plain_Y = torch.func.debug_unwrap(E), torch.func.debug_unwrap(Y)
        plain_weights = (
            plain_Y.new_ones(()) if weights is None else torch.func.debug_unwrap(weights)
        )
        require_finite(plain_E, "E")
        require_nonnegative(plain_weights, "weights")
        complete = require_observed(plain_Y, plain_weights, "Y")
    return E, Y if complete else Y.nan_to_num(0.0), weights


def _vector_problem(
    E: Tensor,
    Y: Tensor,
    weights: Tensor | None,
    graph: Graph | None,
    alpha: Array,
    l1: Array,
    edge_weight: Array | None,
    terms: Terms,
    dtype: torch.dtype,
) -> Quadratic:
    """With E = QR, only the k columns of YQ matter, unless the weights tell bands apart."""
    (d, k), n = E.shape[-2:], Y.shape[-2]
    if d > k and (weights is None or weights.shape[-1] == 1):
        Q, R = torch.linalg.qr(E)
        with outside_transforms():  # The derivative of QR needs independent columns.
            plain = torch.func.debug_unwrap(R.diagonal(dim1=-2, dim2=-1) / vector_norm(E, dim=-2))
            independent = bool((plain.abs() > 1e-6).all())
        if independent:
            E, Y, d = R, Y @ Q, k
    if weights is not None:
        weights = weights.expand(*weights.shape[:-2], n, d).flatten(-2)
    design = Mixing((n * d, n * k), E)
    return assemble_with(
        design, Y.flatten(-2), graph, alpha, weights, l1, edge_weight, terms, dtype
    )


def _flattened(x0: Array, n: int, k: int) -> Tensor:
    start = as_real(x0, "x0")
    if start.shape[-2:] != (n, k):
        raise ValueError(f"x0 has shape {tuple(start.shape)}; it must be (..., {n}, {k})")
    return start.flatten(-2)
