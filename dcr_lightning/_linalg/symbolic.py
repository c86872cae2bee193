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
    return Csr(*_block(*triangle, kept))


def analysed(lower: Csr) -> Symbolic:
    """For the rows of a matrix's strict lower triangle."""
    return Symbolic(*_analyse(*lower[:2]))


@kernel
def _block(offsets: Array, columns: Array, pair: Array, kept: Array) -> tuple[Array, Array, Array]:
    place, starts = np.empty(len(kept), np.uint32), np.zeros(len(kept) + 1, np.uint32)
    places, pairs = np.empty(len(columns), np.uint32), np.empty(len(columns), np.uint32)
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
    return starts[: size + 1], places, pairs


@kernel
def _analyse(starts: Array, columns: Array) -> tuple[Array, Array, Array]:
    """It walks the paths twice: to count each column's rows, and to list them."""
    n = len(starts) - 1
    parent, seen = np.empty(n, np.uint32), np.empty(n, np.uint32)
    ends, panels = np.zeros(n + 1, np.uint32), np.empty(n + 1, np.int64)
    for k in range(n):
        parent[k], seen[k] = n, k
        for e in range(starts[k], starts[k + 1]):
            j = columns[e]
            while seen[j] != k:
                seen[j], parent[j] = k, min(parent[j], k)
                ends[j] += 1
                j = parent[j]
    offsets, count = np.zeros(n + 1, np.uint32), 0
    for j in range(n):
        offsets[j + 1] = offsets[j] + ends[j]
        alike = j > 0 and parent[j - 1] == j and offsets[j] - offsets[j - 1] == ends[j] + 1
        if not alike or j == panels[count - 1] + PANEL:
            panels[count], count = j, count + 1
        ends[j] = offsets[j]
    rows, panels[count] = np.empty(offsets[n], np.uint32), n
    for k in range(n):
        seen[k] = k
        for e in range(starts[k], starts[k + 1]):
            j = columns[e]
            while seen[j] != k:
                seen[j], rows[unsigned(ends[j])] = k, k
                ends[j] += 1
                j = parent[j]
    return offsets, rows, panels[: count + 1]
