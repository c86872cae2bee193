"""GraphML, through networkx."""

from numbers import Real

import numpy as np

from dcr_lightning._io.listing import Listing, named_edges
from dcr_lightning._io.source import Source, listed


def read_graphml(source: Source) -> Listing:
    """Weights are the attribute "weight", or the one that ``FILE:NAME`` picks."""
    import networkx

    with source.parsing("GraphML"), source.open() as stream:
        graph = networkx.read_graphml(stream)
    number = {str(node): i for i, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    defaults = graph.graph.get("edge_default", {})
    attributes = sorted({name for *_, data in edges for name in data}.union(defaults) - {"id"})
    key = next((name for name in attributes if name.lower() == "weight"), None)
    if source.part is not None:
        key = source.choose([*attributes, "none"], "edge attribute")
    weight = None
    if key in attributes:
        weight = np.empty(len(edges))
        for i, (tail, head, data) in enumerate(edges):
            value = data.get(key, defaults.get(key, 1.0))
            try:
                weight[i] = value if isinstance(value, Real) else float(value)
            except ValueError:
                raise source.error(
                    f"the {key} of edge ({tail}, {head}) is {value!r}, not a number"
                ) from None
    index = np.array([(number[tail], number[head]) for tail, head, _ in edges], np.int64)
    listing = named_edges(index.reshape(-1, 2).T, weight, list(number))
    if unused := [name for name in attributes if name != key]:
        listing.notes.append(f"edge attributes not used: {listed(unused)}")
    return listing
