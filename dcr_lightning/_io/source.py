"""A file to read: its format, the options that settle its ambiguities, and its errors."""

import codecs
import gzip
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

FilePath = str | os.PathLike[str]

MAX_AXIS = 10**8
MAX_ENTRIES = 10**9

_LISTED = 10


class FileError(ValueError):
    """A fault in a file. The message starts with the file's name."""


@dataclass(frozen=True)
class Dialect:
    """What a text file may leave open. None means that its content must decide."""

    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.header not in (None, True, False):
            raise ValueError(f"header must be True, False or None, not {self.header!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.', ',' or None, not {self.decimal!r}")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise ValueError(
                f"encoding {self.encoding!r} is unknown; name one such as utf-8 or cp1252"
            ) from None


class Source:
    """A file, and the `part` (variable, sheet or weight column) that ``FILE:PART`` picks."""

    def __init__(self, path: FilePath, dialect: Dialect | None = None) -> None:
        self.path, self.dialect = Path(path), dialect or Dialect()
        self.part: str | None = None
        whole, _, part = str(path).rpartition(":")
        if not self.path.exists() and Path(whole).is_file():
            self.path, self.part = Path(whole), part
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
                f"{self.path}:{candidates[0]}"
            )
        return candidates[0]

    def require_size(self, shape: Sequence[int], entries: int) -> None:
        """Refuse a declared size before anything is allocated for it."""
        if max(shape, default=0) > MAX_AXIS or entries > MAX_ENTRIES:
            raise self.error(
                f"it declares {' × '.join(f'{size:,}' for size in shape)} with {entries:,} "
                f"entries; the limits are {MAX_AXIS:,} rows or columns and {MAX_ENTRIES:,} entries"
            )

    def _place(self, line: int | None, column: int | None) -> str:
        parts = [f"{name} {at}" for name, at in (("line", line), ("column", column)) if at]
        return ", ".join([str(self.path), *parts])


def listed(items: Any, names: Sequence[str] | None = None) -> str:
    """The first few items, or the `names` that they index, for a message."""
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(names[item] if names else str(item) for item in items[:_LISTED]) + more
