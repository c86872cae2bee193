"""Telling an edge list, an adjacency matrix and a Laplacian apart."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np
import scipy.sparse

from dcr_lightning._io.arrays import is_array_file
from dcr_lightning._io.edge_list import has_edge_header, read_edge_list
from dcr_lightning._io.graphml import read_graphml
from dcr_lightning._io.listing import Listing, named_edges
from dcr_lightning._io.names import positions, word
from dcr_lightning._io.numbers import is_number, is_value
from dcr_lightning._io.rows import Rows, as_name
from dcr_lightning._io.source import Dialect, FileError, FilePath, Source
from dcr_lightning._io.tables import Table, array_table, joined, text_tables

Kind = Literal["edges", "adjacency", "laplacian"] | None

_PRINTED_PRECISION = 1e-4
_NAME_LIKE = re.compile(r"0\d|[A-Za-z]")  # Such as 007 and NA, which could pass for values.
_SAY_WHICH = "say which (--kind edges, adjacency or laplacian)"


def read_graph(path: FilePath, kind: Kind = None, dialect: Dialect | None = None) -> Listing:
    """The edges in a file. `kind` is needed only where the content does not decide."""
    if kind not in (None, "edges", "adjacency", "laplacian"):
        raise ValueError(f"kind must be 'edges', 'adjacency', 'laplacian' or None, not {kind!r}")
    source = Source(path, dialect)
    if source.suffix in (".graphml", ".xml"):
        return read_graphml(source)
    if is_array_file(source):
        return _from_array(source, array_table(source), kind)
    with Rows(source) as rows:
        if kind == "edges" or (kind is None and not _is_matrix(rows)):
            return read_edge_list(rows)
        return _from_matrix(source, _text_matrix(rows), kind)


def _from_array(source: Source, table: Table, kind: Kind) -> Listing:
    values = table.values
    if scipy.sparse.issparse(values):
        return _from_matrix(source, table, kind)
    values = np.asarray(values, np.float64)
    pairs = values.T if len(values) == 2 and values.shape[1] > 3 else values
    if kind is None and _could_be_edges(pairs):
        if _could_be_matrix(values):
            raise source.error(f"this could be an edge list or a matrix; {_SAY_WHICH}")
        if values.shape == (2, 3):
            raise source.error("this could be 2 weighted edges or 3 pairs; save a row per edge")
        kind = "edges"
    if kind != "edges":
        return _from_matrix(source, Table(values, table.columns, table.labels), kind)
    if not _could_be_edges(pairs):
        raise source.error("an edge list has two columns of node numbers, and may have weights")
    nodes, index = np.unique(pairs[:, :2].T, return_inverse=True)
    weight = pairs[:, 2].copy() if pairs.shape[1] == 3 else None
    return named_edges(index.reshape(2, -1), weight, [str(int(node)) for node in nodes])


def _is_matrix(rows: Rows) -> bool:
    if has_edge_header(rows):
        return False
    if _matrix_names(rows):
        return True
    sample = _under_title(rows)
    body = sample[1:] or sample
    if not all(is_value(cell) for cells in body for cell in cells[:2]):
        return False
    if "weight" in map(word, sample[0]):
        return False
    width = rows.width - all(not cells[-1] for cells in sample)
    if width > 3:
        return True
    if any(_NAME_LIKE.match(cell) for cells in body for cell in cells[:2]):
        return False
    has_names = not all(map(is_value, sample[0]))
    if len(sample) - has_names != width or any(len(cells) != rows.width for cells in sample):
        return False
    try:
        with Rows(rows.source) as again:
            values = np.nan_to_num(_text_matrix(again).values)
    except FileError:
        return False
    if _could_be_edges(values) and _could_be_matrix(values):
        raise rows.source.error(f"this could be an edge list or a matrix; {_SAY_WHICH}")
    return not _could_be_edges(values)


def _could_be_edges(values: np.ndarray) -> bool:
    ends = values[:, :2]
    whole = (ends >= 0) & (ends < 2**53) & (ends == np.floor(ends))
    return values.shape[1] in (2, 3) and bool(whole.all())


def _could_be_matrix(values: np.ndarray) -> bool:
    """Square, and symmetric, or like a directed graph: with no diagonal, or no weight above 1."""
    if values.shape[0] != values.shape[1]:
        return False
    if len(values) == 2 and values[0, 0] != values[1, 1]:
        return False  # Every path of two edges is a symmetric table.
    return np.allclose(values, values.T) or not values.diagonal().any() or bool(values.max() <= 1)


def _under_title(rows: Rows) -> list[list[str]]:
    sample = [cells for _, cells in rows.sample]
    while len(sample) > 1 and not any(sample[0][1:]) and not is_value(sample[0][0]):
        del sample[0]
    return sample


def _matrix_names(rows: Rows) -> list[str]:
    """The header's names, if they also label the rows."""
    first, *body = _under_title(rows)
    names = list(map(as_name, filter(None, first[len(first) == rows.width :])))
    labels = [as_name(cells[0]) for cells in body]
    if len(names) < 2 or not min(len(names), 4) <= len(labels) <= len(names):
        return []
    if len(first) == rows.width and is_number(first[0]):
        return []
    if not all(is_value(cell) for cells in body for cell in cells[1:]):
        return []
    found = positions(labels, names)
    return names if None not in found and len(set(found)) == len(found) else []


