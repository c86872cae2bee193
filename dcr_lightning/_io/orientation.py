"""Whether a table of observations has a column for each node, or runs the other way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from dcr_lightning._io import words
from dcr_lightning._io.matching import enough_match, numbered_columns
from dcr_lightning._io.names import folded, is_counter
from dcr_lightning._io.numbers import is_number
from dcr_lightning._io.source import Source

_SAY_WHICH = "say which (--transpose or --no-transpose)"
_EITHER_WAY = f"the columns are read as the nodes, but so could the rows be; {_SAY_WHICH}"
_FEW_NODES = 512
"""With more, a table is not square by chance, and counting its rows would take long."""


@dataclass(frozen=True)
class Nodes:
    """What an instance has a value for: the nodes of a graph, or the rows of A.

    If they are not `named`, `names` holds at most their numbers, and any names may stand in.
    """

    names: Sequence[str]
    count: int
    named: bool

    def matches(self, cells: Sequence[str]) -> int:
        return sum(folded(cell) in self._folded for cell in cells)

    @cached_property
    def _folded(self) -> frozenset[str]:
        return frozenset(map(folded, self.names))


@dataclass(frozen=True)
class Glance:
    """The top of a table: the `header` of its `width` columns of numbers, and if it has labels.

    If some column names nodes, `down` holds its first cells and `title` its header.
    """

    header: Sequence[str] | None
    width: int
    labelled: bool
    has_rows: Callable[[int], bool]
    """Whether it has exactly so many rows."""
    down: Sequence[str] = ()
    title: str | None = None

    @property
    def names_nodes(self) -> bool:
        """Whether `down` matches the nodes by more than chance."""
        called = words.is_node(self.title or "")
        return bool(self.down) and (called or not all(map(is_number, self.down)))

    @property
    def indexed(self) -> bool:
        """Whether `down` is an index of pandas or R."""
        return self.title is not None and words.is_index(self.title)

    def is_square(self, count: int) -> bool:
        return 1 < count <= _FEW_NODES and self.has_rows(count)


def runs_down(source: Source, table: Glance, nodes: Nodes) -> bool:
    """Whether the nodes run down the rows. Where that is a guess, it warns."""
    if source.dialect.transpose is not None:
        return source.dialect.transpose
    header, down, width, count = table.header, table.down, table.width, nodes.count
    if header and enough_match(nodes.matches(header), len(header), count):
        return _outweighs_header(source, table, header, count)
    if (width == 1 and count > 1) or table.names_nodes:
        return True

    unnamed = header is None or not nodes.named
    if (unnamed and width == count) or (header is None and numbered_columns(width, nodes.names)):
        if (table.indexed or not (header or table.labelled)) and table.is_square(count):
            source.warn(_EITHER_WAY)
        return False
    # Numbers that match the nodes' could also be readings, or count the rows.
    likely = (table.labelled or width == 2) and (header or 2 * len(down) > count)
    distinct = len(set(down)) == len(down) > 0
    if (down and likely and not is_counter(down)) or (distinct and table.has_rows(count)):
        return True
    nameless = (unnamed or is_counter(header or ())) and not (table.labelled and nodes.named)
    if nameless and table.has_rows(count):
        source.warn(
            f"it has {count} rows and {width} columns, so each column is read as an instance; "
            "confirm that (--transpose)"
        )
        return True
    return False


def _outweighs_header(source: Source, table: Glance, header: Sequence[str], count: int) -> bool:
    """A header matches by chance where pandas or R numbered the columns: 0, 1, … or V1, V2, …"""
    if not all(name.removeprefix("V").isdigit() for name in header):
        return False
    if table.names_nodes:
        return True
    if table.indexed and list(header) == ["0"] and len(table.down) > 1:  # A Series.
        if is_counter(table.down) and not table.has_rows(count):
            source.warn(f"this is read as one instance, but could be node 0 alone; {_SAY_WHICH}")
        return True
    if len(header) < count:
        if (table.indexed or header[0] == "V1") and table.has_rows(count):
            source.warn(_EITHER_WAY)
    elif table.indexed and table.is_square(count):
        source.warn(_EITHER_WAY)
    return False
