"""Finding the two columns of an edge list that hold the ends of its edges."""

import re
from dataclasses import dataclass, replace

from dcr_lightning._io import words
from dcr_lightning._io.edge_header import (
    index_width,
    is_header,
    name_pairs,
    possible_headers,
    title_length,
    usual_width,
)
from dcr_lightning._io.names import is_counter, positions, word
from dcr_lightning._io.numbers import is_fraction, is_number, is_value, starts_with_digit
from dcr_lightning._io.points import coordinate_columns, points_error
from dcr_lightning._io.rows import Rows, trimmed
from dcr_lightning._io.source import FileError, listed

_LONG_SAMPLE = 20


@dataclass(frozen=True)
class EdgeColumns:
    """The edges are from row `start` of the sample on. `assumed` ends are simply the first two."""

    start: int
    header: list[str] | None
    width: int
    ends: tuple[int, int]
    assumed: bool = False

    @property
    def repeated(self) -> list[str] | None:
        """The header, if a row that repeats it cannot be an edge."""
        return None if all(map(is_number, self.header or ())) else self.header

    def name(self, at: int) -> str:
        if self.header is None:
            return str(at + 1)
        return self.header[at] or f"column {at + 1}"

    def flag(self, ends: tuple[int, int]) -> str:
        """The option that picks these ends."""
        names = list(map(self.name, ends))
        plain = all(re.fullmatch(r"[^\W\d][\w.-]*", name) for name in names)
        return "--ends " + ",".join(names if plain else [str(at + 1) for at in ends])

    def cells(self, rows: Rows, at: int) -> list[str]:
        """A column of the sample."""
        body = (row for _, row in rows.sample[self.start :])
        return [row[at] for row in body if len(row) >= self.width and trimmed(row) != self.repeated]


def find_columns(rows: Rows) -> EdgeColumns:
    """By the option, else by the header's names, else the first two unless the cells say no."""
    if rows.source.dialect.ends:
        return _chosen(rows, rows.source.dialect.ends)
    return named_columns(rows) or paired_columns(rows) or _checked(rows, _first_two(rows))


def named_columns(rows: Rows) -> EdgeColumns | None:
    """Where a header names the two ends of an edge, as "source, target" does."""
    for start, cells in possible_headers(rows):
        tails = [i for i, name in enumerate(cells) if words.is_tail(name)]
        heads = [i for i, name in enumerate(cells) if words.is_head(name)]
        if len(tails) == len(heads) == 1 and not any(map(is_number, cells)):
            ends = tails[0], heads[0]
            # In a flow network "source" and "target" are nodes, and appear in other rows.
            if not start or "weight" in map(word, cells) or not _reused(rows, cells, ends):
                return EdgeColumns(start, cells, len(cells), ends)
    return None


def paired_columns(rows: Rows) -> EdgeColumns | None:
    """Where two of several columns have names that go together, as "bus0, bus1" do."""
    for start, cells in possible_headers(rows)[: title_length(rows) + 1]:
        if len(cells) < 3 or any(map(starts_with_digit, cells)) or start == len(rows.sample):
            continue
        columns = EdgeColumns(start, cells, len(cells), (0, 1))
        telling = any(map(is_number, rows.sample[start][1])) or any(map(words.is_edge_name, cells))
        first = index_width(cells)
        found = [
            ends
            for ends, stem in name_pairs(cells).items()
            if ends == (first, first + 1)
            or words.is_node(stem)
            or stem in ("id", "name")
            or all(map(_is_not_an_end, cells[: min(ends)]))
            if not _reused(rows, cells, ends)
            and all(_could_be_nodes(columns.cells(rows, at)) for at in ends)
        ]
        if found and (telling or rows.source.dialect.header):
            found = [ends for ends in found if ends == (first, first + 1)] or found
            ends = found[0] if len(found) == 1 else _by_evidence(rows, columns, found)
            if ends is None:
                raise _which_ends(rows, columns, found)
            return replace(columns, ends=ends)
    return None


def _reused(rows: Rows, header: list[str], ends: tuple[int, int]) -> bool:
    others = [row for _, row in rows.sample if trimmed(row) != header]
    return any(header[at] in row for row in others for at in ends)


def _chosen(rows: Rows, ends: tuple[str, ...]) -> EdgeColumns:
    numbers = all(map(str.isdecimal, ends)) and "0" not in ends
    for start, cells in [] if numbers else possible_headers(rows):
        tail, head = positions(ends, cells)
        if tail is not None and head is not None:
            return EdgeColumns(start, cells, len(cells), (tail, head))
    if not numbers or max(map(int, ends)) > rows.width:
        first = trimmed(rows.sample[title_length(rows)][1])
        raise rows.source.error(
            f"--ends names the columns {listed(ends)}, but the first row is {listed(first)}; give "
            "two of its names, or two numbers that count the columns from 1"
        )
    picked = int(ends[0]) - 1, int(ends[1]) - 1
    columns = named_columns(rows) or _first_two(rows, picked)
    return replace(columns, ends=picked, width=max(columns.width, max(picked) + 1), assumed=False)