def _text_matrix(rows: Rows) -> Table:
    names = _matrix_names(rows)
    first = _under_title(rows)[0]
    if rows.source.dialect.header is None and (names or all(map(is_value, first))):
        rows.source.dialect = replace(rows.source.dialect, header=bool(names))
    blocks: list[Table] = []
    count = 0
    for block in text_tables(rows, None, names):
        blocks.append(block)
        count += len(block.values)
        if count > rows.width + 1:
            break  # It is not square, however many rows follow.
    table = joined(blocks)
    values = table.values
    numbered = all(map(str.isdigit, first)) and len(set(first)) == len(first) > 3
    if table.columns is None and numbered and len(values) == values.shape[1] + 1:
        return Table(values[1:], tuple(first))
    return table


def _mend_diagonal(index: np.ndarray, values: np.ndarray, order: int) -> None:
    """Make the rows of a Laplacian that was printed with few digits sum to 0 again."""
    diagonal = np.flatnonzero(index[0] == index[1])
    excess = np.bincount(index[0], values, order)[index[0, diagonal]]
    values[diagonal] -= np.where(abs(excess) <= _PRINTED_PRECISION * values[diagonal], excess, 0)


def _from_matrix(source: Source, table: Table, kind: Kind) -> Listing:
    values, names, notes = table.values, table.columns or table.labels, []
    if values.shape[0] != values.shape[1]:
        raise source.error(
            f"a graph's matrix is square, but this has {values.shape[1]} columns and another "
            "number of rows; if it is an edge list, say so (--kind edges)"
        )
    if table.columns and table.labels:
        order = positions(table.columns, table.labels)
        if None in order:
            absent = table.columns[order.index(None)]
            raise source.error(f"the column {absent!r} has no row of that name")
        values = (values.tocsr() if scipy.sparse.issparse(values) else values)[order]
    if not scipy.sparse.issparse(values) and not is_array_file(source) and np.isnan(values).any():
        notes.append(f"{np.isnan(values).sum()} blank cells read as 0")
        values = np.nan_to_num(values)
    matrix = scipy.sparse.coo_array(values)
    matrix.sum_duplicates()
    index = np.stack(matrix.coords).astype(np.int64)
    if kind is None or kind == "edges":
        off = matrix.data[index[0] != index[1]]
        kind = "laplacian" if (off < 0).any() and not (off > 0).any() else "adjacency"
    if kind == "laplacian":
        _mend_diagonal(index, matrix.data, matrix.shape[0])
    return Listing(kind, index, matrix.data, matrix.shape[0], names, notes=notes)
