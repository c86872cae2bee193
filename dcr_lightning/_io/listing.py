"""The edges of a graph as its file lists them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dcr_lightning._io.names import INTEGER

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
