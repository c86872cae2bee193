"""H = L ⊗ I + a k × k block at each node. A sweep solves each node's block as a whole.

The blocks hold all of the correlation between channels, so it costs no iterations.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.active_set import Start, minimize, new_space
from dcr_lightning._linalg.bundles import DOUBLES, doubles
from dcr_lightning._linalg.compiled import Array, host, inlined, kernel, signed, unsigned
from dcr_lightning._linalg.lanes import FULL, HALF, Width, runs
from dcr_lightning._linalg.levels import Coarsening, Level
from dcr_lightning._linalg.memory import zeros_like
from dcr_lightning._linalg.multigrid import Relaxer, Smoother, System
from dcr_lightning._linalg.pages import empty
from dcr_lightning._linalg.products import Csr, add_rows, gather
from dcr_lightning._linalg.sweeps import Sweep
from dcr_lightning._linalg.updated_factor import Hessian

NUDGE = 1e-10
"""A smoother's blocks grow by this share of their diagonal, so that they are definite."""
_ROUNDS = 100


class Blocks(NamedTuple):
    """Node i has the block mass[i] · grams[which[i]] + diag(ground[i])."""

    grams: Array
    which: Array
    mass: Array
    ground: Array


class BlockNodes(System):
    """With `summed`, steps keep the sum over each node's channels."""

    def __init__(self, level: Level, blocks: Blocks, floor: Array, summed: bool) -> None:
        self.level, self.blocks, self.floor, self.summed = level, blocks, floor, summed
        k = blocks.ground.shape[1]
        self.work = (len(level.graph.values) + level.size * (4 + k // 4)) * k

    def coarsened(self, coarsening: Coarsening, share: Array) -> Self:
        grams, which, mass, ground = self.blocks
        (starts, nodes, _), mass = coarsening.members, share[:, 0] * mass
        if len(grams) == len(which):
            grams = coarsening.sums(grams * mass[:, None, None])
            which, mass = np.arange(len(grams)), np.ones(len(grams))
        else:
            which, mass = which[nodes[starts[:-1]]], coarsening.sums(mass)
        ground, floor = (coarsening.sums(share * term).clip(0) for term in (ground, self.floor))
        return type(self)(coarsening.level, Blocks(grams, which, mass, ground), floor, self.summed)

    def product(self, x: Tensor) -> Tensor:
        result = empty(*x.shape)
        _product.over(len(x), self.work, self.level.graph, self.blocks, host(x), result)
        return torch.from_numpy(result)

    def smoother(self, free: Tensor) -> Smoother:
        face = host(free)
        sizes = np.count_nonzero(face, axis=1)
        starts = np.concatenate([[0], np.cumsum(sizes * sizes)])
        given = self.level.degree, face, starts, empty(starts[-1])
        _invert.over(
            len(face), float(sizes @ (sizes * sizes + 20)), self.blocks, self.summed, *given
        )

        def smooth(r: Tensor, x: Tensor | None) -> Tensor:
            result = zeros_like(r) if x is None else x
            self._sweep(_smooth, x is not None, self.level.graph, *given, host(r), result.numpy())
            return result

        return smooth

    def relaxer(self, q: Array, bounds: tuple[Array, Array]) -> Relaxer:
        """Each node's problem goes to the active-set method, from its last support."""
        given = self.level.graph, self.blocks, self.summed, self.level.degree

        def sweeps(x: Array, omega: float, count: int, wanted: Array) -> None:
            for _ in range(count):
                self._sweep(_relax, False, *given, omega, *bounds, q, x)

        return sweeps

    @cached_property
    def _sweep(self) -> Sweep:
        return self.level.sweep(self.blocks.ground.shape[1], 4 * self.work, by_lanes=False)


@inlined
def _neighbours(graph: Csr, x: Array, i: int, own: float, out: Array) -> None:
    """out = Σⱼ w (xⱼ − own · xᵢ). The widths are all here, as these kernels compile slowly."""
    if len(out) > len(HALF):
        _by_runs(graph, x, i, own, out, FULL)
    elif len(out) >= 4:
        _by_runs(graph, x, i, own, out, HALF)
    else:
        for c in range(len(out)):
            out[c] = 0.0
            for e in range(graph.offsets[i], graph.offsets[i + 1]):
                out[c] += graph.values[e] * (x[graph.columns[e], c] - own * x[i, c])


@inlined
def _by_runs(graph: Csr, x: Array, i: int, own: float, out: Array, width: Width) -> None:
    for run in runs(width, 0, len(out)):
        out[None][0, run] = gather(graph, i, x, run, own * x[i, run])


@inlined
def _node_product(
    graph: Csr, blocks: Blocks, x: Array, i: int, spare: Array, listed: Array, out: Array
) -> None:
    _neighbours(graph, x, i, 1.0, out)
    for c in range(len(out)):
        out[c], spare[c] = blocks.ground[i, c] * x[i, c] - out[c], blocks.mass[i] * x[i, c]
    add_rows(blocks.grams[blocks.which[i]], spare, listed, out)


@kernel
def _product(start: int, stop: int, graph: Csr, blocks: Blocks, x: Array, result: Array) -> None:
    spare, listed = np.empty(x.shape[1]), np.empty(x.shape[1], np.uint32)
    for i in range(start, stop):
        _node_product(graph, blocks, x, i, spare, listed, result[i])


@inlined
def _list_free(face: Array, members: Array) -> int:
    size = 0
    for c in range(len(face)):
        members[size] = c
        size += face[c]
    return size


@kernel
def _invert(
    start: int, stop: int, blocks: Blocks, summed: bool, degree: Array, face: Array, starts: Array,
    inverses: Array,
) -> None:  # fmt: skip
    """The inverse of H's block on each node's free channels, packed, by Gauss–Jordan."""
    k, width = face.shape[1], -(-face.shape[1] // DOUBLES)
    members, matrix = np.empty(k + 1, np.uint32), np.zeros((k, width * DOUBLES))
    row, others = np.empty(k), 1 - np.eye(k, width * DOUBLES)
    for i in range(start, stop):
        size, gram = _list_free(face[i], members), blocks.grams[blocks.which[i]]
        tie = _typical(blocks, degree, i) if summed else 0.0
        for a in range(size):
            for b in range(size):
                matrix[a, b] = blocks.mass[i] * gram[members[a], members[b]] + tie
            matrix[a, a] = (matrix[a, a] + blocks.ground[i, members[a]] + degree[i]) * (1 + NUDGE)
            for b in range(size, -(-size // DOUBLES) * DOUBLES):
                matrix[a, b] = 0.0
        _gauss_jordan(matrix, size, others, row)
        total = 0.0
        for a in range(size):
            row[a] = 0.0
            for b in range(size if summed else 0):
                row[a] += matrix[a, b]
            total += row[a]
        packed = inverses[starts[i] : starts[i + 1]]
        for a in range(size):
            share = row[a] / total if total else 0.0
            for b in range(size):
                packed[a * size + b] = matrix[a, b] - share * row[b]


@inlined
def _gauss_jordan(matrix: Array, size: int, others: Array, column: Array) -> None:
    """In place, on rows of whole bundles. `others` is 1 − I, which clears one lane of a bundle."""
    width, entries, masks = unsigned(matrix.shape[1] // DOUBLES), doubles(matrix), doubles(others)
    for a in range(unsigned(size)):
        for b in range(unsigned(size)):
            column[b] = matrix[b, a]
        reciprocal, matrix[a, a] = 1 / column[a] if column[a] > 1e-300 else 0.0, 1.0
        for part in range(unsigned(-(-size // DOUBLES))):
            own, mask = reciprocal * entries[a * width + part], masks[a * width + part]
            for b in range(unsigned(size)):
                entries[b * width + part] = mask * entries[b * width + part] - column[b] * own
            entries[a * width + part] = own


@inlined
def _typical(blocks: Blocks, degree: Array, i: int) -> float:
    """The mean of H's diagonal at a node, or 1 if that is 0."""
    k, total = blocks.ground.shape[1], 0.0
    for c in range(k):
        total += blocks.mass[i] * blocks.grams[blocks.which[i], c, c] + blocks.ground[i, c]
    return total / k + degree[i] if total + degree[i] > 0 else 1.0


@kernel
def _smooth(
    start: int, stop: int, spans: Array, backward: bool, graph: Csr, degree: Array, face: Array,
    starts: Array, inverses: Array, r: Array, x: Array,
) -> None:  # fmt: skip
    k = x.shape[1]
    members, pull, side = np.empty(k + 1, np.uint32), np.empty(k), np.empty(k)
    for span in range(start, stop):
        top, bottom, _, _ = spans[span]
        for count in range(bottom - top):
            i = bottom - 1 - count if backward else top + count
            if starts[i] == starts[i + 1]:
                continue
            size = _list_free(face[i], members)
            _neighbours(graph, x, i, 0.0, pull)
            for a in range(size):
                side[a] = r[i, members[a]] + pull[members[a]]
            for a in range(size):
                row, value = inverses[starts[i] + a * size :], 0.0
                for b in range(size):
                    value += row[b] * side[b]
                x[i, members[a]] = value


@kernel
def _relax(
    start: int, stop: int, spans: Array, backward: bool, graph: Csr, blocks: Blocks, summed: bool,
    degree: Array, omega: float, lower: Array, upper: Array, q: Array, x: Array,
) -> None:  # fmt: skip
    k = x.shape[1]
    space, g, shift = new_space(k), np.empty(k), np.empty(k)
    for span in range(start, stop):
        for i in range(spans[span, 0], spans[span, 1]):
            _node_product(graph, blocks, x, i, space.step, space.waiting, g)
            for c in range(k):
                g[c] -= q[i, c]
                held = blocks.ground[i, c]
                shift[c] = degree[i] / omega + max(held, held / omega)
            tie = _typical(blocks, degree, i) if summed else 0.0
            H = Hessian(blocks.grams[blocks.which[i]], blocks.mass[i], shift, tie)
            low, high = lower[min(i, len(lower) - 1)], upper[min(i, len(upper) - 1)]
            minimize(H, Start(x[i], g, low, high), signed(_ROUNDS), space)
            for c in range(k):
                x[i, c] = space.x[c]
