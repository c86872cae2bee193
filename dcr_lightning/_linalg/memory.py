"""Where large results go.

A result takes the place of an operand if it can, and else memory from `pages`. Wherever a gradient
may pass, both are plain calls.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import runs_compiled
from dcr_lightning._linalg.pages import empty, empty_like
from dcr_lightning._tensors import is_transformed

LARGE = 100_000
"""The entries from which a kernel beats torch, and page faults count."""


def into(own: Tensor, operation: Callable[..., Tensor], other: Tensor) -> Tensor:
    """operation(own, other), in the memory of `own` where that is safe."""
    if not _fits(own, other):
        return operation(own, other)
    if other.dtype == torch.bool and other.shape == own.shape:  # torch would convert it anew.
        other = _like(own).copy_(other)
    return operation(own, other, out=own)


def anew(operation: Callable[..., Tensor], first: Tensor, *others: Tensor) -> Tensor:
    """operation(first, *others), entry by entry, laid out as `first` is."""
    if not _fits(first, *others) or 0 in first.stride():
        return operation(first, *others)
    return operation(first, *others, out=_like(first))


def reordered(rows: Tensor, order: Tensor) -> Tensor:
    """rows[order], contiguous. `index_select` is the fastest, unless it must transpose."""
    out = _empty(len(order), *rows.shape[1:]) if is_plain(rows) else None
    if rows.is_contiguous():
        return torch.index_select(rows, 0, order, out=out)
    return rows[order].contiguous() if out is None else torch.ops.aten.index(rows, [order], out=out)


def repeated(matrix: Tensor, count: int) -> Tensor:
    """So many copies, along a new first axis."""
    view = matrix.expand(count, *matrix.shape)
    return _empty(*view.shape).copy_(view) if is_plain(view) else view.clone()


def more_rows(v: Tensor, count: int) -> Tensor:
    """Room for so many rows like those of v."""
    shape = count, *v.shape[1:]
    return _empty(*shape) if is_plain(v) else v.new_empty(shape)


def blank(v: Tensor) -> Tensor:
    return _like(v) if is_plain(v) else torch.empty_like(v)


def copied(v: Tensor) -> Tensor:
    return _like(v).copy_(v) if is_plain(v) else v.clone()


def contiguous(v: Tensor) -> Tensor:
    return _empty(*v.shape).copy_(v) if not v.is_contiguous() and is_plain(v) else v.contiguous()


def zeros_like(v: Tensor) -> Tensor:
    return _like(v).zero_() if is_plain(v) else torch.zeros_like(v)


def positive_part(v: Tensor) -> Tensor:
    return anew(partial(torch.clamp, min=0), v)


def matmul(rows: Tensor, matrix: Tensor) -> Tensor:
    if not (rows.ndim > 1 and matrix.ndim == 2 and is_plain(rows, matrix)):
        return rows @ matrix
    return torch.matmul(rows, matrix, out=_empty(*rows.shape[:-1], matrix.shape[1]))


def is_plain(first: Tensor, *others: Tensor) -> bool:
    """Whether `first` is large and for a kernel, and no gradient can pass."""
    plain = first.numel() >= LARGE and torch.is_inference_mode_enabled() and runs_compiled(first)
    return plain and not is_transformed(first, *others)


def _empty(*shape: int) -> Tensor:
    return torch.from_numpy(empty(*shape))


def _like(v: Tensor) -> Tensor:
    return torch.from_numpy(empty_like(v.numpy(force=True)))


def _fits(first: Tensor, *others: Tensor) -> bool:
    shapes = (v.shape for v in others)
    return is_plain(first, *others) and np.broadcast_shapes(first.shape, *shapes) == first.shape
