"""Least squares within a box, by Lawson and Hanson's method on the rows themselves.

Reflections and rotations of [M | target] keep the free columns triangular. MᵀM is never formed, and
a multiplier comes from what is left of its column and of the target below the triangle. So the
answer is exact for columns that differ from those of M by their rounding, whatever its rank.
"""

import numpy as np
import scipy.linalg

from dcr_lightning._linalg.compiled import (
    EPS,
    INTERRUPTIBLE_WORK,
    Array,
    helper,
    inlined,
    kernel,
    signed,
)

NEGLIGIBLE = 16 * EPS
"""The share of a column that counts as rounding when rows are compressed."""
_CLEAR = 1e3


def compressed(rows: Array) -> tuple[Array, Array]:
    """R and orthonormal columns Q with QR = rows, and no more rows in R than the rank needs."""
    lengths = np.linalg.norm(rows, axis=0)
    scaled = rows / np.where(lengths, lengths, 1)
    Q, R, order = scipy.linalg.qr(scaled, True, mode="economic", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(R.diagonal()) > NEGLIGIBLE)
    return R[:rank, np.argsort(order)] * lengths, Q[:, :rank]


class Tableau:
    """For min ‖Mx − target‖, from a feasible x. An entry stays where it is until it is freed.

    A misfit within `slack` last digits of the target counts as an exact fit.
    """

    def __init__(
        self, M: Array, target: Array, x: Array, lower: Array, upper: Array, slack: float
    ) -> None:
        self.x, self._bounds = x.copy(), (lower.copy(), upper.copy())
        self._table = np.ascontiguousarray(np.column_stack([M, target - M @ x]))
        """The last column is the target, less the part of the entries that are not free."""
        self._lengths = np.linalg.norm(M, axis=0)
        self._magnitude = float(np.linalg.norm(target) + np.linalg.norm(self._lengths * x))
        self._members, self._size = np.empty(len(x), np.int64), 0
        self._fitted, self.steps, self.finished = slack * EPS * self._magnitude, 0, False

    def advance(self) -> int:
        """Free entries for a moment. Returns roughly the nanoseconds that it took."""
        limit = 1 + INTERRUPTIBLE_WORK // (4 * self._table.size)
        state = self._table, self._members, self._size, self.x, *self._bounds, self._lengths
        self._size, steps = _advance(*state, self._fitted, limit)
        self.steps, self.finished = self.steps + steps, steps < limit
        return steps * self._table.size

    def undecided(self) -> Array:
        """The entries outside the triangle that no multiplier clearly holds on a bound."""
        (lower, upper), below = self._bounds, self._table[self._size :]
        pull, left = below[:, -1] @ below[:, :-1], np.linalg.norm(below, axis=0)
        noise = _CLEAR * EPS * (self._lengths * left[-1] + left[:-1] * self._magnitude)
        held = ((self.x == lower) & (pull < -noise)) | ((self.x == upper) & (pull > noise))
        held[self._members[: self._size]] = True
        return ~held & (lower < upper)


@kernel
def _advance(
    table: Array, members: Array, size: int, x: Array, lower: Array, upper: Array, lengths: Array,
    fitted: float, limit: int,
) -> tuple[int, int]:  # fmt: skip
    """Returns the new size, and the steps. A residual of at most `fitted` is an exact fit."""
    n = len(x)
    pull, squares, point = np.empty(n + 1), np.empty(n + 1), np.empty(n)
    for step in range(limit):
        for j in range(n + 1):
            pull[j] = squares[j] = 0.0
        for i in range(size, len(table)):
            row, left = table[i], table[i, n]
            for j in range(n + 1):
                pull[j] += left * row[j]
                squares[j] += row[j] * row[j]
        residual, best, gain = np.sqrt(squares[n]), signed(-1), 0.0
        for j in range(n if residual > fitted else 0):
            room = x[j] < upper[j] if pull[j] > 0 else x[j] > lower[j]
            real = abs(pull[j]) > 4 * EPS * lengths[j] * residual
            if room and real and abs(pull[j]) > gain * np.sqrt(squares[j]):
                best, gain = j, abs(pull[j]) / np.sqrt(squares[j])
        if best < 0:
            return size, step
        _reflect(table, size, best, np.sqrt(squares[best]), pull)
        members[size], size = best, size + 1
        for i in range(size):
            table[i, n] += table[i, best] * x[best]
        size = _walk(table, members, size, x, lower, upper, point)
    return size, limit


@helper
def _reflect(table: Array, top: int, column: int, length: float, sums: Array) -> None:
    """Clear the column below row `top`. Its largest entry goes there first, to spare light rows."""
    heaviest = top
    for i in range(top, len(table)):
        heaviest = i if abs(table[i, column]) > abs(table[heaviest, column]) else heaviest
    for j in range(len(sums)):
        table[top, j], table[heaviest, j] = table[heaviest, j], table[top, j]
        sums[j] = table[top, j]
    pivot = -np.copysign(length, table[top, column])
    gap = table[top, column] - pivot
    for i in range(top + 1, len(table)):
        _add(sums, table[i, column] / gap, table[i])
    for i in range(top + 1, len(table)):
        _add(table[i], table[i, column] / pivot, sums)
        table[i, column] = 0.0
    _add(table[top], gap / pivot, sums)
    table[top, column] = pivot


@inlined
def _add(row: Array, share: float, other: Array) -> None:
    for j in range(len(row) if share else 0):
        row[j] += share * other[j]


@helper
def _walk(
    table: Array, members: Array, size: int, x: Array, lower: Array, upper: Array, point: Array
) -> int:
    """Go to the minimiser of a face, which shrinks on the way. Returns its size."""
    while True:
        length, first = 1.0, signed(-1)
        for p in range(size - 1, -1, -1):
            row, j, value = table[p], members[p], table[p, len(x)]
            for q in range(p + 1, size):
                value -= row[members[q]] * point[q]
            point[p] = value / row[j]
            inside = min(max(point[p], lower[j]), upper[j])
            if inside != point[p] and (inside - x[j]) / (point[p] - x[j]) <= length:
                length, first = (inside - x[j]) / (point[p] - x[j]), p
        for p in range(size):
            j = members[p]
            moved = point[p] if first < 0 or p == first else x[j] + length * (point[p] - x[j])
            x[j] = min(max(moved, lower[j]), upper[j])
        if first < 0:
            return size
        for i in range(first + 1):
            table[i, len(x)] -= table[i, members[first]] * x[members[first]]
        size -= 1
        for p in range(first, size):
            members[p] = members[p + 1]
            _rotate(table[p], table[p + 1], members[p])


@inlined
def _rotate(top: Array, bottom: Array, column: int) -> None:
    length = np.sqrt(top[column] * top[column] + bottom[column] * bottom[column])
    cosine, sine = top[column] / length, bottom[column] / length
    for j in range(len(top)):
        top[j], bottom[j] = cosine * top[j] + sine * bottom[j], cosine * bottom[j] - sine * top[j]
    bottom[column] = 0.0