def _first_two(rows: Rows, ends: tuple[int, int] = (0, 1)) -> EdgeColumns:
    start, width = title_length(rows), usual_width(rows)
    if not width:
        raise rows.source.error(
            "an edge needs two nodes, separated by a comma, a semicolon, a tab or spaces",
            rows.sample[0][0],
        )
    first, *body = (trimmed(cells) for _, cells in rows.sample[start:])
    header = rows.source.dialect.header
    if header is None:
        header = is_header(first, body, ends)
    if not header:
        return EdgeColumns(start, None, width, (0, 1), assumed=True)
    width = max(width, len(first))
    first += [""] * (width - len(first))
    skip = index_width(first)
    return EdgeColumns(start + 1, first, width, (skip, skip + 1), assumed=True)


def _checked(rows: Rows, columns: EdgeColumns) -> EdgeColumns:
    """The first two columns are the ends, unless they hold an edge's name, or measurements."""
    source, header, first = rows.source, columns.header, columns.ends
    line = rows.sample[columns.start - bool(header)][0]
    tails, heads = (columns.cells(rows, at) for at in first)
    distinct = len(set(tails)) == len(tails)
    groups = list(map(set, coordinate_columns(header or ())))
    if header:
        if any(words.is_weight(header[at]) and len(header[at]) > 1 for at in first):
            raise source.error(
                "an edge needs two nodes besides its weight; name their columns source and target, "
                "or pick them (--ends)",
                line,
            )
        if groups and groups != [set(first)] and (distinct or set(first) & set().union(*groups)):
            raise points_error(source, header)
    measured = not (_could_be_nodes(tails) and _could_be_nodes(heads))
    if measured and len(tails) > 1 and not set(tails) & set(heads):
        raise source.error(
            f"the columns {listed(list(map(columns.name, first)))} hold measurements, not nodes; "
            "pick the ends of the edges (--ends), or say that these are points (--coordinates)"
        )
    if groups == [set(first)] and all(map(is_number, tails)):
        source.warn(
            f"this is read as edges ({columns.flag(first)}), but could be points (--coordinates)"
        )

    return _past_edge_names(rows, columns) if distinct else columns


def _past_edge_names(rows: Rows, columns: EdgeColumns) -> EdgeColumns:
    """A first column with no repeat may name the edges, whose ends are then the next two."""
    source, header, first = rows.source, columns.header, columns.ends
    tails, heads = (columns.cells(rows, at) for at in first)
    second = first[1], first[1] + 1
    if second[1] == columns.width or _is_not_an_end(columns.name(second[1])):
        return columns
    thirds = columns.cells(rows, second[1])
    if not tails or not _could_be_nodes(thirds):
        return columns
    before, after = _overlap(tails, heads), _overlap(heads, thirds)
    if after > before == 0 and not any(map(is_value, thirds)):
        return replace(columns, ends=second)  # The last column holds no weights, but nodes.
    named = header is not None and words.is_edge_name(header[first[0]])
    alike = after > before or (
        len(tails) > _LONG_SAMPLE and before < 0.5 and _same_span(heads, thirds)
    )
    counted = len(set(thirds)) > 2 and (is_counter(tails) or before == 0) and alike
    if not (named or counted):
        return columns
    if ends := _by_evidence(rows, columns, [first, second]):
        return replace(columns, ends=ends)
    error = _which_ends(rows, columns, [first, second])
    if named and after >= before:
        raise error
    source.warn(
        f"the first two columns are read as the ends ({columns.flag(first)}); if the first only "
        f"numbers the edges, say so ({columns.flag(second)})"
    )
    return columns


def _is_not_an_end(name: str) -> bool:
    tests = words.is_edge_name, words.is_strength, words.is_length, words.is_instance
    return any(test(name) for test in tests)


def _could_be_nodes(cells: list[str]) -> bool:
    return not any(map(is_fraction, cells))


def _overlap(first: list[str], second: list[str]) -> float:
    return len(set(first) & set(second)) / len({*first, *second})


def _same_span(first: list[str], second: list[str]) -> bool:
    """Whether two columns of integers reach about equally far, as two columns of nodes do."""
    if not all(map(str.isdecimal, first + second)):
        return False
    low, high = sorted(max(map(int, cells)) for cells in (first, second))
    return low > 0.8 * high


def _by_evidence(
    rows: Rows, columns: EdgeColumns, readings: list[tuple[int, int]]
) -> tuple[int, int] | None:
    """The only reading whose nodes are all named by the observations."""
    fitting = [
        ends
        for ends in readings
        if rows.source.share_known([cell for at in ends for cell in columns.cells(rows, at)]) == 1
    ]
    return fitting[0] if len(fitting) == 1 else None


def _which_ends(rows: Rows, columns: EdgeColumns, readings: list[tuple[int, int]]) -> FileError:
    flags = " or ".join(map(columns.flag, readings[::-1]))
    return rows.source.error(
        f"more than one pair of columns could be the ends; say which ({flags})"
    )
