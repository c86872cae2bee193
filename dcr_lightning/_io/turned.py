"""Observations with a row for each node, or for each reading. They are read whole, and turned."""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from dcr_lightning._io import formats, words
from dcr_lightning._io.layout import Layout, find_layout, is_text
from dcr_lightning._io.names import Label, cells_of, is_counter, positions
from dcr_lightning._io.numbers import is_fraction
from dcr_lightning._io.orientation import Glance, Nodes, runs_down
from dcr_lightning._io.points import coordinate_columns
from dcr_lightning._io.rows import Rows, as_name
from dcr_lightning._io.source import Dialect, FilePath, Source, listed
from dcr_lightning._io.tables import Table, array_table, iter_table, joined, read_table, text_tables

_LEADING_COLUMNS, _LEADING_ROWS = 8, 200


@dataclass(frozen=True, eq=False)
class Turned:
    """The file's own table, `given`, and the same readings as a `table` with a row per instance.

    `node` and `keys` count columns of labels: the one that names nodes, and in a long table those
    that tell instances apart. There, `places` holds the row and the column in `table` of each row.
    """

    given: Table
    table: Table
    node: int | None
    keys: Sequence[int] = ()
    places: np.ndarray | None = None

    def header(self, same_rows: bool) -> tuple[Label, Sequence[str]]:
        """The header of the labels and that of the values, for results in the shape of the file."""
        width = self.given.values.shape[1]
        columns = self.given.columns or list(map(str, range(width)))
        if self.node is None or self.given.label_header is None:
            return Label(["node"]), columns
        titles = cells_of(self.given.label_header)
        return Label(titles) if same_rows else self._label(Label(titles), "node", False), columns

    def restore(
        self, x: np.ndarray, names: Sequence[str], same_rows: bool
    ) -> tuple[np.ndarray, list[Label]]:
        """The rows and the labels of x (instances, `names`), in the shape of the file.

        With `same_rows`, x starts with the columns of `table`: the file's rows then come first.
        """
        kept = same_rows and self.node is not None
        labels = [Label(cells_of(label)) for label in self.given.labels or ()] if kept else []
        if self.places is None:
            labels += [self._label(None, name, same_rows) for name in names[len(labels) :]]
            return x.T, labels
        absent = np.ones(x.shape, dtype=bool)
        places = self.places if same_rows else self.places[:, :0]
        absent[tuple(places)] = False
        firsts, given = np.unique(self.places[0], return_index=True)[1], self.given.labels or ()
        for instance, node in np.argwhere(absent):
            labels.append(self._label(given[firsts[instance]], names[node], same_rows))
        return np.concatenate([x[tuple(places)], x[absent]])[:, None], labels

    def _label(self, like: str | None, name: str, same_rows: bool) -> Label:
        """The labels of a node that has no row: its name, and the keys of a row `like` it."""
        if self.node is None or self.given.label_header is None:
            return Label([name])
        known = {at: cells_of(like or "")[at] for at in self.keys} | {self.node: name}
        columns = range(len(cells_of(self.given.label_header))) if same_rows else sorted(known)
        return Label([known.get(at, "") for at in columns])


