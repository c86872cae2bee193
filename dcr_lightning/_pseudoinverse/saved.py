"""A layer as tensors and plain values, and whether it belongs to a given graph."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._graph import Graph, Topology
from dcr_lightning._graph.edges import checked_endpoints
from dcr_lightning._pseudoinverse.forms import FORMS, Form
from dcr_lightning._storage import Format
from dcr_lightning._tensors import require_finite, to_numpy

FORMAT = Format("PseudoinverseLayer", version=1)


def name_of(form_type: type[Form]) -> str:
    return next(name for name, known in FORMS.items() if known is form_type)


def pack(form: Form, history: Sequence[float]) -> dict[str, Any]:
    return FORMAT.stamp(
        {
            "form": name_of(type(form)),
            "num_nodes": form.topology.num_nodes,
            "edge_index": torch.from_numpy(form.topology.edges.array),
            "tensors": {field.name: getattr(form, field.name) for field in fields(form)[1:]},
            "history": list(history),
        }
    )


def pack_buffers(buffers: dict[str, Tensor], num_nodes: int) -> dict[str, Any]:
    """The same from a layer's `state_dict`, which does not say if a matrix is L† itself."""
    tensors = {name: tensor.clone() for name, tensor in buffers.items()}
    form = (
        "learned_dense" if "matrix" in tensors else "low_rank" if "basis" in tensors else "sparse"
    )
    edges = tensors.pop("edge_index", None)
    return FORMAT.stamp(
        {
            "form": form,
            "num_nodes": num_nodes,
            "edge_index": edges,
            "tensors": tensors,
            "history": [],
        }
    )


def unpack(state: Any, source: object) -> tuple[Form, list[float]]:
    FORMAT.check(state, source)
    try:
        topology = Topology(*checked_endpoints(state["edge_index"], state["num_nodes"]))
        tensors = state["tensors"]
        n, span = topology.num_nodes, len(tensors.get("gains", ()))
        shapes = {
            "edge_weight": (topology.num_edges,),
            "matrix": (n, n),
            "basis": (span, n),
            "gains": (span,),
            "rest": (),
        }
        for name, tensor in tensors.items():
            if tensor.shape != shapes[name]:
                raise ValueError(f"{name} has shape {tuple(tensor.shape)}, not {shapes[name]}")
            require_finite(tensor, name)
        usable = {name: t.clone() if t.is_inference() else t for name, t in tensors.items()}
        return FORMS[state["form"]](topology, **usable), list(state["history"])
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{source} is damaged ({error!r}); save the layer again") from error


def difference(topology: Topology, weight: Tensor, graph: Graph) -> str | None:
    """The first way in which `graph` differs from a topology and its weights, beyond rounding."""
    ours, theirs = (topology.num_nodes, topology.num_edges), (graph.num_nodes, graph.num_edges)
    if ours != theirs:
        return "it has {} nodes and {} edges, not {} and {}".format(*ours, *theirs)
    edges, other_edges = topology.edges.array, graph._topology.edges.array
    weights, other_weights = to_numpy(weight), to_numpy(graph.edge_weight)
    if not np.array_equal(edges, other_edges):
        keys, other_keys = (e.min(0) * graph.num_nodes + e.max(0) for e in (edges, other_edges))
        if len(extra := np.setdiff1d(other_keys, keys)):
            return f"it has no edge {_named(graph, *divmod(extra[0], graph.num_nodes))}"
        weights = weights[keys.argsort()[other_keys.argsort().argsort()]]
    eps = max(torch.finfo(dtype).eps for dtype in (torch.float32, weight.dtype))
    if len(off := np.flatnonzero(np.abs(weights - other_weights) > eps * other_weights)):
        edge = _named(graph, *other_edges[:, off[0]])
        return f"its edge {edge} has weight {weights[off[0]]}, not {other_weights[off[0]]}"
    return None


def _named(graph: Graph, tail: int, head: int) -> str:
    names = graph.names
    return f"({names[tail]}, {names[head]})"
