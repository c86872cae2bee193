"""The edges of a networkx graph."""

import warnings
from numbers import Real
from typing import Any

import numpy as np

from dcr_lightning._graph.edges import Symmetrize


def networkx_edges(
    G: Any, weight: str, symmetrize: Symmetrize
) -> tuple[list[Any], np.ndarray, list[float] | None]:
    """The nodes in their order, the endpoints (2, E), and the weights if there are any."""
    nodes = list(G.nodes)
    parts = [node if isinstance(node, tuple) else (node,) for node in nodes]
    if all(isinstance(number, Real) for part in parts for number in part):
        nodes = [nodes[i] for i in sorted(range(len(nodes)), key=parts.__getitem__)]
    column = {node: i for i, node in enumerate(nodes)}
    listed = list(G.edges(data=weight, default=None))
    index = np.array([(column[tail], column[head]) for tail, head, _ in listed]).T
    weights = None
    weighted = any(value is not None for *_, value in listed)
    if listed and not weighted and weight not in ("weight", None):
        warnings.warn(f"no edge has the attribute {weight!r}; all weights are 1", stacklevel=3)
    parallel = G.is_multigraph() and any(G.number_of_edges(u, v) > 1 for u, v, _ in listed)
    if weighted or parallel:
        weights = [1.0 if value is None else value for *_, value in listed]
    if parallel and symmetrize is None:
        warnings.warn(
            "parallel edges count as one; pass symmetrize='sum' to add them up, or "
            "symmetrize='max' to keep the strongest",
            stacklevel=3,
        )
    return nodes, index, weights
