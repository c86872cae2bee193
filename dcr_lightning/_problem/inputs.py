"""From users' arguments to a `Quadratic`.

Shapes are checked in `assemble` and values in `checked`, because under `vmap` the values can be
read only inside the autograd function.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from dcr_lightning._graph import Graph, require_graph
from dcr_lightning._problem.design import Dense, Design, as_design
from dcr_lightning._problem.operator import Operator
from dcr_lightning._problem.quadratic import Quadratic
from dcr_lightning._tensors import (
    Array,
    as_real,
    precise_dtype,
    require,
    require_nonnegative,
    to_numpy,
)

_NODES_NAMED = 10


def assemble(
    A: Array | None,
    b: Tensor,
    graph: Graph,
    alpha: Array,
    weights: Array | None,
    l1: Array,
    edge_weight: Array | None = None,
) -> Quadratic:
    """The problem on the device of `b`, in that device's widest dtype."""
    require_graph(graph)
    b, n = b.to(precise_dtype(b.device)), graph.num_nodes
    design = A._design(n, b) if isinstance(A, Operator) else as_design(A, n, b)
    _require_last_axis(b, "b", design.shape[0], "node, as A is None" if A is None else "row of A")
    return assemble_with(design, b, graph, alpha, weights, l1, edge_weight)


def assemble_with(
    design: Design,
    b: Tensor,
    graph: Graph,
    alpha: Array,
    weights: Array | None,
    l1: Array,
    edge_weight: Array | None,
) -> Quadratic:
    """The problem for a design that fits `b`, in the dtype and on the device of `b`."""

    def convert(value: Array, name: str) -> Tensor:
        return as_real(value, name).to(b)

    m = design.shape[0]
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
    try:
        _ = quadratic.batch_shape
    except RuntimeError:
        axes = ", ".join(
            f"{name} {tuple(tensor.shape[:-dims])}"
            for name, tensor, dims in zip(
                quadratic.fields, quadratic.tensors, quadratic.core_dims, strict=True
            )
            if tensor.ndim > dims
        )
        raise ValueError(f"the leading (batch) axes do not broadcast: {axes}") from None
    return quadratic


def checked(quadratic: Quadratic) -> Quadratic:
    """Refuse bad values, and fill the unobserved NaNs of b with zeros."""
    quadratic.design.check()
    return _checked_but_for_design(quadratic)


def checked_and_flattened(quadratic: Quadratic) -> Quadratic:
    """The same for the solver, whose diagonal of AᵀWA spares a dense A a pass of its own."""
    flat = _checked_but_for_design(quadratic).flattened()
    if flat.weights.ndim > 1 and len(flat.b) and flat.weights.eq(flat.weights[0]).all():
        flat = replace(flat, weights=flat.weights[0])  # The instances can then share H.
    reads_all = isinstance(flat.design, Dense) and len(flat.b) and flat.weights.all()
    if not (reads_all and flat.data_diagonal.sum().isfinite()):
        quadratic.design.check()
    return flat


def _checked_but_for_design(quadratic: Quadratic) -> Quadratic:
    require_nonnegative(quadratic.weights, "weights")
    require_nonnegative(quadratic.alpha.squeeze(-1), "alpha")
    require_nonnegative(quadratic.l1.squeeze(-1), "l1")
    require_nonnegative(quadratic.edge_weight, "edge_weight")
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


def warn_unobserved(unobserved: Tensor, names: Sequence[str] | None, value: str = "0") -> None:
    """Say which nodes are set to `value` for want of any observation."""
    nodes = np.flatnonzero(to_numpy(unobserved.reshape(-1, unobserved.shape[-1]).any(0)))
    if not len(nodes):
        return
    listed = ", ".join(names[i] if names else str(i) for i in nodes[:_NODES_NAMED])
    if len(nodes) > _NODES_NAMED:
        listed += f" and {len(nodes) - _NODES_NAMED} more"
    scope = ", in at least one instance" if unobserved.ndim > 1 and len(unobserved) > 1 else ""
    warnings.warn(
        f"no observation reaches these nodes through the graph{scope}, so x is {value} there: "
        f"{listed}",
        stacklevel=2,
    )


def _require_last_axis(tensor: Tensor, name: str, size: int, each: str) -> None:
    if tensor.shape[-1:] != (size,):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}; it must be (..., {size}), an entry for "
            f"each {each}"
        )
