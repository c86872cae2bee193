"""The graph of MᵀM for a sparse M: two columns are joined if some row holds both."""

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from torch import Tensor

from dcr_lightning._graph.topology import Topology
from dcr_lightning._sparse import Indices, Pattern, pick, sum_into

_MOST_PAIRS = 2**28
_KNOWN: WeakKeyDictionary[Pattern, "Gram"] = WeakKeyDictionary()


class Gram:
    """What the pattern of M fixes of MᵀM. The pattern may list no place twice."""

    def __init__(self, pattern: Pattern) -> None:
        (height, n), (offsets, columns, order) = pattern.shape, pattern.compressed
        lengths, count = np.diff(offsets.array).astype(np.int64), len(order.array)
        if (pairs := int(lengths @ (lengths - 1)) // 2) > _MOST_PAIRS:
            raise ValueError(
                f"the penalty joins {pairs:,} pairs of nodes, too many to hold, as its row "
                f"{lengths.argmax()} has {lengths.max():,} entries; thin out such rows or hubs, "
                "or stack them into A"
            )
        leaders = np.zeros(height, np.int64)
        leaders[lengths > 0] = columns.array[offsets.array[:-1][lengths > 0]]
        self.leaders = Indices(leaders)
        """The first column of each row."""
        later = np.repeat(offsets.array[1:], lengths).astype(np.int64) - np.arange(1, count + 1)
        first = np.repeat(np.arange(count), later)
        second = np.arange(pairs) - np.repeat(
            np.cumsum(later) - later - np.arange(1, count + 1), later
        )
        ends = columns.array[first], columns.array[second]
        joined = scipy.sparse.csr_array((np.ones(pairs, bool), ends), (n, n))
        joined.data = np.arange(joined.nnz)
        self.topology = Topology(np.stack(joined.tocoo().coords), n)
        edge = joined[ends] if pairs else first
        self._terms = [
            Indices(v.astype(np.int64)) for v in (order.array[first], order.array[second], edge)
        ]

    @staticmethod
    def of(pattern: Pattern) -> "Gram":
        """The one for a pattern, kept for as long as the pattern lives."""
        if (gram := _KNOWN.get(pattern)) is None:
            gram = _KNOWN[pattern] = Gram(pattern)
        return gram

    def off_diagonal(self, values: Tensor) -> Tensor:
        """The entry of MᵀM on each edge, (..., E), from the entries (..., nnz) of M."""
        first, second, edge = (index.on(values.device) for index in self._terms)
        return sum_into(pick(values, first) * pick(values, second), edge, self.topology.num_edges)
