"""Writing a table as CSV, TSV, .npy or .npz, a batch at a time."""

import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from dcr_lightning._io.atomic import atomic_path
from dcr_lightning._io.source import FilePath

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_SUFFIXES = (*_DELIMITERS, ".npy", ".npz")
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)\s*'*[=+\-@]")
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]|^[#%]')


class TableWriter:
    """A context manager that appends rows to a file, which appears when it closes without error.

    `order` lists the positions of the columns, as the file is to have them.
    """

    def __init__(
        self,
        path: FilePath,
        columns: Sequence[str],
        label_header: str | None = None,
        *,
        order: Sequence[int] | None = None,
    ) -> None:
        self._path, self._suffix = path, check_suffix(path)
        self._order = list(range(len(columns)) if order is None else order)
        self._columns, self._label_header = [columns[i] for i in self._order], label_header
        self._rows, self._labelled = 0, label_header is not None
        self._labels: list[str] = []

    def __enter__(self) -> Self:
        self._context = self._text() if self._suffix in _DELIMITERS else self._binary()
        self._stream = self._context.__enter__()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._context.__exit__(*failure)

    def write(self, values: Any, labels: Sequence[str] | None = None) -> None:
        """Append `values` (rows, columns). Give `labels` with every batch or with none."""
        values = np.atleast_2d(np.asarray(values, dtype="<f8"))
        if values.shape[1:] != (len(self._columns),):
            raise ValueError(f"values has shape {values.shape}, not (rows, {len(self._columns)})")
        if not len(values):
            return
        if not self._rows:
            self._labelled = labels is not None
            self._write_header()
        if len(labels or ()) != len(values) * self._labelled:
            raise ValueError("give a label for every row, or for none")
        self._rows += len(values)
        values = values[:, self._order]
        if self._suffix not in _DELIMITERS:
            self._stream.write(values.tobytes())
            self._labels.extend(labels if labels and self._suffix == ".npz" else ())
            return
        for i, row in enumerate(values):
            cells = list(map(repr, row.tolist()))
            self._write_line([_cell(labels[i]), *cells] if labels else cells)

    def _write_header(self) -> None:
        if self._suffix in _DELIMITERS:
            corner = [self._label_header or ""] if self._labelled else []
            self._write_line(list(map(_cell, corner + self._columns)))

    def _write_line(self, cells: list[str]) -> None:
        self._stream.write((_DELIMITERS[self._suffix].join(cells) + "\n").encode())

    @contextmanager
    def _text(self) -> Iterator[IO[bytes]]:
        with atomic_path(self._path) as path, path.open("wb") as stream:
            yield stream
            if not self._rows:
                self._write_header()

    @contextmanager
    def _binary(self) -> Iterator[IO[bytes]]:
        """The header of an array holds its number of rows, so the rows wait in a second file."""
        with atomic_path(self._path) as path, tempfile.TemporaryFile(dir=path.parent) as rows:
            yield rows
            if self._suffix == ".npy":
                with path.open("wb") as stream:
                    self._copy_array(rows, stream)
                return
            names: dict[str, Any] = {"columns": self._columns}
            if self._labelled:
                names |= {"labels": self._labels, "label_header": self._label_header or ""}
            with zipfile.ZipFile(path, "w") as archive:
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
