"""Products with dense matrices and copies of them, by the fastest kernel for their size."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor
from torch.nn.functional import embedding_bag

_LARGE = 2**18
_PANEL = 200


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Row vectors (..., p) times one matrix (p, q), or times a matrix each (..., p, q)."""
    if matrix.ndim > 2:
        return (rows.unsqueeze(-2) @ matrix).squeeze(-2)
    alone = matrix.numel() >= _LARGE and rows.numel() == rows.shape[-1]
    if alone and matrix.is_cpu and not torch.is_grad_enabled():
        return _vector_times(rows.flatten(), matrix).reshape(*rows.shape[:-1], -1)
    return rows @ matrix


def _vector_times(vector: Tensor, matrix: Tensor) -> Tensor:
    """The product is bound by memory, yet MKL runs it on one thread of an AMD processor.

    So it is cut into a batch of products over contiguous slabs, one for each thread.
    """
    parts = min(torch.get_num_threads(), *matrix.shape)
    if matrix.is_contiguous():
        size = len(matrix) // parts
        if matrix.dtype != torch.float64:  # A weighted sum of rows has a faster kernel still.
            index = torch.arange(len(matrix), device=matrix.device)
            starts = index[: parts * size : size].contiguous()
            sums = embedding_bag(index, matrix, starts, mode="sum", per_sample_weights=vector)
            return sums.sum(0)
        cut = parts * size
        slabs = vector[:cut].reshape(parts, 1, size) @ matrix[:cut].view(parts, size, -1)
        return slabs.sum((0, 1)) + vector[cut:] @ matrix[cut:]
    if matrix.T.is_contiguous():
        cut = matrix.shape[1] // parts * parts
        slabs = vector.expand(parts, 1, -1).bmm(matrix.T[:cut].view(parts, -1, len(matrix)).mT)
        return torch.cat([slabs.flatten(), vector @ matrix[:, cut:]])
    return vector @ matrix


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner products of rows (..., p), as (..., 1)."""
    return (left * right).sum(-1, keepdim=True)


def has_fast_half(device: torch.device) -> bool:
    """Whether products that read float16 and sum in float32 are known to be fast there."""
    return device.type == "cpu" and torch.backends.cpu.get_cpu_capability().startswith("AVX")


def symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ right, which must be symmetric. A large one is computed from its diagonal on."""
    n = left.shape[-1]
    if n < 2 * _PANEL or left.ndim > 2 or right.ndim > 2 or torch.is_grad_enabled():
        return left.mT @ right
    product, width = left.new_empty(n, n), -(-n // (n // _PANEL))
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


def single_blas_thread() -> AbstractContextManager[Any]:
    """For calls into SciPy, whose BLAS threads would spin against torch's and slow both."""
    return _blas_pools().limit(limits=1)


@cache
def _blas_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
