"""The public `unmix`."""

import math
from dataclasses import replace

from torch import Tensor

from dcr_lightning._graph import Graph, require_graph
from dcr_lightning._problem import ConvergenceError, Solution
from dcr_lightning._problem.inputs import assemble_with
from dcr_lightning._problem.labels import labelled_matrices
from dcr_lightning._problem.scene import Scene
from dcr_lightning._problem.terms import Terms
from dcr_lightning._solver.run import Run
from dcr_lightning._solver.solve import warm_start
from dcr_lightning._tensors import (
    Array,
    as_real,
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

    A sparse `Y`, from SciPy or torch, stays sparse, unless the weights are (..., n, d). Its absent
    entries are observed zeros. `lam` is dense, and so is then made only when it is first read.

    >>> Y = [[3.0, 0.0], [0.0, 0.0]]
    >>> unmix([[1.0, 0.0], [0.0, 1.0]], Y, Graph.chain(2)).x.round(decimals=6).tolist()
    [[2.0, 0.0], [1.0, 0.0]]
    """
    if graph is not None:
        require_graph(graph)
    scene = Scene.checked(E, Y, weights, graph.num_nodes if graph else None)
    n, k = scene.Y.shape[-2], scene.E.shape[-1]
    run = Run(scene.dtype, graph._names if graph else None, tol, max_iter, None, strict, progress)
    with without_autocast(scene.E.device):
        design, b, weights = scene.vectors()
        rest = l1, edge_weight, Terms(lower, upper, ridge, prior, penalty), run.dtype
        quadratic = assemble_with(design, b, graph, alpha, weights, *rest)
        if sum_to_one:
            quadratic = replace(quadratic, sum_to_one=True)
        start = None if x0 is None else _flattened(x0, n, k)
        try:
            return scene.in_all_bands(run.differentiable(quadratic, warm_start(start, quadratic)))
        except ConvergenceError as error:
            error.solution = error.solution and scene.in_all_bands(error.solution)
            raise


def _flattened(x0: Array, n: int, k: int) -> Tensor:
    start = as_real(x0, "x0")
    if start.shape[-2:] != (n, k):
        raise ValueError(f"x0 has shape {tuple(start.shape)}; it must be (..., {n}, {k})")
    return start.flatten(-2)
