"""The public `Graph` and its constructors."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._graph import edges, generators, geometry
from dcr_lightning._graph.edges import Symmetrize
from dcr_lightning._graph.names import checked_names, row_names, square_by_label
from dcr_lightning._graph.networks import networkx_edges
from dcr_lightning._graph.topology import Topology
from dcr_lightning._io import FilePath, Kind
from dcr_lightning._tensors import Array, as_real, outside_transforms, precise_dtype, to_numpy


class Graph:
    """An undirected graph with positive edge weights, possibly disconnected.

    Build one with a class method. They validate once, merge an edge that is listed more than
    once, and drop self-loops and edges of weight zero.

    >>> graph = Graph.from_edges([[0, 1], [1, 0]], num_nodes=3)
    >>> graph
    Graph(num_nodes=3, num_edges=1, num_components=2)
    >>> graph.laplacian().to_dense().tolist()
    [[1.0, -1.0, 0.0], [-1.0, 1.0, 0.0], [0.0, 0.0, 0.0]]
    """

    def __init__(
        self, topology: Topology, weight: Tensor, names: tuple[str, ...] | None = None
    ) -> None:
        if not isinstance(topology, Topology):
            raise TypeError("build a Graph with a class method, such as Graph.from_edges")
        if weight.is_inference():  # Such a tensor could never again take part in autograd.
            with outside_transforms():
                weight = weight.clone()
        self._topology, self._weight, self._names = topology, weight, names

    @classmethod
    def from_edges(
        cls,
        edge_index: Array,
        weight: Array | None = None,
        num_nodes: int | None = None,
        *,
        symmetrize: Symmetrize = None,
        names: Sequence[object] | None = None,
    ) -> "Graph":
        """A graph from endpoints (2, E) and weights (E,), differentiable in the weights.

        A pair listed twice with different weights needs `symmetrize`: the "max", "mean" or "sum"
        of its listings. Without weights, a pair is one edge of weight 1 however often it appears.
        """
        if num_nodes is None and names is not None:
            num_nodes = len(names)
        index, num_nodes = edges.checked_endpoints(edge_index, num_nodes)
        if weight is None:
            weight = np.ones(index.shape[1])
            symmetrize = "max" if symmetrize == "sum" else symmetrize
        weight = as_real(weight, "weight")
        if weight.shape != index.shape[1:]:
            raise ValueError(
                f"weight has shape {tuple(weight.shape)}; give one for each of the "
                f"{index.shape[1]} edges"
            )
        return cls._simplified(index, weight, num_nodes, symmetrize, names, both_ways=False)

    @classmethod
    def from_adjacency(
        cls, W: Array, symmetrize: Symmetrize = None, *, names: Sequence[object] | None = None
    ) -> "Graph":
        """A graph from a dense or sparse matrix of weights.

        An asymmetric W needs `symmetrize`: the "max", "mean" or "sum" of W and its transpose.
        The labels of a DataFrame name the nodes.
        """
        W, names = square_by_label(W, "W", names)
        index, weight, order = edges.matrix_entries(W, "W")
        index, order = edges.checked_endpoints(index, order)
        return cls._simplified(index, weight, order, symmetrize, names, both_ways=True)

    @classmethod
    def from_laplacian(cls, L: Array, *, names: Sequence[object] | None = None) -> "Graph":
        """The graph whose Laplacian diag(W1) − W is the dense or sparse matrix L."""
        L, names = square_by_label(L, "L", names)
        index, values, order = edges.matrix_entries(L, "L")
        index, order = edges.checked_endpoints(index, order)
        edges.check_laplacian(index, to_numpy(values), order)
        off = index[0] != index[1]
        weight = -values[torch.from_numpy(off).to(values.device)]
        try:
            return cls._simplified(index[:, off], weight, order, None, names, both_ways=True)
        except edges.ConflictError as error:
            cause = str(error).rpartition("; ")[0]
            raise ValueError(
                f"L is not symmetric: {cause}; pass the weights to Graph.from_adjacency, with "
                "symmetrize"
            ) from None

    @classmethod
    def from_networkx(
        cls, G: Any, *, weight: str = "weight", symmetrize: Symmetrize = None
    ) -> "Graph":
        """A graph from networkx. An edge without the attribute `weight` has weight 1.

        Nodes that are all numbers, or all tuples of numbers, are sorted, so that node 0 is
        column 0 however the graph was built. Other nodes keep networkx's order. The parallel
        edges of a multigraph add up with ``symmetrize="sum"``.
        """
        nodes, index, weights = networkx_edges(G, weight, symmetrize)
        return cls.from_edges(index, weights, symmetrize=symmetrize, names=nodes)

    @classmethod
    def read(
        cls,
        path: FilePath,
        symmetrize: Symmetrize = None,
        *,
        kind: Kind = None,
        header: bool | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        ends: str | Sequence[str | int] | None = None,
        distance: bool | Literal["inverse", "gaussian"] = False,
        coordinates: bool | str | Sequence[str | int] = False,
        neighbours: int | None = None,
        radius: float | None = None,
        missing: str | float | Sequence[str | float] | None = None,
    ) -> "Graph":
        """A graph from an edge list, an adjacency matrix, a Laplacian or points in a file.

        ``FILE:NAME`` picks a variable, a sheet or a column of weights. The keywords are the flags
        of ``dcr``. Where the content does not decide, an error or a warning asks for one.

        Args:
            symmetrize: How to merge the weights of a pair: "max", "mean" or "sum".
            kind: "edges", "adjacency" or "laplacian".
            header: Whether the first row is one.
            encoding: Of text that is not UTF-8.
            decimal: The decimal mark, "." or ",".
            ends: The two columns of nodes: their names, or their numbers from 1.
            distance: The numbers are lengths d. The weights are 1/d, or "gaussian" ones.
            coordinates: The file is a table of points. True, or the columns of coordinates.
            neighbours: How many others each point is joined to: 6, if there is no `radius`.
            radius: How far it reaches; in kilometres, for longitudes and latitudes.
            missing: Codes that stand for no edge, such as -999.
        """
        from dcr_lightning._graph.file import GraphFile  # It builds on this class.

        text = header, encoding, decimal
        points = coordinates, neighbours, radius
        return GraphFile(path, symmetrize, kind, *text, ends, distance, *points, missing).read()[0]

    @classmethod
    def grid(cls, rows: int, cols: int, *, jitter: float = 0.0, seed: int = 0) -> "Graph":
        """The 4-neighbour grid; node (r, c) is number r · cols + c.

        Weights are uniform on 1 ± `jitter`. Horizontal edges come first, then vertical ones.
        """
        generators.require_count(rows, "rows")
        generators.require_count(cols, "cols")
        if not 0 <= jitter < 1:
            raise ValueError(f"jitter must be at least 0 and below 1, not {jitter}")
        index = generators.lattice((rows, cols))
        weight = 1 + jitter * np.random.default_rng(seed).uniform(-1, 1, index.shape[1])
        return cls(Topology(index, int(rows * cols)), torch.from_numpy(weight))

    @classmethod
    def lattice(cls, *shape: int) -> "Graph":
        """The grid with any number of axes and unit weights. Nodes are in row-major order.

        >>> Graph.lattice(2, 3, 4)
        Graph(num_nodes=24, num_edges=46, num_components=1)
        """
        if not shape:
            raise TypeError("give the length of each axis, as in Graph.lattice(4, 5, 6)")
        for axis, length in enumerate(shape):
            generators.require_count(length, f"the length of axis {axis}")
        num_nodes = edges.checked_size(math.prod(map(int, shape)))
        index = generators.lattice(shape)
        return cls(Topology(index, num_nodes), torch.ones(index.shape[1], dtype=torch.float64))

    @classmethod
    def chain(cls, n: int) -> "Graph":
        """The path 0 – 1 – … – (n − 1), with unit weights."""
        generators.require_count(n, "n")
        return cls.grid(1, n)

    @classmethod
    def erdos_renyi(cls, n: int, p: float | None = None, *, seed: int = 0) -> "Graph":
        """G(n, p) with unit weights, redrawn until connected. By default p = 2 ln(n) / n."""
        generators.require_count(n, "n")
        p = 2 * math.log(n) / n if p is None else p
        if not 0 <= p <= 1:
            raise ValueError(f"p must be a probability, not {p}")
        index = generators.connected_erdos_renyi(n, p, np.random.default_rng(seed))
        return cls.from_edges(index, num_nodes=n)

    @classmethod
    def knn(cls, points: Array, k: int) -> "Graph":
        """Join each of the points (n, d) to its k nearest in Euclidean distance, with weight 1."""
        return cls.from_points(as_real(points, "points"), k)

    @classmethod
    def from_points(
        cls,
        points: Array,
        k: int | None = None,
        radius: float | None = None,
        *,
        weights: geometry.Weighting = "unit",
        sigma: Array | None = None,
        metric: geometry.Metric = "euclidean",
        names: Sequence[object] | None = None,
    ) -> "Graph":
        """Join each of the points (n, d) to its k nearest, or to all within `radius`.

        Given both, it keeps those of the k nearest that are within `radius`. "gaussian" `weights`
        are exp(−d²/2σ²), differentiable in the points and in `sigma`; by default σ² is the mean of
        d² over the edges. With the `metric` "lonlat" a point is a longitude and a latitude in
        degrees, and lengths are in kilometres. The index of a DataFrame names the nodes.

        >>> Graph.from_points([[0.0], [1.0], [5.0]], radius=2).edge_index.tolist()
        [[0], [1]]
        """
        if weights not in ("unit", "gaussian"):
            raise ValueError(f"weights must be 'unit' or 'gaussian', not {weights!r}")
        if weights == "unit" and sigma is not None:
            raise ValueError("sigma is the width of Gaussian weights; pass weights='gaussian' too")
        places = geometry.embedded(points, metric)
        index = geometry.neighbours(places, k, radius, metric)
        names = row_names(points) if names is None else names
        graph = cls.from_edges(index, num_nodes=len(places), names=names)
        if weights == "unit":
            return graph
        squares = geometry.squared_lengths(places, graph._topology.edges.on(places.device), metric)
        return cls(graph._topology, geometry.gaussian(squares, sigma), graph._names)

    @classmethod
    def from_image(
        cls,
        image: Array,
        *,
        channel_axis: int | Literal["ask"] | None = "ask",
        sigma: Array | None = None,
        floor: float = 1e-3,
    ) -> "Graph":
        """The `lattice` of an image's pixels or voxels, with weak edges where the image changes.

        Neighbours whose values are d apart have weight floor + (1 − floor) exp(−d²/2σ²), which is
        differentiable in the image and in `sigma`. By default σ² is the mean of d² over the edges.
        Every axis but `channel_axis` is space. If that is not given, an axis that could hold
        colours draws a warning.
        """
        index, weight, num_nodes = geometry.image_edges(image, channel_axis, sigma, floor)
        return cls(Topology(index, num_nodes), weight)

    def product(self, other: "Graph", weight: Array = 1.0) -> "Graph":
        """The Cartesian product, as in sensors × time: L = L₁ ⊗ I + weight · I ⊗ L₂.

        Node (i, j) is number i · other.num_nodes + j. The result is differentiable in the weights
        of both graphs and in `weight`; a `weight` of 0 leaves out the edges of `other`.

        >>> Graph.chain(2).product(Graph.chain(3), weight=0.5).edge_weight.tolist()
        [1.0, 1.0, 1.0, 0.5, 0.5, 0.5, 0.5]
        """
        require_graph(other, "other")
        num_nodes = edges.checked_size(self.num_nodes * other.num_nodes)
        scale = geometry.scalar(weight, "weight", zero=True)
        # A graph that was built from numbers is on the host, and follows the other's device.
        parts = self._weight, other._weight, scale
        device = next((part.device for part in parts if not part.is_cpu), scale.device)
        dtype = torch.promote_types(self._weight.dtype, other._weight.dtype)
        dtype = min(dtype, precise_dtype(device), key=lambda kind: kind.itemsize)
        first, second, scale = (part.to(device, dtype) for part in parts)
        values = [first.repeat_interleave(other.num_nodes), (scale * second).repeat(self.num_nodes)]
        names = None
        if self._names or other._names:
            names = [f"({i}, {j})" for i in self.names for j in other.names]
        index = generators.product(self._topology, other._topology)
        return self.from_edges(index, torch.cat(values), num_nodes, names=names)

    @property
    def num_nodes(self) -> int:
        return self._topology.num_nodes

    @property
    def num_edges(self) -> int:
        return self._topology.num_edges

    @property
    def num_components(self) -> int:
        return self._topology.num_components

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each node; "0", "1", … unless the graph was given names."""
        return self._names or tuple(map(str, range(self.num_nodes)))

    @property
    def edge_index(self) -> Tensor:
        """The endpoints (2, E) of each edge, once, in the order of first listing."""
        return self._topology.edges.on(self._weight.device).clone()

    @property
    def edge_weight(self) -> Tensor:
        """The weights (E,), in the order of `edge_index`."""
        return self._weight

    def laplacian(self) -> Tensor:
        """L = diag(W1) − W as a sparse COO tensor, differentiable in the weights."""
        pattern, device = self._topology.pattern, self._weight.device
        index = torch.stack([pattern.rows.on(device), pattern.columns.on(device)])
        values = self._topology.entries(self._weight)
        return torch.sparse_coo_tensor(
            index, values, pattern.shape, check_invariants=False
        ).coalesce()

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the values of the weights, but not their history."""
        return {
            "_topology": self._topology,
            "_weight": self._weight.detach(),
            "_names": self._names,
        }

    def __repr__(self) -> str:
        return (
            f"Graph(num_nodes={self.num_nodes}, num_edges={self.num_edges}, "
            f"num_components={self.num_components})"
        )

    @classmethod
    def _simplified(
        cls,
        index: np.ndarray,
        weight: Tensor,
        num_nodes: int,
        symmetrize: Symmetrize,
        names: Sequence[object] | None,
        *,
        both_ways: bool,
    ) -> "Graph":
        labels = None if names is None else checked_names(names, num_nodes)
        index, weight = edges.simplify(
            index, weight, symmetrize, labels or range(num_nodes), both_ways=both_ways
        )
        return cls(Topology(index, num_nodes), weight, labels)


def require_graph(graph: object, name: str = "graph") -> None:
    """Refuse a matrix or an edge list where a `Graph` is expected."""
    if not isinstance(graph, Graph):
        raise TypeError(
            f"{name} must be a Graph, not {type(graph).__name__}; build one with "
            "Graph.from_edges, Graph.from_adjacency or Graph.from_laplacian"
        )
