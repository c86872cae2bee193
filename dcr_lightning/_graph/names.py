"""The names of nodes, and the labels of pandas objects. pandas is never imported to look."""

import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from dcr_lightning._io.source import listed
from dcr_lightning._tensors import Array


def checked_names(names: Sequence[object], num_nodes: int) -> tuple[str, ...]:
    labels = tuple(map(str, names))
    if len(labels) != num_nodes:
        raise ValueError(f"names has {len(labels)} entries; give one for each of {num_nodes} nodes")
    if len(set(labels)) != num_nodes:
        raise ValueError(f"names must differ, but {Counter(labels).most_common(1)[0][0]!r} repeats")
    return labels


def pandas_types() -> tuple[type[Any], ...]:
    """Series and DataFrame, or nothing if the program has not imported pandas."""
    pandas = sys.modules.get("pandas")
    return (pandas.Series, pandas.DataFrame) if hasattr(pandas, "DataFrame") and pandas else ()


def label_keys(labels: Iterable[object]) -> list[str]:
    """Labels as text to compare: 7, 7.0 and "7" are one label, and so are ("a", 1) and "(a, 1)"."""
    keys = (str(int(v)) if isinstance(v, float) and v.is_integer() else str(v) for v in labels)
    return [key.replace("'", "") if key.startswith("(") else key for key in keys]


def is_numbering(keys: Sequence[str]) -> bool:
    """Whether labels are 0, 1, 2, …, as those of an object that was given none."""
    return all(key == str(i) for i, key in enumerate(keys))


def row_names(table: Array) -> list[str] | None:
    """The labels of a pandas object's rows, if they can name nodes."""
    if not isinstance(table, pandas_types()):
        return None
    keys = label_keys(table.index)
    return keys if len(set(keys)) == len(keys) and not is_numbering(keys) else None


def square_by_label(
    matrix: Array, name: str, names: Sequence[object] | None
) -> tuple[Array, Sequence[object] | None]:
    """A DataFrame with its columns in the order of its rows, and the names of the nodes."""
    if not isinstance(matrix, pandas_types()) or matrix.shape != (len(matrix),) * 2:
        return matrix, names
    rows, columns = map(label_keys, matrix.axes)
    if set(rows) == set(columns) and len(set(rows)) == len(rows):
        place = {key: i for i, key in enumerate(columns)}
        matrix = matrix.iloc[:, [place[key] for key in rows]]
    elif not (rows == columns or is_numbering(rows) or is_numbering(columns)):
        raise ValueError(
            f"the rows of {name} are {listed(rows)}, but its columns are {listed(columns)}; give "
            f"both the same labels, or pass {name}.to_numpy() to match them by position"
        )
    return matrix, (row_names(matrix) or row_names(matrix.T)) if names is None else names
