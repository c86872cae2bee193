"""Inner products and updates of rows (batch, p), each in one pass and with no array in between."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._linalg.compiled import SLABS, Array, inlined, ordered, runs_compiled, unsigned
from dcr_lightning._linalg.memory import LARGE, is_plain

_RUN = 256
"""The lanes of several nodes are taken as one run of about this length, so that loops vectorise."""
_NOTHING = np.empty((0, 0))

Rows = Any
"""A `Space`'s own form of a tensor (batch, p)."""
Numbers = Any
"""Its form of a tensor (batch, 1)."""


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner products, as (batch, 1)."""
    if left.shape[0] == 1:
        return torch.dot(left[0], right[0]).view(1, 1)
    if left.numel() < LARGE or not runs_compiled(left):
        return (left * right).sum(-1, keepdim=True)
    space = HostSpace(left)
    return torch.from_numpy(space.dot(space.rows(left), space.rows(right.expand_as(left))))


def inner(left: Tensor, right: Tensor) -> Tensor:
    """`vecdot`, for any tensors. Where no gradient can pass, a large one goes to `dot`."""
    plain = is_plain(left, right) and left.ndim == 2 and left.shape == right.shape
    return dot(left, right)[:, 0] if plain else torch.linalg.vecdot(left, right)


def norm(v: Tensor) -> Tensor:
    """The length of each row. torch is slow on rows that lie side by side."""
    lanes = not v.is_contiguous() and v.ndim == 2 and is_plain(v)
    return dot(v, v)[:, 0].sqrt() if lanes else vector_norm(v, dim=-1)


def space_of(like: Tensor) -> "Space":
    return HostSpace(like) if runs_compiled(like) else Space()


class Space:
    """The arithmetic of an inner loop, in torch."""

    def rows(self, tensor: Tensor) -> Rows:
        return tensor

    def tensor(self, rows: Rows) -> Tensor:
        """A view, and so is `rows` of it."""
        return rows

    def numbers(self, tensor: Tensor) -> Numbers:
        return tensor

    def quotient(self, top: Numbers, bottom: Numbers) -> Numbers:
        """0 where it is not finite."""
        return (top / bottom).nan_to_num_(0.0, 0.0, 0.0)

    def dot(self, u: Rows, w: Rows, squared: bool = False) -> Numbers:
        """Σ uw, or Σ (uw)²."""
        return dot(scaled := u * w, scaled) if squared else dot(u, w)

    def add(self, u: Rows, factors: Numbers, v: Rows) -> None:
        """u += factors · v."""
        u.addcmul_(factors, v)

    def add_and_dot(
        self, u: Rows, factors: Numbers, v: Rows, w: Rows, squared: bool = False
    ) -> Numbers:
        self.add(u, factors, v)
        return self.dot(u, w, squared)


class HostSpace(Space):
    """The same in NumPy and one kernel, for less time in each call and fewer passes over memory.

    The rows lie one after another, or side by side in lanes, as those of `like` do.
    """

    def __init__(self, like: Tensor) -> None:
        self._work = 2 * like.numel()
        self._lanes = len(like) if like.T.is_contiguous() else 1
        separate = len(like) // self._lanes
        self._sums = np.zeros((separate, -(-SLABS // separate), self._lanes))

    def rows(self, tensor: Tensor) -> Array:
        values = tensor.numpy()
        return np.ascontiguousarray(values if self._lanes == 1 else values.T.reshape(1, -1))

    def tensor(self, rows: Array) -> Tensor:
        return torch.from_numpy(rows if self._lanes == 1 else rows.reshape(-1, self._lanes).T)

    def numbers(self, tensor: Tensor) -> Array:
        return tensor.numpy()

    def quotient(self, top: Array, bottom: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(np.isfinite(ratio := top / bottom), ratio, 0.0)

    def dot(self, u: Array, w: Array, squared: bool = False) -> Array:
        return self.add_and_dot(u, _NOTHING, _NOTHING, w, squared)

    def add(self, u: Array, factors: Array, v: Array) -> None:
        self._run(u, factors, v, _NOTHING, False)

    def add_and_dot(
        self, u: Array, factors: Array, v: Array, w: Array, squared: bool = False
    ) -> Array:
        self._run(u, factors, v, w, squared)
        return np.add.reduce(self._sums, 1).reshape(-1, 1)

    def _run(self, *given: Any) -> None:
        _add_and_dot.over(self._sums.size // self._lanes, self._work, *given, self._sums)


@ordered
def _add_and_dot(
    start: int, stop: int, u: Array, factors: Array, v: Array, w: Array, squared: bool, sums: Array
) -> None:
    """An empty v or w leaves out its part."""
    _, slabs, lanes = sums.shape
    width = max(min(_RUN, u.shape[1]) // lanes, 1) * lanes
    total, repeated, count = np.empty(width), np.empty(width), -(-u.shape[1] // width)
    known = -1
    for item in range(start, stop):
        row, slab = item // slabs, item % slabs
        first, last = count * slab // slabs * width, count * (slab + 1) // slabs * width
        if first == last:
            continue
        for lane in range(lanes if len(v) and row != known else 0):
            for c in range(lane, width, lanes):
                repeated[unsigned(c)] = factors[row * lanes + lane, 0]
        known = row
        _slab(u, v, w, row, first, last, repeated, squared, total)
        for lane in range(lanes if len(w) else 0):
            whole = 0.0
            for c in range(lane, width, lanes):
                whole += total[unsigned(c)]
            sums[row, slab, lane] = whole


@inlined
def _slab(
    u: Array, v: Array, w: Array, row: int, first: int, last: int, factors: Array, squared: bool,
    total: Array,
) -> None:  # fmt: skip
    for c in range(len(total)):
        total[c] = 0.0
    for begin in range(first, last, len(total)):
        own = u[row, begin : begin + len(total)]
        if len(v):
            other = v[row, begin:]
            for c in range(len(own)):
                own[c] += factors[c] * other[c]
        if len(w):
            other = w[row, begin:]
            for c in range(len(own)):
                term = own[c] * other[c]
                total[c] += term * (term if squared else 1.0)
