"""Finding the title, the header and the row labels of a table of numbers."""

import re
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from dcr_lightning._io import formats, words
from dcr_lightning._io.arrays import read_names
from dcr_lightning._io.names import folded, is_counter, positions
from dcr_lightning._io.numbers import is_number, is_value
from dcr_lightning._io.rows import Rows, as_name, trimmed
from dcr_lightning._io.source import Dialect, FilePath, Source

_CORNER = re.compile(r"$|(time|date|hour|day|week|month|year)[\W_]", re.IGNORECASE)
_TOO_MANY_FOR_CHANCE = 8
_TITLE_ROWS = _TELLING_CELLS = 30


@dataclass(frozen=True)
class Layout:
    """Where the numbers are. `start` counts rows of the sample; the others count columns."""

    start: int
    width: int
    header: list[str] | None
    labels: list[int]
    columns: list[int]

    @property
    def repeated(self) -> list[str] | None:
        """The header, if a row that repeats it cannot be one of readings."""
        return self.header if self.labels else None


def find_layout(rows: Rows, expected: Sequence[str]) -> Layout:
    """`expected` holds the names that the columns may have; it settles what the file does not."""
    rows = _with_codes_as_gaps(rows)
    start = 0 if rows.parquet else _title_length(rows, expected)
    line, first = rows.sample[start]
    body = [cells for _, cells in rows.sample[start + 1 :]]
    header: list[str] | None = None
    stated = rows.source.dialect.header
    if stated is not False and not start and _is_commented_header(rows, expected):
        header, body = rows.comment, [first, *body]
    elif stated or (stated is None and _is_header(rows, start, expected)):
        header, start = first, start + 1
        if len(header) == rows.width - 1 and all(len(row) > len(header) for row in body):
            # R leaves out the cell above the row labels.
            header = ["", *header] if any(row[-1] for row in body) else header
    else:
        body = [first, *body]

    width = rows.width if header is None else len(header)
    names = [""] * width if header is None else list(map(as_name, header))
    cells = [list(filter(None, column)) for column in zip_longest([""] * width, *body)]
    if header is None:
        # A delimiter at the end of each line adds no column.
        labelled = is_text(cells[0])
        width -= width > 1 and not cells[width - 1] and width - labelled != len(expected)
        return Layout(start, width, None, [0] * labelled, list(range(labelled, width)))

    while width > 1 and not names[width - 1] and not cells[width - 1]:
        width -= 1
    known = [at is not None for at in positions(names[:width], expected)]
    others = [i for i in range(width) if not known[i] and (names[i] or cells[i])]
    texts = {i for i in others if is_text(cells[i])}
    keyed = {i for i in others if words.is_label(names[i])}
    if others[:1] == [0] and (_CORNER.match(names[0]) or len(others) == width == len(expected) + 1):
        keyed.add(0)
    labels = sorted(texts | keyed) if width > 1 else []
    if not any(known):
        # Further text is then an error, unless it leads the table or is called a label.
        extra = [i for n, i in enumerate(labels) if n and (i == n or i in texts & keyed)]
        labels = labels[:1] + extra * (width - 1 != len(expected))
    columns = sorted(set(range(width)) - set(labels))
    seen: set[str] = set()
    for i in columns:
        if not names[i] and cells[i]:
            raise rows.source.error("this column has no name; name it or remove it", line, i + 1)
        if names[i] and names[i] in seen:
            raise rows.source.error(f"{names[i]!r} names two columns; rename one", line, i + 1)
        seen.add(names[i])
    return Layout(start, width, header[:width], labels, [i for i in columns if names[i]])


def names_in(path: FilePath, dialect: Dialect) -> frozenset[str]:
    """The folded names that a table's header gives its columns, or a short table its rows."""
    source = Source(path, dialect)
    if source.format not in formats.TABLES:
        return frozenset(map(folded, read_names(source).get("columns", ())))
    if dialect.header is False:
        return frozenset()
    with Rows(source) as rows:
        first, *body = (cells for _, cells in rows.sample[_title_length(rows, ()) :])
    down = [at for at, cell in enumerate(first) if words.is_node(cell)]
    if down or dialect.transpose or first == ["", "0"]:
        at = down[0] if down else 0
        first = [row[at] for row in body if at < len(row)] if rows.is_whole else []
    elif all(map(is_value, first)) and not (dialect.header or is_counter(first[not first[0] :])):
        first = []  # These may be readings.
    return frozenset(folded(as_name(cell)) for cell in first)


def is_pandas_header(first: list[str], body: list[list[str]]) -> bool:
    """Whether a row is a blank corner and numbers that count the columns, above an index."""
    index = [row[0] for row in body]
    if first[0] or not is_counter(trimmed(first)[1:]) or not index or not all(index):
        return False
    return is_counter(index) or (first[1] == "0" and len(set(index)) == len(index) > 1)


def _with_codes_as_gaps(rows: Rows) -> Rows:
    """A view of the sample in which a code such as "?" does not pass for text."""
    codes = {code for code in rows.source.dialect.missing if not is_value(code)}
    if codes:
        rows = copy(rows)
        rows.sample = [(n, ["NA" if c in codes else c for c in cells]) for n, cells in rows.sample]
    return rows


