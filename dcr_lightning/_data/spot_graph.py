"""The graph of a tissue's spots: from their coordinates, a cube's pixels or a graph file."""

from dataclasses import replace
from functools import partial

import numpy as np

from dcr_lightning._data.tissue import Tissue
from dcr_lightning._graph import Graph
from dcr_lightning._graph.file import GraphFile
from dcr_lightning._io import Table
from dcr_lightning._io.genes import shared
from dcr_lightning._io.hdf5 import read_places
from dcr_lightning._io.matching import match_nodes
from dcr_lightning._io.names import folded, is_counter, require_distinct
from dcr_lightning._io.points import Points, read_points
from dcr_lightning._io.source import FileError, Source, as_items, listed


def spot_graph(tissue: Tissue, file: GraphFile, given: bool) -> Graph | None:
    """In the order of the spots. Unless a file is `given`, from their own places, if any.

    The tissue keeps the places for its maps, and its account gains how they were read.
    """
    if given and not file.coordinates:
        return _listed(tissue, file)
    if given:
        tissue.places = _placed(tissue, file)
    if tissue.image and not given and (file.neighbours, file.radius) == (None, None):
        tissue.account[0] += "; each pixel joined to the 4 beside it"
        return Graph.lattice(*tissue.image)
    places = tissue.places
    if tissue.image and not given:
        places = Points(np.indices(tissue.image, float).reshape(2, -1).T, None, False, [])
    if places is None:
        return None
    if places.values.ndim != 2 or places.values.shape[1] > 3:
        raise FileError(
            f"{file.path}: a spot has over 3 coordinates; pick their columns, by name or "
            f"counted from 1, as in --coordinates {file.path}:x,y"
        )
    graph, listing = file.join(replace(places, names=None))
    if given:
        tissue.account.append(f"{file.path}: {listing.describe()}")
    else:
        tissue.account[0] += f"; {'; '.join(listing.account)}"
    return graph


def _placed(tissue: Tissue, file: GraphFile) -> Points:
    """The points of the spots alone: a slide lists those outside the tissue too."""
    source, count = Source(file.path, profiles=True), tissue.Y.shape[0]
    axes = as_items(file.coordinates)
    if source.format == "HDF5":
        points = read_places(source, axes or as_items(source.part))
    else:
        points = read_points(file.path, axes, file.dialect(partial(_known, tissue)))
    found = [shared(names, points.names or ()) for names in tissue.namings.values()]
    ours, theirs = max(found, key=lambda pair: len(pair[0]), default=((), ()))
    if len(ours) == count:
        spare = len(points.values) - count
        how = ["matched by name", *[f"{spare:,} that are no spots left out"] * bool(spare)]
        return replace(points, values=points.values[theirs], account=[*points.account, *how])
    if tissue.spots and points.names and not (is_counter(tissue.spots) or is_counter(points.names)):
        require_distinct(tissue.path, tissue.spots)
        absent = np.setdiff1d(np.arange(count), ours)
        raise source.error(
            f"it has no place for {len(absent):,} of the {count:,} spots: "
            f"{listed(absent, tissue.spots)}; its points are {listed(points.names)}"
        )
    if len(points.values) != count:
        raise source.error(
            f"it has {len(points.values):,} points for {count:,} spots, and no names to match "
            "them by; name the spots in both files"
        )
    if points.names and not is_counter(points.names):
        source.warn(f"{tissue.path} names no spots, so they are taken to be in this order")
    return replace(points, account=[*points.account, "matched by position"])


def _listed(tissue: Tissue, file: GraphFile) -> Graph:
    whole, listing = file.read(partial(_known, tissue))
    count = tissue.Y.shape[0]
    spots = Table(np.empty((0, count)), tuple(tissue.spots) if tissue.spots else None)
    names, nodes = match_nodes(tissue.path, spots, whole._names, whole.num_nodes)
    notes = [*listing.notes]
    if spare := len(names) - count:
        notes.append(f"{spare:,} nodes that are no spots left out")
    tissue.account.append(f"{file.path}: {'; '.join([listing.describe(), *notes])}")
    return subgraph(whole, nodes)


def _known(tissue: Tissue) -> frozenset[str]:
    return frozenset(map(folded, tissue.spots or ()))


def subgraph(graph: Graph, nodes: np.ndarray) -> Graph:
    """Some nodes, in that order, and the edges between them. A number past the last has none."""
    place = np.full(max(graph.num_nodes, nodes.max() + 1), -1)
    place[nodes] = np.arange(len(nodes))
    ends = place[graph.edge_index.numpy()]
    inside = (ends >= 0).all(0)
    return Graph.from_edges(ends[:, inside], graph.edge_weight.numpy()[inside], len(nodes))
