"""A block of a table's cells, split and converted by Arrow.

Arrow is slow to import, so this module is imported only once a table is read. Arrow in turn
imports pandas to convert any Python object, so arrays pass to and from it as buffers.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

_WIDEST = 4096
"""Arrow pays for each column of each block. Python's csv module is faster on wider rows."""
_PADDING = " \t\v\f\x1c\x1d\x1e\x1f"


@dataclass(frozen=True, eq=False)
class Cells:
    """The trimmed text of the cells on some `lines`, column after column."""

    lines: np.ndarray
    flat: pa.Array

    @classmethod
    def of_rows(cls, rows: Sequence[tuple[int, list[str]]]) -> "Cells":
        """From rows of one length, each with its line."""
        lines, cells = zip(*rows, strict=True)
        return cls(np.array(lines), _strings(chain.from_iterable(zip(*cells, strict=True))))

    @classmethod
    def of_text(cls, text: str, delimiter: str | None, width: int, line: int) -> "Cells | None":
        """The lines after `line`, if each is a row of `width` cells; None if any needs care."""
        if delimiter is None:
            text = text.replace("\t", " ")
        if width > _WIDEST or (delimiter and '"' in text and _SPACED_QUOTE[delimiter].search(text)):
            return None
        data, names = text.encode(), list(map(str, range(width)))
        try:
            table = pyarrow.csv.read_csv(
                _owned(data),
                pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) // 2 + 2**16),
                pyarrow.csv.ParseOptions(delimiter=delimiter or " "),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != text.count("\n") + (text[-1] != "\n"):
            return None
        flat = pa.concat_arrays([chunk for column in table.columns for chunk in column.chunks])
        if _holds(flat, "\n"):  # A quote on the last line is still open.
            return None
        if not text.isascii() or any(space in text for space in _PADDING if space != delimiter):
            flat = pc.utf8_trim_whitespace(flat)
        if delimiter is None and not pc.min(pc.binary_length(flat)).as_py():
            return None
        return cls(np.arange(line + 1, line + 1 + len(table)), flat)

    def column(self, at: int) -> pa.Array:
        return self.flat.slice(at * len(self.lines), len(self.lines))

    def text(self, at: int) -> list[str]:
        return self.column(at).to_pylist()

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        starts = np.arange(0, len(self.flat), len(self.lines))
        for row, line in enumerate(self.lines):
            yield int(line), _take(self.flat, starts + row).to_pylist()

    def by_row(self, columns: Sequence[int]) -> pa.Array:
        """The cells of some columns, row after row."""
        if len(columns) == 1:
            return self.column(columns[0])
        count = len(self.lines)
        return _take(self.flat, (np.arange(count)[:, None] + np.multiply(columns, count)).ravel())

    def has_row(self, row: Sequence[str]) -> bool:
        """Whether some row starts with these cells."""
        found = None
        for at, cell in enumerate(row):
            same = pc.equal(self.column(at), _strings([cell])[0])
            found = same if found is None else pc.and_(found, same)
            if not found.true_count:
                return False
        return True

    def is_blank_from(self, at: int) -> bool:
        return not pc.max(pc.binary_length(self.flat.slice(at * len(self.lines)))).as_py()

    def floats(
        self, columns: Sequence[int], mark: str | None, missing: Collection[str]
    ) -> np.ndarray | None:
        """Row after row, if all are `missing` or plain numbers with the decimal `mark`."""
        cells = self.by_row(columns)
        if mark != "." and _holds(cells, "."):
            return None
        cells = pc.if_else(pc.is_in(cells, _strings(missing)), _strings(["nan"])[0], cells)
        if mark == ",":
            cells = pc.replace_substring(cells, ",", ".")
        try:
            return np.from_dlpack(cells.cast(pa.float64())).copy()
        except pa.ArrowInvalid:
            return None

    def first_unfit_name(self, columns: Sequence[int]) -> tuple[int, int] | None:
        """The row and the column of a cell that is blank or spans lines."""
        faults = []
        for at in columns:
            cells = self.column(at)
            if _holds(cells, "\n") or not pc.min(pc.binary_length(cells)).as_py():
                faults.append(
                    (pc.index(pc.match_substring_regex(cells, "^$|\n"), True).as_py(), at)
                )
        return min(faults, default=None)


class Endpoints:
    """Collects the names at the ends of edges, and numbers them."""

    def __init__(self) -> None:
        self._parts: list[pa.Array] = []  # Integers where they can be, which need no hashing.

    def extend(self, cells: Cells, ends: tuple[int, int]) -> None:
        names = cells.by_row(ends)
        digits = pc.binary_length(names)
        if pc.all(pc.ascii_is_decimal(names)).as_py() and pc.max(digits).as_py() <= 18:
            numbers = names.cast(pa.int64())
            padded = (
                np.from_dlpack(numbers) < _LEAST[np.from_dlpack(digits).astype(int)]
            )  # 007 is a name.
            if not padded.any():
                names = numbers.cast(pa.int32()) if pc.max(digits).as_py() <= 9 else numbers
        self._parts.append(names)

    def numbered(self) -> tuple[np.ndarray, list[str] | np.ndarray]:
        """The endpoints (2, E), and what they index: names as they appear, or sorted integers."""
        parts, self._parts = self._parts, []
        if any(part.type == pa.string() for part in parts):
            coded = pa.chunked_array(part.cast(pa.string()) for part in parts).dictionary_encode()
            nodes = coded.chunks[-1].dictionary.to_pylist()
            ends = np.concatenate([np.from_dlpack(chunk.indices) for chunk in coded.chunks])
        else:
            nodes, ends = _ranked(np.concatenate([np.from_dlpack(part) for part in parts]))
        del parts
        pa.default_memory_pool().release_unused()
        return ends.reshape(-1, 2).T.astype(np.int64, order="C"), nodes


_LEAST = np.array([0, 0, *(10**power for power in range(1, 18))])
"""The least number that is written with so many digits."""
_SPACED_QUOTE = {mark: re.compile(f'(?m)(?:^|[{mark}]) +"') for mark in "\t;|,"}


def _owned(data: bytes) -> pa.Buffer:
    """A copy in Arrow's own memory.

    The reader's threads may let go of their input after it has returned. To free a Python object
    they would enter the interpreter, which crashes if `tracemalloc` stops at that moment.
    """
    buffer = pa.allocate_buffer(len(data))
    memoryview(buffer).cast("B")[:] = data
    return buffer


def _strings(texts: Iterable[str]) -> pa.Array:
    parts = list(map(str.encode, texts))
    offsets = np.cumsum([0, *map(len, parts)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(parts), *map(pa.py_buffer, (offsets, b"".join(parts))))


def _take(cells: pa.Array, places: np.ndarray) -> pa.Array:
    buffer = pa.py_buffer(places.astype(np.int64, copy=False))
    return cells.take(pa.Array.from_buffers(pa.int64(), len(places), [None, buffer]))


def _ranked(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, without a sort where the numbers are dense."""
    if numbers.max() > 2 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    present = np.zeros(numbers.max() + 1, dtype=bool)
    present[numbers] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=numbers.dtype) - 1)[numbers]


def _holds(cells: Any, character: str) -> bool:
    """Whether any cell has a character. One search of the buffer beats one for each cell."""
    _, offsets, data = cells.buffers()
    start, end = np.frombuffer(offsets, np.int32)[[cells.offset, cells.offset + len(cells)]]
    return data is not None and character.encode() in data[start:end].to_pybytes()
