"""A factor of [[K, Bᵀ], [B, −I]] for a sparse K and a few dense rows B.

Within a sparse factor the rows would take most of the time. Here that work is a product of
matrices. With K = LDLᵀ, W = L⁻¹Bᵀ and z = Lᵀx, the system is Dz + Wy = L⁻¹r and Wᵀz − y = s.
Eliminating z leaves I + WᵀD⁻¹W. But the last pivot of a Laplacian is 0, and its term would round
all else away. So the z of such pivots are eliminated late, after y.
"""

from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from dcr_lightning._linalg.cholesky import factorize
from dcr_lightning._linalg.compiled import Array, kernel, unsigned
from dcr_lightning._linalg.dense_gram import weighted_gram
from dcr_lightning._linalg.face_factor import SparseFactor

_STRIP = 32
"""The rows of B that go through L together."""
_BLOCK = 1024
"""The rows of W that are multiplied together, in the cache."""
_SWAMPING = 1e8
"""The size of a term beside I from which it is left for later."""


class BorderedFactor:
    def __init__(self, factor: SparseFactor, columns: Array, scales: Array) -> None:
        """`factor` is that of a block of K, and Bᵀ is `columns` (n, m) times `scales` (m,)."""
        self._factor, (self._size, m) = factor, columns.shape
        reduced = np.empty((len(factor.order), m))
        given = *factor.lower, factor.order, columns, scales, reduced
        _forward.over(-(-m // _STRIP), float(m) * len(factor.lower.values), *given)
        self._reduced, pivots = torch.from_numpy(reduced), torch.from_numpy(factor.pivots)
        terms = self._reduced.norm(dim=1).square() / pivots
        self._late = late = terms.topk(min(int((terms > _SWAMPING).sum()), m)).indices
        self._early = pivots.reciprocal().index_fill_(0, late, 0)
        blocks = (part.split(max(_BLOCK, m)) for part in (self._reduced, self._early))
        self._rows = _factor_of(reduce(Tensor.add_, map(weighted_gram, *blocks)), 1)
        self._ties = solve_triangular(self._rows, self._reduced[late].T, upper=False)
        self._last = _factor_of(self._ties.T @ self._ties, pivots[late])

    def solve(self, sides: Array, rows: Array) -> None:
        """Overwrite the r in those `rows` of `sides` with x. Short rows have s = 0."""
        lower, block = self._factor.lower, np.ix_(rows, self._factor.order)
        u = torch.from_numpy(numbers := np.ascontiguousarray(sides[block]))
        work = float(len(rows)) * len(lower.values)
        _sweep.over(len(rows), work, *lower, False, numbers)
        y = (u * self._early) @ self._reduced
        if sides.shape[1] > self._size:
            y -= torch.from_numpy(sides[rows, self._size :])
        y = solve_triangular(self._rows, y.T, upper=False)
        late = torch.cholesky_solve(u.T[self._late] - self._ties.T @ y, self._last)
        y = solve_triangular(self._rows.T, y.addmm(self._ties, late), upper=True)
        u.sub_((self._reduced @ y).T).mul_(self._early).index_copy_(1, self._late, late.T)
        _sweep.over(len(rows), work, *lower, True, numbers)
        sides[block] = numbers


def _factor_of(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    matrix.diagonal().add_(diagonal)
    return factorize(matrix[None])[0]


@kernel
def _forward(
    start: int, stop: int, offsets: Array, rows: Array, values: Array, order: Array,
    columns: Array, scales: Array, result: Array,
) -> None:  # fmt: skip
    """Some strips of W."""
    y, own = np.zeros((len(order), _STRIP)), np.empty(_STRIP)
    for strip in range(start, stop):
        left, width = unsigned(strip * _STRIP), unsigned(min(_STRIP, len(scales) - strip * _STRIP))
        for j in range(len(order)):
            for k in range(width):
                y[j, k] = columns[order[j], left + k] * scales[left + k]
        for j in range(len(order)):
            for k in range(width):
                result[j, left + k] = own[k] = y[j, k]
            for e in range(offsets[j], offsets[j + 1]):
                row, value = rows[e], values[e]
                for k in range(width):
                    y[row, k] -= value * own[k]


@kernel
def _sweep(
    start: int, stop: int, offsets: Array, rows: Array, values: Array, back: bool, sides: Array
) -> None:
    """L⁻¹, or going `back` its transpose, on some rows in place."""
    for side in range(start, stop):
        y = sides[side]
        for step in range(len(y)):
            j = len(y) - 1 - step if back else step
            value = y[j]
            if back:
                for e in range(offsets[j], offsets[j + 1]):
                    value -= values[e] * y[rows[e]]
                y[j] = value
            else:
                for e in range(offsets[j], offsets[j + 1]):
                    y[rows[e]] -= values[e] * value
