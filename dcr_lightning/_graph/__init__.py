"""Validated undirected graphs."""

from dcr_lightning._graph.graph import Graph, require_graph
from dcr_lightning._graph.topology import Topology

__all__ = ["Graph", "Topology", "require_graph"]
