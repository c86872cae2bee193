"""Telling an edge list, an adjacency matrix and a Laplacian apart."""

import re
from copy import copy
from dataclasses import replace
from itertools import filterfalse
from typing import Literal

import numpy as np
import scipy.sparse

from dcr_lightning._io import formats, words
from dcr_lightning._io.edge_header import restore_corner
from dcr_lightning._io.edge_list import read_edge_list
from dcr_lightning._io.ends import named_columns, paired_columns
from dcr_lightning._io.layout import find_layout, is_pandas_header
from dcr_lightning._io.listing import Listing, named_edges
from dcr_lightning._io.names import is_counter, positions, word
from dcr_lightning._io.networks import read_network
from dcr_lightning._io.numbers import is_number, is_value
from dcr_lightning._io.points import coordinate_columns
from dcr_lightning._io.rows import Rows, as_name, trimmed
from dcr_lightning._io.source import Dialect, FileError, FilePath, Source
from dcr_lightning._io.tables import Table, array_table, joined, text_tables

Kind = Literal["edges", "adjacency", "laplacian"] | None

_PRINTED_PRECISION = 1e-4
_NAME_LIKE = re.compile(r"0\d|[A-Za-z]")  # Such as 007 and NA, which could pass for values.
_WIDEST_EDGE_LIST = 64
_SAY_WHICH = "say which (--kind edges, adjacency or laplacian)"


def read_graph(path: FilePath, kind: Kind = None, dialect: Dialect | None = None) -> Listing:
    """The edges in a file. `kind` is needed only where the content does not decide."""
    if kind not in (None, "edges", "adjacency", "laplacian"):
        raise ValueError(f"kind must be 'edges', 'adjacency', 'laplacian' or None, not {kind!r}")
    source = Source(path, dialect)
    if source.dialect.ends and (source.format not in formats.TABLES or kind not in (None, "edges")):
        raise source.error("--ends picks the columns of an edge list in text, .xlsx or .parquet")
    if source.format in formats.ARRAYS:
        return _from_array(source, array_table(source), kind)
    if source.format not in formats.TABLES:
        return read_network(source)
    with Rows(source) as rows:
        if rows.is_whole and rows.width > len(rows.sample) * _WIDEST_EDGE_LIST**2:
            raise source.error(f"a row has {rows.width:,} cells; give a row for each edge or node")
        restore_corner(rows)
        if source.dialect.ends or kind == "edges" or (kind is None and not _is_matrix(rows)):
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
        return _from_matrix(source, replace(table, values=values), kind)
    if not _could_be_edges(pairs):
        raise source.error("an edge list has two columns of node numbers, and may have weights")
    nodes, index = np.unique(pairs[:, :2].T, return_inverse=True)
    weight = pairs[:, 2].copy() if pairs.shape[1] == 3 else None
    if weight is not None:
        weight[np.isin(weight, source.dialect.missing_numbers)] = np.nan
    listing = named_edges(source, index.reshape(2, -1), weight, nodes.astype(np.int64))
    lines = "columns" if pairs is values else "rows"
    weights = "unit weights" if weight is None else "weights in the third"
    listing.account = [*table.account, f"ends in the first two {lines}", weights]
    return listing


def _is_matrix(rows: Rows) -> bool:
    if named_columns(rows):
        return False
    if _matrix_names(rows):
        return True
    first, *body = sample = _under_title(rows)
    indexed = bool(body) and rows.width > 2 and _has_row_labels(first, body)
    square = len(body) == rows.width - indexed or len(sample) == rows.width - indexed
    if rows.width <= _WIDEST_EDGE_LIST:
        if coordinate_columns(first) and (not square or (indexed and first[0])):
            return False
        if (not square or any(map(words.is_edge_name, first[indexed:]))) and paired_columns(rows):
            return False
    if "weight" in map(word, first):
        return False
    ends = [cell for cells in body or sample for cell in cells[indexed : indexed + 2]]
    width = rows.width - indexed - all(not cells[-1] for cells in sample)
    if width > 3:
        return _mostly(list(map(is_value, ends))) if square else all(map(is_value, ends))
    if not all(map(is_value, ends)) or any(map(_NAME_LIKE.match, ends)):
        return False
    numbered = is_counter(first) and len(body) == width
    has_names = (
        numbered
        or not all(map(is_value, first[indexed:]))
        or (indexed and words.is_index(first[0]))
    )
    if len(sample) - has_names != width or any(len(cells) != rows.width for cells in sample):
        return False
    try:
        with Rows(rows.source) as again:
            values = np.nan_to_num(_text_matrix(again).values)
    except FileError:
        return False
    if not _could_be_edges(values):
        return True
    if indexed and (not has_names or set(first[1:]) == {cells[0] for cells in body}):
        return _could_be_matrix(values)
    plain = not values.diagonal().any() and (values == values.T).all()
    if plain or (not numbered and _could_be_matrix(values)):
        raise rows.source.error(f"this could be an edge list or a matrix; {_SAY_WHICH}")
    return False


