"""Writing a table as CSV, TSV, Parquet, .npy or .npz, a batch at a time."""

import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from dcr_lightning._io.atomic import atomic_path
from dcr_lightning._io.names import cells_of
from dcr_lightning._io.source import FilePath

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_SUFFIXES = (*_DELIMITERS, ".parquet", ".npy", ".npz")
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)\s*'*[=+\-@]")
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]|^[#%]')

_Append = Callable[[Sequence[Sequence[str]], np.ndarray], None]
"""Adds rows to a file: the cells of their labels, if they have any, and their values."""


class TableWriter:
    """A context manager that appends rows to a file, which appears when it closes without error.

    `order` lists the positions of the columns, as the file is to have them. `types` holds those
    that columns of labels had in a Parquet file.
    """

    def __init__(
        self,
        path: FilePath,
        columns: Sequence[str],
        label_header: str | None = None,
        *,
        order: Sequence[int] | None = None,
        types: Mapping[str, Any] | None = None,
    ) -> None:
        self._path, self._suffix = path, check_suffix(path)
        self._order = list(range(len(columns)) if order is None else order)
        self._columns, self._label_header = [columns[i] for i in self._order], label_header
        self._rows, self._labelled = 0, label_header is not None
        self._types = types or {}
        self._append: _Append | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._file = stack.enter_context(atomic_path(self._path))
            self._file.touch()  # If it cannot be written, that shows before the work is done.
            self._open = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        if failure[0] is not None:
            self._open.__exit__(*failure)
            return
        with self._open:
            self._finish()

    def write(self, values: Any, labels: Sequence[str] | None = None) -> None:
        """Append `values` (rows, columns). Give `labels` with every batch or with none."""
        values = np.atleast_2d(np.asarray(values, dtype="<f8"))
        if values.shape[1:] != (len(self._columns),):
            raise ValueError(f"values has shape {values.shape}, not (rows, {len(self._columns)})")
        if not len(values):
            return
        if not self._rows:
            self._labelled = labels is not None
        if len(labels or ()) != len(values) * self._labelled:
            raise ValueError("give a label for every row, or for none")
        self._rows += len(values)
        self._started()(list(map(cells_of, labels or ())), values[:, self._order])

    def _finish(self) -> None:
        self._started()

    def _started(self) -> _Append:
        """The header waits for the first rows, which show whether there are labels."""
        if self._append is None:
            titles = cells_of(self._label_header or "") if self._labelled else ()
            if self._suffix == ".parquet":
                from dcr_lightning._io.parquet import parquet_rows

                rows = parquet_rows(self._file, [*titles, *self._columns], len(titles), self._types)
            else:
                rows = self._text(titles) if self._suffix in _DELIMITERS else self._binary(titles)
            self._append = self._open.enter_context(rows)
        return self._append

    @contextmanager
    def _text(self, titles: Sequence[str]) -> Iterator[_Append]:
        def write_line(names: Sequence[str], numbers: Sequence[float] = ()) -> None:
            cells = [*map(_cell, names), *map(repr, numbers)]
            stream.write((_DELIMITERS[self._suffix].join(cells) + "\n").encode())

        def append(labels: Sequence[Sequence[str]], values: np.ndarray) -> None:
            for i, row in enumerate(values):
                write_line(labels[i] if labels else (), row.tolist())

        with self._file.open("wb") as stream:
            write_line([*titles, *self._columns])
            yield append

    @contextmanager
    def _binary(self, titles: Sequence[str]) -> Iterator[_Append]:
        """The header of an array holds its number of rows, so the rows wait in a second file."""
        cells: list[Sequence[str]] = []

        def append(labels: Sequence[Sequence[str]], values: np.ndarray) -> None:
            rows.write(values.tobytes())
            cells.extend(labels if self._suffix == ".npz" else ())

        with tempfile.TemporaryFile(dir=self._file.parent) as rows:
            yield append
            if self._suffix == ".npy":
                with self._file.open("wb") as stream:
                    self._copy_array(rows, stream)
                return
            names: dict[str, Any] = {"columns": self._columns}
            if titles:
                names |= {"labels": [row[0] for row in cells], "label_header": titles[0]}
            if len(titles) > 1:
                names |= {"label_cells": cells, "label_columns": titles}
            with zipfile.ZipFile(self._file, "w") as archive:
                with archive.open("x.npy", "w", force_zip64=True) as member:
                    self._copy_array(rows, member)
                for name, text in names.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, np.array(text, dtype=str))

    def _copy_array(self, rows: IO[bytes], stream: IO[bytes]) -> None:
        header = {"descr": "<f8", "fortran_order": False, "shape": (self._rows, len(self._columns))}
        np.lib.format.write_array_header_1_0(stream, header)
        rows.seek(0)
        shutil.copyfileobj(rows, stream)


class GatheringWriter(TableWriter):
    """Keeps all the rows, and in the end writes the values and labels that `arrange` gives."""

    def __init__(
        self,
        arrange: Callable[[np.ndarray], tuple[np.ndarray, Sequence[str]]],
        *args: Any,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._arrange = arrange
        self._batches: list[np.ndarray] = []

    def write(self, values: Any, labels: Sequence[str] | None = None) -> None:
        self._batches.append(np.atleast_2d(np.asarray(values, dtype="<f8")).copy())

    def _finish(self) -> None:
        if self._batches:
            super().write(*self._arrange(np.concatenate(self._batches)))
        super()._finish()


def write_table(
    path: FilePath,
    values: Any,
    columns: Sequence[str],
    labels: Sequence[str] | None = None,
    label_header: str | None = None,
) -> None:
    """Write `values` (rows, columns) at once; see `TableWriter`."""
    with TableWriter(path, columns, label_header) as writer:
        writer.write(values, labels)


def check_suffix(path: FilePath, known: Sequence[str] = _SUFFIXES) -> str:
    """The suffix of a file to write, which decides its format."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise ValueError(f"{path}: the name must end in one of {', '.join(known)}")
    return suffix


def _cell(name: str) -> str:
    """A name as a cell that a spreadsheet shows as text, and does not run."""
    if _FORMULA.match(name):
        name = f"'{name}"
    return '"{}"'.format(name.replace('"', '""')) if _NEEDS_QUOTES.search(name) else name
