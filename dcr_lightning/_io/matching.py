"""Which column of a table belongs to which node, or to which row of A."""

import warnings
from collections.abc import Sequence

import numpy as np

from dcr_lightning._io.names import INTEGER, is_counter, positions, require_distinct
from dcr_lightning._io.source import FileError, FilePath, listed
from dcr_lightning._io.tables import Table

_FEWEST_MATCHES = 0.2


def enough_match(matches: int, columns: int, nodes: int) -> bool:
    """Whether so many matching names show that the columns are nodes."""
    return matches > _FEWEST_MATCHES * min(columns, nodes)


def numbered_columns(width: int, nodes: Sequence[str]) -> list[str] | None:
    """An edge list leaves out isolated nodes. Its ends show where their numbering starts."""
    if nodes and all(map(INTEGER.fullmatch, nodes)):
        low, high = min(map(int, nodes)), max(map(int, nodes))
        if (low == 0 and high == width - 1) or (low > 0 and high == width):
            return [str(i + (low > 0)) for i in range(width)]
    return None


def match_nodes(
    path: FilePath, table: Table, nodes: Sequence[str] | None, count: int
) -> tuple[list[str], np.ndarray]:
    """The names of all nodes, and the node of each column.

    `nodes` is None if the graph's `count` nodes have no names. A column that is no node's becomes
    a new node, after the others.
    """
    columns = table.columns or _implied_columns(path, table.values.shape[1], nodes, count)
    require_distinct(path, columns)
    if nodes is None:
        nodes = _implied_nodes(path, columns, count)
    found = positions(columns, nodes)
    unknown = [name for name, at in zip(columns, found, strict=True) if at is None]
    matches = len(columns) - len(unknown)
    if not enough_match(matches, len(columns), count):
        raise FileError(
            f"{path}: {matches} of {len(columns)} columns name a node: the columns are "
            f"{listed(columns)}, and the nodes are {listed(nodes)}; rename them, or say that the "
            "rows are the nodes (--transpose); in a long table, call their column 'node'"
        )
    if unknown:
        shifted = len(columns) == count and is_counter(columns) and is_counter(nodes)
        remark = f"; they count from {columns[0]}, and the nodes from {nodes[0]}" * shifted
        warnings.warn(
            f"{path}: these columns name no node of the graph, and become isolated nodes: "
            f"{listed(unknown)}{remark}",
            stacklevel=2,
        )
    new = iter(range(count, count + len(unknown)))
    return [*nodes, *unknown], np.array([next(new) if at is None else at for at in found])


def match_rows(path: FilePath, table: Table, design: FilePath, matrix: Table) -> np.ndarray:
    """The row of A for each column of the observations: by name, if both have names."""
    width, rows = table.values.shape[1], matrix.values.shape[0]
    if table.columns and matrix.labels:
        require_distinct(path, table.columns)
        require_distinct(design, matrix.labels)
        found = positions(table.columns, matrix.labels)
        if None not in found:
            return np.array(found)
        if set(found) != {None} or matrix.labels != tuple(map(str, range(rows))):
            raise FileError(
                f"{path}: the column {table.columns[found.index(None)]!r} names no row of "
                f"{design}, whose rows are {listed(matrix.labels)}"
            )
    if width != rows:
        raise FileError(
            f"{path}: an instance has {width} values, but {design} has {rows} rows; give a row "
            "per instance, with a column for each row of A"
        )
    return np.arange(rows)


def _implied_columns(
    path: FilePath, width: int, nodes: Sequence[str] | None, count: int
) -> Sequence[str]:
    """The names of columns that have none."""
    numbered = nodes is not None and all(map(INTEGER.fullmatch, nodes))
    if width == count:
        if nodes is not None and not numbered:
            warnings.warn(
                f"{path}: the columns have no names, and are taken in the order of the graph "
                f"file: {listed(nodes)}",
                stacklevel=3,
            )
        return nodes or list(map(str, range(count)))
    if columns := numbered_columns(width, nodes or ()):
        return columns
    raise FileError(
        f"{path}: there are {width} columns with no names, but the graph has {count} nodes; give "
        "a column per node, or a header of node names"
    )


def _implied_nodes(path: FilePath, columns: Sequence[str], count: int) -> Sequence[str]:
    """The names of the rows of a matrix that has none: their numbers, or else the columns'."""
    if all(map(INTEGER.fullmatch, columns)):
        low, high = min(map(int, columns)), max(map(int, columns))
        if (low == 0 and high < count) or (low > 0 and high == count):
            return [str(i + (low > 0)) for i in range(count)]
    if len(columns) != count:
        raise FileError(
            f"{path}: there are {len(columns)} columns, but the graph has {count} nodes and no "
            "names to match them by; give a column per node, or name the nodes in the graph file"
        )
    return columns
