"""From users' arguments to a `Quadratic`.

Shapes are checked in `assemble` and values in `checked`, because under `vmap` the values can be
read only inside the autograd function.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._graph import Graph, Topology, require_graph
from dcr_lightning._problem.design import Dense, Design, as_design
from dcr_lightning._problem.operator import Operator
from dcr_lightning._problem.penalty import LAPLACIAN
from dcr_lightning._problem.quadratic import Quadratic
from dcr_lightning._problem.terms import PLAIN, Terms, check_terms
from dcr_lightning._tensors import (
    Array,
    as_real,
    is_sparse,
    precise_dtype,
    require,
    require_all_nonnegative,
    to_numpy,
)

_NODES_NAMED = 10


def assemble(
    A: Array | None,
    b: Tensor,
    graph: Graph | None,
    alpha: Array,
    weights: Array | None,
    l1: Array,
    edge_weight: Array | None = None,
    terms: Terms = PLAIN,
) -> Quadratic:
    """The problem on the device of `b`, in that device's widest dtype."""
    dtype, b = b.dtype, b.to(precise_dtype(b.device))
    if graph is None:
        A = A if A is None or isinstance(A, Operator) or is_sparse(A) else as_real(A, "A")
        n = (1, *(b if A is None else A).shape)[-1]
    else:
        require_graph(graph)
        n = graph.num_nodes
    design = A._design(n, b) if isinstance(A, Operator) else as_design(A, n, b)
    _require_last_axis(b, "b", design.shape[0], "node, as A is None" if A is None else "row of A")
    return assemble_with(design, b, graph, alpha, weights, l1, edge_weight, terms, dtype)


