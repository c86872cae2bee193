"""The rows and edges of a `Stack` in fixed point, with enough bits for the lightest of them."""

from functools import cached_property

import numpy as np
import scipy.sparse

from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.wide import integers, product, product_cost
from dcr_lightning._solver.stack import Stack

SLIGHT = 72
"""The bits between the last place and a ridge that is too slight to change a unique x."""
DEPTH = 150
"""The bits from there to the lightest term. Its square may be conditioned beyond float64."""
_SUMS = 32
"""The bits by which a node's sum outweighs what other rows could make of its error."""
_BLOCK = 1024


class WideRows:
    """Each row is scaled by a power of two, to a weight near 1 and entries below about 2^`bits`."""

    def __init__(self, stack: Stack, depth: int) -> None:
        count = len(stack.weight)
        ends = np.tile([1.0, -1.0], count), stack.edges.T.ravel(), 2 * np.arange(count + 1)
        incidence = scipy.sparse.csr_array(ends, (count, stack.size))
        rows = scipy.sparse.vstack([stack.rows, incidence], "csr")
        w = np.concatenate([stack.w, stack.weight])
        w[stack.sums] = 1
        self.stack, self._kept = stack, np.flatnonzero((w > 0) & (np.diff(rows.indptr) > 0))
        self._matrix, w = rows[self._kept], w[self._kept]
        self._lengths, self._starts = np.diff(self._matrix.indptr), self._matrix.indptr[:-1]
        self.data = self._kept < stack.penalty.start
        """Whether each row is one whose numbers are known only to their last digits."""

        roots, sums = np.frexp(w)[1] // 2, np.isin(self._kept, stack.sums)
        self.weights = integers(w, 54 - 2 * roots)
        self._top = int(np.frexp(stack.diagonal.max())[1]) // 2
        self._shifts = np.where(sums, 0, roots - self._top)
        lightest = self._lightest()
        room = (_SUMS - lightest // 2) * bool(sums.any())
        self._top, self._shifts = self._top + room, self._shifts - room * ~sums
        self.bits = SLIGHT + depth + 2 * (room - lightest)

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of `gram`."""
        long, n = self._is_long, self.stack.size
        pairs = int(np.square(self._lengths[~long], dtype=np.float64).sum())
        dense = product_cost(n, int(long.sum()), n, self.bits)
        return dense + product_cost(1, 1, 1, self.bits) * (2 * pairs + 8 * self._matrix.nnz)

    def exponent(self, force: Array, least: Array) -> int:
        """A unit that resolves any x that such a force moves, or that is at least that large."""
        sizes = (abs(force).max(), 2 * self._top), (abs(least).max(), 0)
        powers = [int(np.frexp(size)[1]) - unit for size, unit in sizes if 0 < size < np.inf]
        return self.bits + 64 - min(powers, default=0)

    def target(self, values: Array, exponent: int) -> Array:
        whole = np.concatenate([values, np.zeros(len(self.stack.weight))])
        return integers(whole[self._kept], self._shifts + exponent)

    def force(self, values: Array, exponent: int) -> Array:
        return integers(values, exponent - 2 * self._top)

    def weighted(self, misfit: Array) -> Array:
        return misfit * self.weights >> 54

    def apply(self, x: Array, absolute: bool = False) -> Array:
        terms = (abs(self._entries) if absolute else self._entries) * x[self._matrix.indices]
        return np.add.reduceat(terms, self._starts) >> self.bits

    def adjoint(self, lam: Array, absolute: bool = False) -> Array:
        terms = (abs(self._entries) if absolute else self._entries) * lam.repeat(self._lengths)
        total = np.zeros(self.stack.size, object)
        np.add.at(total, self._matrix.indices, terms)
        return total >> self.bits

    @property
    def typical(self) -> int:
        """The median of w‖a‖² over the rows that the user gave, in the units of `gram`."""
        energies = self.weighted(np.add.reduceat(self._entries**2, self._starts)) >> self.bits
        observed = sorted(energies[self._kept < self.stack.given]) or [0]
        return observed[(len(observed) - 1) // 2]

    def gram(self) -> Array:
        """H. Short rows of one length go together, and long ones as dense blocks."""
        n, indices, long = self.stack.size, self._matrix.indices, self._is_long
        total = np.zeros((n, n), object)
        for length in np.unique(self._lengths[~long]):
            rows = np.flatnonzero(self._lengths == length)
            places = self._starts[rows, None] + np.arange(length)
            entries, columns = self._entries[places], indices[places]
            heavier = entries * self.weights[rows, None] >> 54
            for j in range(length):
                np.add.at(total, (columns[:, [j]], columns), heavier[:, [j]] * entries >> self.bits)
        for rows in np.split(np.flatnonzero(long), range(_BLOCK, long.sum(), _BLOCK)):
            block = np.zeros((len(rows), n), object)
            for line, start, length in zip(
                block, self._starts[rows], self._lengths[rows], strict=True
            ):
                line[indices[start:][:length]] = self._entries[start:][:length]
            total += product(block.T * self.weights[rows] >> 54, block, self.bits)
        return total

    @property
    def _is_long(self) -> Array:
        return self._lengths > max(self.stack.size // 5, 2)

    @cached_property
    def _entries(self) -> Array:
        """A row of L sums to 0, though in float64 its diagonal has lost the weak edges."""
        entries = integers(self._matrix.data, self._shifts.repeat(self._lengths) + self.bits)
        if self.stack.balanced:
            excess = np.add.reduceat(entries, self._starts) * self._penalised
            diagonal = (self._matrix.data > 0) & self._penalised.repeat(self._lengths)
            entries[diagonal] -= excess[self._penalised]
        return entries

    @property
    def _penalised(self) -> Array:
        return (self.stack.penalty.start <= self._kept) & (self._kept < self.stack.penalty.stop)

    def _lightest(self) -> int:
        """The power of two of the lightest row or column, or of any hold by the penalty.

        The normalized one may hold its heaviest node, whose entries are least, by its weakest edge.
        """
        entries, shifts = np.frexp(self._matrix.data)[1], self._shifts.repeat(self._lengths)
        powers = entries + shifts
        columns = np.full(self.stack.size, powers.min(initial=0) - 1)
        np.maximum.at(columns, self._matrix.indices, powers)
        parts = [np.maximum.reduceat(powers, self._starts), columns[self._matrix.indices]]
        if (penalty := self._penalised.repeat(self._lengths)).any():
            parts.append([entries[penalty].min() + shifts[penalty].min()])
        return int(np.concatenate(parts).min(initial=0))
