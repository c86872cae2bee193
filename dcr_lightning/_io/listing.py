"""The edges of a graph as its file lists them."""

import re
from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from dcr_lightning._io.names import INTEGER

_INTEGERS = re.compile(r"(?:0,|[1-9][0-9]{0,17}+,)*+")
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,14})\.0+|-?[0-9]\.[0-9]{3,}e\+(0[0-9]|1[0-4])")


@dataclass(eq=False)
class Listing:
    """Endpoints `index` (2, E) and `weight` (E,), with repeats and self-loops still in."""

    kind: str
    """"edges", or "adjacency" or "laplacian" for the entries of a matrix."""
    index: np.ndarray
    weight: np.ndarray | None
    num_nodes: int
    names: Sequence[str] | None = None
    lines: np.ndarray | None = None
    """The line of each edge, in a text file."""
    notes: list[str] = field(default_factory=list)
    """What was skipped or assumed."""

    def surplus(self, num_edges: int) -> tuple[int, int, int]:
        """How many listings are self-loops, zeros and repeats, if `num_edges` edges remain.

        A matrix holds each edge twice, and a Laplacian has a diagonal: neither is surplus.
        """
        loop = self.index[0] == self.index[1]
        zero = np.zeros_like(loop) if self.weight is None else self.weight == 0
        loops = 0 if self.kind == "laplacian" else int((loop & ~zero).sum())
        repeats = int((~loop & ~zero).sum()) - num_edges if self.kind == "edges" else 0
        return loops, int(zero.sum()), repeats


class Endpoints:
    """Collects the names at the ends of edges, and numbers them."""

    def __init__(self) -> None:
        self._ends = array("q")
        # While all names are integers, they are stored as such: looking them up is far slower.
        self._number: dict[str, int] | None = None

    def extend(self, names: list[str]) -> None:
        if self._number is None:
            text = ",".join(names) + ","
            if _INTEGERS.fullmatch(text) and text.count(",") == len(names):
                self._ends.frombytes(np.fromstring(text[:-1], np.int64, sep=",").tobytes())
                return
            self._number = defaultdict(count().__next__)
            self._ends = array("q", map(self._number.__getitem__, map(str, self._ends)))
        self._ends.extend(map(self._number.__getitem__, names))

    def numbered(self) -> tuple[np.ndarray, list[str]]:
        """The endpoints (2, E), and the names that they index."""
        ends = np.frombuffer(self._ends, np.int64)
        if self._number is not None:
            return ends.reshape(-1, 2).T, list(self._number)
        nodes, ends = np.unique(ends, return_inverse=True)
        return ends.reshape(-1, 2).T, list(map(str, nodes.tolist()))


def named_edges(index: np.ndarray, weight: np.ndarray | None, names: Sequence[str]) -> Listing:
    """An edge list. Names that are all integers are sorted; others keep their order."""
    if not all(map(INTEGER.fullmatch, names)):
        # NumPy and pandas write the integers of a float column as 1.000e+00 and 1.0.
        floats = [name for name in names if not INTEGER.fullmatch(name)]
        if not all(_WHOLE.fullmatch(name) and float(name).is_integer() for name in floats):
            return Listing("edges", index, weight, len(names), names)
        names = [name if INTEGER.fullmatch(name) else str(int(float(name))) for name in names]
    numbers = list(map(int, names))
    wide = max(map(abs, numbers), default=0) >= 2**63
    ordered, rank = np.unique(np.array(numbers, object if wide else np.int64), return_inverse=True)
    return Listing("edges", rank[index], weight, len(ordered), list(map(str, ordered.tolist())))
