"""Least squares whose rows differ in weight by any factor.

Householder's QR, with both rows and columns pivoted, changes each row only by its own rounding
(Powell and Reid). The normal equations would lose the light rows. So would LAPACK's QR, which
pivots no rows, wherever a heavy row is left over with a residual.
"""

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dormqr

from dcr_lightning._linalg.compiled import INTERRUPTIBLE_WORK, Array, inlined, kernel

_NOISE = 1e-13
"""A difference below this share of both its row and its column is rounding, and is dropped."""


class Graded:
    """A factor of the rows `matrix`, stacked on diag(`roots`).

    A column with no root may depend on the others. It is then left out, and its unknown stays 0.
    """

    def __init__(self, matrix: Array, roots: Array) -> None:
        self._roots, self._height, n = roots, len(matrix), len(roots)
        stacked = np.concatenate([matrix, np.diag(roots)[roots > 0]])
        sizes, lengths = (np.abs(stacked).max(axis, initial=0) for axis in (1, 0))
        self._rows, columns, tau = np.arange(len(stacked)), np.arange(n), np.zeros(n)
        state = stacked, tau, self._rows, columns, np.stack([sizes, sizes]), lengths
        stride = 1 + INTERRUPTIBLE_WORK // (1 + matrix.size)
        for start in range(0, n, stride):
            _reflect(start, min(start + stride, n), *state)
        rank = np.count_nonzero(tau)
        self._factor, self._tau = np.asfortranarray(stacked[:, :rank]), tau[:rank]
        self._upper = np.asfortranarray(self._factor[:rank])
        self._columns, self.singular = columns[:rank], rank < n

    def solve(self, target: Array, force: Array) -> tuple[Array, Array]:
        """Minimise ½‖matrix y − target‖² + ½‖roots y‖² − forceᵀy. Returns y, and matrix y − target.

        That residual comes from the reflectors, so it is accurate in a heavy row too.
        """
        rooted, rank, y = self._roots > 0, len(self._columns), np.zeros(len(force))
        if not rank:
            return y, -target
        side = np.concatenate([target, force[rooted] / self._roots[rooted]])
        rotated, upper = self._rotate(side[self._rows], "T"), self._upper
        loose = np.where(rooted, 0, force)[self._columns]
        extra = scipy.linalg.solve_triangular(upper, loose, trans="T", check_finite=False)
        top = rotated[:rank] + extra
        y[self._columns] = scipy.linalg.solve_triangular(upper, top, check_finite=False)
        side[self._rows] = self._rotate(np.concatenate([extra, -rotated[rank:]]), "N")
        return y, side[: self._height]

    def _rotate(self, v: Array, transposed: str) -> Array:
        return dormqr("L", transposed, self._factor, self._tau, v[:, None], 1)[0][:, 0]


@kernel
def _reflect(
    start: int, stop: int, a: Array, tau: Array, rows: Array, columns: Array, sizes: Array,
    lengths: Array,
) -> None:  # fmt: skip
    """Steps of the factorisation, in LAPACK's layout. They touch no row that is 0 in their column.

    `sizes` has each row's largest entry now and so far, and `lengths` each column's at the start.
    """
    largest, level, sums = sizes[0], sizes[1], np.empty(a.shape[1])
    for k in range(start, min(stop, len(a))):
        p = q = k
        for i in range(k, len(a)):
            p = i if largest[i] > largest[p] else p
        if not largest[p]:
            return
        for j in range(k, a.shape[1]):
            q = j if abs(a[p, j]) > abs(a[p, q]) else q
        for j in range(a.shape[1]):
            a[k, j], a[p, j] = a[p, j], a[k, j]
        for i in range(len(a)):
            a[i, k], a[i, q] = a[i, q], a[i, k]
        rows[k], rows[p], columns[k], columns[q] = rows[p], rows[k], columns[q], columns[k]
        largest[p], level[p], lengths[q] = largest[k], level[k], lengths[k]

        pivot, square, top, later = a[k, k], 0.0, a[k, k + 1 :], sums[k + 1 :]
        for i in range(k, len(a)):
            square += (a[i, k] / pivot) ** 2
        tau[k], a[k, k] = 1 + 1 / np.sqrt(square), -pivot * np.sqrt(square)
        for j in range(len(top)):
            later[j] = top[j]
        for i in range(k + 1, len(a)):
            a[i, k] /= pivot - a[k, k]
            row, share = a[i, k + 1 :], a[i, k]
            for j in range(len(row) if share else 0):
                later[j] += share * row[j]
        for j in range(len(top)):
            top[j] -= tau[k] * later[j]
        for i in range(k + 1, len(a)):
            if a[i, k]:
                largest[i] = _subtract(
                    a[i, k + 1 :], tau[k] * a[i, k], later, level[i], lengths[k + 1 :]
                )
                level[i] = max(level[i], largest[i])


@inlined
def _subtract(row: Array, share: float, other: Array, level: float, lengths: Array) -> float:
    """row −= share · other, less what is noise. Returns its largest entry."""
    bits, most = row.view(np.int64), 0
    for j in range(len(row)):
        value = row[j] - share * other[j]
        noise = _NOISE * min(level, lengths[j], 1e3 * abs(row[j]))
        row[j] = value if abs(value) > noise else 0.0
    for j in range(len(row)):  # A maximum of integers vectorises, and they order as the sizes do.
        most = max(most, bits[j] & 0x7FFFFFFFFFFFFFFF)
    return np.int64(most).view(np.float64)
