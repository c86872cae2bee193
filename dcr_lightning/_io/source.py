"""A file to read: its format, the options that settle its ambiguities, and its errors."""

import codecs
import gzip
import os
import shlex
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dcr_lightning._io import formats
from dcr_lightning._io.names import folded

FilePath = str | os.PathLike[str]

MAX_AXIS = 10**8
MAX_ENTRIES = 10**9

_LISTED = 10
_MANY_NODES, _NODES_PER_ENTRY = 10**6, 100


class FileError(ValueError):
    """A fault in a file. The message starts with the file's name."""


@dataclass(frozen=True)
class Dialect:
    """What a file may leave open. None means that its content must decide."""

    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    """The codes that stand for a missing value, besides the usual words."""
    transpose: bool | None = None
    ends: tuple[str, ...] = ()
    """The two columns of an edge list that hold nodes: names, or numbers from 1."""
    lengths: bool = False
    """Whether the numbers of a graph are distances."""
    known: Callable[[], frozenset[str]] = frozenset
    """Gives the folded names that another file uses for the nodes. It is called only in doubt."""

    def __post_init__(self) -> None:
        for name, value in ("header", self.header), ("transpose", self.transpose):
            if value not in (None, True, False):
                raise ValueError(f"{name} must be True, False or None, not {value!r}")
        if self.ends and not len(self.ends) == len(set(self.ends)) == 2:
            raise ValueError(f"ends must name two different columns, not {listed(self.ends)}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.', ',' or None, not {self.decimal!r}")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise ValueError(
                f"encoding {self.encoding!r} is unknown; name one such as utf-8 or cp1252"
            ) from None

    @property
    def missing_numbers(self) -> list[float]:
        numbers = []
        for code in self.missing:
            with suppress(ValueError):
                numbers.append(float(code.replace("−", "-")))
        return numbers


def as_items(value: Any) -> tuple[str, ...]:
    """An option that takes several items: one, a sequence, or text with commas between them."""
    if value is None or isinstance(value, bool):
        return ()
    if isinstance(value, str):
        return tuple(item.strip() for item in value.split(","))
    return tuple(map(str, value)) if isinstance(value, Iterable) else (str(value),)


class Source:
    """A file, and the `part` that ``FILE:PART`` picks: a variable, a `sheet` or a `column`.

    With `profiles` it may also be in one of the formats that only ``dcr unmix`` reads.
    """

    def __init__(
        self, path: FilePath, dialect: Dialect | None = None, *, profiles: bool = False
    ) -> None:
        self.path, self.dialect = Path(path), dialect or Dialect()
        self.part: str | None = None
        for colons in 1, 2:  # A workbook has a sheet, and a column in it.
            whole, *parts = str(path).rsplit(":", colons)
            if not self.path.exists() and Path(whole).is_file():
                self.path, self.part = Path(whole), ":".join(parts)
        if not self.path.exists():
            raise FileNotFoundError(f"{path}: there is no such file")
        if not self.path.is_file():
            raise self.error("this is a folder or a pipe; give a regular file")
        with self.path.open("rb") as stream:
            self.compressed = stream.read(2) == b"\x1f\x8b"
        self.suffix = Path(self.path.name.lower().removesuffix(".gz")).suffix
        with self.open() as stream, self.parsing("gzip"):
            self.start = stream.read(4096)
        if not self.start:
            raise self.error("the file is empty")
        try:
            self.format = formats.identify(self.start, self.suffix, profiles)
        except ValueError as error:
            raise self.error(str(error)) from None
        self.sheet: str | None = None
        self.column = self.part
        if self.format == "workbook" and self.part is not None:
            self.part, _, column = self.part.partition(":")
            self.column = column or None

    def share_known(self, names: Iterable[str]) -> float:
        """The fraction of some names that another file also has."""
        known = self.dialect.known()
        distinct = set(map(folded, names)) if known else set()
        return len(distinct & known) / max(1, len(distinct))

    def open(self) -> Any:
        return gzip.open(self.path) if self.compressed else self.path.open("rb")

    def error(self, message: str, line: int | None = None, column: int | None = None) -> FileError:
        """An error at a line and a column, which both count from 1."""
        return FileError(f"{self._place(line, column)}: {message}")

    def warn(self, message: str, line: int | None = None) -> None:
        warnings.warn(f"{self._place(line, None)}: {message}", stacklevel=2)

    @contextmanager
    def parsing(self, format_name: str) -> Iterator[None]:
        """Name the file in what a parser raises, which for damaged input can be anything."""
        try:
            yield
        except FileError:
            raise
        except Exception as error:
            raise self.error(f"this cannot be read as {format_name}: {error}") from error

    def choose(self, parts: Sequence[str], what: str, likely: Sequence[str] = ()) -> str:
        """The part that was asked for, or else the only one, or the only `likely` one."""
        if self.part is not None:
            if self.part not in parts:
                raise self.error(f"there is no {what} {self.part!r}; it has {listed(parts)}")
            return self.part
        if not parts:
            raise self.error(f"it holds no {what}")
        candidates = likely or parts
        if len(candidates) > 1:
            raise self.error(
                f"it has more than one {what} ({listed(parts)}); pick one, as in "
                f"{self.naming(candidates[0])}"
            )
        self.part = candidates[0]
        return self.part

    def naming(self, part: str) -> str:
        """How to name the file with one of its parts, or a column of its sheet, in a command."""
        return shlex.quote(":".join(filter(None, [str(self.path), self.sheet, part])))

    def require_size(self, shape: Sequence[int], entries: int) -> None:
        """Refuse a declared size before anything is allocated for it."""
        if max(shape, default=0) > MAX_AXIS or entries > MAX_ENTRIES:
            raise self.error(
                f"it declares {' × '.join(f'{size:,}' for size in shape)} with {entries:,} "
                f"entries; the limits are {MAX_AXIS:,} rows or columns and {MAX_ENTRIES:,} entries"
            )

    def require_filled(self, nodes: int, entries: int) -> None:
        """Refuse a few lines that declare a graph which would take minutes to set up."""
        if nodes > max(_MANY_NODES, _NODES_PER_ENTRY * entries):
            raise self.error(
                f"it declares {nodes:,} nodes, but has only {entries:,} entries; correct its size, "
                "or give it as an edge list, which leaves out the nodes that have no edge"
            )

    def _place(self, line: int | None, column: int | None) -> str:
        parts = [f"{name} {at}" for name, at in (("line", line), ("column", column)) if at]
        return ", ".join([str(self.path), *parts])


def listed(items: Any, names: Sequence[str] | None = None) -> str:
    """The first few items, or the `names` that they index, for a message."""
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(names[item] if names else str(item) for item in items[:_LISTED]) + more
