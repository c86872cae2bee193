"""Tables of numbers, from any supported file, whole or in batches."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse

from dcr_lightning._io import formats
from dcr_lightning._io.arrays import Matrix, read_array, read_names
from dcr_lightning._io.layout import Layout, find_layout
from dcr_lightning._io.names import Label
from dcr_lightning._io.numbers import Numbers
from dcr_lightning._io.rows import Rows, as_name
from dcr_lightning._io.source import Dialect, FilePath, Source, listed

_TOTALS = ("total", "totals", "grand total", "sum")
_NO_GAPS = "a matrix must be complete; write 0 for a zero"


@dataclass(frozen=True, eq=False)
class Table:
    """Float64 `values` (rows, columns), NaN where missing, and the names that the file gave.

    With several columns of labels, each label and their header is a `Label`.
    """

    values: Matrix
    columns: tuple[str, ...] | None = None
    labels: tuple[str, ...] | None = None
    label_header: str | None = None
    account: tuple[str, ...] = ()
    """How the file was read."""
    types: Mapping[str, Any] = field(default_factory=dict)
    """The types of the columns of a Parquet file."""

    def rows(self, start: int, stop: int) -> "Table":
        labels = self.labels and self.labels[start:stop]
        return replace(self, values=self.values[start:stop], labels=labels)


def iter_table(
    path: FilePath,
    rows: int | None = None,
    *,
    expected: Sequence[str] = (),
    dialect: Dialect | None = None,
) -> Iterator[Table]:
    """A table in batches of `rows` rows. Text, .xlsx, Parquet and .npy take bounded memory.

    `expected` holds the names that the columns may have. It tells a header of numbered nodes
    from a row of readings, and a column of labels from a node.
    """
    if rows is not None and rows < 1:
        raise ValueError(f"rows must be at least 1, not {rows}")
    source = Source(path, dialect)
    if source.format in formats.TABLES:
        with Rows(source) as text:
            blocks = text_tables(text, find_layout(text, expected))
            yield from _in_batches(blocks, rows) if rows else blocks
        return
    table = array_table(source)
    values = table.values.tocsr() if scipy.sparse.issparse(table.values) else table.values
    rows = rows or values.shape[0]
    for start in range(0, values.shape[0], rows):
        batch = values[start : start + rows]
        source.require_size(batch.shape, batch.shape[0] * batch.shape[1])
        batch = batch.toarray() if scipy.sparse.issparse(batch) else np.array(batch, np.float64)
        if codes := source.dialect.missing_numbers:
            batch[np.isin(batch, [*codes, *np.array(codes, np.float32)])] = np.nan
        _refuse(source, np.isinf(batch), batch, "use NaN for a missing value", start)
        yield replace(
            table, values=batch, labels=table.labels and table.labels[start : start + rows]
        )


def read_table(
    path: FilePath, *, expected: Sequence[str] = (), dialect: Dialect | None = None
) -> Table:
    """A whole table; see `iter_table`."""
    return joined(list(iter_table(path, expected=expected, dialect=dialect)))


def read_matrix(
    path: FilePath, *, expected: Sequence[str] = (), dialect: Dialect | None = None
) -> Table:
    """A table with no missing value, whose `values` are sparse if the file stores them so."""
    source = Source(path, dialect)
    if source.format in formats.TABLES:
        with Rows(source) as text:
            return joined(list(text_tables(text, find_layout(text, expected), _NO_GAPS)))
    table = array_table(source)
    if not scipy.sparse.issparse(table.values):
        values = np.array(table.values, np.float64)
        _refuse(source, ~np.isfinite(values), values, _NO_GAPS)
        return replace(table, values=values)
    bad = table.values.copy()
    bad.data = ~np.isfinite(bad.data)
    if bad.data.any():
        _refuse(source, bad, table.values.tocsr(), _NO_GAPS)
    return table


def text_tables(
    rows: Rows, layout: Layout, missing: str | None = None, naming: int | None = None
) -> Iterator[Table]:
    """The table in a text file, a worksheet or a Parquet file, a block at a time.

    `missing` is that of `Numbers`. The column `naming` holds the names of nodes, and has no blank.
    """
    columns, header = layout.columns, layout.header
    if not columns or layout.start == len(rows.sample):
        raise rows.source.error("there are no numbers, only names", rows.sample[-1][0])
    titles = [as_name(header[i]) if header else "" for i in layout.labels]
    account = [rows.describe_header(layout.start, header)]
    if titles:
        shown = [
            repr(t) if t else f"column {i + 1}" for i, t in zip(layout.labels, titles, strict=True)
        ]
        account.append(f"labels from {listed(shown)}")
    table = Table(
        None,
        tuple(as_name(header[i]) for i in columns) if header else None,
        label_header=Label(titles) if header and titles else None,
        account=tuple(account),
        types=rows.parquet.types if rows.parquet else {},
    )
    sample = [row[i] for _, row in rows.sample[layout.start :] for i in columns if i < len(row)]
    numbers = Numbers(rows, sample, missing=missing)
    for cells in rows.blocks(layout.start, layout.width, layout.repeated):
        if naming is not None:
            rows.require_names(cells, [naming])
        texts = [list(map(as_name, cells.text(i))) for i in layout.labels]
        for line, name in zip(cells.lines, texts[0] if texts else (), strict=False):
            if name.lower().rstrip(":") in _TOTALS:
                rows.source.warn(f"the row {name!r} is read as data; remove it if it is not", line)
        labels = tuple(texts[0] if len(texts) == 1 else map(Label, zip(*texts, strict=True)))
        yield replace(table, values=numbers.parse(cells, columns), labels=labels or None)


def _in_batches(blocks: Iterable[Table], size: int) -> Iterator[Table]:
    waiting: list[Table] = []
    for block in blocks:
        waiting.append(block)
        if sum(len(table.values) for table in waiting) >= size:
            whole = joined(waiting)
            parts = [whole.rows(at, at + size) for at in range(0, len(whole.values), size)]
            waiting = [parts.pop()] if len(parts[-1].values) < size else []
            yield from parts
    if waiting:
        yield joined(waiting)


def array_table(source: Source) -> Table:
    """The table in a binary or Matrix Market file, as it is stored. A vector is one row."""
    values, names = read_array(source), read_names(source)
    values = values.reshape(1, -1) if values.ndim == 1 else values
    if 0 in values.shape:
        raise source.error(f"its shape is {values.shape}, so it holds no numbers")
    for name, size in zip(("labels", "columns"), values.shape, strict=True):
        if name in names and len(names[name]) != size:
            raise source.error(f"{name} has {len(names[name])} names, where {size} are needed")
    if len(set(names.get("columns", ()))) < len(names.get("columns", ())):
        raise source.error("a name repeats in columns; rename one")
    label_header = next(iter(names.get("label_header", ())), None)
    account = " ".join(filter(None, [source.format, source.part and repr(source.part)]))
    return Table(values, names.get("columns"), names.get("labels"), label_header, (account,))


def joined(tables: Sequence[Table]) -> Table:
    """The batches of one table, end to end."""
    if len(tables) == 1:
        return tables[0]
    labels = tuple(chain.from_iterable(table.labels or () for table in tables))
    values = np.concatenate([table.values for table in tables])
    return replace(tables[0], values=values, labels=labels or None)


def _refuse(source: Source, bad: Matrix, values: Matrix, remedy: str, offset: int = 0) -> None:
    rows, columns = bad.nonzero()
    if len(rows):
        place = f"row {offset + rows[0] + 1}, column {columns[0] + 1}"
        raise source.error(f"{place} is {values[rows[0], columns[0]]}; {remedy}")
