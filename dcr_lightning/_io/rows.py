"""A text file or a worksheet as rows of trimmed cells."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from itertools import chain, islice, repeat
from typing import Self

from dcr_lightning._io.encoding import open_text
from dcr_lightning._io.source import Source
from dcr_lightning._io.workbook import sheet_rows

Row = tuple[int, list[str]]
"""A line number and the cells of that line."""

WORKBOOKS = (".xlsx", ".xlsm")

_SAMPLE_ROWS, _SAMPLE_SIZE, _BLOCK_CELLS, _CHUNK_SIZE = 200, 2**20, 2**14, 2**16
_QUOTED = re.compile(r'"[^"]*"')
_PADDING = re.compile(r"(?<=[,;])\s+|(?<!\s)\s++(?=[,;])")
_DECIMAL_COMMA = re.compile(r"(?<!\S)[+-]?\d+,\d+(?:[eE][+-]?\d+)?(?!\S)")
_ESCAPED = re.compile(r"'+[=+\-@]")
_PLAIN = bytes(range(ord("!"), ord("~") + 1)).translate(None, b'"#%`')
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\x1a"))


class Rows:
    """The rows of a file, without blank ones and comments. They can be gone through once.

    `sample` holds the first rows, and `width` is their usual number of cells. `comment` holds the
    last comment above them, which may be a header.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.delimiter: str | None = None  # None stands for spaces.
        self.comment: list[str] = []
        self.is_sheet = source.suffix in WORKBOOKS
        self._unread: Iterator[str] = iter(())  # The lines of text after line `_line`.
        self._line = 0
        self._rest = sheet_rows(source) if self.is_sheet else self._text_rows()
        self.sample: list[Row] = []
        cells = 0
        for row in self._rest:
            self.sample.append(row)
            cells += len(row[1])
            if len(self.sample) >= (_SAMPLE_ROWS if cells < _SAMPLE_SIZE else 5):
                break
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

    def blocks(
        self, start: int, width: int, size: int | None = None, skip: list[str] | None = None
    ) -> Iterator[tuple[list[int], list[str]]]:
        """From row `start` on, `size` rows at a time: their lines, and their cells end to end.

        Rows equal to `skip` are left out: joining files repeats their header.
        """
        size = size or max(1, _BLOCK_CELLS // width)
        lines: list[int] = []
        flat: list[str] = []
        for more_lines, more_cells in self._pieces(start, width, skip):
            lines += more_lines
            flat += more_cells
            while len(lines) >= size:
                yield lines[:size], flat[: size * width]
                del lines[:size], flat[: size * width]
        if lines:
            yield lines, flat

    def _pieces(
        self, start: int, width: int, skip: list[str] | None
    ) -> Iterator[tuple[Iterable[int], list[str]]]:
        """Many lines at once for as long as they are plain, and otherwise row by row."""

        def singly(rows: Iterable[Row]) -> Iterator[tuple[Iterable[int], list[str]]]:
            for line, cells in rows:
                fitted = cells if len(cells) == width else self._fitted(line, cells, width)
                if fitted != skip:
                    yield (line,), fitted

        yield from singly(chain(self.sample[start:], self._rest if self.is_sheet else ()))
        count = 1  # Of lines in a chunk, which follows their length.
        while chunk := list(islice(self._unread, count)):
            count = 1 + min(2 * count, _CHUNK_SIZE // len(max(chunk, key=len)))
            cells = _plain_cells(chunk, self.delimiter or " ", width, skip)
            if cells is None:
                yield from singly(self._split(chain(chunk, self._unread), self._line))
                return
            yield range(self._line + 1, self._line + 1 + len(chunk)), cells
            self._line += len(chunk)

    def _fitted(self, line: int, cells: list[str], width: int) -> list[str]:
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
            for line in filter(str.strip, head):
                if not self._is_comment(line):
                    break
                self.comment = next(self._split([line.lstrip("#% ")]), (0, []))[1]
            self._unread = chain(head, text)
            yield from self._split(self._unread)

    def _is_comment(self, line: str) -> bool:
        """In a delimited file "#N/A,1" and "#tag,b" are data, and "# a, b" is not."""
        line = line.lstrip(" ")
        if line.startswith("```"):
            return True
        if not line.startswith(("#", "%")):
            return False
        return self.delimiter is None or self.delimiter not in line or line[1:2] in " #%"

    def _split(self, lines: Iterable[str], offset: int = 0) -> Iterator[Row]:
        def cleaned() -> Iterator[str]:
            for line in lines:
                if not line.isascii() or "\x1a" in line:
                    line = unicodedata.normalize("NFC", line.translate(_INVISIBLE))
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
        except csv.Error as error:
            raise self.source.error(f"{error}; is a quote left open?", self._line + 1) from None


def as_name(cell: str) -> str:
    """A cell without the apostrophe that keeps a spreadsheet from running it as a formula."""
    return cell[1:] if _ESCAPED.match(cell) else cell


def _plain_cells(
    lines: list[str], delimiter: str, width: int, skip: list[str] | None
) -> list[str] | None:
    """The cells of lines that need no cleaning, split all at once; None if any line needs some."""
    text = "".join(lines)
    cut = text.removesuffix("\n").replace("\n", delimiter)
    if not text.isascii() or cut.encode().translate(None, _PLAIN + delimiter.encode()):
        return None
    unwanted = {
        delimiter.join(row) + end for row in (skip or [], [""] * width) for end in ("\n", "")
    }
    if set(map(str.count, lines, repeat(delimiter))) != {width - 1} or unwanted & set(lines):
        return None
    cells = cut.split(delimiter)
    return None if delimiter == " " and "" in cells else cells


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
