"""The pattern of the LDLᵀ factor of a principal block, in the whole matrix's order of elimination.

Leaving out an unknown removes all the fill that went through it, so a block with half of the
unknowns takes a fifth of the work. An order for the whole matrix is a good one for any block, and
finding a new one would take longer than the factor. A row of the factor is made of the paths from
the matrix's own entries up the elimination tree.
"""

from typing import NamedTuple

import numpy as np

from dcr_lightning._linalg.bundles import PANEL
from dcr_lightning._linalg.compiled import Array, kernel, unsigned
from dcr_lightning._linalg.products import Csr


class Symbolic(NamedTuple):
    offsets: Array
    rows: Array
    """The factor's columns, below the diagonal."""
    panels: Array
    """The first of each few columns that have the same rows below them, and at last n."""


def block(triangle: Csr, kept: Array) -> Csr:
    """The rows and columns that a mask picks."""
    starts = np.zeros(len(kept) + 1, np.uint32)
    places, pairs = np.empty((2, len(triangle.columns)), np.uint32)
    size = _block(*triangle, kept, starts, places, pairs)
    return Csr(starts[: size + 1], places, pairs)


def analysed(lower: Csr) -> Symbolic:
    """For the rows of a matrix's strict lower triangle."""
    offsets, parent, seen, ends = np.zeros((4, len(lower.offsets)), np.uint32)
    panels = np.empty(len(offsets), np.int64)
    count = _count_rows(*lower[:2], parent, seen, ends, offsets, panels)
    rows = np.empty(offsets[-1], np.uint32)
    _list_rows(*lower[:2], parent, seen, ends, rows)
    return Symbolic(offsets.copy(), rows, panels[: count + 1])


@kernel
def _block(
    offsets: Array, columns: Array, pair: Array, kept: Array, starts: Array, places: Array,
    pairs: Array,
) -> int:  # fmt: skip
    place = np.empty(len(kept), np.uint32)
    size = count = 0
    for i in range(len(kept)):
        place[i], size = size, size + kept[i]
    for i in range(len(kept)):
        if kept[i]:
            for e in range(offsets[i], offsets[i + 1]):
                if kept[columns[e]]:
                    places[count], pairs[count] = place[columns[e]], pair[e]
                    count += 1
            starts[place[i] + 1] = count
    return size


@kernel
def _count_rows(
    starts: Array, columns: Array, parent: Array, seen: Array, ends: Array, offsets: Array,
    panels: Array,
) -> int:  # fmt: skip
    """Fill the tree, the offsets and the panels, and count those. `ends` gets the offsets too."""
    n = len(starts) - 1
    for k in range(n):
        parent[k], seen[k] = n, k
        for e in range(starts[k], starts[k + 1]):
            j = columns[e]
            while seen[j] != k:
                seen[j], parent[j] = k, min(parent[j], k)
                ends[j] += 1
                j = parent[j]
    count = 0
    for j in range(n):
        offsets[j + 1] = offsets[j] + ends[j]
        alike = j > 0 and parent[j - 1] == j and offsets[j] - offsets[j - 1] == ends[j] + 1
        if not alike or j == panels[count - 1] + PANEL:
            panels[count], count = j, count + 1
        ends[j] = offsets[j]
    panels[count] = n
    return count


@kernel
def _list_rows(
    starts: Array, columns: Array, parent: Array, seen: Array, ends: Array, rows: Array
) -> None:
    for k in range(len(starts) - 1):
        seen[k] = k
        for e in range(starts[k], starts[k + 1]):
            j = columns[e]
            while seen[j] != k:
                seen[j], rows[unsigned(ends[j])] = k, k
                ends[j] += 1
                j = parent[j]
