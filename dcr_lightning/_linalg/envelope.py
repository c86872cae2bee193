"""An exact solver for L + diag(ground) on the host, where a cycle ends: on a small or narrow level.

Nodes go in their own order, so a row fills in only as far as it or an earlier one reaches. Each
hands its edges and its ground to the later ones, and its pivot is their sum, with no subtraction.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import TINY, Array, host, kernel, signed, unsigned
from dcr_lightning._linalg.products import Csr
from dcr_lightning._sparse import Multiplier

_VISITS = 30
"""The factors of all the lanes, each on its own face, may cost as much as so many solves."""
_CANCELLED = 1e-12
"""Negative weights may leave a pivot of less than this share of its terms. Its node is held."""


class Envelope(NamedTuple):
    graph: Csr
    starts: Array
    """Where each row begins, whose entries are for the nodes that follow its own."""
    cost: float
    """The multiplications in a factor."""

    def solver(self, ground: Tensor, free: Tensor) -> Multiplier:
        """r ↦ H⁻¹r on the face, and 0 off it. One `ground` and face may serve all the lanes."""
        pivots = torch.where(free, ground, torch.inf).numpy().T.copy()
        factors = self.starts, np.zeros((len(pivots), self.starts[-1])), pivots
        _factor.over(len(pivots), self.cost * len(pivots), *self.graph, *factors)

        def solve(r: Tensor) -> Tensor:
            x = host(r).T.copy()
            _substitute.over(len(x), 2.0 * len(x) * self.starts[-1], *factors, x)
            return torch.from_numpy(np.ascontiguousarray(x.T))

        return solve


def envelope(graph: Csr, lanes: int, allowed: float) -> Envelope | None:
    """None unless a solve of all the lanes takes at most the `allowed` multiplications."""
    widths = np.empty(len(graph.offsets) - 1, np.int64)
    if not _widths(*graph[:2], float(allowed / lanes / 2), widths):
        return None
    cost = float(np.square(widths).sum() / 2)
    starts = np.concatenate([[0], np.cumsum(widths)])
    return Envelope(graph, starts, cost) if cost * lanes <= _VISITS * allowed else None


@kernel
def _widths(offsets: Array, columns: Array, most: float, widths: Array) -> bool:
    """Gives up once there are more than `most` entries. A row costs as much as several."""
    reach = entries = 0
    for i in range(len(widths)):
        for e in range(offsets[i], offsets[i + 1]):
            reach = max(reach, signed(columns[e]))
        widths[i] = max(reach - i, 0)
        entries += widths[i] + 8
        if entries > most:
            return False
    return True


@kernel
def _factor(
    start: int, stop: int, offsets: Array, columns: Array, weights: Array, starts: Array,
    rows: Array, pivots: Array,
) -> None:  # fmt: skip
    """Rows become the shares that a node hands on, and grounds the reciprocals of the pivots."""
    for lane in range(start, stop):
        values, ground = rows[lane], pivots[lane]
        for i in range(len(ground)):
            row, own = values[starts[i] : starts[i + 1]], ground[i]
            for e in range(offsets[i], offsets[i + 1]):
                if columns[e] > i:
                    row[columns[e] - i - 1] += weights[e]
            pivot, size = own, abs(own)
            for c in range(len(row)):
                pivot, size = pivot + row[c], size + abs(row[c])
            moves = pivot > _CANCELLED * size + TINY
            ground[i], handed = (1 / pivot, own / pivot) if moves else (0.0, 1.0)
            for c in range(len(row)):
                ground[i + 1 + c] += handed * row[c]
                row[c] = share = row[c] * ground[i]
                later, rest = values[starts[i + 1 + c] :], row[c + 1 :]
                for k in range(len(rest) if share else 0):
                    later[k] += share * rest[k]


@kernel
def _substitute(
    start: int, stop: int, starts: Array, rows: Array, reciprocals: Array, signals: Array
) -> None:
    for lane in range(start, stop):
        x, values, reciprocal = signals[lane], rows[lane % len(rows)], reciprocals[lane % len(rows)]
        for i in range(len(x)):
            own, first = x[i], starts[i]
            for c in range(starts[i + 1] - first):
                x[unsigned(i + 1 + c)] += values[unsigned(first + c)] * own
        for i in range(len(x) - 1, -1, -1):
            total, first = x[i] * reciprocal[i], starts[i]
            for c in range(starts[i + 1] - first):
                total += values[unsigned(first + c)] * x[unsigned(i + 1 + c)]
            x[i] = total
