"""A Cholesky factor of a principal block of a dense H, kept up as entries join and leave it."""

from typing import NamedTuple

import numpy as np

from dcr_lightning._linalg.compiled import EPS, Array, helper, inlined

DEPENDENT = 1e-11
"""A squared pivot below this share of its diagonal entry marks a column as dependent."""


class Hessian(NamedTuple):
    """H = mass · matrix + diag(shift)."""

    matrix: Array
    mass: float
    shift: Array
    tie: float
    """0, or else steps keep the sum of x. The factor is then of H + tie · 11ᵀ, which acts on such
    steps as H does, and is definite wherever H is definite on them."""


class Factor(NamedTuple):
    """Row p of `rows` is for entry `members[p]`. How many rows are in use is passed beside it."""

    rows: Array
    reciprocals: Array
    """Of the pivots."""
    members: Array
    inside: Array
    """Whether each entry of H is a member."""
    spare: Array
    """(2, n)."""


@helper
def extend(H: Hessian, factor: Factor, size: int, count: int) -> tuple[int, float]:
    """Give rows to `members[size:count]`. Returns the new size, and the least relative pivot².

    A dependent column is left out, unless it is the first. That one gets a tiny pivot, and so a
    long step along the null space, which a bound will end.
    """
    rows, reciprocals, members, inside, _ = factor
    first, listed, least = size, size, 1.0
    while listed < count:
        top, height = size, min(4, count - listed)
        for r in range(height):
            source, row = H.matrix[members[listed + r]], rows[top + r]
            for j in range(top):
                row[j] = H.mass * source[members[j]] + H.tie
        solved = top if height == 4 else 0
        if solved:
            _substitute_four(rows, reciprocals, top)
        for r in range(height):
            i, row = members[listed + r], rows[size]
            for j in range(top if size != top + r else 0):
                row[j] = rows[top + r, j]
            for j in range(top, size):
                row[j] = H.mass * H.matrix[i, members[j]] + H.tie
            for j in range(solved, size):
                row[j] = (row[j] - dot(row, rows[j], j)) * reciprocals[j]
            diagonal = H.mass * H.matrix[i, i] + H.shift[i] + H.tie
            square = diagonal - dot(row, row, size)
            least = min(least, max(square / diagonal, EPS) if diagonal else 0.0)
            inside[i] = diagonal > 0 and (size == first or square > DEPENDENT * diagonal)
            if inside[i]:
                row[size] = np.sqrt(max(square, EPS * diagonal))
                reciprocals[size], members[size] = 1 / row[size], i
                size += 1
        listed += height
    return size, least


@inlined
def shrink(H: Hessian, factor: Factor, first: int, size: int) -> int:
    """Drop the members from `first` on that are no longer `inside`, and return the new size.

    They are rotated out one by one, unless a new factor from `first` on takes less work.
    """
    members, inside = factor.members, factor.inside
    rotations, kept = 0.0, size
    for p in range(size - 1, first - 1, -1):
        if not inside[members[p]]:
            kept -= 1
            rotations += (kept - p) * (kept + 6.0 * (kept - p))
    if 3 * rotations <= kept * kept * kept - first * first * first:
        for p in range(size - 1, first - 1, -1):
            if not inside[members[p]]:
                _rotate_out(factor, p, size)
                size -= 1
        return size
    kept = first
    for p in range(first, size):
        if inside[members[p]]:
            members[kept] = members[p]
            kept += 1
    return extend(H, factor, first, kept)[0]


@inlined
def newton_step(H: Hessian, factor: Factor, size: int, g: Array, step: Array) -> float:
    """step = −H⁻¹g on the members, in their order. Returns gᵀH⁻¹g."""
    rows, reciprocals, members, ones = (
        factor.rows,
        factor.reciprocals,
        factor.members,
        factor.spare[0],
    )
    level = g[members[0]] if H.tie else 0.0
    for p in range(size):
        step[p] = (level - g[members[p]] - dot(rows[p], step, p)) * reciprocals[p]
    if H.tie:  # With the factor C, the sum stays if Cᵀ step is orthogonal to C⁻¹1.
        for p in range(size):
            ones[p] = (1 - dot(rows[p], ones, p)) * reciprocals[p]
        share = dot(ones, step, size) / dot(ones, ones, size)
        for p in range(size):
            step[p] = step[p] - share * ones[p] if size > 1 else 0.0
    decrement = dot(step, step, size)
    for p in range(size - 1, -1, -1):
        row, value = rows[p], step[p] * reciprocals[p]
        step[p] = value
        for t in range(p):
            step[t] -= value * row[t]
    return decrement


@inlined
def dot(left: Array, right: Array, count: int) -> float:
    total = 0.0
    for t in range(count):
        total += left[t] * right[t]
    return total


@inlined
def _substitute_four(rows: Array, reciprocals: Array, top: int) -> None:
    """Forward substitution on the four rows from `top`, which reads the factor once for all."""
    a, b, c, d = rows[top], rows[top + 1], rows[top + 2], rows[top + 3]
    for j in range(top):
        row, sa, sb, sc, sd = rows[j], 0.0, 0.0, 0.0, 0.0
        for t in range(j):
            sa += row[t] * a[t]
            sb += row[t] * b[t]
            sc += row[t] * c[t]
            sd += row[t] * d[t]
        a[j], b[j] = (a[j] - sa) * reciprocals[j], (b[j] - sb) * reciprocals[j]
        c[j], d[j] = (c[j] - sc) * reciprocals[j], (d[j] - sd) * reciprocals[j]


@inlined
def _rotate_out(factor: Factor, p: int, size: int) -> None:
    """Delete row p. Each later row moves up, and Givens rotations make it triangular again."""
    cosine, sine = factor.spare[0], factor.spare[1]
    for i in range(p + 1, size):
        old, new = factor.rows[i], factor.rows[i - 1]
        for j in range(p):
            new[j] = old[j]
        carry, source, target, last = old[p], old[p + 1 :], new[p:], i - 1 - p
        for j in range(last):
            target[j] = cosine[j] * carry + sine[j] * source[j]
            carry = cosine[j] * source[j] - sine[j] * carry
        pivot = np.sqrt(carry * carry + old[i] * old[i])
        new[i - 1], cosine[last], sine[last] = pivot, carry / pivot, old[i] / pivot
        factor.reciprocals[i - 1], factor.members[i - 1] = 1 / pivot, factor.members[i]
