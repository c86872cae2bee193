"""Products with dense matrices and copies of them, by the fastest kernel for their size."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from threading import RLock

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import embedding_bag

_LARGE = 2**18
_SLAB = 2**20
_PANEL = 200
_BLAS_LOCK = RLock()
"""The limit is the whole process's, so threads that overlapped would restore the wrong one."""


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Row vectors (..., p) times one matrix (p, q), or times a matrix each (..., p, q)."""
    if matrix.ndim > 2:
        return (rows.unsqueeze(-2) @ matrix).squeeze(-2)
    if is_bound_by_memory(rows, matrix):
        return _vector_times(rows.flatten(), matrix).reshape(*rows.shape[:-1], -1)
    return rows @ matrix


def is_bound_by_memory(rows: Tensor, matrix: Tensor) -> bool:
    """Whether this is one vector times a large matrix on the CPU, with no gradient."""
    alone = matrix.numel() >= _LARGE and matrix.ndim == 2 and rows.numel() == rows.shape[-1]
    return alone and matrix.is_cpu and not torch.is_grad_enabled()


def _vector_times(vector: Tensor, matrix: Tensor) -> Tensor:
    """MKL runs this on one thread of an AMD processor, so it is cut into a slab for each thread."""
    if matrix.is_contiguous() and matrix.dtype != torch.float64:
        return row_combiner(matrix)(vector)
    if matrix.is_contiguous():
        slabs = _slabs(matrix.numel(), matrix, vector[:, None])
        return torch.cat([part.mT.bmm(slab) for slab, part in slabs]).sum((0, 1))
    if matrix.T.is_contiguous():
        slabs = _slabs(matrix.numel(), matrix.T)
        return torch.cat([vector.expand(len(s), 1, -1).bmm(s.mT).flatten() for (s,) in slabs])
    return vector @ matrix


def row_combiner(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """v ↦ vᵀ matrix as a weighted sum of rows: the fastest kernel below float64."""
    index = torch.arange(len(matrix), device=matrix.device)
    starts = index[:: math.ceil(len(matrix) / torch.get_num_threads())].contiguous()
    return lambda v: embedding_bag(index, matrix, starts, mode="sum", per_sample_weights=v).sum(0)


def there_and_back(x: Tensor, matrix: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """r = Ax − b and AᵀWr, for vectors. A slab of A is still in the cache for its second use."""
    misfit, total = -b, torch.zeros_like(x)
    for slab, r, w in _slabs(_SLAB, matrix, misfit[:, None], weights[:, None]):
        r = r.mT.add_(x.expand(len(slab), 1, -1).bmm(slab.mT))
        total += (r * w.mT).bmm(slab).sum((0, 1))
    return misfit, total


def sums_of_squares(matrix: Tensor) -> Tensor:
    """The sum of squares of each column, with no second copy of the matrix."""
    slabs = [slab for (slab,) in _slabs(_SLAB // 10, matrix)]
    total = torch.zeros_like(slabs[0])
    for slab in slabs:
        total[: len(slab), : slab.shape[1]].addcmul_(slab, slab)
    return total.sum((0, 1))


def _slabs(entries: int, *matrices: Tensor) -> Iterator[Sequence[Tensor]]:
    """Matching views (threads, rows, ·) of the matrices: each thread goes down its own share."""
    (m, n), parts = matrices[0].shape, min(torch.get_num_threads(), len(matrices[0]))
    cut, height = m // parts * parts, math.ceil(entries / n)
    shares = (matrix[:cut].unflatten(0, (parts, -1)).split(height, 1) for matrix in matrices)
    yield from zip(*shares, strict=True)
    if cut < m:
        yield [matrix[cut:, None] for matrix in matrices]


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner products of rows (..., p), as (..., 1)."""
    return (left * right).sum(-1, keepdim=True)


def normalized(v: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Rows of unit length, which a narrow dtype can hold, and their lengths."""
    size = vector_norm(v, dim=-1, keepdim=True).clamp(min=torch.finfo(v.dtype).tiny)
    return (v / size).to(dtype), size


def has_fast_half(device: torch.device) -> bool:
    """Whether products that read float16 and sum in float32 are known to be fast there."""
    return device.type == "cpu" and torch.backends.cpu.get_cpu_capability().startswith("AVX")


def symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ right, which must be symmetric. A large one is computed from its diagonal on."""
    n = left.shape[-1]
    if n < 2 * _PANEL or left.ndim > 2 or right.ndim > 2 or torch.is_grad_enabled():
        return left.mT @ right
    product, width = left.new_empty(n, n), math.ceil(n / (n // _PANEL))
    for start in range(0, n, width):
        panel = slice(start, start + width)
        torch.mm(left[:, panel].T, right[:, start:], out=product[panel, start:])
        product[panel.stop :, panel] = product[panel, panel.stop :].T
    return product


def narrowed(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """``tensor.to(dtype)``, with no gradient."""
    if tensor.is_cpu and tensor.numel() >= 4 * _LARGE and tensor.dtype != dtype:
        return empty(tensor.shape, dtype).copy_(tensor)
    return tensor.to(dtype)


def empty(shape: torch.Size, dtype: torch.dtype) -> Tensor:
    """A tensor on the CPU. NumPy asks for huge pages, so filling it takes far fewer faults."""
    memory = np.empty(shape.numel() * dtype.itemsize, np.uint8)
    return torch.from_numpy(memory).view(dtype).view(shape)


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """For calls into SciPy, whose BLAS threads would spin against torch's and slow both."""
    with _BLAS_LOCK, _blas_pools().limit(limits=1):
        yield


@cache
def _blas_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
