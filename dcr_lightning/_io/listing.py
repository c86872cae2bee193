"""The edges of a graph as its file lists them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dcr_lightning._io.names import INTEGER, whole
from dcr_lightning._io.source import Source, listed

_KINDS = {
    "edges": "an edge list",
    "adjacency": "an adjacency matrix",
    "laplacian": "a Laplacian",
    "points": "a table of points",
}


@dataclass(eq=False)
class Listing:
    """Endpoints `index` (2, E) and `weight` (E,), with repeats and self-loops still in.

    A weight is NaN where the file has one of the codes for a missing value.
    """

    kind: str
    """"edges" or "points", or "adjacency" or "laplacian" for the entries of a matrix."""
    index: np.ndarray
    weight: np.ndarray | None
    num_nodes: int
    names: Sequence[str] | None = None
    lines: np.ndarray | None = None
    """The line of each edge, in a text file."""
    account: list[str] = field(default_factory=list)
    """How the file was read: its header, and which columns are the ends and the weights."""
    notes: list[str] = field(default_factory=list)
    """What was skipped or assumed."""
    titled: bool = False
    """Whether the weights have a name in the file."""

    def describe(self) -> str:
        """How the file was read, in one line."""
        return "; ".join([_KINDS[self.kind], *self.account])

    def drop_missing(self) -> None:
        if self.weight is not None and (gaps := np.isnan(self.weight)).any():
            self.index, self.weight = self.index[:, ~gaps], self.weight[~gaps]
            self.lines = None if self.lines is None else self.lines[~gaps]
            self.notes.append(f"{gaps.sum()} edges left out, whose weight is missing")

    def surplus(self, num_edges: int) -> tuple[int, int, int]:
        """How many listings are self-loops, zeros and repeats, if `num_edges` edges remain.

        A matrix holds each edge twice, and a Laplacian has a diagonal: neither is surplus.
        """
        loop = self.index[0] == self.index[1]
        zero = np.zeros_like(loop) if self.weight is None else self.weight == 0
        loops = 0 if self.kind == "laplacian" else int((loop & ~zero).sum())
        repeats = int((~loop & ~zero).sum()) - num_edges if self.kind == "edges" else 0
        return loops, int(zero.sum()), repeats


def named_edges(
    source: Source, index: np.ndarray, weight: np.ndarray | None, names: list[str] | np.ndarray
) -> Listing:
    """An edge list. Names that are all integers are sorted, as an array of them already is."""
    if isinstance(names, list) and all(INTEGER.fullmatch(whole(name)) for name in names):
        numbers = [int(whole(name)) for name in names]
        wide = max(map(abs, numbers), default=0) >= 2**63
        names, rank = np.unique(
            np.array(numbers, object if wide else np.int64), return_inverse=True
        )
        index = rank[index]
    if not isinstance(names, list):
        return Listing("edges", index, weight, len(names), list(map(str, names.tolist())))

    notes = []
    # Nobody can see the difference between two kinds of space, so it is never meant.
    if twins := _twins(names, lambda name: " ".join(name.split())):
        notes.append(f"merged names that differ only in their spaces: {listed(list(twins), names)}")
        leader = np.arange(len(names))
        leader[list(twins)] = list(twins.values())
        kept, rank = np.unique(leader, return_inverse=True)
        index, names = rank[index], [names[i] for i in kept]
    if twins := _twins(names, str.casefold):
        pairs = [f"{names[first]!r} and {names[later]!r}" for later, first in twins.items()]
        source.warn(f"names that differ only in letter case are different nodes: {listed(pairs)}")
    return Listing("edges", index, weight, len(names), names, notes=notes)


def _twins(names: Sequence[str], key: Callable[[str], str]) -> dict[int, int]:
    """For each name whose key an earlier name has, the place of the first of those."""
    if len(set(map(key, names))) == len(names):
        return {}
    first: dict[str, int] = {}
    return {i: at for i, name in enumerate(names) if (at := first.setdefault(key(name), i)) != i}
