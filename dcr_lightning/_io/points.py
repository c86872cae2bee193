"""Tables of points: a row for each node, with its coordinates and perhaps its name."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcr_lightning._io import formats, words
from dcr_lightning._io.layout import Layout
from dcr_lightning._io.names import is_counter, positions, require_distinct, whole, word
from dcr_lightning._io.numbers import is_fraction, is_number, is_value
from dcr_lightning._io.rows import Rows, trimmed
from dcr_lightning._io.source import Dialect, FileError, FilePath, Source, listed
from dcr_lightning._io.tables import joined, read_matrix, text_tables

_LONGITUDE = re.compile(r"(.*?)(?:longitude|long|lon|lng)(deg|dd|wgs84)?")
_LATITUDE = re.compile(r"(.*?)(?:latitude|lat)(deg|dd|wgs84)?")
_AXES = (
    (_LONGITUDE, _LATITUDE),
    tuple(
        re.compile(rf"(|pos|coord|point|center|centroid|utm){a}(|coord|pos|k?m|um)") for a in "xyz"
    ),
    (re.compile("(.*)easting(.*)"), re.compile("(.*)northing(.*)")),
    (re.compile("(array|pxl|image)row(.*)"), re.compile("(array|pxl|image)col(.*)")),
)


@dataclass(frozen=True, eq=False)
class Points:
    """`values` (n, d) are longitudes and latitudes if `on_earth`."""

    values: np.ndarray
    names: Sequence[str] | None
    on_earth: bool
    account: list[str]
    titles: Sequence[str] = ()

    @property
    def by_rows(self) -> bool:
        """Whether the coordinates are the row and the column in an image."""
        return bool(self.titles) and "row" in word(self.titles[0])


def read_points(path: FilePath, axes: Sequence[str], dialect: Dialect) -> Points:
    """`axes` names the columns of coordinates, or counts them from 1. Empty, the header decides."""
    source = Source(path, dialect)
    if source.format not in formats.TABLES:
        table = read_matrix(path, dialect=dialect)
        values = table.values if isinstance(table.values, np.ndarray) else table.values.toarray()
        columns = _picked(source, axes, [""] * values.shape[1]) or list(range(values.shape[1]))
        return Points(values[:, columns], table.labels, False, [f"{len(columns)} coordinates"])
    with Rows(source) as rows:
        return _from_rows(rows, axes or (source.column.split(",") if source.column else ()))


def coordinate_columns(header: Sequence[str]) -> list[list[int]]:
    """Each group of columns whose names are those of coordinates, as x and y are."""
    groups = []
    for patterns in _AXES:
        found: dict[tuple[str | None, ...], dict[int, int]] = {}
        for at, cell in enumerate(header):
            for axis, pattern in enumerate(patterns):
                if match := pattern.fullmatch(word(cell)):
                    found.setdefault(match.groups(), {})[axis] = at
        groups += [[by[i] for i in sorted(by)] for by in found.values() if {0, 1} <= by.keys()]
    return groups


def points_error(source: Source, header: Sequence[str]) -> FileError:
    return source.error(
        "this holds the coordinates of points, not edges; join each point to its nearest "
        f"({_flags(header)}), or pick the columns that are the ends of edges (--ends)"
    )


def _flags(header: Sequence[str]) -> str:
    groups = (",".join(header[at] for at in group) for group in coordinate_columns(header))
    return " or ".join(f"--coordinates {shlex.quote(group)}" for group in groups)


def _from_rows(rows: Rows, axes: Sequence[str]) -> Points:
    source = rows.source
    start, header = _header(rows)
    width = len(header) if header else len(trimmed(rows.sample[-1][1]))
    titles = header or [""] * width
    body = [cells for _, cells in rows.sample[start:] if len(cells) >= width]
    sample = [[cells[at] for cells in body] for at in range(width)]
    if not body:
        raise source.error("there are no points under the header", rows.sample[-1][0])
    groups = coordinate_columns(titles)
    columns = _picked(source, axes, titles)
    if not columns and len(groups) > 1:
        raise source.error(f"it has several sets of coordinates; pick one ({_flags(titles)})")
    columns = columns or (groups[0] if groups else [])
    label = _name_column(source, titles, sample, columns)
    if not columns:
        others = (at for at in range(width) if at != label and all(map(is_value, sample[at])))
        columns = [at for at in others if not header or not words.is_index(header[at])]
        if not columns or (header and len(columns) > 2):
            raise source.error(
                "no header names the coordinates; give their columns, by name or counted from 1 "
                "(--coordinates COLUMNS)",
                rows.sample[max(start - 1, 0)][0],
            )
    on_earth = len(columns) == 2 and any(
        _LONGITUDE.fullmatch(word(titles[lon])) and _LATITUDE.fullmatch(word(titles[lat]))
        for lon, lat in (columns, columns[::-1])
    )
    if on_earth and not _LONGITUDE.fullmatch(word(titles[columns[0]])):
        columns.reverse()

    layout = Layout(start, width, header, [] if label is None else [label], columns)
    table = joined(list(text_tables(rows, layout, "place every point", label)))
    names = list(map(whole, table.labels or ()))
    require_distinct(source.path, names)
    shown = [repr(title) if title else f"column {at + 1}" for at, title in enumerate(titles)]
    account = [
        rows.describe_header(start, header),
        f"{'degrees' if on_earth else 'coordinates'} from {listed(columns, shown)}",
        "no names" if label is None else f"names from {shown[label]}",
    ]
    return Points(table.values, names or None, on_earth, account, [titles[at] for at in columns])


def _header(rows: Rows) -> tuple[int, list[str] | None]:
    """The first row of points in the sample, and the header above it."""
    sample = [trimmed(cells) for _, cells in rows.sample]
    width, stated = len(sample[-1]), rows.source.dialect.header
    # A title may start with a number, but a point has one in its other cells too.
    numeric = (any(map(is_number, cells[width > 1 :])) for cells in sample)
    start = next((i for i, found in enumerate(numeric) if found), 0)
    by_pandas = len(sample) > 1 and is_counter([cell for cell in sample[0] if cell])
    if stated is None and by_pandas and sample[0][0] in ("", "0"):
        stated = not sample[0][0] or all("." in cells[-1] for cells in sample[1:]) or None
        if stated is None:
            raise rows.source.error(
                "this could be a point, or the header that pandas writes; say which "
                "(--graph-header or --no-graph-header)",
                rows.sample[0][0],
            )
    if stated:
        start = max(start, 1)
    elif not start and stated is None and len(rows.comment) == width:
        return 0, rows.comment if coordinate_columns(rows.comment) else None
    if not start or stated is False or len(sample[start - 1]) < max(width - 1, min(width, 2)):
        return start, None
    header = sample[start - 1]
    return start, [""] * (width - len(header)) + header  # R leaves out the corner.


def _picked(source: Source, axes: Sequence[str], header: Sequence[str]) -> list[int]:
    columns = []
    for name, at in zip(axes, positions(axes, header), strict=True):
        if at is None and not (name.isdecimal() and 1 <= int(name) <= len(header)):
            known = listed(header) if any(header) else f"numbered from 1 to {len(header)}"
            raise source.error(f"there is no column {name!r} of coordinates; they are {known}")
        columns.append(int(name) - 1 if at is None else at)
    return columns


def _name_column(
    source: Source, header: Sequence[str], sample: list[list[str]], axes: Sequence[int]
) -> int | None:
    """The column that names the points: the observations' choice, or the likeliest."""

    def could_name(at: int) -> bool:
        cells, name = sample[at], header[at]
        if at in axes or any(map(is_fraction, cells)):
            return False
        if name and (words.is_node(name) or words.is_label(name)) and not words.is_instance(name):
            return at == 0 or len(set(cells)) == len(cells)
        text = not any(map(is_number, cells))
        leads = at == 0 and (bool(axes) or (len(sample) > 2 and is_counter(cells)))
        return len(set(cells)) == len(cells) and (text or leads)

    candidates = list(filter(could_name, range(len(sample))))
    if len(candidates) > 1:
        candidates.sort(key=lambda at: (-source.share_known(sample[at]), is_counter(sample[at])))
    if not candidates:
        return None
    at = candidates[0]
    row_numbers = any(header) and words.is_index(header[at]) and is_counter(sample[at])
    return None if row_numbers and not source.share_known(sample[at]) else at