def open_observations(path: FilePath, nodes: Nodes, dialect: Dialect) -> Turned | Table:
    """The whole table, turned; or its first row, if it has a row per instance and can stream."""
    source = Source(path, dialect)
    if source.format not in formats.TABLES:
        table = array_table(source)
        (height, width), labels = table.values.shape, (table.labels or ())[:_LEADING_ROWS]
        down = labels if 2 * nodes.matches(labels) > len(labels) else ()
        glance = Glance(table.columns, width, bool(labels), height.__eq__, down, table.label_header)
        if not runs_down(source, glance, nodes):
            return next(iter_table(path, 1, dialect=dialect))
        return _transposed(read_table(path, dialect=dialect), 0 if labels else None, nodes)
    with Rows(source) as rows:
        layout = find_layout(rows, nodes.names)
        top = _Top(rows, layout)
        node = top.node_column(nodes)
        if not runs_down(source, top.glance(node), nodes):
            return next(text_tables(rows, layout)).rows(0, 1)
        if node is None and layout.labels:
            node = layout.labels[-1]
            if words.is_instance(top.title(node)) and dialect.transpose is None:
                source.warn(
                    f"the column {top.title(node)!r} is read as the names of nodes; confirm that "
                    "(--transpose), or put the nodes' names in the header"
                )
        values = top.value_columns(node)
        labels_at = [at for at in sorted({*layout.labels, *layout.columns}) if at not in values]
        layout = replace(layout, labels=labels_at, columns=values)
        given = joined(list(text_tables(rows, layout, naming=node)))
    at = None if node is None else labels_at.index(node)
    keys = _keys(source, given, at) if at is not None and len(values) == 1 else []
    return _pivoted(given, at, keys) if at is not None and keys else _transposed(given, at, nodes)


class _Top:
    """The sample of a table, by columns."""

    def __init__(self, rows: Rows, layout: Layout) -> None:
        self._rows, self._layout = rows, layout
        self._body = [cells for _, cells in rows.sample[layout.start :]]

    def title(self, at: int) -> str:
        return as_name(self._layout.header[at]) if self._layout.header else ""

    def cells(self, at: int) -> list[str]:
        return [as_name(row[at]) for row in self._body if at < len(row) and row[at]]

    def node_column(self, nodes: Nodes) -> int | None:
        """The column that names nodes, if any does."""
        layout = self._layout
        leading = sorted({*layout.labels, *layout.columns[:_LEADING_COLUMNS]})
        titles = [self.title(at) for at in leading]
        others = [at for at in leading if not nodes.matches([self.title(at)])]
        is_long = any(map(words.is_reading, titles))
        ranks = {}
        for at in others if layout.width > 1 else ():
            title, cells = self.title(at), list(dict.fromkeys(self.cells(at)))
            text, called = is_text(cells), words.is_node(title)
            if words.is_instance(title) or words.is_reading(title) or not cells:
                continue
            if at == 0 or at in layout.labels or text or called or is_long:
                share = nodes.matches(cells) / len(cells)
                exact = layout.header or text or (share == 1 and len(cells) == len(self._body))
                if (share > 0.5 and exact) or (called and not nodes.named and is_long):
                    ranks[at] = called, text, not words.is_index(title), share
        best = [at for at, rank in ranks.items() if rank == max(ranks.values())]
        if is_long and len({tuple(self.cells(at)) for at in best}) > 1:
            raise self._rows.source.error(
                f"the nodes could be in the columns {listed(list(map(self.title, best)))}; name "
                "theirs 'node'"
            )
        return best[0] if best else None

    def glance(self, node: int | None) -> Glance:
        layout = self._layout
        header = [self.title(at) for at in layout.columns] if layout.header else None
        glance = Glance(header, len(layout.columns), bool(layout.labels), self._has_rows)
        if node is None:
            return glance
        return replace(glance, down=self.cells(node), title=self.title(node) if header else None)

    def value_columns(self, node: int | None) -> list[int]:
        """The columns of readings: one for each instance, or the one of a long table."""
        source, layout = self._rows.source, self._layout
        values = [at for at in layout.columns if at != node]
        if node is None or not layout.header:
            return values
        places = set().union(*coordinate_columns(layout.header[:_LEADING_COLUMNS]))
        values = [at for at in values if not is_text(self.cells(at))] or values
        places -= {at for at in places if self.title(at) == source.column}
        values = [at for at in values if at not in places] or values
        titles = [self.title(at) for at in values]
        if source.column is not None:
            (found,) = positions([source.column], titles)
            if found is None:
                raise source.error(f"there is no column {source.column!r}; it has {listed(titles)}")
            return [values[found]]
        repeats = len(set(self.cells(node))) < len(self.cells(node))
        timed = any(words.is_instance(self.title(at)) for at in layout.labels)
        if len(values) < 2 or (source.dialect.transpose and not repeats):
            return values
        readings = [at for at in values if words.is_reading(self.title(at))]
        if len(readings) == 1:
            return readings
        if timed or (repeats and len(layout.labels) > 1):
            raise source.error(
                f"this is a long table, and the readings could be in the columns {listed(titles)}; "
                f"pick one, as in {source.naming(titles[0])}"
            )
        return values

    def _has_rows(self, count: int) -> bool:
        if len(self._body) > count or self._rows.is_whole:
            return len(self._body) == count
        layout = self._layout
        with Rows(copy(self._rows.source)) as again:
            for cells in again.blocks(layout.start, layout.width, layout.repeated):
                if (count := count - len(cells.lines)) < 0:
                    break
        return count == 0


