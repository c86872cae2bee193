"""From a graph file, a table of observations and perhaps a design matrix to a problem's data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from dcr_lightning._graph import Graph, Topology
from dcr_lightning._graph.file import Codes, GraphFile
from dcr_lightning._io import Dialect, FilePath, Table, TableWriter, iter_table, read_matrix
from dcr_lightning._io.layout import names_in
from dcr_lightning._io.matching import match_nodes, match_rows
from dcr_lightning._io.names import cells_of, is_counter, positions, require_distinct
from dcr_lightning._io.orientation import Nodes
from dcr_lightning._io.sentinels import warn_of_codes
from dcr_lightning._io.source import FileError, as_items, listed
from dcr_lightning._io.tables import joined, read_table
from dcr_lightning._io.turned import Turned, open_observations
from dcr_lightning._io.writer import GatheringWriter, check_suffix


@dataclass(frozen=True, eq=False)
class Observations:
    """Float64 `b` and `weights`, both (rows, m), and the rows' labels if the file has any.

    Where a value is missing, both are 0. Elsewhere the weight is 1.
    """

    b: Tensor
    weights: Tensor
    labels: tuple[str, ...] | None


class ProblemFiles:
    """The files of a problem, matched by name. Observations are read only on request.

    `graph` has the nodes of the graph file in its order, then an isolated node for each column
    that names none. `A` is None, a dense tensor or a SciPy sparse array, (m, n) in that order.
    `order` lists the nodes as the user's columns do, then those with no column.
    `account` says for each file how it was read. `header` and `transpose` are about the
    observations. `graph_header` and the other `options` are those of a `GraphFile`.
    With no graph file, the nodes are the columns of A or of the `penalty` D, and have no edges.
    """

    def __init__(
        self,
        graph: FilePath | None,
        observations: FilePath,
        design: FilePath | None = None,
        *,
        penalty: FilePath | None = None,
        graph_header: bool | None = None,
        header: bool | None = None,
        design_header: bool | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        missing: Codes | None = None,
        transpose: bool | None = None,
        **options: Any,
    ) -> None:
        codes = as_items(missing)
        self._path, self._warned = observations, set[float]()
        self._dialect = Dialect(header, encoding, decimal, codes, transpose)
        of_design = Dialect(design_header, encoding, decimal)
        naming = (observations, self._dialect) if design is None else (design, of_design)
        # A code that could be a weight is the observations' alone.
        options["missing"] = [code for code in codes if not code[:1].isdigit()]
        self._plain, self.account = Dialect(None, encoding, decimal), list[str]()
        if graph is None:
            given = _edgeless(design or penalty, of_design if design else self._plain)
        else:
            options |= {"header": graph_header, "encoding": encoding, "decimal": decimal}
            given, listing = GraphFile(graph, **options).read(cache(lambda: names_in(*naming)))
            self.account.append(f"{graph}: {'; '.join([listing.describe(), *listing.notes])}")
            del listing

        self.A: Any = None
        if design is None:
            first = self._first_row(Nodes(given.names, given.num_nodes, given._names is not None))
            names, self.order = match_nodes(observations, first, given._names, given.num_nodes)
            self._places, self._width = self.order, len(names)
            by_name = given._names is not None or names != list(first.columns or ())
        else:
            matrix = read_matrix(design, expected=given.names, dialect=of_design)
            names, self.order = match_nodes(design, matrix, given._names, given.num_nodes)
            self.A = _spread_columns(matrix.values, self.order, len(names))
            rows, self._width = matrix.labels or (), matrix.values.shape[0]
            self.account.append(f"{design}: {'; '.join(['a column per node', *matrix.account])}")
            first = self._first_row(Nodes(rows, self._width, bool(rows) and not is_counter(rows)))
            self._places = match_rows(observations, first, design, matrix)
            by_name = bool(set(rows) & set(first.columns or ()))
        parts = [*["a row per instance"] * (self._turned is None), *first.account]
        parts.append(f"matched by {'name' if by_name and first.columns else 'position'}")
        self.account.append(f"{observations}: {'; '.join(parts)}")
        topology = given._topology
        if len(names) > given.num_nodes:
            topology = Topology(topology.edges.array, len(names))
        self.graph = Graph(topology, given.edge_weight, tuple(names))
        self.label_header, self._types = first.label_header, first.types
        self.order = np.concatenate([self.order, np.setdiff1d(np.arange(len(names)), self.order)])
        self.D: Any = None
        if penalty is not None:
            matrix = read_matrix(penalty, expected=names, dialect=self._plain)
            places = self._nodes_of(penalty, matrix)
            self.D = _spread_columns(scipy.sparse.coo_array(matrix.values), places, len(names))

    def per_node(self, path: FilePath, default: float) -> Tensor:
        """A file's one row or column of numbers, with `default` for each node that has none."""
        names = self.graph.names
        opened = open_observations(path, Nodes(names, len(names), True), self._plain)
        if isinstance(opened, Turned):
            table = opened.table
        else:
            table = read_table(path, expected=names, dialect=self._plain)
        if len(table.values) > 1:
            raise FileError(f"{path}: it has {len(table.values)} values for a node; give one")
        values = _spread(table.values, self._nodes_of(path, table), len(names))[0]
        return torch.from_numpy(np.where(np.isnan(values), default, values))

    def read(self) -> Observations:
        """All the rows."""
        return self._observations(joined(list(self._tables(None))))

    def batches(self, rows: int) -> Iterator[Observations]:
        """The rows, so many at a time. A table with a row per instance is streamed."""
        return map(self._observations, self._tables(rows))

    def writer(self, path: FilePath) -> TableWriter:
        """A writer for x (rows, n), in the shape and the order of the input."""
        names, turned, same_rows = self.graph.names, self._turned, self.A is None
        if turned is not None:
            given = turned.given
            lone = given.values.shape[1] == 1 and len(cells_of(given.label_header or "")) == 1
            # A lone column comes back as a row, and so does what an array could not label.
            unlabelled = turned.places is not None and check_suffix(path) == ".npy"
            if not (unlabelled or (lone and not self._dialect.transpose)):
                ordered = [names[i] for i in self.order]
                header, columns = turned.header(same_rows)
                return GatheringWriter(
                    lambda x: turned.restore(x[:, self.order], ordered, same_rows),
                    *(path, columns, header),
                    types=given.types,
                )
        order = self.order.tolist()
        return TableWriter(path, names, self.label_header, order=order, types=self._types)

    def _nodes_of(self, path: FilePath, table: Table) -> np.ndarray:
        """The node of each column of a further file: by name, or else in the user's `order`."""
        names, width = self.graph.names, table.values.shape[1]
        how = f"matched by {'name' if table.columns else 'position'}"
        self.account.append(f"{path}: {'; '.join([*table.account, how])}")
        if table.columns is None:
            if width != len(names):
                raise FileError(
                    f"{path}: it has no names, and numbers for {width} nodes, where there are "
                    f"{len(names)}; name the nodes, or give a column for each"
                )
            return self.order
        require_distinct(path, table.columns)
        found = positions(table.columns, names)
        if unknown := [name for name, at in zip(table.columns, found, strict=True) if at is None]:
            raise FileError(f"{path}: {listed(unknown)} are not among the nodes, {listed(names)}")
        return np.array(found)

    def _first_row(self, nodes: Nodes) -> Table:
        self._expected = nodes.names
        opened = open_observations(self._path, nodes, self._dialect)
        self._turned = opened if isinstance(opened, Turned) else None
        return opened.table if isinstance(opened, Turned) else opened

    def _tables(self, rows: int | None) -> Iterator[Table]:
        if self._turned is None:
            return iter_table(self._path, rows, expected=self._expected, dialect=self._dialect)
        table, count = self._turned.table, len(self._turned.table.values)
        return (table.rows(at, at + (rows or count)) for at in range(0, count, rows or count))

    def _observations(self, table: Table) -> Observations:
        if "none" not in self._dialect.missing:
            warn_of_codes(self._path, table.values, self._warned)
        values = torch.from_numpy(_spread(table.values, self._places, self._width))
        return Observations(values.nan_to_num(0.0), (~values.isnan()).double(), table.labels)


def _edgeless(path: FilePath | None, dialect: Dialect) -> Graph:
    """A node for each column of a matrix."""
    if path is None:
        raise ValueError("give a graph file, or a design matrix whose columns are the unknowns")
    matrix = read_matrix(path, dialect=dialect)
    edges = np.empty((2, 0), np.int64)
    return Graph.from_edges(edges, num_nodes=matrix.values.shape[1], names=matrix.columns)


def _spread(values: np.ndarray, places: np.ndarray, width: int) -> np.ndarray:
    spread = np.full((len(values), width), np.nan)
    spread[:, places] = values
    return spread


def _spread_columns(matrix: Any, places: np.ndarray, width: int) -> Any:
    if not scipy.sparse.issparse(matrix):
        return torch.from_numpy(np.nan_to_num(_spread(matrix, places, width), copy=False))
    rows, columns = matrix.coords
    return scipy.sparse.csr_array((matrix.data, (rows, places[columns])), (matrix.shape[0], width))
