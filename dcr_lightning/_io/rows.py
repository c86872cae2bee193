"""A text file, a worksheet or a Parquet file as rows of trimmed cells."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from typing import TYPE_CHECKING, Self

from dcr_lightning._io.encoding import open_text
from dcr_lightning._io.source import Source
from dcr_lightning._io.workbook import sheet_rows

if TYPE_CHECKING:
    from dcr_lightning._io.cells import Cells
    from dcr_lightning._io.parquet import Parquet

Row = tuple[int, list[str]]
"""A line number and the cells of that line."""

MAX_CELLS = 5_000_000

_SAMPLE_ROWS, _SAMPLE_SIZE, _BLOCK_CELLS, _CHUNK_SIZE = 200, 2**20, 2**16, 2**20
_QUOTED = re.compile(r'"[^"]*"')
_PADDING = re.compile(r"(?<=[,;])\s+|(?<!\s)\s++(?=[,;])")
_DECIMAL_COMMA = re.compile(r"(?<!\S)[+-]?\d+,\d+(?:[eE][+-]?\d+)?(?!\S)")
_ESCAPED = re.compile(r"'+[=+\-@]")
_REMARK = re.compile(r"^ *[#%`]", re.MULTILINE)
_INVISIBLE = "\ufeff\u200b\u2060\x1a"


class Rows:
    """The rows of a file, without blank ones and comments. They can be gone through once.

    `sample` holds the first rows, and `width` is their usual number of cells. `comment` holds the
    last comment above them, which may be a header. `quoted` says whether every line of the sample
    starts with a quote, and `is_whole` whether it is all of the file.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.delimiter: str | None = None  # None stands for spaces.
        self.comment: list[str] = []
        self.quoted = False
        self.is_sheet = source.format == "workbook"
        self.parquet: Parquet | None = None
        self._head: Iterator[str] = iter(())  # With `_text`, the lines after line `_line`.
        self._text: io.TextIOBase = io.StringIO()
        self._line = 0
        if source.format == "Parquet":
            self._rest = self._parquet_rows()
        else:
            self._rest = sheet_rows(source) if self.is_sheet else self._text_rows()
        self.sample: list[Row] = []
        self.is_whole = False
        cells = 0
        for row in self._rest:
            self.sample.append(row)
            cells += len(row[1])
            if len(self.sample) >= (_SAMPLE_ROWS if cells < _SAMPLE_SIZE else 5):
                break
        else:
            self.is_whole = True
        if not self.sample:
            raise source.error("the file holds no data")
        widths = Counter(len(cells) for _, cells in self.sample)
        self.width = max(widths, key=lambda width: (width > 1, widths[width], width))
        if self.is_sheet:
            self.width = max(widths)
            self.sample = [(line, self._fitted(line, row, self.width)) for line, row in self.sample]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._rest.close()

    def describe_header(self, start: int, header: list[str] | None) -> str:
        """Where the header of the rows from `start` on was found, for the account of a reading."""
        if self.parquet:
            return "Parquet"
        place = f"sheet {self.source.sheet!r}, " if self.is_sheet else ""
        if header is None:
            return f"{place}no header"
        return (
            f"{place}header on line {self.sample[start - 1][0]}" if start else "header in a comment"
        )

    def blocks(self, start: int, width: int, skip: list[str] | None = None) -> Iterator["Cells"]:
        """The rows from row `start` of the sample on, a block at a time.

        Rows equal to `skip` are left out: joining files repeats their header.
        """
        from dcr_lightning._io.cells import Cells

        def singly(rows: Iterable[Row]) -> Iterator[Cells]:
            fitted = ((line, self._fitted(line, cells, width)) for line, cells in rows)
            kept = (row for row in fitted if row[1] != skip)
            while block := list(islice(kept, max(1, _BLOCK_CELLS // width))):
                yield Cells.of_rows(block)

        if self.parquet:
            yield from self.parquet.blocks()
            return
        yield from singly(chain(self.sample[start:], self._rest if self.is_sheet else ()))
        while not self.is_whole and (chunk := self._next_chunk()):
            chunk, cells = _normalized(chunk), None
            if not (any(mark in chunk for mark in "#%`") and _REMARK.search(chunk)):
                cells = Cells.of_text(chunk, self.delimiter, max(width, self.width), self._line)
            unwanted = filter(None, [skip, [""] * width])
            if cells and cells.is_blank_from(width) and not any(map(cells.has_row, unwanted)):
                self._line += len(cells.lines)
                yield cells
            else:  # A quoted cell may run on past the chunk.
                lines = io.StringIO(chunk).readlines()
                yield from singly(self._split(chain(lines, self._text), self._line, len(lines)))

    def require_names(self, cells: "Cells", columns: Sequence[int]) -> None:
        """Refuse a cell that should name a node, but is blank or spans lines."""
        if unfit := cells.first_unfit_name(columns):
            row, at = unfit
            fault = "a node's name is missing"
            if cells.text(at)[row]:
                fault = "a node's name spans lines; is a quote left open?"
            raise self.source.error(fault, cells.lines[row], at + 1)

    def _next_chunk(self) -> str:
        return "".join([*self._head, self._text.read(_CHUNK_SIZE), self._text.readline()])

    def _parquet_rows(self) -> Generator[Row, None, None]:
        from dcr_lightning._io.parquet import Parquet

        self.parquet = Parquet(self.source)
        self.source.dialect = replace(self.source.dialect, header=True)
        yield 1, self.parquet.header
        with closing(self.parquet.blocks()) as blocks:
            for cells in blocks:
                yield from cells.rows()

    def _fitted(self, line: int, cells: list[str], width: int) -> list[str]:
        if len(cells) == width:
            return cells
        if any(cells[width:]) or (len(cells) < width and not self.is_sheet):
            raise self.source.error(
                f"expected {width} cells, but found {len(cells)}, starting with {cells[0][:40]!r}; "
                "give every row the same columns, and start a remark with '# '",
                line,
                min(len(cells), width) + 1,
            )
        return cells[:width] + [""] * (width - len(cells))

    def _text_rows(self) -> Generator[Row, None, None]:
        with open_text(self.source) as text:
            head: list[str] = []
            content: list[str] = []
            size = 0
            for line in text:
                head.append(line)
                if line.strip() and not line.lstrip().startswith(("#", "%", "```")):
                    content.append(line)
                    size += len(line)
                if len(content) >= (_SAMPLE_ROWS if size < _SAMPLE_SIZE else 5):
                    break
            self.delimiter = _delimiter(content)
            self.quoted = all(line.startswith('"') for line in content)
            for line in filter(str.strip, head):
                if not self._is_comment(line):
                    break
                self.comment = next(self._split([line.lstrip("#% ")]), (0, []))[1]
            self._head, self._text = iter(head), text
            yield from self._split(chain(self._head, text))

    def _is_comment(self, line: str) -> bool:
        """In a delimited file "#N/A,1" and "#tag,b" are data, and "# a, b" is not."""
        line = line.lstrip(" ")
        if line.startswith("```"):
            return True
        if not line.startswith(("#", "%")):
            return False
        return self.delimiter is None or self.delimiter not in line or line[1:2] in " #%"

    def _split(self, lines: Iterable[str], offset: int = 0, count: int = 0) -> Iterator[Row]:
        """The rows of the lines after line `offset`; with a `count`, those that start in it."""

        def cleaned() -> Iterator[str]:
            for line in map(_normalized, lines):
                if len(line) > MAX_CELLS and self._count_cells(line) > MAX_CELLS:
                    limit = (
                        f"the limit for a row is {MAX_CELLS:,} cells; save a wider table as .npy"
                    )
                    raise self.source.error(limit, self._line + 1)
                if ("#" in line or "%" in line or "`" in line) and self._is_comment(line):
                    line = ""
                yield line if self.delimiter else line.replace("\t", " ").strip()

        reader = csv.reader(cleaned(), delimiter=self.delimiter or " ", skipinitialspace=True)
        self._line = offset
        try:
            for row in reader:
                cells = list(map(str.strip, row))
                first, self._line = self._line + 1, offset + reader.line_num
                if any(cells):
                    yield first, cells
                if 0 < count <= reader.line_num:
                    return
        except csv.Error as error:
            raise self.source.error(f"{error}; is a quote left open?", self._line + 1) from None

    def _count_cells(self, line: str) -> int:
        if self.delimiter:
            return line.count(self.delimiter) + 1
        return len(line.split(maxsplit=MAX_CELLS))


def trimmed(cells: list[str]) -> list[str]:
    """A row without the blank cells at its end."""
    end = next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)
    return cells[:end]


def as_name(cell: str) -> str:
    """A cell without the apostrophe that keeps a spreadsheet from running it as a formula."""
    return cell[1:] if _ESCAPED.match(cell) else cell


def _normalized(text: str) -> str:
    """Text without invisible characters, and with one spelling of each accent."""
    if text.isascii() and "\x1a" not in text:
        return text
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return unicodedata.normalize("NFC", text)


def _delimiter(lines: list[str]) -> str | None:
    """The first delimiter that most lines have. Commas come last, since numbers hold them too."""
    bare = [_PADDING.sub("", _QUOTED.sub("q", line[:_SAMPLE_SIZE])) for line in lines]
    for delimiter in "\t;|,":
        found = [delimiter in line for line in bare]
        # Titles may outnumber the rows of a short table.
        if 2 * sum(found) > len(found) or (found and all(islice(reversed(found), 2))):
            spaced = all(len(line.split()) > 1 for line in bare)
            if delimiter == "," and spaced and "," not in _DECIMAL_COMMA.sub("", " ".join(lines)):
                return None
            if delimiter == "\t" and not all(found) and _is_aligned(bare):
                return None
            return delimiter
    several = [len(line.split()) > 1 for line in bare]
    return None if not several or several[-1] or 2 * sum(several) > len(several) else ","


def _is_aligned(lines: list[str]) -> bool:
    """Whether tabs and spaces are mixed to separate the same number of cells."""
    return len({len(line.split()) for line in lines}) == 1
