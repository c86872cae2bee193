"""Products with dense and sparse matrices: compiled on the CPU, and in plain torch elsewhere."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import (
    SHARED_WORK,
    Array,
    gathering,
    host,
    inlined,
    kernel,
    runs_compiled,
    signed,
    unsigned,
)
from dcr_lightning._linalg.lanes import WIDTH, sum_lanes
from dcr_lightning._sparse import Multiplier, Pattern

FEW = 4
Four = tuple[float, float, float, float]
_PANEL = 200
_SLABS = 16
"""A sum over rows is split into so many, whatever the threads, so that its rounding is fixed."""
_RUN = 64
"""The lanes of several nodes are taken as one run of about this length, so that loops vectorise."""


class Csr(NamedTuple):
    """A sparse matrix by rows. Its indices are unsigned, which spares numba a test of each."""

    offsets: Array
    columns: Array
    values: Array


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Row vectors (..., p) times one matrix (p, q), or times a matrix each (..., p, q)."""
    if matrix.ndim > 2:
        return (rows.unsqueeze(-2) @ matrix).squeeze(-2)
    if is_one_pass(rows, matrix):
        return combine_rows(rows, matrix)
    return rows @ matrix


def symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ right, which must be symmetric. torch has no such product, so it goes by panels."""
    n = left.shape[-1]
    if n < 2 * _PANEL or left.ndim > 2 or right.ndim > 2 or torch.is_grad_enabled():
        return left.mT @ right
    product, width = left.new_empty(n, n), -(-n // (n // _PANEL))
    for start in range(0, n, width):
        panel = slice(start, start + width)
        torch.mm(left[:, panel].T, right[:, start:], out=product[panel, start:])
        product[panel.stop :, panel] = product[panel, panel.stop :].T
    return product


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner products of rows (batch, p), as (batch, 1)."""
    if len(left) == 1:
        return torch.dot(left[0], right[0]).view(1, 1)
    if not _in_lanes(left):
        return (left * right).sum(-1, keepdim=True)
    sums = np.zeros((_SLABS, _RUN // len(left) + 1, len(left)))
    flat = host(left.T).ravel(), host(right.T).ravel()
    _lane_dots.over(_SLABS, left.numel(), *flat, sums.reshape(_SLABS, -1))
    return torch.from_numpy(sums.sum((0, 1))[:, None])


def add_multiple(rows: Tensor, factors: Tensor, others: Tensor, sign: int = 1) -> None:
    """rows += sign · factors (batch, 1) · others. torch is slow at this on a few lanes."""
    if not (1 < len(rows) < WIDTH and _in_lanes(rows)):
        rows.addcmul_(factors, others, value=sign)
        return
    run = np.tile(sign * host(factors).ravel(), _RUN // len(rows) + 1)
    _add_lanes.over(_SLABS, rows.numel(), rows.T.numpy().ravel(), run, host(others.T).ravel())


def _in_lanes(rows: Tensor) -> bool:
    return rows.numel() >= SHARED_WORK and runs_compiled(rows) and rows.T.is_contiguous()


def is_one_pass(vector: Tensor, matrix: Tensor) -> bool:
    """Whether the solver multiplies one vector by a large matrix, which memory alone limits."""
    alone = matrix.numel() >= SHARED_WORK and vector.numel() == vector.shape[-1]
    plain = alone and matrix.ndim == 2 and matrix.is_contiguous() and runs_compiled(matrix)
    return plain and torch.is_inference_mode_enabled()


def combine_rows(vector: Tensor, matrix: Tensor, squared: bool = False) -> Tensor:
    """vᵀM, or the same with each entry of M `squared`. It skips the zeros of v."""
    sums = np.zeros((_SLABS, matrix.shape[1]))
    _combine.over(_SLABS, matrix.numel(), host(matrix), host(vector).ravel(), squared, sums)
    return torch.from_numpy(sums.sum(0).reshape(*vector.shape[:-1], -1))


def there_and_back(matrix: Tensor, x: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """r = Ax − b and AᵀWr for one x, in a single pass over A."""
    misfit, sums = -host(b), np.zeros((_SLABS, matrix.shape[1]))
    given = host(matrix), host(x).ravel(), host(weights).ravel(), misfit.ravel(), sums
    _there_and_back.over(_SLABS, 2 * matrix.numel(), *given)
    return torch.from_numpy(misfit), torch.from_numpy(sums.sum(0).reshape(x.shape))


def sparse_multiplier(pattern: Pattern, values: Tensor) -> Multiplier:
    """x ↦ Mx for x of shape (batch, columns), with no gradient. One pass serves the batch."""
    if values.ndim > 1 or not runs_compiled(values):
        return pattern.multiplier(values)
    offsets, columns, order = (part.array for part in pattern.compressed)
    matrix = Csr(as_indices(offsets), as_indices(columns), host(values)[order])
    return lambda x: torch.from_numpy(csr_product(matrix, host(x.T))).T


def csr_product(matrix: Csr, x: Array) -> Array:
    """Mx for x of shape (columns, lanes)."""
    result = np.empty((len(matrix.offsets) - 1, x.shape[1]))
    _csr_product.over(len(result), len(matrix.values) * x.shape[1], *matrix, x, result)
    return result


def as_indices(indices: Array) -> Array:
    return indices.view(np.uint32) if indices.dtype == np.int32 else indices.astype(np.uint32)


@kernel
def _combine(start: int, stop: int, matrix: Array, v: Array, squared: bool, sums: Array) -> None:
    for slab in range(start, stop):
        total = sums[slab]
        rows, count = np.empty(4, np.int64), 0
        for i in range(len(v) * slab // len(sums), len(v) * (slab + 1) // len(sums)):
            rows[count], count = i, count + (v[i] != 0)
            if count == 4:
                _add_four(matrix, rows, v, squared, total)
                count = 0
        for r in range(count):
            row, factor = matrix[rows[r]], v[rows[r]]
            for j in range(len(total)):
                total[j] += factor * (row[j] * row[j] if squared else row[j])


@inlined
def _add_four(matrix: Array, rows: Array, v: Array, squared: bool, total: Array) -> None:
    """Four streams from memory come faster than one."""
    a, b, c, d = matrix[rows[0]], matrix[rows[1]], matrix[rows[2]], matrix[rows[3]]
    va, vb, vc, vd = v[rows[0]], v[rows[1]], v[rows[2]], v[rows[3]]
    for j in range(len(total) if squared else 0):
        total[j] += va * a[j] * a[j] + vb * b[j] * b[j] + vc * c[j] * c[j] + vd * d[j] * d[j]
    for j in range(0 if squared else len(total)):
        total[j] += va * a[j] + vb * b[j] + vc * c[j] + vd * d[j]


@kernel
def _lane_dots(start: int, stop: int, left: Array, right: Array, sums: Array) -> None:
    width = sums.shape[1]
    total, runs = np.empty(width), -(-len(left) // width)  # Rows of `sums` share cache lines.
    for slab in range(start, stop):
        for c in range(width):
            total[c] = 0.0
        for run in range(runs * slab // _SLABS, runs * (slab + 1) // _SLABS):
            u, v = left[run * width : (run + 1) * width], right[run * width :]
            for c in range(len(u)):
                total[c] += u[c] * v[c]
        for c in range(width):
            sums[slab, c] = total[c]


@kernel
def _add_lanes(start: int, stop: int, rows: Array, factors: Array, others: Array) -> None:
    width, runs = len(factors), -(-len(rows) // len(factors))
    for run in range(runs * start // _SLABS, runs * stop // _SLABS):
        u, v = rows[run * width : (run + 1) * width], others[run * width :]
        for c in range(len(u)):
            u[c] += factors[c] * v[c]


@kernel
def _there_and_back(
    start: int, stop: int, matrix: Array, x: Array, weights: Array, misfit: Array, sums: Array
) -> None:
    rows, lam = np.empty(4, np.int64), np.empty(len(misfit))
    for slab in range(start, stop):
        first, last = len(misfit) * slab // len(sums), len(misfit) * (slab + 1) // len(sums)
        for top in range(first, last, 4):
            for r in range(4):
                rows[r] = min(top + r, last - 1)
            a, b, c, d = matrix[rows[0]], matrix[rows[1]], matrix[rows[2]], matrix[rows[3]]
            sa = sb = sc = sd = 0.0
            for j in range(len(x)):
                sa, sb, sc, sd = (
                    sa + a[j] * x[j],
                    sb + b[j] * x[j],
                    sc + c[j] * x[j],
                    sd + d[j] * x[j],
                )
            for r, value in enumerate((sa, sb, sc, sd)):
                if top + r < last:
                    misfit[top + r] += value
                    lam[top + r] = weights[top + r] * misfit[top + r]
            for i in range(top, last if top + 4 > last else top):
                for j in range(len(x)):
                    sums[slab, j] += lam[i] * matrix[i, j]
            if top + 4 <= last:
                _add_four(matrix, rows, lam, False, sums[slab])


@kernel
def _csr_product(
    start: int, stop: int, offsets: Array, columns: Array, values: Array, x: Array, result: Array
) -> None:
    matrix = Csr(offsets, columns, values)
    if x.shape[1] == 1:
        for i in range(start, stop):
            result[i, 0] = gather_one(matrix, x, i, 0.0)
        return
    if 1 < x.shape[1] <= FEW:
        a, b, c, d = few_lanes(x)
        for i in range(unsigned(start), unsigned(stop)):
            sums = gather_few(matrix, x, i, (0.0, 0.0, 0.0, 0.0))
            result[i, a], result[i, b], result[i, c], result[i, d] = sums
        return
    for i in range(start, stop):
        gather(matrix, x, i, False, 0, x.shape[1], result[i])


@gathering
def gather_one(matrix: Csr, x: Array, i: int, origin: float) -> float:
    """Σⱼ Mᵢⱼ (xⱼ − origin) for one lane, in two sums, so that no addition waits for the last."""
    one, row = unsigned(1), unsigned(i)
    e, end, even, odd = unsigned(matrix.offsets[row]), matrix.offsets[row + one], 0.0, 0.0
    while e + one < end:
        even += matrix.values[e] * (x[matrix.columns[e], 0] - origin)
        odd += matrix.values[e + one] * (x[matrix.columns[e + one], 0] - origin)
        e += one + one
    if e < end:
        even += matrix.values[e] * (x[matrix.columns[e], 0] - origin)
    return even + odd


@inlined
def few_lanes(x: Array) -> tuple[int, int, int, int]:
    """Four lanes that cover those of x, if it has 2 to `FEW`. To repeat one needs no branch."""
    last = unsigned(x.shape[1] - 1)
    return unsigned(0), unsigned(1), min(unsigned(2), last), last


@gathering
def gather_few(matrix: Csr, x: Array, i: int, origin: Four) -> Four:
    """Σⱼ Mᵢⱼ (xⱼ − origin) for the `few_lanes`, which are twice as fast in plain registers."""
    (a, b, c, d), (oa, ob, oc, od) = few_lanes(x), origin
    e, end = unsigned(matrix.offsets[i]), matrix.offsets[i + unsigned(1)]
    sa = sb = sc = sd = 0.0
    while e < end:
        value, j = matrix.values[e], matrix.columns[e]
        sa, sb = sa + value * (x[j, a] - oa), sb + value * (x[j, b] - ob)
        sc, sd = sc + value * (x[j, c] - oc), sd + value * (x[j, d] - od)
        e += unsigned(1)
    return sa, sb, sc, sd


@inlined
def gather(
    matrix: Csr, x: Array, i: int, relative: bool, first: int, last: int, out: Array
) -> None:
    """out[c] = Σⱼ Mᵢⱼ xⱼ[c] for the lanes c from `first` to `last`; if `relative`, of xⱼ − xᵢ.

    Differences come first, so a nearly constant x loses no digits.
    """
    begin, end = matrix.offsets[unsigned(i)], matrix.offsets[unsigned(i) + unsigned(1)]
    values, columns = matrix.values[begin:end], matrix.columns[begin:end]
    for lane in range(first, last, WIDTH):
        sum_lanes(values, columns, x, signed(i) if relative else -1, lane, last - lane, out)
