"""Parquet files, read as the cells that a CSV file would hold, and written a batch at a time."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from dcr_lightning._io.cells import Cells
from dcr_lightning._io.source import Source

_BLOCK_CELLS = 2**20


class Parquet:
    """`header` has the index that pandas stored first, and `types` the type of each column."""

    def __init__(self, source: Source) -> None:
        self._source = source
        with source.parsing("Parquet"):
            schema = pyarrow.parquet.read_schema(source.path)
            index = (schema.pandas_metadata or {}).get("index_columns", [])
        stored = [name for name in index if isinstance(name, str)]
        self._order = sorted(range(len(schema)), key=lambda i: schema.names[i] not in stored)
        # pandas describes an index of evenly spaced integers, and does not store it.
        self._ranges = [
            span
            for span in index
            if isinstance(span, dict)
            and (span["name"], span["start"], span["step"]) != (None, 0, 1)
        ]
        fields = [pa.field(str(span["name"] or ""), pa.int64()) for span in self._ranges]
        fields += [schema.field(i) for i in self._order]
        self.header = [
            "" if f.name.startswith("__index_level_") else f.name.strip() for f in fields
        ]
        self.header = _escaped(pa.array(self.header, pa.string())).to_pylist()
        self.types = {name: field.type for name, field in zip(self.header, fields, strict=True)}

    def blocks(self) -> Generator[Cells, None, None]:
        """The rows, numbered from line 2."""
        done, size = 0, max(64, _BLOCK_CELLS // len(self.header))
        with (
            self._source.parsing("Parquet"),
            pyarrow.parquet.ParquetFile(self._source.path) as file,
        ):
            for batch in file.iter_batches(size):
                rows = np.arange(done, done + len(batch))
                columns = [pa.array(span["start"] + span["step"] * rows) for span in self._ranges]
                columns += [batch.column(i) for i in self._order]
                yield Cells(rows + 2, pa.concat_arrays(list(map(_text, columns))))
                done += len(batch)


def _text(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type):
        return column.cast(pa.float64()).cast(pa.string()).fill_null("")
    try:
        text = column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # Such as a geometry, or a list.
        return pa.repeat(f"<{column.type}>", len(column))
    if pa.types.is_temporal(column.type):
        text = pc.replace_substring_regex(text, r"\.0+($|[Z+-])", r"\1")
    return _escaped(pc.utf8_trim_whitespace(text).fill_null(""))


def _escaped(text: pa.Array) -> pa.Array:
    """With the apostrophe that a CSV file would have, and that the reader of names takes off."""
    return pc.replace_substring_regex(text, r"^('+[=+\-@])", r"'\1")


@contextmanager
def parquet_rows(
    path: Path, names: Sequence[str], labels: int, types: Mapping[str, Any]
) -> Iterator[Callable[[Sequence[Sequence[str]], np.ndarray], None]]:
    """A function that appends rows: so many columns of `labels`, of these `types`, then values."""
    kinds = [_restorable(types.get(name)) for name in names[:labels]]
    kinds += [pa.float64()] * (len(names) - labels)
    schema = pa.schema(zip([name or "index" for name in names], kinds, strict=True))

    def append(cells: Sequence[Sequence[str]], values: np.ndarray) -> None:
        texts = [pa.array([row[i] or None for row in cells], pa.string()) for i in range(labels)]
        columns = [*texts, *map(pa.array, np.ascontiguousarray(values.T))]
        writer.write_table(pa.Table.from_arrays(columns, schema.names).cast(schema))

    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        yield append


def _restorable(kind: pa.DataType | None) -> pa.DataType:
    """The type of a column of labels, if its text can be turned back into it."""
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_timestamp, pa.types.is_date
    return kind if kind is not None and any(test(kind) for test in tests) else pa.string()
