"""From a graph file, a table of observations and perhaps a design matrix to a problem's data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from dcr_lightning._graph import Graph, Topology
from dcr_lightning._graph.edges import Symmetrize
from dcr_lightning._io import (
    Dialect,
    FilePath,
    Kind,
    Table,
    TableWriter,
    iter_table,
    read_matrix,
    read_table,
)
from dcr_lightning._io.matching import match_nodes, match_rows
from dcr_lightning._io.tables import joined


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
    `header` is about the observations, `kind` and `graph_header` about the graph file.
    """

    def __init__(
        self,
        graph: FilePath,
        observations: FilePath,
        design: FilePath | None = None,
        *,
        symmetrize: Symmetrize = None,
        kind: Kind = None,
        graph_header: bool | None = None,
        header: bool | None = None,
        design_header: bool | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self._path, self._dialect = observations, Dialect(header, encoding, decimal)
        given = Graph.read(
            graph, symmetrize, kind=kind, header=graph_header, encoding=encoding, decimal=decimal
        )
        self.A: Any = None
        if design is None:
            self._expected: Sequence[str] = given.names
            first = self._first_row(given.num_nodes)
            names, self.order = match_nodes(observations, first, given._names, given.num_nodes)
            self._places, self._width = self.order, len(names)
        else:
            dialect = replace(self._dialect, header=design_header)
            matrix = read_matrix(design, expected=given.names, dialect=dialect)
            names, self.order = match_nodes(design, matrix, given._names, given.num_nodes)
            self.A = _spread_columns(matrix.values, self.order, len(names))
            self._expected, self._width = matrix.labels or (), matrix.values.shape[0]
            first = self._first_row(self._width)
            self._places = match_rows(observations, first, design, matrix)
        self.graph = Graph(
            Topology(given._topology.edges.array, len(names)), given.edge_weight, tuple(names)
        )
        self.label_header = first.label_header
        self.order = np.concatenate([self.order, np.setdiff1d(np.arange(len(names)), self.order)])

    def read(self) -> Observations:
        """All the rows."""
        return self._observations(joined(list(self._tables(None))))

    def batches(self, rows: int) -> Iterator[Observations]:
        """The rows, so many at a time, in memory that does not grow with a text file's length."""
        return map(self._observations, self._tables(rows))

    def writer(self, path: FilePath) -> TableWriter:
        """A writer for x (rows, n), under the nodes' names and in the order of the input."""
        return TableWriter(path, self.graph.names, self.label_header, order=self.order.tolist())

    def _first_row(self, width: int) -> Table:
        first = next(iter_table(self._path, 1, expected=self._expected, dialect=self._dialect))
        self._column: Table | None = None
        named = first.columns is not None and first.columns[0] in self._expected
        if first.values.shape[1] == 1 and not named:
            whole = read_table(self._path, expected=self._expected, dialect=self._dialect)
            if (row := _as_row(whole, width)) is not whole:
                first = self._column = row
        return first

    def _tables(self, rows: int | None) -> Iterator[Table]:
        if self._column is not None:
            return iter([self._column])
        return iter_table(self._path, rows, expected=self._expected, dialect=self._dialect)

    def _observations(self, table: Table) -> Observations:
        values = torch.from_numpy(_spread(table.values, self._places, self._width))
        return Observations(values.nan_to_num(0.0), (~values.isnan()).double(), table.labels)


def _as_row(table: Table, width: int) -> Table:
    """A single column is one instance, and its labels are the names."""
    if table.values.shape[1] > 1 or width == 1:
        return table
    return Table(table.values.T, table.labels)


def _spread(values: np.ndarray, places: np.ndarray, width: int) -> np.ndarray:
    spread = np.full((len(values), width), np.nan)
    spread[:, places] = values
    return spread


def _spread_columns(matrix: Any, places: np.ndarray, width: int) -> Any:
    if not scipy.sparse.issparse(matrix):
        return torch.from_numpy(np.nan_to_num(_spread(matrix, places, width), copy=False))
    rows, columns = matrix.coords
    return scipy.sparse.csr_array((matrix.data, (rows, places[columns])), (matrix.shape[0], width))
