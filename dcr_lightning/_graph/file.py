"""From a file, and the options that say how to read it, to a `Graph`."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import scipy.sparse
import torch

from dcr_lightning._graph import geometry
from dcr_lightning._graph.edges import ConflictError, Symmetrize
from dcr_lightning._graph.graph import Graph
from dcr_lightning._io import Dialect, FilePath, Kind, Listing, read_graph, words
from dcr_lightning._io.points import Points, read_points
from dcr_lightning._io.source import as_items

Distance = bool | Literal["inverse", "gaussian"]
Columns = str | Sequence[str | int]
Codes = str | float | Sequence[str | float]

_NEIGHBOURS = 6


@dataclass(frozen=True)
class GraphFile:
    """The arguments of `Graph.read`."""

    path: FilePath
    symmetrize: Symmetrize = None
    kind: Kind = None
    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    ends: Columns | None = None
    distance: Distance = False
    coordinates: bool | Columns = False
    neighbours: int | None = None
    radius: float | None = None
    missing: Codes | None = None

    def __post_init__(self) -> None:
        if self.distance not in (False, None, True, "inverse", "gaussian"):
            raise ValueError(
                f"distance must be 'inverse', 'gaussian' or False, not {self.distance!r}"
            )
        if self.coordinates and (self.ends or self.kind):
            raise ValueError("a table of points (--coordinates) has no --ends and no --kind")
        if not self.coordinates and (self.neighbours, self.radius) != (None, None):
            raise ValueError("--neighbours and --radius are for a table of points (--coordinates)")

    def read(self, known: Callable[[], frozenset[str]] = frozenset) -> tuple[Graph, Listing]:
        """The graph, and what the file listed. See `Dialect.known`."""
        dialect = self.dialect(known)
        if self.coordinates:
            return self.join(read_points(self.path, as_items(self.coordinates), dialect))
        listing = read_graph(self.path, self.kind, dialect)
        if dialect.missing:
            listing.drop_missing()
        if self.distance:
            self._weigh_lengths(listing)
        elif listing.weight is not None and not listing.titled:
            self._check_name(listing)
        return self._graph(listing), listing

    def dialect(self, known: Callable[[], frozenset[str]]) -> Dialect:
        dialect = Dialect(self.header, self.encoding, self.decimal, as_items(self.missing))
        return replace(dialect, ends=as_items(self.ends), lengths=bool(self.distance), known=known)

    def join(self, points: Points) -> tuple[Graph, Listing]:
        """The same for points that have been read already."""
        listing = self._neighbours(points)
        if self.distance:
            self._weigh_lengths(listing)
        return self._graph(listing), listing

    def _neighbours(self, points: Points) -> Listing:
        metric: geometry.Metric = "lonlat" if points.on_earth else "euclidean"
        count, k, radius = len(points.values), self.neighbours, self.radius
        if k is None and radius is None:
            k, radius = (min(_NEIGHBOURS, count - 1), None) if count > 1 else (None, 0.0)
        try:
            index = Graph.from_points(points.values, k, radius, metric=metric).edge_index
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None
        rule = "each joined to " + (f"its {k} nearest" if k else "all")
        if radius is not None:
            rule += f" within {radius:g}{' km' * points.on_earth}"
        lengths = None
        if self.distance:
            places = geometry.embedded(points.values, metric)
            lengths = geometry.squared_lengths(places, index, metric).sqrt().numpy()
            lengths[(places[index[0]] == places[index[1]]).all(-1).numpy()] = 0
        account = [*points.account, rule, *["unit weights"] * (lengths is None)]
        return Listing("points", index.numpy(), lengths, count, points.names, account=account)

    def _weigh_lengths(self, listing: Listing) -> None:
        if listing.weight is None or listing.kind == "laplacian":
            raise ValueError(
                f"{self.path}: --distance finds no lengths here; name their column, as in FILE:NAME"
            )
        lengths, edge = listing.weight, listing.index[0] != listing.index[1]
        if listing.kind == "adjacency":
            edge &= lengths != 0
        gaussian = self.distance == "gaussian"
        unfit = edge & ~((lengths >= 0 if gaussian else lengths > 0) & (lengths < np.inf))
        if unfit.any():
            at = int(np.argmax(unfit))
            tail, head = (listing.names[i] if listing.names else i for i in listing.index[:, at])
            place = "" if listing.lines is None else f", line {listing.lines[at]}"
            remedy = "correct it" if lengths[at] else "correct it, or use --distance gaussian"
            fault = f"the length of edge ({tail}, {head}) is {lengths[at]:g}"
            raise ValueError(f"{self.path}{place}: {fault}; {remedy}")
        if gaussian:
            lengths[edge] = geometry.gaussian(torch.from_numpy(lengths[edge] ** 2), None).numpy()
        else:
            lengths[edge] = 1 / lengths[edge]
        listing.account.append(
            f"lengths turned into {'Gaussian weights' if gaussian else '1 / length'}"
        )

    def _check_name(self, listing: Listing) -> None:
        """Numbers that have no column name of their own go by that of the file."""
        parts = re.split(r"[\W_]+", Path(self.path).name)
        if self.kind is None and any(words.is_length(part) and len(part) > 3 for part in parts):
            warnings.warn(
                f"{self.path}: its name sounds like lengths, but it is read as weights; turn "
                f"lengths into weights (--distance), or confirm it (--kind {listing.kind})",
                stacklevel=2,
            )

    def _graph(self, listing: Listing) -> Graph:
        index, weight, n, names = listing.index, listing.weight, listing.num_nodes, listing.names
        try:
            if listing.kind in ("edges", "points"):
                return Graph.from_edges(index, weight, n, symmetrize=self.symmetrize, names=names)
            matrix = scipy.sparse.coo_array((weight, tuple(index)), shape=(n, n))
            if listing.kind == "laplacian":
                return Graph.from_laplacian(matrix, names=names)
            return Graph.from_adjacency(matrix, self.symmetrize, names=names)
        except ValueError as error:
            place = flag = ""
            if isinstance(error, ConflictError):
                flag = " (--symmetrize)"
                if listing.lines is not None:
                    place = ", lines {} and {}".format(*sorted(listing.lines[error.listings]))
            raise ValueError(f"{self.path}{place}: {error}{flag}") from None