def _transposed(given: Table, node: int | None, nodes: Nodes) -> Turned:
    names = None if node is None else tuple(cells_of(label)[node] for label in given.labels or ())
    indexed = words.is_index(cells_of(given.label_header or "")[node or 0])
    if names and indexed and is_counter(names) and not nodes.matches(names):
        names = None  # Row numbers name nothing.
    several = given.values.shape[1] > 1
    shape = "a column per instance" if several else "one instance, down a column"
    table = Table(given.values.T, names, given.columns if several else None)
    return Turned(given, replace(table, account=(shape, *given.account)), node)


def _keys(source: Source, given: Table, node: int) -> list[int]:
    """The columns of labels that tell the instances of a long table apart; none if it has one."""
    titles = cells_of(given.label_header or "")
    if len(titles) < 2:
        return []
    columns = list(zip(*map(cells_of, given.labels or ()), strict=True))
    keys = [at for at, title in enumerate(titles) if at != node and words.is_instance(title)]

    def readings(keys: Sequence[int]) -> Iterator[tuple[str, ...]]:
        return zip(*(columns[at] for at in (*keys, node)), strict=True)

    def suffice(keys: Sequence[int]) -> bool:
        return len(set(readings(keys))) == len(columns[node])

    if suffice(keys):
        return keys
    others = [
        at
        for at, cells in enumerate(columns)
        if at not in (*keys, node) and len(set(cells)) < len(cells)
        if not keys or not any(map(is_fraction, cells[:_LEADING_ROWS]))
    ]
    for more in [*([at] for at in others), others]:
        if suffice([*keys, *more]):
            if keys:
                source.warn(
                    f"a node has several readings at one {listed(keys, titles)}, so instances are "
                    f"also told apart by {listed(more, titles)}"
                )
            return sorted([*keys, *more])
    name, times = Counter(readings(keys)).most_common(1)[0]
    raise source.error(f"the reading for {listed(name)} appears {times} times; keep one of them")


def _pivoted(given: Table, node: int, keys: list[int]) -> Turned:
    instances: dict[tuple[str, ...], int] = {}
    names: dict[str, int] = {}
    places = np.empty((2, len(given.values)), dtype=np.int64)
    for row, cells in enumerate(map(cells_of, given.labels or ())):
        places[0, row] = instances.setdefault(tuple(cells[at] for at in keys), len(instances))
        places[1, row] = names.setdefault(cells[node], len(names))
    values = np.full((len(instances), len(names)), np.nan)
    values[tuple(places)] = given.values[:, 0]
    titles = cells_of(given.label_header or "")
    shown = list(map(repr, titles))
    shape = (
        f"a long table; nodes from {shown[node]}; instances from {listed(keys, shown)}; "
        f"readings from {listed(list(map(repr, given.columns or ())))}"
    )
    header, labels = Label([titles[at] for at in keys]), tuple(map(Label, instances))
    table = Table(values, tuple(names), labels, header, (shape, *given.account[:1]))
    return Turned(given, table, node, keys, places)
