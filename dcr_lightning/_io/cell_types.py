"""The type of each reference cell: from a column of the reference, or from a file of its own."""

from collections.abc import Sequence

import numpy as np

from dcr_lightning._io import formats, words
from dcr_lightning._io.encoding import open_text
from dcr_lightning._io.genes import shared
from dcr_lightning._io.matching import enough_match
from dcr_lightning._io.names import is_counter, positions, whole
from dcr_lightning._io.numbers import MISSING
from dcr_lightning._io.profiles import Profiles
from dcr_lightning._io.rows import Rows, as_name
from dcr_lightning._io.source import Dialect, Source, listed

_UNSAID = (
    "name the column or the file that has each cell's type (--labels); if it has a profile for "
    "each type and not for each cell, give it as --signatures"
)


def read_types(reference: Profiles, axis: int, labels: str | None) -> tuple[list[str], str]:
    """For the cells along `axis`, their types or "", and where those came from."""
    titles = [title for title in reference.remarks if title] if axis == 0 else []
    if labels is None:
        likely = list(filter(words.is_type, titles))
    else:
        likely = [titles[at] for at in positions([labels], titles) if at is not None]
    if len(likely) == 1:
        types, how = reference.remarks[likely[0]](), f"types from {likely[0]!r}"
    else:
        dialect = Dialect(encoding=reference.source.dialect.encoding)
        try:
            source = Source(labels or "", dialect) if labels else None
        except FileNotFoundError:
            source = None
        if source is None:
            cause = f"{labels!r} is neither a file nor a column here" if labels else _UNSAID
            columns = f"; its columns of labels are {listed(titles)}" if titles else ""
            raise reference.source.error(f"{cause}{columns}")
        cells = next(iter(reference.names[axis].values()), ())
        types, how = _from_file(source, cells, reference.values.shape[axis])
    return ["" if name.lower() in MISSING else whole(name) for name in types], how


def _from_file(source: Source, cells: Sequence[str], count: int) -> tuple[list[str], str]:
    columns = _columns(source)
    first, height = columns[0], len(columns[0])
    matches = [shared(cells, list(map(whole, column))) for column in columns]
    key = int(np.argmax([len(ours) for ours, _ in matches]))
    ours, theirs = matches[key]
    if by_name := len(columns) > 1 and enough_match(len(ours), count, height):
        others, headed = [at for at in range(len(columns)) if at != key], 0 not in theirs
    else:
        listing = len(columns) > 1 and len(set(first)) == height  # Of cells, as types repeat.
        if listing and cells and not any(map(is_counter, (cells, first, first[1:]))):
            raise source.error(
                f"too few of its names are the reference's cells: it has {listed(first)}, and "
                f"they are {listed(cells)}"
            )
        if height - count not in (0, 1):
            raise source.error(f"it has {height} rows, but there are {count} cells")
        others, headed = list(range(listing, len(columns))), height > count
        ours, theirs = np.arange(count), np.arange(count) + headed
    at = _type_column(source, [column[0] for column in columns], others)
    types = np.full(count, "", object)
    types[ours] = np.array(columns[at], object)[theirs]
    title = repr(columns[at][0]) if headed else f"column {at + 1}"
    how = f"types from {title} of {source.path}, matched by {'name' if by_name else 'position'}"
    return types.tolist(), how


def _columns(source: Source) -> list[list[str]]:
    """The cells of a table, with its header if it has one."""
    if source.format not in formats.TABLES:
        raise source.error("give the types as a table: a cell and its type on each row")
    with Rows(source) as rows:
        if source.format == "text" and rows.delimiter is None and len(rows.sample) > 1:
            # A list of types with spaces in their names is not a table with spaces between cells.
            firsts = [row[0] for _, row in rows.sample]
            if len(set(firsts)) < len(firsts):
                with open_text(source) as text:
                    return [[line.strip().strip('"') for line in text if line.strip()]]
        width = rows.width
        start = next(at for at, (_, row) in enumerate(rows.sample) if len(row) >= width - 1)
        top = rows.sample[start][1]
        columns = [[cell] for cell in ["", *top][len(top) >= width :][:width]]  # R has no corner.
        for block in rows.blocks(start + 1, width):
            for at, column in enumerate(columns):
                column += block.text(at)
    return [list(map(as_name, column)) for column in columns]


def _type_column(source: Source, titles: Sequence[str], candidates: Sequence[int]) -> int:
    if source.column is not None:
        (at,) = positions([source.column], titles)
        if at is None:
            raise source.error(f"there is no column {source.column!r}; it has {listed(titles)}")
        return at
    likely = [at for at in candidates if words.is_type(titles[at])] or candidates
    if len(likely) > 1:
        raise source.error(
            f"the types could be in the columns {listed(likely, titles)}; pick one, as in "
            f"{source.naming(titles[likely[-1]])}"
        )
    return likely[0]