def _title_length(rows: Rows, expected: Sequence[str]) -> int:
    """The number of rows above the header, or above the data."""
    sample = [cells for _, cells in rows.sample[:_TITLE_ROWS]]
    remarks = 0  # The rows so far that cannot be the header: each is a title if a header follows.
    for start, cells in enumerate(sample):
        filled = [cell for cell in cells if cell]
        wordy = not all(map(is_value, cells[1:])) or words.is_label(cells[0])
        if wordy and _share(cells, expected) > 0.5:
            return start
        if len(filled) >= rows.width - 1 > 1 and any(map(words.is_node, cells[:_TELLING_CELLS])):
            return start
        if not filled or is_value(filled[0]) or (len(filled) > 2 and not wordy):
            break
        short = len(cells) != rows.width or not any(cells[max(1, rows.width - 2) :])
        if remarks == start and short:
            remarks += 1
    if remarks < len(sample):
        cells = sample[remarks]
        if not all(map(is_value, cells[1:])) or words.is_label(cells[0]):
            return remarks
    # With no header under it, a title is a lone cell that is no label and names no column.
    for start, (cells, below) in enumerate(pairwise(sample[: remarks + 1])):
        is_label = len(cells) == rows.width > 1 and any(below[1:]) and not is_value(below[0])
        is_name = rows.width == 1 and is_value(below[0])
        if any(cells[1:]) or is_label or is_name:
            return start
    return min(remarks, len(sample) - 1)


def _is_commented_header(rows: Rows, expected: Sequence[str]) -> bool:
    """NumPy's savetxt writes its header as a comment."""
    first = rows.sample[0][1]
    above = _share(rows.comment, expected)
    return len(rows.comment) == len(first) and above >= 0.5 and above > _share(first, expected)


def _is_header(rows: Rows, start: int, expected: Sequence[str]) -> bool:
    line, first = rows.sample[start]
    body = [cells for _, cells in rows.sample[start + 1 :]]
    corner, *rest = first = list(map(as_name, first))
    texts = [cell for cell in rest if not is_value(cell)]
    if words.is_label(corner) or any(at is not None for at in positions(texts, expected)):
        return True
    if texts:
        # A stray word among fractions is a mistake in the data.
        return 2 * sum(is_number(cell) and not cell.isdigit() for cell in rest) < len(rest)
    labels = [row[0] for row in body if row[0]]
    if is_pandas_header(first, body) or (not corner and labels and is_text(labels)):
        return True
    if is_text(labels) and not is_value(corner) and _share(labels, expected) == 1:
        # Above the names of nodes, as in "city, 2019, 2020".
        rising = all(map(str.isdecimal, rest)) and all(
            int(b) - int(a) == 1 for a, b in pairwise(rest)
        )
        return len(rest) > 1 and rising and not _share([corner], expected)
    if not is_value(corner):
        if labels and not is_text(labels):
            return True
        if labels and not _has_digit(corner) and all(map(_has_digit, labels)):
            return True
    names = [cell for cell in (first if is_value(corner) else rest) if cell]
    if not body or not names or len(set(names)) < len(names) or "" in rest[:-1]:
        return False

    if rest and rest == list(expected):
        return True
    body = body if is_value(corner) else [row[1:] for row in body]
    return _names_numbered_nodes(rows, line, names, body, expected)


def _names_numbered_nodes(
    rows: Rows, line: int, names: list[str], body: list[list[str]], expected: Sequence[str]
) -> bool:
    """Whether a row of distinct numbers holds names and not readings, where that can be told."""
    from_zero, from_one = ([str(i + first) for i in range(len(names))] for first in (0, 1))
    if not expected and names in (from_zero, from_one):
        expected = from_zero
    share = _share(names, expected)
    fractions = any(is_number(cell) and not cell.isdigit() for row in body for cell in row)
    many = len(names) >= _TOO_MANY_FOR_CHANCE
    if share > 0.5 and many and (fractions or share == 1 or names != from_one):
        return True
    if names == list(expected) or (share == 1 and fractions):
        if all(len(name) == 1 for name in names):
            rows.source.warn("this row is read as names; if it is not, say so (--no-header)", line)
        return True
    if share > 0.5 or (all(map(str.isdigit, names)) and many and fractions):
        raise rows.source.error(
            "this row could be readings or the names of nodes; say which (--header or --no-header)",
            line,
        )
    return False


def _share(cells: Sequence[str], expected: Sequence[str]) -> float:
    """The fraction of the cells that are distinct expected names."""
    found = set(positions(list(map(as_name, cells)), expected)) - {None}
    return len(found) / max(1, sum(map(bool, cells)))


def is_text(cells: Sequence[str]) -> bool:
    """Whether most cells are not numbers. Dates such as 1.2.2024 are not."""
    cells = cells[:_TELLING_CELLS]
    texts = sum(not is_value(cell) or bool(re.match(r"\d+\.\d\d?\.", cell)) for cell in cells)
    return 2 * texts > len(cells)


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))
