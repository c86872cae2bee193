"""Products with dense and sparse matrices: compiled on the CPU, and in plain torch elsewhere."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import (
    SHARED_WORK,
    SLABS,
    Array,
    gathering,
    host,
    inlined,
    kernel,
    runs_compiled,
    unsigned,
)
from dcr_lightning._linalg.lanes import Bundle, Run, Width, runs, width_of, zeros
from dcr_lightning._linalg.memory import matmul
from dcr_lightning._linalg.pages import empty

_FEW, _UNCACHED, _BROAD = 7, 2**19, 200
"""A pass beats BLAS for so few vectors, on a matrix with so many entries and no shorter side."""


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
    if is_one_pass(rows, matrix.mT):
        x = host(rows).reshape(-1, len(matrix))
        result = np.empty((len(x), matrix.shape[1]))
        _dot_rows.over(matrix.shape[1], len(x) * matrix.numel(), host(matrix.mT), x, result)
        return torch.from_numpy(result).view(*rows.shape[:-1], -1)
    return matmul(rows, matrix)


def is_one_pass(rows: Tensor, matrix: Tensor) -> bool:
    """Whether the solver multiplies so few vectors by a large matrix that memory limits it."""
    most = _FEW if matrix.numel() >= _UNCACHED and min(matrix.shape) >= _BROAD else 1
    few = matrix.numel() >= SHARED_WORK and 0 < rows.numel() <= most * rows.shape[-1]
    plain = few and matrix.ndim == 2 and matrix.is_contiguous() and runs_compiled(matrix)
    return plain and torch.is_inference_mode_enabled()


def combine_rows(rows: Tensor, matrix: Tensor, squared: bool = False) -> Tensor:
    """vᵀM for a few v, or the same with each entry of M `squared`. It skips zeros that all have."""
    v = host(rows).reshape(-1, len(matrix))
    sums = _slab_sums(matrix, len(v))
    _combine.over(len(sums), len(v) * matrix.numel(), host(matrix), v, squared, sums)
    return torch.from_numpy(sums.sum(0).reshape(*rows.shape[:-1], -1))


def there_and_back(matrix: Tensor, x: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """r = Ax − b and AᵀWr for a few x, in a single pass over A."""
    (m, n), shape = matrix.shape, (*x.shape[:-1], len(matrix))
    misfit, sums = -host(b.expand(shape)), _slab_sums(matrix, x.numel() // n)
    given = host(x).reshape(-1, n), host(weights).reshape(-1, m), misfit.reshape(-1, m), sums
    _there_and_back.over(len(sums), 2 * m * x.numel(), host(matrix), *given)
    return torch.from_numpy(misfit), torch.from_numpy(sums.sum(0).reshape(x.shape))


def _slab_sums(matrix: Tensor, count: int) -> Array:
    """Zeros for each slab of rows. A short matrix has few, or they would cost more than it does."""
    return np.zeros((min(SLABS, 2 ** (len(matrix) // 32).bit_length()), count, matrix.shape[1]))


def transposed(matrix: Csr, width: int) -> Csr:
    """For a matrix of so many columns."""
    offsets = matrix.offsets.astype(np.int32 if len(matrix.values) < 2**31 else np.int64)
    parts = matrix.values, matrix.columns.view(np.int32), offsets
    turned = scipy.sparse.csr_array(parts, (len(offsets) - 1, width)).tocsc()
    return Csr(as_indices(turned.indptr), as_indices(turned.indices), turned.data)


def csr_product(matrix: Csr, x: Array) -> Array:
    """Mx for x of shape (columns, lanes)."""
    result, width = empty(len(matrix.offsets) - 1, x.shape[1]), width_of(x.shape[1])
    _csr_product[width].over(
        len(result), len(matrix.values) * x.shape[1], *matrix, x, result, width
    )
    return result


def as_indices(indices: Array) -> Array:
    return indices.view(np.uint32) if indices.dtype == np.int32 else indices.astype(np.uint32)


@kernel
def _combine(start: int, stop: int, matrix: Array, v: Array, squared: bool, sums: Array) -> None:
    for slab in range(start, stop):
        rows, count = np.empty(4, np.int64), 0
        for i in range(len(matrix) * slab // len(sums), len(matrix) * (slab + 1) // len(sums)):
            used = False
            for k in range(len(v)):
                used |= v[k, i] != 0
            rows[count], count = i, count + used
            if count == 4:
                for k in range(len(v)):
                    _add_four(matrix, rows, v[k], squared, sums[slab, k])
                count = 0
        for r in range(count):
            for k in range(len(v)):
                row, factor, total = matrix[rows[r]], v[k, rows[r]], sums[slab, k]
                for j in range(len(total)):
                    total[j] += factor * (row[j] * row[j] if squared else row[j])


@inlined
def add_rows(matrix: Array, v: Array, listed: Array, total: Array) -> None:
    """total += vᵀM. The nonzeros of v are `listed` first, since no branch could foresee them."""
    count = 0
    for i in range(len(v)):
        listed[unsigned(count)] = i
        count += v[i] != 0
    for first in range(0, count - 3, 4):
        _add_four(matrix, listed[first:], v, False, total)
    for i in listed[count - count % 4 : count]:
        row, factor = matrix[i], v[i]
        for j in range(len(total)):
            total[j] += factor * row[j]


@inlined
def _add_four(matrix: Array, rows: Array, v: Array, squared: bool, total: Array) -> None:
    """Four streams from memory come faster than one."""
    a, b, c, d = matrix[rows[0]], matrix[rows[1]], matrix[rows[2]], matrix[rows[3]]
    va, vb, vc, vd = v[rows[0]], v[rows[1]], v[rows[2]], v[rows[3]]
    for j in range(len(total) if squared else 0):
        total[j] += va * a[j] * a[j] + vb * b[j] * b[j] + vc * c[j] * c[j] + vd * d[j] * d[j]
    for j in range(0 if squared else len(total)):
        total[j] += va * a[j] + vb * b[j] + vc * c[j] + vd * d[j]


@inlined
def _dot_four(matrix: Array, top: int, end: int, x: Array) -> tuple[float, float, float, float]:
    """With the rows from `top` on. The last before `end` stands in for any beyond it."""
    a, b = matrix[top], matrix[min(top + 1, end - 1)]
    c, d = matrix[min(top + 2, end - 1)], matrix[min(top + 3, end - 1)]
    sa = sb = sc = sd = 0.0
    for j in range(len(x)):
        sa, sb, sc, sd = sa + a[j] * x[j], sb + b[j] * x[j], sc + c[j] * x[j], sd + d[j] * x[j]
    return sa, sb, sc, sd


@kernel
def _dot_rows(start: int, stop: int, matrix: Array, x: Array, result: Array) -> None:
    for top in range(start, stop, 4):
        for k in range(len(x)):
            for r, value in enumerate(_dot_four(matrix, top, stop, x[k])):
                if top + r < stop:
                    result[k, top + r] = value


@kernel
def _there_and_back(
    start: int, stop: int, matrix: Array, x: Array, weights: Array, misfit: Array, sums: Array
) -> None:
    m = len(matrix)
    rows, lam = np.empty(4, np.int64), np.empty(m)
    for slab in range(start, stop):
        first, last = m * slab // len(sums), m * (slab + 1) // len(sums)
        for top in range(first, last, 4):
            for r in range(4):
                rows[r] = min(top + r, last - 1)
            for k in range(len(x)):
                own, total = weights[k % len(weights)], sums[slab, k]
                for r, value in enumerate(_dot_four(matrix, top, last, x[k])):
                    if top + r < last:
                        misfit[k, top + r] += value
                        lam[top + r] = own[top + r] * misfit[k, top + r]
                for i in range(top, last if top + 4 > last else top):
                    for j in range(len(total)):
                        total[j] += lam[i] * matrix[i, j]
                if top + 4 <= last:
                    _add_four(matrix, rows, lam, False, total)


@kernel
def _csr_product(
    start: int, stop: int, offsets: Array, columns: Array, values: Array, x: Array, result: Array,
    width: Width,
) -> None:  # fmt: skip
    matrix = Csr(offsets, columns, values)
    for i in range(unsigned(start), unsigned(stop)):
        for run in runs(width, 0, x.shape[1]):
            result[i, run] = gather(matrix, i, x, run, zeros(run))


@gathering
def gather(matrix: Csr, i: int, x: Array, run: Run, origin: Bundle) -> Bundle:
    """Σⱼ Mᵢⱼ (xⱼ − origin), in two sums, so that no addition waits for the last.

    Differences come first, so a nearly constant x loses no digits.
    """
    one, row = unsigned(1), unsigned(i)
    e, end = unsigned(matrix.offsets[row]), matrix.offsets[row + one]
    even = odd = zeros(run)
    while e + one < end:
        even += matrix.values[e] * (x[matrix.columns[e], run] - origin)
        odd += matrix.values[e + one] * (x[matrix.columns[e + one], run] - origin)
        e += one + one
    if e < end:
        even += matrix.values[e] * (x[matrix.columns[e], run] - origin)
    return even + odd
