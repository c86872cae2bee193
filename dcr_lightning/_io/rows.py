"""A text file or a worksheet as rows of trimmed cells."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from itertools import chain, islice
from typing import Self

from dcr_lightning._io.encoding import open_text
from dcr_lightning._io.source import Source
from dcr_lightning._io.workbook import sheet_rows

Row = tuple[int, list[str]]
"""A line number and the cells of that line."""

WORKBOOKS = (".xlsx", ".xlsm")

_SAMPLE_ROWS, _SAMPLE_SIZE, _BLOCK_CELLS = 200, 2**20, 2**14
_QUOTED = re.compile(r'"[^"]*"')
_PADDING = re.compile(r"\s*([,;])\s*")
_DECIMAL_COMMA = re.compile(r"(?<!\S)[+-]?\d+,\d+(?:[eE][+-]?\d+)?(?!\S)")
_ESCAPED = re.compile(r"'+[=+\-@]")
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
        for line, cells in chain(self.sample[start:], self._rest):
            if len(cells) != width:
                cells = self._fitted(line, cells, width)
            if cells != skip:
                lines.append(line)
                flat += cells
                if len(lines) == size:
                    yield lines, flat
                    lines, flat = [], []
        if lines:
            yield lines, flat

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
            yield from self._split(chain(head, text))

    def _is_comment(self, line: str) -> bool:
        """In a delimited file "#N/A,1" and "#tag,b" are data, and "# a, b" is not."""
        line = line.lstrip(" ")
        if line.startswith("```"):
            return True
        if not line.startswith(("#", "%")):
            return False
        return self.delimiter is None or self.delimiter not in line or line[1:2] in " #%"

    def _split(self, lines: Iterable[str]) -> Iterator[Row]:
        def cleaned() -> Iterator[str]:
            for line in lines:
                if not line.isascii() or "\x1a" in line:
                    line = unicodedata.normalize("NFC", line.translate(_INVISIBLE))
                if ("#" in line or "%" in line or "`" in line) and self._is_comment(line):
                    line = ""
                yield line if self.delimiter else line.replace("\t", " ").strip()

        reader = csv.reader(cleaned(), delimiter=self.delimiter or " ", skipinitialspace=True)
        previous = 0
        try:
            for row in reader:
                cells = list(map(str.strip, row))
                if any(cells):
                    yield previous + 1, cells
                previous = reader.line_num
        except csv.Error as error:
            raise self.source.error(f"{error}; is a quote left open?", previous + 1) from None


def as_name(cell: str) -> str:
    """A cell without the apostrophe that keeps a spreadsheet from running it as a formula."""
    return cell[1:] if _ESCAPED.match(cell) else cell


def _delimiter(lines: list[str]) -> str | None:
    """The first delimiter that most lines have. Commas come last, since numbers hold them too."""
    bare = [_PADDING.sub(r"\1", _QUOTED.sub("q", line[:_SAMPLE_SIZE])) for line in lines]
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
    return None if 2 * sum(len(line.split()) > 1 for line in bare) >= len(bare) else ","


def _is_aligned(lines: list[str]) -> bool:
    """Whether tabs and spaces are mixed to separate the same number of cells."""
    return len({len(line.split()) for line in lines}) == 1
