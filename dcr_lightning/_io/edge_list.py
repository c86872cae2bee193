"""Edge lists in text files and worksheets."""

import re
from array import array
from dataclasses import dataclass

import numpy as np

from dcr_lightning._io.listing import Endpoints, Listing, named_edges
from dcr_lightning._io.names import INTEGER, positions, word
from dcr_lightning._io.numbers import Numbers, is_number, is_value
from dcr_lightning._io.rows import WORKBOOKS, Rows, as_name
from dcr_lightning._io.source import listed

_NODE = "(?:node|vertex|station|sensor)?(?:id|name|index)?"
_TAIL = re.compile(f"{_NODE}(?:source|src|from|origin|start|tail|parent){_NODE}")
_HEAD = re.compile(f"{_NODE}(?:target|tgt|dst|dest|destination|to|end|head|child){_NODE}")
# These could also be the names of two nodes.
_PAIR = re.compile(r"u v|i j|row col(umn)?|(\w+)[01a] \2[12b]")
_WEIGHT = re.compile("(edge)?weights?|w")
_NOT_WEIGHT = re.compile("|unnamed0|(edge)?(id|key|index|label|name|type)|date|time(stamp)?|year")
_TITLE_ROWS = 20


@dataclass(frozen=True)
class _Columns:
    """Where the edges are: from row `start` of the sample, under `header`."""

    start: int
    header: list[str] | None
    width: int
    ends: tuple[int, int]


def has_edge_header(rows: Rows) -> bool:
    """Whether a header names the two ends of an edge, as "source, target" does."""
    return _named_columns(rows) is not None


