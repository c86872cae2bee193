"""Minimise a quadratic with a dense H over a box, by Lawson and Hanson's active-set method.

A round frees several entries, and then walks to the minimiser of the face, fixing each entry whose
bound it meets. So every point is feasible, every round ends lower than the last, and no face comes
twice. Real solutions are mostly zeros, so the factor of the free block stays small.

An entry that is not free stays where it is, which need not be on a bound. So any warm start will
do, and where H is singular the free columns can be kept independent.
"""

from typing import NamedTuple

import numpy as np

from dcr_lightning._linalg.compiled import (
    EPS,
    Array,
    allocating,
    helper,
    inlined,
    kernel,
    signed,
    unsigned,
)
from dcr_lightning._linalg.products import add_rows
from dcr_lightning._linalg.updated_factor import Factor, Hessian, extend, newton_step, shrink

_PATIENCE = 20


class Start(NamedTuple):
    """A point within its bounds, and the gradient there."""

    x: Array
    g: Array
    lower: Array
    upper: Array


class Space(NamedTuple):
    """The result (x, g), and the memory that `minimize` works in."""

    x: Array
    g: Array
    factor: Factor
    root: Array
    """√diag(H)."""
    step: Array
    waiting: Array


@allocating
def new_space(n: int) -> Space:
    """Of the factor's n² entries, only the rows in use are ever touched."""
    vectors, indices = np.empty((7, n)), np.empty((2, n), np.uint32)
    factor = Factor(np.empty((n, n)), vectors[0], indices[0], np.empty(n, np.bool_), vectors[1:3])
    return Space(vectors[3], vectors[4], factor, vectors[5], vectors[6], indices[1])


@kernel
def solve_each(
    start: int, stop: int, matrices: Array, x: Array, g: Array, lower: Array, upper: Array,
    limit: Array, report: Array,
) -> None:  # fmt: skip
    """Overwrite each row of x and g with the solution and its gradient, in `limit` rounds.

    `matrices`, `lower` and `upper` have a row for each instance, or one for all. `report` gets the
    rounds, the least relative pivot², and the least eigenvalue of the scaled last face.
    """
    n = x.shape[1]
    space, shift = new_space(n), np.zeros(n)
    for i in range(start, stop):
        if limit[i]:
            H = Hessian(matrices[i % len(matrices)], 1.0, shift, 0.0)
            given = Start(x[i], g[i], lower[i % len(lower)], upper[i % len(upper)])
            report[0, i], report[1, i] = minimize(H, given, limit[i], space)
            for j in range(n):
                x[i, j], g[i, j] = space.x[j], space.g[j]
                # An entry that is off its bounds and yet not in the factor depends on the others.
                loose = given.lower[j] < x[i, j] < given.upper[j] and space.root[j] > 0
                if loose and not space.factor.inside[j]:
                    report[1, i] = min(report[1, i], EPS)
            report[2, i] = 1 / _amplification(H, space)


