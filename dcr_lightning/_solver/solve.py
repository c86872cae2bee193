"""The public `solve`."""

import math

from torch import Tensor

from dcr_lightning._graph import Graph
from dcr_lightning._problem import Quadratic, Solution
from dcr_lightning._problem.inputs import assemble
from dcr_lightning._problem.labels import labelled_vectors
from dcr_lightning._problem.terms import Terms
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._solver.run import Run
from dcr_lightning._tensors import Array, as_real, uncompiled


@uncompiled
@labelled_vectors
def solve(
    A: Array | None,
    b: Array,
    graph: Graph | None = None,
    alpha: Array = 1.0,
    weights: Array | None = None,
    l1: Array = 0.0,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Array | None = None,
    pseudoinverse: PseudoinverseLayer | None = None,
    strict: bool = True,
    *,
    lower: Array = 0.0,
    upper: Array = math.inf,
    ridge: Array = 0.0,
    prior: Array | None = None,
    penalty: Array = "laplacian",
    edge_weight: Array | None = None,
    progress: bool = False,
) -> Solution:
    """Minimise ½ Σ w (Ax − b)² + (α/2) R(x) + ½ Σ ridge (x − prior)² + l1 Σx within bounds.

    By default R(x) = xᵀLx, the bounds are x ≥ 0, and there is no ridge.
    Leading axes are batch axes and broadcast. The result has the dtype and device of `b`, and is
    differentiable in every array but `x0`, and in the graph's edge weights.

    Args:
        A: (m, n) or (..., m, n), dense or sparse; an `Operator`; or None for the identity.
        b: (..., m). It may be NaN where the weight is 0.
        graph: The graph of L, or None for no smoothing.
        alpha: α ≥ 0: a number, or one for each instance.
        weights: w ≥ 0, (..., m). A weight of 0 means "not observed".
        l1: A number ≥ 0, or one for each instance.
        tol: The relative KKT residual to reach: by default 1e-10, or 1.2e-5 for float32.
        max_iter: The most linear systems to solve for an instance.
        x0: A warm start, (..., n).
        pseudoinverse: L† of the graph, or an estimate. It speeds up problems with few
            measurements, and off the CPU it preconditions the iterations.
        strict: Raise `ConvergenceError` on failure. Otherwise, see `Solution.converged`.
        lower: It broadcasts against x, as do the next three, and may be −inf.
        upper: It may be inf. Where it equals `lower`, x is pinned.
        ridge: How hard each entry is pulled towards `prior`; ≥ 0.
        prior: By default 0.
        penalty: R(x): "laplacian" for xᵀLx, "squared" for ‖Lx‖², "normalized" for xᵀLx with
            x over √degree; or a sparse matrix D (..., r, n) for ‖Dx‖², in place of the edges.
        edge_weight: (..., E), in place of the graph's own and in the order of its `edge_index`.
        progress: Show a progress bar.

    >>> solution = solve(None, [[3.0, 0.0], [2.0, -3.0]], Graph.chain(2))
    >>> solution.x.round(decimals=6).tolist(), solution.converged.tolist()
    ([[2.0, 1.0], [1.0, 0.0]], [True, True])
    """
    b = as_real(b, "b")
    terms = Terms(lower, upper, ridge, prior, penalty)
    quadratic = assemble(A, b, graph, alpha, weights, l1, edge_weight, terms)
    require_pseudoinverse(pseudoinverse, graph)
    if pseudoinverse is not None and edge_weight is not None:
        raise ValueError("a pseudoinverse is for the graph's own weights; drop it or edge_weight")
    run = Run(
        b.dtype, graph._names if graph else None, tol, max_iter, pseudoinverse, strict, progress
    )
    return run.differentiable(quadratic, warm_start(x0, quadratic))


def require_pseudoinverse(pseudoinverse: object, graph: Graph | None) -> None:
    """Refuse anything but None and a layer made for this graph."""
    if isinstance(pseudoinverse, PseudoinverseLayer):
        if graph is None:
            raise ValueError("a pseudoinverse is for a graph, but graph is None; drop it")
        pseudoinverse._require_graph(graph)
    elif pseudoinverse is not None:
        raise TypeError(
            f"pseudoinverse must be a PseudoinverseLayer, not {type(pseudoinverse).__name__}"
        )


def warm_start(x0: Array | None, quadratic: Quadratic) -> Tensor | None:
    """`x0` as a tensor that broadcasts to the solution."""
    if x0 is None:
        return None
    start = as_real(x0, "x0").detach().to(quadratic.b.device, quadratic.b.dtype)
    shape = (*quadratic.batch_shape, quadratic.design.shape[1])
    fits = all(
        size in (1, full) for size, full in zip(start.shape[::-1], shape[::-1], strict=False)
    )
    if not fits or start.ndim > len(shape) or start.shape[-1:] != shape[-1:]:
        raise ValueError(f"x0 has shape {tuple(start.shape)}; it must be that of x, {shape}")
    return start
