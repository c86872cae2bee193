"""Finding the title and the header of an edge list."""

import re
from itertools import takewhile

from dcr_lightning._io import words
from dcr_lightning._io.names import is_counter, word
from dcr_lightning._io.numbers import is_fraction, is_number, is_value, starts_with_digit
from dcr_lightning._io.rows import Rows, trimmed

# These could also be the names of two nodes.
_PAIR = re.compile(r"u v|i j|row col(umn)?|(\w+)[01a] \2[12b]")
# What tells two columns apart, as in from_bus and to_bus. A third mark makes them a series.
_MARKS = (
    "from to, source target, src dst, origin destination, origin dest, start end, init term, f t, "
    "u v, i j k, a b c, 0 1 2, 1 2 3"
)
_NO_NODE = re.compile(r"[xyz]|(lon|lat|time|date|year|day|hour|weight|value|score|km|pos)\w*")
_TITLE_ROWS, _MANY_ROWS = 20, 8


def restore_corner(rows: Rows) -> None:
    """R's write.table leaves out the cell above the names of the rows. Put it back."""
    (line, first), stated = rows.sample[0], rows.source.dialect.header
    body = [cells for _, cells in rows.sample[1:]]
    labels = [cells[0] for cells in body]
    if stated is False or len(first) < 2 or not body or len(set(labels)) < len(labels):
        return
    if any(len(cells) != len(first) + 1 or not cells[-1] for cells in body):
        return
    numbered = is_counter(labels) and labels[0] == "1" and not any(map(is_number, first))
    weighted = len(first) == 2 and any(is_fraction(cells[2]) for cells in body)
    if rows.quoted:
        if not all(map(str.isdigit, labels)) and {cells[1] for cells in body} & set(labels):
            return
    elif not numbered or weighted:
        return
    elif not (stated or name_pairs(first) or first[:2] == ["V1", "V2"]):
        if rows.delimiter in (None, "\t"):
            rows.source.warn(
                "this is skipped as a title, but could be a header above R's row numbers; say "
                "which (--graph-header or --no-graph-header)",
                line,
            )
        return
    rows.sample[0] = line, ["", *first]


def possible_headers(rows: Rows) -> list[tuple[int, list[str]]]:
    """Each row that could be a header, after the number of the first row under it."""
    if rows.source.dialect.header is False:
        return []
    found = [(i + 1, trimmed(cells)) for i, (_, cells) in enumerate(rows.sample[:_TITLE_ROWS])]
    return found + [(0, trimmed(rows.comment))] * (len(rows.comment) == rows.width)


def title_length(rows: Rows) -> int:
    sample, width = [trimmed(cells) for _, cells in rows.sample], usual_width(rows)
    numbered = all(map(is_number, sample[-1][:2]))

    def is_title(cells: list[str]) -> bool:
        if len(cells) == 1:
            return not is_number(cells[0])
        return len(cells) != width and numbered and not is_number(cells[0]) and bool(cells[0])

    found = (i for i, cells in enumerate(sample) if rows.parquet or not is_title(cells))
    return next(found, 0)


def usual_width(rows: Rows) -> int:
    widths = [width for _, cells in rows.sample if (width := len(trimmed(cells))) > 1]
    return max(set(widths), key=lambda width: (widths.count(width), width), default=0)


def index_width(header: list[str]) -> int:
    """The number of columns in front that hold the row names of pandas or R."""
    return len(list(takewhile(words.is_index, header[:-2])))


def is_header(cells: list[str], body: list[list[str]], ends: tuple[int, int]) -> bool:
    """Whether a first row names no node of the others, and is unlike them."""
    nodes = {row[at] for row in body for at in ends if at < len(row)}
    names = [cells[at] for at in ends if at < len(cells)]
    numbered = cells[1:2] == ["0"] and is_counter(cells[1:]) and words.is_edge_name(cells[0])
    if nodes and len(cells) > 2 and (numbered or (words.is_index(cells[0]) and all(cells[1:]))):
        return True
    if nodes and is_counter(cells) and cells[0] == "0":  # pandas numbers unnamed columns.
        # It writes every number of a column of floats with a point, but not the column's name.
        columns = list(zip(*body, strict=False))
        pointed = [column for column in columns if all(re.search("[.e]", v) for v in column)]
        floats = any(len(body) >= _MANY_ROWS or any(v.endswith(".0") for v in c) for c in pointed)
        return floats or not any(map(str.isdigit, nodes))
    if not nodes or nodes & set(names):
        return False
    if all(map(is_number, nodes)) and not any(map(starts_with_digit, cells)):
        return True
    if len(cells) > 2:
        if is_counter([row[0] for row in body]) and not any(map(starts_with_digit, cells)):
            return True
        below = [pair for i, pair in enumerate(zip(cells, body[0], strict=False)) if i not in ends]
        return any(is_number(b) and not is_value(a) and not starts_with_digit(a) for a, b in below)
    if "weight" in map(word, cells):
        return True
    pair = _PAIR.fullmatch(" ".join(map(word, cells)))
    # "node1, node2" is an edge if another node is node3.
    stems = {re.sub(r"\d+$|.$", "", word(name)) for name in nodes}
    return pair is not None and pair[2] not in stems


def name_pairs(header: list[str]) -> dict[tuple[int, int], str]:
    """The columns whose names differ by a pair of marks, and what the names have in common."""
    place, found = {word(cell): i for i, cell in enumerate(header)}, {}
    for name, at in place.items():
        for first, *others in map(str.split, _MARKS.split(",")):
            for stem, form in (
                (name.removeprefix(first), "{1}{0}"),
                (name.removesuffix(first), "{}{}"),
            ):
                second, *third = (place.get(form.format(stem, mark)) for mark in others)
                series = any(third) or (first == "1" and form.format(stem, "0") in place)
                if stem != name and second is not None and not series:
                    found[at, second] = stem
    return {ends: stem for ends, stem in found.items() if not _NO_NODE.fullmatch(stem)}
