"""H = L + diag(ground), for many right-hand sides at once.

The ground has a column for each lane, or one for all; and so has all that follows from it.
"""

from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import TINY, Array, gathering, host, kernel, unsigned
from dcr_lightning._linalg.envelope import Envelope, envelope
from dcr_lightning._linalg.lanes import Bundle, Run, Width, broadcast, runs, width_of, zeros
from dcr_lightning._linalg.levels import Coarsening, Level
from dcr_lightning._linalg.memory import anew, into
from dcr_lightning._linalg.multigrid import CALL, Halves, Relaxer, Smoother, System
from dcr_lightning._linalg.pages import empty
from dcr_lightning._linalg.products import Csr, gather
from dcr_lightning._linalg.sweeps import Sweep

_APART = 8
"""The rows between those that two threads write to, so that they share no line of the cache."""


class ScalarNodes(System):
    ground: Tensor

    def __init__(self, level: Level, ground: Array, lanes: int, finest: bool = True) -> None:
        self.level, self.floor, self.ground = level, ground, torch.from_numpy(ground)
        self.work = (len(level.graph.values) + 2 * level.size) * lanes
        self._lanes, self._width, self._finest = lanes, width_of(lanes), finest

    def coarsened(self, coarsening: Coarsening, share: Array) -> Self:
        ground = coarsening.sums(share * self.floor).clip(0)
        return type(self)(coarsening.level, ground, self._lanes, finest=False)

    def product(self, x: Tensor) -> Tensor:
        result = empty(*x.shape)
        given = *self.level.graph, self.ground.numpy(), host(x), result, self._width
        _product[self._width].over(len(x), self.work, *given)
        return torch.from_numpy(result)

    def smoother(self, free: Tensor) -> Smoother:
        diagonal = anew(torch.add, self.ground, self.degree)
        reciprocal = into(diagonal.reciprocal_().nan_to_num_(0.0, 0.0), torch.mul, free)
        given = *self._sweep.parted, host(reciprocal)

        def smooth(r: Tensor, x: Tensor | None) -> Tensor:
            result = empty(*r.shape) if x is None else x.numpy()
            self._sweep(_smooth[self._width], x is not None, *given, host(r), result, self._width)
            return torch.from_numpy(result)

        return smooth

    @cached_property
    def direct(self) -> Envelope | None:
        """Not for the finest level, where the plan has weighed a sparse factor already."""
        if self._finest:
            return None
        allowed = 3 * CALL + 4 * self.work  # About a cycle from here.
        return envelope(self.level.graph, self._lanes, allowed)

    def halves(self, free: Tensor, share: Tensor) -> Halves:
        """The residual after a sweep from 0 is the pull of the later neighbours."""
        assert self.level.coarsening
        smooth, later = self.smoother(free), self._sweep.later_edges(self.level.coarsening.members)

        def down(r: Tensor) -> tuple[Tensor, Tensor]:
            x, result = smooth(r, None), empty(len(later[0]) - 1, self._lanes)
            given = *later, host(share), x.numpy(), result, self._width
            _restrict[self._width].over(len(result), 2 * len(later[1]) * self._lanes, *given)
            return x, torch.from_numpy(result)

        return Halves(down, lambda r, x, correction: smooth(r, self.prolong(correction, share, x)))

    def relaxer(self, q: Array, bounds: tuple[Array, Array]) -> Relaxer:
        terms = *self._sweep.parted, self.ground.numpy(), self.level.degree, *bounds, q, self._width

        def sweeps(x: Array, omega: float, count: int, wanted: Array) -> Array:
            if self._sweep.by_lanes:  # A span takes all its turns while it is in the cache.
                sweep, calls, turns, rows = self._sweep.only(wanted, count), 1, count, 1
            else:
                sweep, calls, turns, rows = self._sweep, count, 1, self._sweep.breadth * _APART
            moves = np.zeros((rows, self._lanes))
            for _ in range(calls):
                moves.fill(0.0)
                sweep(_relax[self._width], False, *terms, 1 / omega, turns, x, moves)
            return moves[::_APART].sum(0)

        return sweeps

    @cached_property
    def _sweep(self) -> Sweep:
        return self.level.sweep(self._lanes, self.work, by_lanes=True)


