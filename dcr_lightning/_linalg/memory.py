"""Where large results go.

An array that is new to the process costs ten times the arithmetic on it, in page faults. So a
result takes the place of an operand if it can, and else memory from NumPy, which asks for large
pages. Wherever a gradient may pass, both are plain calls.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import runs_compiled
from dcr_lightning._tensors import is_transformed

LARGE = 100_000
"""The entries from which a kernel beats torch, and page faults count."""


@cache
def keep_freed_pages() -> None:
    """Let the next solve reuse the pages of the last, up to 64 MiB.

    glibc keeps twice the largest block that it has seen freed, up to 32 MiB (see mallopt(3)). So
    this frees one, which it never touches. Limits that the user has set stay as they are.
    """
    np.empty(2**25 - 2**16, np.uint8)


def into(own: Tensor, operation: Callable[..., Tensor], other: Tensor) -> Tensor:
    """operation(own, other), in the memory of `own` where that is safe."""
    return operation(own, other, out=own) if _fits(own, other) else operation(own, other)


def anew(operation: Callable[..., Tensor], first: Tensor, *others: Tensor) -> Tensor:
    """operation(first, *others), entry by entry, laid out as `first` is."""
    if not _fits(first, *others) or 0 in first.stride():
        return operation(first, *others)
    return operation(first, *others, out=torch.from_numpy(np.empty_like(first.numpy(force=True))))


def reordered(rows: Tensor, order: Tensor) -> Tensor:
    """rows[order], contiguous. `index_select` is the fastest, unless it must transpose."""
    out = torch.from_numpy(np.empty((len(order), *rows.shape[1:]))) if is_plain(rows) else None
    if rows.is_contiguous():
        return torch.index_select(rows, 0, order, out=out)
    return rows[order].contiguous() if out is None else torch.ops.aten.index(rows, [order], out=out)


def repeated(matrix: Tensor, count: int) -> Tensor:
    """So many copies, along a new first axis."""
    view = matrix.expand(count, *matrix.shape)
    return torch.from_numpy(np.empty(view.shape)).copy_(view) if is_plain(view) else view.clone()


def positive_part(v: Tensor) -> Tensor:
    return anew(partial(torch.clamp, min=0), v)


def matmul(rows: Tensor, matrix: Tensor) -> Tensor:
    if not (rows.ndim == matrix.ndim == 2 and is_plain(rows, matrix)):
        return rows @ matrix
    return torch.mm(rows, matrix, out=torch.from_numpy(np.empty((len(rows), matrix.shape[1]))))


def is_plain(first: Tensor, *others: Tensor) -> bool:
    """Whether `first` is large and for a kernel, and no gradient can pass."""
    plain = first.numel() >= LARGE and torch.is_inference_mode_enabled() and runs_compiled(first)
    return plain and not is_transformed(first, *others)


def _fits(first: Tensor, *others: Tensor) -> bool:
    shapes = (v.shape for v in others)
    return is_plain(first, *others) and np.broadcast_shapes(first.shape, *shapes) == first.shape
