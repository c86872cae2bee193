"""Least squares whose rows differ in weight by any factor.

Householder's QR, with the rows sorted by size and the columns pivoted, changes each row only by its
own rounding (Powell and Reid; Cox and Higham). The normal equations would lose the light ones.
"""

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dormqr

from dcr_lightning._linalg.compiled import Array

_NOISE = 1e-13
"""A pivot below this share of both its row and its column is rounding."""


class Graded:
    """A factor of the rows `matrix`, stacked on diag(`roots`).

    A column with no root may depend on the others. It is then left out, and its unknown stays 0.
    """

    def __init__(self, matrix: Array, roots: Array) -> None:
        self._roots, self._height = roots, len(matrix)
        stacked = np.concatenate([matrix, np.diag(roots)[roots > 0]])
        magnitudes = np.abs(stacked)
        sizes, lengths = magnitudes.max(1, initial=0), magnitudes.max(0, initial=0)
        self._rows, self._columns = np.argsort(-sizes, kind="stable"), np.flatnonzero(lengths)
        while len(self._columns):
            chosen = stacked[np.ix_(self._rows, self._columns)]
            (self._reflectors, self._tau), self._upper, pivots = scipy.linalg.qr(
                chosen, mode="raw", pivoting=True, overwrite_a=True, check_finite=False
            )
            columns, rank = self._columns[pivots], len(self._tau)
            level = np.minimum(sizes[self._rows[:rank]], lengths[columns[:rank]])
            real = (np.abs(self._upper.diagonal()) > _NOISE * level) | (roots[columns[:rank]] > 0)
            self._columns = np.concatenate([columns[:rank][real], columns[rank:]])
            if real.all():
                self._columns = columns[:rank]
                break
        self.singular = len(self._columns) < len(roots)

    def solve(self, target: Array, force: Array) -> tuple[Array, Array]:
        """Minimise ½‖matrix y − target‖² + ½‖roots y‖² − forceᵀy. Returns y, and matrix y − target.

        That residual comes from the reflectors, so it is accurate in a heavy row too.
        """
        rooted, rank, y = self._roots > 0, len(self._columns), np.zeros(len(force))
        if not rank:
            return y, -target
        side = np.concatenate([target, force[rooted] / self._roots[rooted]])
        rotated, upper = self._rotate(side[self._rows], "T"), self._upper[:, :rank]
        loose = np.where(rooted, 0, force)[self._columns]
        extra = scipy.linalg.solve_triangular(upper, loose, trans="T", check_finite=False)
        top = rotated[:rank] + extra
        y[self._columns] = scipy.linalg.solve_triangular(upper, top, check_finite=False)
        side[self._rows] = self._rotate(np.concatenate([extra, -rotated[rank:]]), "N")
        return y, side[: self._height]

    def _rotate(self, v: Array, transposed: str) -> Array:
        reflectors = self._reflectors[:, : len(self._tau)]
        return dormqr("L", transposed, reflectors, self._tau, v[:, None], 1)[0][:, 0]