@kernel
def _product(
    start: int, stop: int, offsets: Array, columns: Array, weights: Array, ground: Array, x: Array,
    result: Array, width: Width,
) -> None:  # fmt: skip
    graph = Csr(offsets, columns, weights)
    for i in range(unsigned(start), unsigned(stop)):
        for run in runs(width, 0, x.shape[1]):
            own = x[i, run]
            result[i, run] = broadcast(ground, i, run) * own - gather(graph, i, x, run, own)


@gathering
def _pull(
    graph: Csr, begin: int, end: int, x: Array, run: Run, origin: Bundle, total: Bundle
) -> Bundle:
    """Adds w (xⱼ − origin) for some entries, in order. LLVM would unroll a plain loop too far."""
    e, one = unsigned(begin), unsigned(1)
    while e + one < end:
        total += graph.values[e] * (x[graph.columns[e], run] - origin)
        total += graph.values[e + one] * (x[graph.columns[e + one], run] - origin)
        e += one + one
    if e < end:
        total += graph.values[e] * (x[graph.columns[e], run] - origin)
    return total


@kernel
def _smooth(
    start: int, stop: int, spans: Array, backward: bool, offsets: Array, columns: Array,
    weights: Array, middles: Array, reciprocal: Array, r: Array, x: Array, width: Width,
) -> None:  # fmt: skip
    """A sweep forwards starts from 0, so it reads only the nodes that it has written."""
    graph, one = Csr(offsets, columns, weights), unsigned(1)
    for span in range(start, stop):
        top, bottom, first, last = spans[span]
        for count in range(bottom - top):
            i = unsigned(bottom - 1 - count if backward else top + count)
            end = offsets[i + one] if backward else middles[i]
            for run in runs(width, first, last):
                total = _pull(graph, offsets[i], end, x, run, zeros(run), r[i, run])
                x[i, run] = total * broadcast(reciprocal, i, run)


@kernel
def _restrict(
    start: int, stop: int, offsets: Array, columns: Array, weights: Array, nodes: Array,
    share: Array, v: Array, result: Array, width: Width,
) -> None:  # fmt: skip
    """A sparse product, in which each entry counts by the share of one of the `nodes`."""
    for group in range(unsigned(start), unsigned(stop)):
        for run in runs(width, 0, v.shape[1]):
            total = zeros(run)
            for e in range(unsigned(offsets[group]), unsigned(offsets[group + unsigned(1)])):
                total += weights[e] * broadcast(share, nodes[e], run) * v[columns[e], run]
            result[group, run] = total


@kernel
def _relax(
    start: int, stop: int, spans: Array, backward: bool, offsets: Array, columns: Array,
    weights: Array, middles: Array, ground: Array, degree: Array, lower: Array, upper: Array,
    q: Array, width: Width, share: float, turns: int, x: Array, moves: Array,
) -> None:  # fmt: skip
    """Only the last turn's moves are kept. Spans with lanes of their own share a row of them."""
    graph, one = Csr(offsets, columns, weights), unsigned(1)
    lows, highs = unsigned(len(lower) - 1), unsigned(len(upper) - 1)
    for visit in range(start * turns, stop * turns):
        span, kept = visit // turns, (visit + 1) % turns == 0
        (top, bottom, first, last), own_row = spans[span], unsigned(span * _APART % len(moves))
        for i in range(unsigned(top), unsigned(bottom)):
            for run in runs(width, first, last):
                own, held = x[i, run], broadcast(ground, i, run)
                diagonal = max(TINY, share * degree[i] + max(held, share * held))
                slope = q[i, run] - held * own
                slope = _pull(graph, middles[i], offsets[i + one], x, run, own, slope)
                slope = _pull(graph, offsets[i], middles[i], x, run, own, slope)
                moved = max(own + slope * (1.0 / diagonal), broadcast(lower, min(i, lows), run))
                x[i, run] = moved = min(moved, broadcast(upper, min(i, highs), run))
                if kept:
                    moves[own_row, run] += (moved - own) * diagonal * (moved - own)
