"""The minimum of a `Stack` by orthogonal steps, with each edge as one more row. H may be singular.

The answer is exact for inputs that differ by rounding. So all that is left to learn is whether the
inputs fix x, and further solves show that, with their last digits shaken and from other starts.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import count, islice

import numpy as np

from dcr_lightning._linalg.compiled import EPS, Array
from dcr_lightning._linalg.tableau import NEGLIGIBLE, Tableau, compressed
from dcr_lightning._solver.allowance import Allowance
from dcr_lightning._solver.pivoting import OPEN, RIGHT, RUNAWAY, TAME, Found
from dcr_lightning._solver.stack import ENTRIES, BeyondError, Side, Stack, noise

_SHAKE = 2 * NEGLIGIBLE / EPS
"""In last digits. It outweighs the method's own rounding, so that this cannot decide."""
_EVEN = 1e8
"""The most that one row may outweigh another. A lighter one could fix x, and yet be lost."""
_FEW, _SPARSE = 1e6, 10
"""Past so many entries, an A with so many zeros for each other one is left to a sparse factor."""
_FIT = 100 * EPS
_WRONG = 10 * RIGHT
"""The typical gap to a shaken solve from which x may break the promise."""
_CHANCE, _SAMPLES = 1e-3, 6
"""A gap may be small by luck. So more are drawn, until that is this unlikely for all at once."""
_ASIDE = 0.01
"""How far another start is from the first answer, relatively."""
_PASSES = 30
"""The most steps for each column. Rounding could feign a gain for ever."""


class Orthogonal:
    def __init__(self, stack: Stack) -> None:
        self.stack, self._used = stack, np.flatnonzero(stack.lengths)
        self._roots = np.sqrt(np.concatenate([stack.w[self._used], stack.weight]))
        self._samples: list[tuple[Array, Array]] = []

    @cached_property
    def suits(self) -> bool:
        stack, entries = self.stack, len(self._roots) * self.stack.size
        fits = entries <= min(ENTRIES, max(_FEW, _SPARSE * stack.lengths.sum()))
        return bool(fits) and not (stack.is_mask or stack.sums.size)

    @cached_property
    def is_alone(self) -> bool:
        """Whether the stack is A alone, with even rows. Only then can an open x be beyond doubt."""
        return not (self.stack.edges.size or self.stack.penalty) and self._contrast < _EVEN

    def minimize(
        self, terms: Side, x: Array, bounds: tuple[Array, ...], allowance: Allowance
    ) -> tuple[Found, bool]:
        """From a feasible x, with no linear term. Also says whether the error is beyond doubt.

        Beside a misfit or a tiny target, what the steps lose in rounding may still decide x.
        """
        (lower, upper, movable), height, n = bounds, len(self._roots), len(x)
        allowance.spend(2 * height * n * min(height, n))
        box = np.where(movable, lower, x), np.where(movable, upper, x)
        target = self._roots * np.pad(terms.target[self._used], (0, len(self.stack.weight)))
        matrix, basis = self._plain
        found = _solved(Tableau(matrix, target @ basis, x, *box, 1.0), allowance)
        free, size = (box[0] < found.x) & (found.x < box[1]), np.abs(found.x).max()

        undecided = found.undecided()
        fits = np.linalg.norm(target - basis @ (matrix @ found.x)) <= _FIT * np.linalg.norm(target)
        exact = bool(self.is_alone and fits and abs(target).max() < _EVEN * abs(target).min())
        clear = self._contrast < _EVEN**2 and not undecided.any()

        # Rows that compression drops are missing from every solve, so more would prove nothing.
        samples = _SAMPLES if clear and len(matrix) == min(height, n) else 1
        error, chance = 0.0, 1.0
        for gap in islice(self._gaps(found.x, undecided | free, target, box, allowance), samples):
            error = max(error, gap)
            chance = chance * gap / _WRONG if error < _WRONG / 2 else np.inf
            if not _CHANCE < chance < np.inf:
                break
        if error < OPEN:
            return Found(found.x, free, error), chance <= _CHANCE and (exact or clear)

        if size > RUNAWAY * np.abs(x).max():
            ridge = TAME * np.minimum(self.stack.diagonal, np.median(self._energies))
            rows = np.concatenate([matrix, np.diag(ridge**0.5)]), np.pad(target @ basis, (0, n))
            tamed = _solved(Tableau(*rows, x, *box, 1.0), allowance)
            found = tamed if size > RUNAWAY * np.abs(tamed.x).max() else found
        # At full rank x is only sensitive, and a bound may still hold it against its last digits.
        return Found(found.x, free, np.inf), exact and len(matrix) < n

    def _gaps(
        self, x: Array, loose: Array, target: Array, box: tuple[Array, Array], allowance: Allowance
    ) -> Iterator[float]:
        """How far x moves, relatively, in one shaken solve after another."""
        for sample in count():
            if sample == len(self._samples):
                self._samples.append(compressed(_shaken(self._dense(), (sample, 0))))
            matrix, basis = self._samples[sample]
            rng = np.random.default_rng(sample)
            aside = _ASIDE * np.abs(x).max() * loose * rng.uniform(0.5, 1, len(x))
            start = np.clip(x + np.where(x < box[1], aside, -aside), *box)
            shaken = Tableau(matrix, _shaken(target, (sample, 1)) @ basis, start, *box, _SHAKE)
            gap = np.linalg.norm(_solved(shaken, allowance).x - x)
            yield float(gap and gap / np.linalg.norm(x))

    @cached_property
    def _energies(self) -> Array:
        return (self.stack.w * self.stack.rows.power(2).sum(1))[self._used]

    @cached_property
    def _contrast(self) -> float:
        energies = np.concatenate([self._energies, self.stack.weight[self.stack.weight > 0]])
        return float(energies.max() / energies.min())

    @cached_property
    def _plain(self) -> tuple[Array, Array]:
        return compressed(self._dense())

    def _dense(self) -> Array:
        stack = self.stack
        edges = np.zeros((len(stack.weight), stack.size))
        edges[np.arange(len(edges)), stack.edges] = [[1], [-1]]
        return np.concatenate([stack.rows[self._used].toarray(), edges]) * self._roots[:, None]


def _shaken(values: Array, seed: tuple[int, int]) -> Array:
    return values + _SHAKE * noise(values, seed)


def _solved(tableau: Tableau, allowance: Allowance) -> Tableau:
    while not tableau.finished:
        allowance.spend(tableau.advance())
        if tableau.steps > _PASSES * len(tableau.x):
            raise BeyondError
    return tableau