def assemble_with(
    design: Design,
    b: Tensor,
    graph: Graph | None,
    alpha: Array,
    weights: Array | None,
    l1: Array,
    edge_weight: Array | None,
    terms: Terms,
    dtype: torch.dtype,
) -> Quadratic:
    """The problem for a design that fits `b`, and is held as `b` is. `dtype` is the result's."""

    def convert(value: Array, name: str) -> Tensor:
        return as_real(value, name).to(b)

    m, named = design.shape[0], isinstance(terms.penalty, str)
    if edge_weight is not None and (graph is None or not named):
        cause = "graph is None" if graph is None else "a matrix as the penalty replaces the edges"
        raise ValueError(f"edge_weight has no effect, as {cause}; drop it")
    if graph is None:
        if named and terms.penalty in ("squared", "normalized"):
            raise ValueError(f"penalty={terms.penalty!r} needs a graph, but graph is None")
        graph = _edgeless(design.shape[1] // design.channels, b)
    weights = b.new_ones(m) if weights is None else convert(weights, "weights")
    _require_last_axis(weights, "weights", m, "entry of b")
    edge_weight = convert(graph.edge_weight if edge_weight is None else edge_weight, "edge_weight")
    _require_last_axis(edge_weight, "edge_weight", graph.num_edges, "column of graph.edge_index")
    quadratic = Quadratic(
        graph._topology,
        design.with_values(design.values.to(b.dtype)),
        b,
        weights,
        convert(alpha, "alpha").unsqueeze(-1),
        convert(l1, "l1").unsqueeze(-1),
        edge_weight,
    )
    quadratic = terms.added_to(quadratic, dtype)
    try:
        _ = quadratic.batch_shape
    except RuntimeError:
        axes = ", ".join(
            f"{name if named or name != 'edge_weight' else 'penalty'} {tuple(tensor.shape[:-dims])}"
            for name, tensor, dims in zip(
                quadratic.fields, quadratic.tensors, quadratic.core_dims, strict=True
            )
            if tensor.ndim > dims
        )
        raise ValueError(f"the leading (batch) axes do not broadcast: {axes}") from None
    return quadratic


def _edgeless(n: int, like: Tensor) -> Graph:
    if n < 1:
        raise ValueError("x would have no entries; there must be at least one unknown")
    return Graph(Topology(np.empty((2, 0), np.int64), n), like.new_empty(0))


def checked(quadratic: Quadratic) -> Quadratic:
    """Refuse bad values, and fill the unobserved NaNs of b with zeros."""
    quadratic.design.check()
    return _checked_but_for_design(quadratic, quadratic.b.dtype)


def checked_and_flattened(quadratic: Quadratic, dtype: torch.dtype) -> Quadratic:
    """The same for the solver, whose diagonal of AᵀWA spares a dense A a pass of its own."""
    flat = _checked_but_for_design(quadratic, dtype).flattened()
    if flat.weights.ndim > 1 and len(flat.b) and flat.weights.eq(flat.weights[0]).all():
        flat = replace(flat, weights=flat.weights[0])  # The instances can then share H.
    dense = isinstance(flat.design, Dense) and len(flat.b)
    if not (dense and flat.weights.all() & flat.data_diagonal.sum().isfinite()):
        quadratic.design.check()
    return flat


def _checked_but_for_design(quadratic: Quadratic, dtype: torch.dtype) -> Quadratic:
    alpha, l1 = quadratic.alpha.squeeze(-1), quadratic.l1.squeeze(-1)
    require_all_nonnegative(weights=quadratic.weights, alpha=alpha, l1=l1)
    quadratic.penalty.check(quadratic.edge_weight)
    check_terms(quadratic, dtype)
    return quadratic if require_observed(quadratic.b, quadratic.weights, "b") else filled(quadratic)


def require_observed(values: Tensor, weights: Tensor, name: str) -> bool:
    """Refuse inf, and NaN where the weight is not 0. Returns whether there is no NaN at all."""
    if math.isfinite(values.sum().item()):
        return True
    good = values.isfinite() | (values.isnan() & (weights == 0))
    remedy = f"{name} must be finite; to mark a NaN as not observed, give it weight 0"
    require(good, values, name, remedy)
    return False


def filled(quadratic: Quadratic) -> Quadratic:
    """The same problem with 0 for each NaN of b."""
    return replace(quadratic, b=quadratic.b.nan_to_num(0.0))


def unobserved_nodes(quadratic: Quadratic) -> Tensor | None:
    """Where no observation reaches an entry, as a mask (..., n); None if there is no such entry."""
    return quadratic.unobserved


def warn_unreached(quadratic: Quadratic, names: Sequence[str] | None) -> None:
    """Say at which nodes of a flattened problem the data have no say."""
    if quadratic.unreached is None:
        return
    value = "uniform" if quadratic.sum_to_one else "0"
    if quadratic.lower is not None or quadratic.upper is not None:
        rest = quadratic.feasible.clamp(torch.zeros_like(quadratic.linear_term))
        if quadratic.sum_to_one or (rest * quadratic.unreached).any():
            value = "set by the bounds alone"
    elif quadratic.sum_to_one and quadratic.penalty is not LAPLACIAN:
        value = "set by the penalty alone"
    warn_unobserved(quadratic.split(quadratic.unreached).all(-2), names, value)


def warn_unobserved(unobserved: Tensor, names: Sequence[str] | None, value: str = "0") -> None:
    """Say which nodes are set to `value` for want of any observation."""
    nodes = np.flatnonzero(to_numpy(unobserved.reshape(-1, unobserved.shape[-1]).any(0)))
    if not len(nodes):
        return
    scope = ", in at least one instance" if unobserved.ndim > 1 and len(unobserved) > 1 else ""
    warnings.warn(
        f"no observation reaches these nodes through the graph{scope}, so x is {value} there: "
        f"{named_nodes(nodes, names)}",
        stacklevel=2,
    )


def named_nodes(nodes: np.ndarray, names: Sequence[str] | None) -> str:
    listed = ", ".join(names[i] if names else str(i) for i in nodes[:_NODES_NAMED])
    return listed + (f" and {len(nodes) - _NODES_NAMED} more" if len(nodes) > _NODES_NAMED else "")


def _require_last_axis(tensor: Tensor, name: str, size: int, each: str) -> None:
    if tensor.shape[-1:] != (size,):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}; it must be (..., {size}), an entry for "
            f"each {each}"
        )