def read_edge_list(rows: Rows) -> Listing:
    """Read in one pass, keeping each name once and 32 bytes for each edge."""
    source = rows.source
    columns = _named_columns(rows) or _unnamed_columns(rows)
    start, width, (tail, head) = columns.start, columns.width, columns.ends
    at = _weight_column(rows, columns)
    sample = [cells[at] for _, cells in rows.sample[start:] if at is not None and at < len(cells)]
    numbers = Numbers(rows, sample, missing="give every edge a weight")
    ends, lines, weights = Endpoints(), array("q"), array("d")
    for block, cells in rows.blocks(start, width, skip=columns.header):
        pairs = [""] * (2 * len(block))
        pairs[::2], pairs[1::2] = cells[tail::width], cells[head::width]
        ends.extend(pairs)
        lines.extend(block)
        if "" in pairs or "\n" in "".join(pairs):
            i = next(i for i, name in enumerate(pairs) if not name or "\n" in name)
            fault = "a quote is left open" if pairs[i] else "a node's name is missing"
            raise source.error(fault, block[i // 2], columns.ends[i % 2] + 1)
        if at is not None:
            weights.frombytes(numbers.parse(cells[at::width], block, [at]).tobytes())
    if not lines:
        raise source.error("there are no edges under the header", rows.sample[-1][0])

    index, cells = ends.numbered()
    names = list(map(as_name, cells))
    weight = None if at is None else np.frombuffer(weights)
    if at is not None and weight is not None and weight.min() < 0:
        i = int(np.argmax(weight < 0))
        raise source.error(f"the weight is {weight[i]}; it must not be negative", lines[i], at + 1)
    undecided = columns.header is None and at is None and source.dialect.header is None
    if undecided and len(lines) > 1 and index[:, 1:].min() > 1 and not is_number(names[0]):
        source.warn(
            f"{names[0]!r} and {names[1]!r} appear only here, and are read as nodes; say whether "
            "this is a header (--graph-header or --no-graph-header)",
            lines[0],
        )
    if marked := [name for name in names if name.startswith(("#", "%"))]:
        source.warn(f"read as nodes, since a comment starts with '# ': {listed(marked)}")

    listing = named_edges(index, weight, names)
    listing.lines = np.frombuffer(lines, np.int64)
    for line, cells in rows.sample[:start]:
        if _trimmed(cells) != _trimmed(columns.header or []):
            listing.notes.append(f"skipped line {line}, a title: {' '.join(cells).strip()[:60]}")
            if len(cells) == width and all(cells) and any(as_name(c) in names for c in cells):
                source.warn("this looks like an edge, but is above the header and is skipped", line)
    if columns.header and at is not None:
        listing.notes.append(f"weights from the column {columns.header[at]!r}")
    if unused := [i for i in range(width) if i not in (tail, head, at)]:
        shown = [repr(columns.header[i]) if columns.header else str(i + 1) for i in unused]
        listing.notes.append(f"columns not used: {listed(shown)}")
    return listing


def _named_columns(rows: Rows) -> _Columns | None:
    if rows.source.dialect.header is False:
        return None
    candidates = [(i + 1, cells) for i, (_, cells) in enumerate(rows.sample[:_TITLE_ROWS])]
    if len(rows.comment) == rows.width:
        candidates.append((0, rows.comment))
    for start, cells in candidates:
        words = list(map(word, cells))
        tails = [i for i, name in enumerate(words) if _TAIL.fullmatch(name)]
        heads = [i for i, name in enumerate(words) if _HEAD.fullmatch(name)]
        if len(tails) == len(heads) == 1 and not any(map(is_number, cells)):
            ends = tails[0], heads[0]
            names = cells[ends[0]], cells[ends[1]]
            # In a flow network "source" and "target" are nodes, and appear in other rows.
            others = [row for _, row in rows.sample if row != cells]
            reused = any(name in row for row in others for name in names)
            if start and reused and "weight" not in words:
                continue
            return _Columns(start, _trimmed(cells), len(_trimmed(cells)), ends)
    return None


def _unnamed_columns(rows: Rows) -> _Columns:
    sample = [_trimmed(cells) for _, cells in rows.sample]
    widths = [len(cells) for cells in sample if len(cells) > 1]
    if not widths:
        raise rows.source.error(
            "an edge needs two nodes, separated by a comma, a semicolon, a tab or spaces",
            rows.sample[0][0],
        )
    width = max(set(widths), key=lambda width: (widths.count(width), width))
    numbered = all(map(is_number, sample[-1][:2]))

    def is_title(cells: list[str]) -> bool:
        if len(cells) == 1:
            return not is_number(cells[0])
        return len(cells) != width and numbered and not is_number(cells[0])

    start = next((i for i, cells in enumerate(sample) if not is_title(cells)), 0)
    first, body = sample[start], sample[start + 1 :]
    header = rows.source.dialect.header
    if header is None:
        header = _is_header(first, body)
    if header and any(_WEIGHT.fullmatch(word(cell)) and len(cell) > 1 for cell in first[:2]):
        raise rows.source.error(
            "an edge needs two nodes besides its weight; name their columns source and target",
            rows.sample[start][0],
        )
    width = max(width, len(first)) if header else width
    skip = 1 if header and not first[0] and width > 2 else 0  # The index that pandas writes.
    header_cells = first + [""] * (width - len(first)) if header else None
    return _Columns(start + header, header_cells, width, (skip, skip + 1))


def _is_header(cells: list[str], body: list[list[str]]) -> bool:
    """Whether a first row names no node of the others, and is unlike them."""
    nodes = {name for row in body for name in row[:2]}
    if not nodes or nodes & set(cells[:2]):
        return False
    if len(cells) > 2:
        below = zip(cells[2:], body[0][2:], strict=False)
        return any(is_number(b) and not is_value(a) and not _has_digit(a) for a, b in below)
    if "weight" in map(word, cells):
        return True
    if all(map(is_number, nodes)):
        return not any(map(is_number, cells))
    pair = _PAIR.fullmatch(" ".join(map(word, cells)))
    # "node1, node2" is an edge if another node is node3.
    stems = {re.sub(r"\d+$|.$", "", word(name)) for name in nodes}
    return pair is not None and pair[2] not in stems


def _weight_column(rows: Rows, columns: _Columns) -> int | None:
    source = rows.source
    others = [i for i in range(columns.width) if i not in columns.ends]
    names = [columns.header[i] if columns.header else str(i + 1) for i in others]
    if source.part is not None and source.suffix not in WORKBOOKS:
        (found,) = positions([source.part], names)
        if found is None and source.part != "none":
            source.choose([*names, "none"], "column of weights")
        return None if found is None else others[found]
    body = [cells for _, cells in rows.sample[columns.start :] if len(cells) >= columns.width]
    numeric = [
        (i, name)
        for i, name in zip(others, names, strict=True)
        if not columns.header
        or (not _NOT_WEIGHT.fullmatch(word(name)) and any(_has_digit(row[i]) for row in body))
    ]
    named = [pair for pair in zip(others, names, strict=True) if _WEIGHT.fullmatch(word(pair[1]))]
    candidates = named or numeric
    if len(candidates) > 1:
        raise source.error(
            f"the weights could be in the columns {listed([name for _, name in candidates])}; "
            f"name one 'weight', or pick it, as in {source.path}:{candidates[0][1]} or "
            f"{source.path}:none"
        )
    return candidates[0][0] if candidates else None


def _has_digit(cell: str) -> bool:
    return INTEGER.match(cell.lstrip("+-−.,$€£")) is not None


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(i for i, cell in enumerate(cells) if cell) + 1] if any(cells) else []