@helper
def minimize(H: Hessian, start: Start, limit: int, space: Space) -> tuple[int, float]:
    """Solve into `space` within `limit` rounds. Returns them, and the least relative pivot²."""
    x, factor = space.x, space.factor
    size = count = rounds = idle = signed(0)
    noise, least, quota, lowest, stale = 0.0, 1.0, size + 1, 0.0, signed(0)
    for i in range(len(x)):
        x[i], space.g[i], factor.inside[i] = start.x[i], start.g[i], False
        space.root[i] = np.sqrt(H.mass * H.matrix[i, i] + H.shift[i] + H.tie)
    for i in range(len(x)):  # Each is written down, and stays if it counts. That needs no branch.
        factor.members[unsigned(count)] = i
        count += (start.lower[i] < x[i]) & (x[i] < start.upper[i])
    while rounds < limit and idle < 2 and stale < _PATIENCE:
        if H.tie and not (size if rounds else count):
            factor.members[0] = _seed(start, space)
            size, count = extend(H, factor, size, size + 1)[0], 0
        if rounds or not count:
            count = _choose(H, start, space, size, quota if not idle else 0, noise)
            if count == size:
                break
        before = size
        size, pivot = extend(H, factor, size, count)
        least, added = least if rounds else pivot, size - before
        size, gain, distance = _walk(H, start, space, size)
        noise = _refresh_gradient(H, start, space)
        rounds += 1
        # A gain that rounding could explain is none. Then one entry alone is tried, since in exact
        # arithmetic that must gain. A warm start may leave the first round nothing to do.
        idle = 0 if gain > noise * distance or rounds == 1 else idle + 1
        # On a singular face rounding can feign gains in a cycle, but not a new lowest value.
        if rounds > _PATIENCE:
            value = _twice_rise(start, space)
            lowest, stale = min(lowest, value), 0 if value < lowest else stale + 1
        quota = max(1, 2 * (size - before) if 2 * (size - before) > added else added // 2)
    for p in range(size):
        least = min(least, (factor.rows[p, p] / space.root[factor.members[p]]) ** 2)
    return rounds, least


@inlined
def _twice_rise(start: Start, space: Space) -> float:
    """2 (f(x) − f(start))."""
    total = 0.0
    for i in range(len(space.x)):
        total += (start.g[i] + space.g[i]) * (space.x[i] - start.x[i])
    return total


@helper
def _amplification(H: Hessian, space: Space) -> float:
    """‖H⁻¹ diag(H)‖ on the factor's members, by two steps of inverse iteration. Overwrites g."""
    members, root, size, growth = space.factor.members, space.root, signed(0), 1.0
    for i in range(len(root)):
        size += space.factor.inside[i]
    for p in range(size):
        turns = p * p * 0.7548776662 + p * 0.5698402910
        space.step[p] = (turns - np.floor(turns) - 0.4) / root[members[p]]
    for _ in range(2 if size else 0):
        before = after = 0.0
        for p in range(size):
            space.g[members[p]] = space.step[p] * root[members[p]] ** 2
            before += (space.step[p] * root[members[p]]) ** 2
        newton_step(H, space.factor, size, space.g, space.step)
        for p in range(size):
            after += (space.step[p] * root[members[p]]) ** 2
        growth = np.sqrt(after / before)
    return growth


@inlined
def _seed(start: Start, space: Space) -> int:
    """The entry that gains most by falling. At a vertex of a fixed sum, it prices the rest."""
    x, g, best = space.x, space.g, 0
    for i in range(len(x)):
        if x[i] > start.lower[i] and (x[best] <= start.lower[best] or g[i] > g[best]):
            best = i
    return best


@inlined
def _choose(H: Hessian, start: Start, space: Space, size: int, quota: int, noise: float) -> int:
    """List the entries to free after the `size` members, and return how many that makes.

    The one that pulls hardest goes first. Where columns are alike, freeing all that pull would fill
    the factor with entries that leave at once. So past the `quota`, an entry is passed over if the
    steps of those before it would halve its pull. With a quota of 0, only one is listed.
    """
    x, g, root, waiting, members = space.x, space.g, space.root, space.waiting, space.factor.members
    pull, unit, level = space.factor.spare[0], space.factor.spare[1], 0.0
    for p in range(size if H.tie else 0):
        level += g[members[p]] / size
    left = 0
    for i in range(len(x)):
        slope = g[i] - level
        rises = (-slope > noise * root[i]) & (x[i] < start.upper[i])
        falls = (slope > noise * root[i]) & (x[i] > start.lower[i])
        waiting[unsigned(left)] = i
        left += (rises | falls) & (root[i] != 0) & ~space.factor.inside[i]
    for c in range(left):
        slope, scale = g[waiting[c]] - level, root[waiting[c]]
        pull[c], unit[c] = abs(slope) / scale, np.copysign(1 / scale, slope)
    count = size
    while left and (quota or count == size):
        best = 0
        for c in range(left):
            if pull[c] > pull[best]:
                best = c
        if count - size >= quota and not pull[best] > 0:
            break
        row, step = H.matrix[waiting[best]], 2 * H.mass * max(pull[best], 0.0) * unit[best]
        members[count] = waiting[best]
        count, left = count + 1, left - 1
        waiting[best], pull[best], unit[best] = waiting[left], pull[left], unit[left]
        for c in range(left):
            pull[c] -= max(step * row[waiting[c]] * unit[c], 0.0)
    return count


@inlined
def _walk(H: Hessian, start: Start, space: Space, size: int) -> tuple[int, float, float]:
    """Go to the minimiser of a face, which shrinks on the way.

    Returns its size, the fall of the objective, and the distance in the units of `root`.
    """
    x, step, members, gain, distance = space.x, space.step, space.factor.members, 0.0, 0.0
    magnitude, reach = 0.0, space.factor.spare[1]
    for i in range(len(x)):
        magnitude += abs(x[i]) * space.root[i]
    while size:
        decrement, length, first = newton_step(H, space.factor, size, space.g, step), 1.0, size
        stride = 0.0
        for p in range(size):
            reach[p] = _reach(start, x, members[p], step[p])
            length = min(length, reach[p])
            stride += abs(step[p]) * space.root[members[p]]
        if _is_adrift(decrement, stride, magnitude):
            break
        gain, distance = gain + length * (1 - length / 2) * decrement, distance + length * stride
        for p in range(size):
            i = members[p]
            space.g[i] *= 1 - length
            if reach[p] <= length < 1:
                x[i] = start.lower[i] if step[p] < 0 else start.upper[i]
                space.factor.inside[i], first = False, min(first, p)
            else:
                x[i] = min(max(x[i] + length * step[p], start.lower[i]), start.upper[i])
        if first == size:
            break
        size = shrink(H, space.factor, first, size)
    return size, gain, distance


@inlined
def _is_adrift(slope: float, stride: float, magnitude: float) -> bool:
    """Whether a long step rests on the rounding of the gradient alone, as one in a null space does.

    With no bound to end it, each such step would be longer than the last.
    """
    return stride > magnitude and slope <= 4 * EPS * magnitude * stride


@inlined
def _reach(start: Start, x: Array, i: int, step: float) -> float:
    return ((start.lower[i] if step < 0 else start.upper[i]) - x[i]) / step if step else np.inf


@inlined
def _refresh_gradient(H: Hessian, start: Start, space: Space) -> float:
    """g = g₀ + H(x − x₀). Returns the size of its rounding, where H has a unit diagonal."""
    total = 0.0
    for i in range(len(space.x)):
        change = space.x[i] - start.x[i]
        space.g[i], space.step[i] = start.g[i] + H.shift[i] * change, H.mass * change
        total += abs(change) * space.root[i]
    add_rows(H.matrix, space.step, space.waiting, space.g)
    return EPS * total
