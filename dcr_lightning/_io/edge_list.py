"""Edge lists in text files, worksheets and Parquet files."""

import re
from dataclasses import replace

import numpy as np

from dcr_lightning._io import words
from dcr_lightning._io.ends import EdgeColumns, find_columns
from dcr_lightning._io.listing import Listing, named_edges
from dcr_lightning._io.names import is_counter
from dcr_lightning._io.numbers import Numbers, is_number, starts_with_digit
from dcr_lightning._io.rows import Rows, as_name, trimmed
from dcr_lightning._io.source import listed
from dcr_lightning._io.weights import choose_weights

_ID = re.compile(r"[\W_](?i:id)$|[a-z]I[Dd]$")
_SAY_WHETHER = "say whether this is a header (--graph-header or --no-graph-header)"


def read_edge_list(rows: Rows) -> Listing:
    """Read in one pass, unless all the edges together show that the first was a header."""
    source, columns = rows.source, find_columns(rows)
    at = _weight_column(rows, columns)
    listing = _read(rows, columns, at)
    undecided = columns.header is None and source.dialect.header is None
    if undecided and _starts_with_header(rows, columns, listing):
        source.dialect = replace(source.dialect, header=True)
        with Rows(source) as again:
            return read_edge_list(again)
    if undecided:
        _check_for_counts(rows, columns, listing)
    if columns.assumed and (columns.header or is_counter(columns.cells(rows, 0))):
        _require_links(rows, columns, listing)

    def shown(i: int) -> str:
        return (
            repr(columns.header[i]) if columns.header and columns.header[i] else f"column {i + 1}"
        )

    listing.titled = columns.header is not None
    listing.account = [
        rows.describe_header(columns.start, columns.header),
        "ends {} and {}".format(*map(shown, columns.ends)),
        "unit weights" if at is None else f"weights from {shown(at)}",
    ]
    for line, cells in rows.sample[: columns.start]:
        if trimmed(cells) != trimmed(columns.header or []):
            listing.notes.append(f"skipped line {line}, a title: {' '.join(cells).strip()[:60]}")
            whole = len(cells) == columns.width and all(cells)
            if whole and any(as_name(cell) in (listing.names or ()) for cell in cells):
                source.warn("this looks like an edge, but is above the header and is skipped", line)
    if unused := [shown(i) for i in range(columns.width) if i not in (*columns.ends, at)]:
        listing.notes.append(f"not used: {listed(unused)}")
    return listing


def _read(rows: Rows, columns: EdgeColumns, at: int | None) -> Listing:
    from dcr_lightning._io.cells import Endpoints

    source, ends, lines, weights = rows.source, Endpoints(), [], []
    sample = [] if at is None else columns.cells(rows, at)
    numbers = Numbers(rows, sample, missing="give every edge a weight")
    for cells in rows.blocks(columns.start, columns.width, columns.repeated):
        rows.require_names(cells, columns.ends)
        ends.extend(cells, columns.ends)
        lines.append(cells.lines.astype(np.min_scalar_type(cells.lines[-1])))
        if at is not None:
            weights.append(weight := numbers.parse(cells, [at]).ravel())
            if (weight < 0).any():
                row = int(np.argmax(weight < 0))
                fault = f"the weight is {weight[row]}; it must not be negative"
                raise source.error(fault, cells.lines[row], at + 1)
    if not lines:
        raise source.error("there are no edges under the header", rows.sample[-1][0])
    index, names = ends.numbered()
    if isinstance(names, list):
        names = list(map(as_name, names))
        if marked := [name for name in names if name.startswith(("#", "%"))]:
            source.warn(f"read as nodes, since a comment starts with '# ': {listed(marked)}")
    listing = named_edges(source, index, np.concatenate(weights) if weights else None, names)
    listing.lines = np.concatenate(lines)
    return listing


def _starts_with_header(rows: Rows, columns: EdgeColumns, listing: Listing) -> bool:
    """Whether the first edge is better read as a header. If that cannot be told, it warns."""
    source, index, names = rows.source, listing.index, listing.names or ()
    line, first = rows.sample[columns.start]
    first = trimmed(first)
    by_pandas = line == 1 and is_counter(first) and first[0] == "0" and rows.delimiter == ","
    if index.shape[1] < 2 or not (by_pandas or listing.weight is None):
        return False
    pair, rest = index[:, 0], index[:, 1:]
    lone = [names[node] for node in pair if not (rest == node).any()]
    if not by_pandas and (len(lone) < 2 or is_number(lone[0])):
        return False
    if lone and source.share_known([names[node] for node in np.unique(rest[:, :100])]) > 0.5:
        return source.share_known(lone) == 0
    if not by_pandas:
        here = f"{lone[0]!r} and {lone[1]!r} appear only here, and are read as nodes"
        source.warn(f"{here}; {_SAY_WHETHER}", line)
        return False
    again, back = ((rest == ends[:, None]).all(0) for ends in (pair, pair[::-1]))
    if listing.weight is not None:
        back &= listing.weight[1:] == listing.weight[0]
    if not again.any() and not back.any():
        source.warn(
            f"this is read as an edge, but pandas writes such a header; {_SAY_WHETHER}",
            line,
        )
    return bool(again.any())


def _check_for_counts(rows: Rows, columns: EdgeColumns, listing: Listing) -> None:
    """Many formats start with the numbers of nodes and of edges, which pass for an edge."""
    (line, first), edges = rows.sample[columns.start], listing.index.shape[1] - 1
    *nodes, count = trimmed(first)
    if count == str(edges) and edges > 2 and len(set(nodes)) == 1 and nodes[0].isdecimal():
        last = (listing.names or ())[listing.index[:, 1:].max()]
        if last.isdecimal() and int(nodes[0]) - int(last) in (0, 1):
            counts = "this is read as an edge, but could count the nodes and the edges"
            rows.source.warn(f"{counts}; {_SAY_WHETHER}", line)


def _require_links(rows: Rows, columns: EdgeColumns, listing: Listing) -> None:
    """A table with a row for each node, such as `node, class`, passes for a forest of stars."""
    tails, heads = listing.index
    count = np.bincount(tails, minlength=listing.num_nodes)
    if len(tails) > 2 and count.max() == 1 and not count[heads].any():
        sample = [cell for at in columns.ends for cell in columns.cells(rows, at)]
        if rows.source.share_known(sample) < 1:
            tail, head = map(columns.name, columns.ends)
            rows.source.warn(
                f"the columns {tail} and {head} are read as the ends of edges, but share no node; "
                f"confirm them ({columns.flag(columns.ends)}), pick others, or say that these are "
                "points (--coordinates)"
            )


def _weight_column(rows: Rows, columns: EdgeColumns) -> int | None:
    def could_weigh(at: int) -> bool:
        cells = columns.cells(rows, at)
        numeric = any(map(starts_with_digit, cells))
        if at < min(columns.ends) and (not numeric or (len(cells) > 1 and is_counter(cells))):
            return False
        if not columns.header:
            return True
        tests = words.is_edge_name, words.is_date, words.is_tail, words.is_head, _ID.search
        return numeric and not any(test(columns.header[at]) for test in tests)

    place = {columns.name(at): at for at in range(columns.width) if at not in columns.ends}
    others = [name for name, at in place.items() if could_weigh(at)]
    name = choose_weights(rows.source, list(place), others)
    return None if name is None else place[name]
