"""The formats of networkx and of spatial weights, whose edges have named attributes."""

import re
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np

from dcr_lightning._io import words
from dcr_lightning._io.encoding import open_text
from dcr_lightning._io.listing import Listing, named_edges
from dcr_lightning._io.source import Source, listed
from dcr_lightning._io.weights import choose_weights, warn_of_lengths

_NUMPY_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)", re.IGNORECASE)
_PAJEK_EDGE = re.compile(r"(\d+)\s+(\d+)(?:\s+([-+]?[\d.]+(?:[eE][-+]?\d+)?)(?:\s.*)?)?")


def read_network(source: Source) -> Listing:
    """Weights are the attribute "weight", or the one that ``FILE:NAME`` picks."""
    import networkx

    with source.parsing(source.format):
        graph = _READERS[source.format](source, networkx)
    number = {node: i for i, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    defaults = graph.graph.get("edge_default", {})
    found = {str(name) for *_, data in edges for name in data}.union(defaults)
    attributes = sorted(found - {"id", "networkx_key"})
    key = choose_weights(source, attributes, attributes if source.format == "GWT" else [])
    weight = None
    if key is not None:
        weight = np.empty(len(edges))
        for i, (tail, head, data) in enumerate(edges):
            value = data.get(key, defaults.get(key, 1.0))
            try:
                weight[i] = value if isinstance(value, Real) else float(value)
            except (TypeError, ValueError):
                raise source.error(
                    f"the {key} of edge ({tail}, {head}) is {value!r}, not a number"
                ) from None
        if source.format == "GWT" and len(set(weight)) > 1:
            warn_of_lengths(source, key, "the value in a GWT file is often a length")
        weight[np.isin(weight, source.dialect.missing_numbers)] = np.nan
    elif source.column is None and (likely := list(filter(words.is_strength, attributes))):
        source.warn(
            f"all weights are 1, and {likely[0]!r} is not used; use it "
            f"({source.naming(likely[0])}), or confirm this ({source.naming('none')})"
        )
    index = np.array([(number[tail], number[head]) for tail, head, _ in edges], np.int64)
    naming, names = _names(source, graph)
    listing = named_edges(source, index.reshape(-1, 2).T, weight, names)
    listing.titled = True
    listing.account = [source.format, *naming, f"weights from {key!r}" if key else "unit weights"]
    if unused := [name for name in attributes if name != key]:
        listing.notes.append(f"edge attributes not used: {listed(unused)}")
    return listing


def _names(source: Source, graph: Any) -> tuple[list[str], list[str]]:
    """The nodes' ids, unless the observations use their labels, as Gephi and igraph write them."""
    ids = list(map(str, graph))
    for attribute in "name", "label":
        names = [str(name) for _, name in graph.nodes(data=attribute) if name is not None]
        if names != ids and len(set(names)) == len(ids):
            by_label = source.share_known(names) - source.share_known(ids)
            if by_label > 0 or (by_label == 0 and source.format == "GML"):
                return [f"names from {attribute!r}"], names
    return [], ids


def _lines(source: Source, comment: str) -> Iterator[tuple[int, str]]:
    with open_text(source) as text:
        for number, line in enumerate(map(str.strip, text), 1):
            if line and not line.startswith(comment):
                yield number, line


def _xml(source: Source, networkx: Any) -> Any:
    with source.open() as stream:
        return (networkx.read_gexf if source.format == "GEXF" else networkx.read_graphml)(stream)


def _gml(source: Source, networkx: Any) -> Any:
    lines = [_NUMPY_SCALAR.sub(r"\1", line) for _, line in _lines(source, "#")]
    return networkx.parse_gml(lines, label="id")


def _adjacency_list(source: Source, networkx: Any) -> Any:
    return networkx.parse_adjlist(line for _, line in _lines(source, "#"))


def _edge_list(source: Source, networkx: Any) -> Any:
    """networkx skips a line that it does not understand, and cannot read NumPy's own scalars."""
    lines = []
    for number, line in _lines(source, "#"):
        pair, brace, data = line.partition("{")
        ends = pair[:-1].split(pair[-1] if pair[-1:] in ",;\t" else None)
        if len(ends) != 2 or not brace:
            raise source.error("expected two nodes and a {dictionary}; a name has no space", number)
        lines.append("\n".join([*ends, brace + _NUMPY_SCALAR.sub(r"\1", data)]))
    return networkx.parse_edgelist(lines, None, "\n", networkx.MultiDiGraph)


def _pajek(source: Source, networkx: Any) -> Any:
    """networkx needs a line for each vertex, and reads whatever follows as edges."""
    vertices: dict[str, str] = {}
    section, count, edges = "", 0, []
    for number, line in _lines(source, "%"):
        if line.startswith("*"):
            section, *rest = line.lower().split()
            if section not in ("*network", "*vertices", "*edges", "*arcs"):
                raise source.error(f"{section} is not read; save it with *Edges or *Arcs", number)
            count = int(rest[0]) if section == "*vertices" else count
            continue
        edge = _PAJEK_EDGE.fullmatch(line)
        if section == "*vertices":
            nodes = line.split()[:1]
            vertices[nodes[0]] = line if len(line.split()) > 1 else f"{line} {line}"
        elif edge:
            nodes = [str(int(node)) for node in edge.groups()[:2]]
            edges.append(" ".join([*nodes, *([repr(float(edge[3]))] if edge[3] else [])]))
        else:
            raise source.error("expected the numbers of two vertices, and perhaps a weight", number)
        if not all(1 <= int(node) <= count for node in nodes):
            raise source.error(f"the vertices are numbered from 1 to {count}", number)
    source.require_filled(count, len(vertices) + len(edges))
    named = [vertices.get(str(i), f"{i} {i}") for i in range(1, count + 1)]
    graph = networkx.parse_pajek([f"*vertices {count}", *named, "*arcs", *edges])
    if len(graph) != count:
        raise source.error("two vertices have the same label; rename one")
    return graph


def _spatial_header(source: Source, lines: Iterator[tuple[int, str]]) -> int:
    """The number of regions, from "N" or from "0 N FILE ID"."""
    number, line = next(lines)
    cells = line.split()
    if len(cells) > 1 and (cells[0] != "0" or (len(cells) == 3 and cells[2][0].isdigit())):
        raise source.error("expected the number of regions, or '0 NUMBER FILE ID'", number)
    return int(cells[len(cells) > 1])


def _gal(source: Source, networkx: Any) -> Any:
    """Each region has a line with its id and its number of neighbours, then a line of those."""
    lines, neighbours = _lines(source, "#"), {}
    count = _spatial_header(source, lines)
    for number, line in lines:
        node, *size = line.split()
        if len(size) != 1 or not size[0].isdecimal():
            raise source.error("expected a region and its number of neighbours", number)
        neighbours[node] = next(lines, (0, ""))[1].split() if int(size[0]) else []
        if len(neighbours[node]) != int(size[0]):
            raise source.error(f"the next line must list {size[0]} neighbours", number)
    graph = networkx.from_dict_of_lists(neighbours)
    if not len(graph) == len(neighbours) == count:
        raise source.error(
            f"it declares {count} regions, describes {len(neighbours)} and names {len(graph)}"
        )
    return graph


def _gwt(source: Source, networkx: Any) -> Any:
    lines, graph = _lines(source, "#"), networkx.MultiDiGraph()
    _spatial_header(source, lines)
    for number, line in lines:
        if len(cells := line.split()) != 3:
            raise source.error("expected two regions and a value", number)
        graph.add_edge(*cells[:2], value=cells[2])
    return graph


_READERS: dict[str, Callable[[Source, Any], Any]] = {
    "GraphML": _xml,
    "GEXF": _xml,
    "GML": _gml,
    "Pajek": _pajek,
    "adjacency list": _adjacency_list,
    "networkx edge list": _edge_list,
    "GAL": _gal,
    "GWT": _gwt,
}
