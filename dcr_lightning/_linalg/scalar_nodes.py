"""H = L + diag(ground), for many right-hand sides at once. Each lane has a ground of its own."""

from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array, host, inlined, kernel, unsigned
from dcr_lightning._linalg.levels import Coarsening, Level, Sweeper
from dcr_lightning._linalg.multigrid import Relaxer, Smoother, System
from dcr_lightning._linalg.products import FEW, Csr, few_lanes, gather, gather_few, gather_one
from dcr_lightning._sparse import Multiplier


class ScalarNodes(System):
    ground: Tensor

    def __init__(self, level: Level, ground: Array) -> None:
        self.level, self.floor, self.ground = level, ground, torch.from_numpy(ground)
        self.work = (len(level.graph.values) + 2 * level.size) * ground.shape[1]

    def coarsened(self, coarsening: Coarsening, share: Array) -> Self:
        return type(self)(coarsening.level, coarsening.sums(share * self.floor))

    def product(self, x: Tensor) -> Tensor:
        result = np.empty(x.shape)
        _product.over(len(x), self.work, *self.level.graph, self.ground.numpy(), host(x), result)
        return torch.from_numpy(result)

    def smoother(self, free: Tensor) -> Smoother:
        given, sweep = (*self.level.graph, self._reciprocal(1).mul_(free).numpy()), self._sweeper()

        def smooth(r: Tensor, x: Tensor | None) -> Tensor:
            result = torch.zeros_like(r) if x is None else x
            sweep(_smooth, x is not None, *given, host(r), result.numpy())
            return result

        return smooth

    def jacobi(self, free: Tensor) -> Multiplier:
        return self._reciprocal(1).mul_(free).mul

    def relaxer(self, q: Array, bounds: tuple[Array, Array], omega: float) -> Relaxer:
        given = *self.level.graph, self.ground.numpy(), self._reciprocal(omega).numpy(), *bounds, q
        return partial(self._sweeper(), _relax, False, *given)

    def _reciprocal(self, omega: float) -> Tensor:
        return self.ground.add(self.degree, alpha=1 / omega).reciprocal_().nan_to_num_(0.0, 0.0)

    def _sweeper(self) -> Sweeper:
        return self.level.sweeper(self.ground.shape[1], self.work, by_lanes=True)


@kernel
def _product(
    start: int, stop: int, offsets: Array, columns: Array, weights: Array, ground: Array, x: Array,
    result: Array,
) -> None:  # fmt: skip
    graph = Csr(offsets, columns, weights)
    if x.shape[1] == 1:
        for i in range(unsigned(start), unsigned(stop)):
            result[i, 0] = ground[i, 0] * x[i, 0] - gather_one(graph, x, i, x[i, 0])
        return
    if x.shape[1] <= FEW:
        a, b, c, d = few_lanes(x)
        for i in range(unsigned(start), unsigned(stop)):
            xa, xb, xc, xd = own = x[i, a], x[i, b], x[i, c], x[i, d]
            sa, sb, sc, sd = gather_few(graph, x, i, own)
            result[i, a], result[i, b] = ground[i, a] * xa - sa, ground[i, b] * xb - sb
            result[i, c], result[i, d] = ground[i, c] * xc - sc, ground[i, d] * xd - sd
        return
    for i in range(unsigned(start), unsigned(stop)):
        gather(graph, x, i, True, 0, x.shape[1], result[i])
        for c in range(x.shape[1]):
            result[i, c] = ground[i, c] * x[i, c] - result[i, c]


@kernel
def _smooth(
    start: int, stop: int, spans: Array, backward: bool, offsets: Array, columns: Array,
    weights: Array, reciprocal: Array, r: Array, x: Array,
) -> None:  # fmt: skip
    graph, pull = Csr(offsets, columns, weights), np.empty(x.shape[1])
    for span in range(start, stop):
        top, bottom, first, last = spans[span]
        for count in range(bottom - top if x.shape[1] == 1 else 0):
            i = unsigned(bottom - 1 - count if backward else top + count)
            x[i, 0] = (r[i, 0] + gather_one(graph, x, i, 0.0)) * reciprocal[i, 0]
        if 1 < x.shape[1] <= FEW:
            _smooth_few(graph, top, bottom, backward, reciprocal, r, x)
        for count in range(bottom - top if x.shape[1] > FEW else 0):
            i = unsigned(bottom - 1 - count if backward else top + count)
            gather(graph, x, i, False, first, last, pull)
            for c in range(unsigned(first), unsigned(last)):
                x[i, c] = (r[i, c] + pull[c]) * reciprocal[i, c]


@inlined
def _smooth_few(
    graph: Csr, top: int, bottom: int, backward: bool, reciprocal: Array, r: Array, x: Array
) -> None:
    a, b, c, d = few_lanes(x)
    for count in range(bottom - top):
        i = unsigned(bottom - 1 - count if backward else top + count)
        sa, sb, sc, sd = gather_few(graph, x, i, (0.0, 0.0, 0.0, 0.0))
        x[i, a], x[i, b] = (r[i, a] + sa) * reciprocal[i, a], (r[i, b] + sb) * reciprocal[i, b]
        x[i, c], x[i, d] = (r[i, c] + sc) * reciprocal[i, c], (r[i, d] + sd) * reciprocal[i, d]


@kernel
def _relax(
    start: int, stop: int, spans: Array, backward: bool, offsets: Array, columns: Array,
    weights: Array, ground: Array, reciprocal: Array, lower: Array, upper: Array, q: Array,
    x: Array,
) -> None:  # fmt: skip
    graph, pull = Csr(offsets, columns, weights), np.empty(x.shape[1])
    lows, highs = unsigned(len(lower) - 1), unsigned(len(upper) - 1)
    for span in range(start, stop):
        top, bottom, first, last = spans[span]
        for i in range(unsigned(top), unsigned(bottom if x.shape[1] == 1 else top)):
            slope = q[i, 0] - ground[i, 0] * x[i, 0] + gather_one(graph, x, i, x[i, 0])
            moved = x[i, 0] + slope * reciprocal[i, 0]
            x[i, 0] = min(max(moved, lower[min(i, lows), 0]), upper[min(i, highs), 0])
        for i in range(unsigned(top), unsigned(bottom if x.shape[1] > 1 else top)):
            gather(graph, x, i, True, first, last, pull)
            low, high = lower[min(i, lows)], upper[min(i, highs)]
            for c in range(unsigned(first), unsigned(last)):
                moved = x[i, c] + (q[i, c] - ground[i, c] * x[i, c] + pull[c]) * reciprocal[i, c]
                x[i, c] = min(max(moved, low[c]), high[c])