def _has_row_labels(first: list[str], body: list[list[str]]) -> bool:
    """Whether the first column is an index, or the only text of a square table."""
    if words.is_index(first[0]) and all(cells[0] for cells in body) and all(trimmed(first)[1:]):
        return True
    if len(first) < 4 or len(body) not in (len(first) - 1, len(first) - 2):
        return False
    return all(not is_value(row[0]) and all(map(is_value, row[1:2] + row[-1:])) for row in body)


def _mostly(tests: list[bool]) -> bool:
    """A matrix with a mistake in it is still a matrix, and its reader then finds the mistake."""
    return sum(tests) >= 0.75 * len(tests)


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
    values = [is_value(cell) for cells in body for cell in cells[1:]]
    found = set(positions(labels, names)) - {None}
    if is_counter(names) and len(names) <= 3 and is_counter(labels) and words.is_index(first[0]):
        return []  # pandas numbers the rows and columns of a short edge list in the same way.
    if len(names) > 2 and not is_counter(labels) and not all(map(is_number, names)):
        return names if _mostly(values) and 2 * len(found) > len(labels) else []
    return names if all(values) and len(found) == len(labels) else []


def _text_matrix(rows: Rows) -> Table:
    names = _matrix_names(rows)
    first, *body = _under_title(rows)
    indexed = is_pandas_header(first, body)
    dialect = rows.source.dialect
    if dialect.header is None and (names or all(map(is_value, first))):
        dialect = replace(dialect, header=bool(names) or indexed)
    # In a Laplacian a code such as -1 is an entry, so numbers stay until the kind is known.
    rows.source = copy(rows.source)
    rows.source.dialect = replace(dialect, missing=tuple(filterfalse(is_number, dialect.missing)))
    blocks: list[Table] = []
    count = 0
    for block in text_tables(rows, find_layout(rows, names)):
        blocks.append(block)
        count += len(block.values)
        if count > rows.width + 1:
            break  # It is not square, however many rows follow.
    table = joined(blocks)
    values = table.values
    numbered = all(map(str.isdigit, first)) and len(set(first)) == len(first)
    if table.columns is None and numbered and len(values) == values.shape[1] + 1:
        return Table(values[1:], tuple(first), account=("a header of numbers",))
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
            "number of rows; if it is an edge list, say so (--kind edges, or --ends), and "
            "likewise if it holds points (--coordinates)"
        )
    source.require_filled(values.shape[0], values.size)
    if table.columns and table.labels:
        order = positions(table.columns, table.labels)
        unrelated = set(order) == {None} or (is_counter(table.columns) and is_counter(table.labels))
        if None not in order:
            values = (values.tocsr() if scipy.sparse.issparse(values) else values)[order]
        elif unrelated and is_counter(table.columns) and not is_counter(table.labels):
            names = table.labels
        elif not (unrelated and is_counter(table.labels)):  # Row numbers name nothing.
            absent = table.columns[order.index(None)]
            raise source.error(f"the column {absent!r} has no row of that name")
    if source.format in formats.TABLES and np.isnan(values).any():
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
    else:
        matrix.data[np.isin(matrix.data, source.dialect.missing_numbers)] = 0
    account = [*table.account, "named nodes" if names else "nodes by position"]
    return Listing(kind, index, matrix.data, matrix.shape[0], names, account=account, notes=notes)
