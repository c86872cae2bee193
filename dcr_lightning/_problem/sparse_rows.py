"""A sparse Y, held by rows, and its products with thin dense matrices."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from dcr_lightning._sparse import Pattern, pick
from dcr_lightning._tensors import Array, as_real, csr_matrix, precise_dtype, sparse_entries


@dataclass(frozen=True, eq=False)
class _Places:
    """Where the entries of one matrix are, as in CSR. If `turned`, it stands for the transpose."""

    offsets: np.ndarray
    columns: np.ndarray
    width: int
    turned: bool = False

    def pattern(self) -> Pattern:
        height = len(self.offsets) - 1
        rows = np.repeat(np.arange(height), np.diff(self.offsets))
        pattern = Pattern(rows, self.columns.astype(np.int64), (height, self.width))
        return pattern.transposed if self.turned else pattern

    def multiply(self, values: Tensor, thin: Tensor) -> Tensor:
        if not values.is_cpu:
            pattern = self.pattern()
            return torch.stack([pattern.multiply(values, column) for column in thin.T], dim=-1)
        parts = values.numpy(force=True), self.columns, self.offsets
        matrix = scipy.sparse.csr_array(parts, (len(self.offsets) - 1, self.width))
        if self.turned:  # torch would copy the matrix to turn it, but it has threads.
            return torch.from_numpy(matrix.T @ thin.numpy(force=True))
        index = (np.require(part, None, ["C", "W"]) for part in (matrix.indptr, matrix.indices))
        offsets, columns = map(torch.from_numpy, index)
        rows = csr_matrix(offsets, columns, values.detach().contiguous(), matrix.shape)
        return rows @ thin.detach()


class _Product(torch.autograd.Function):
    """Sparse times dense. Autograd by itself would keep a number for each entry and column."""

    @staticmethod
    def forward(places: _Places, values: Tensor, thin: Tensor) -> Tensor:
        return places.multiply(values, thin)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.places = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
        (values, thin), places = ctx.saved_tensors, ctx.places
        by_values: Any = None
        if ctx.needs_input_grad[1]:
            pattern = places.pattern()
            rows, columns = pattern.rows.on(thin.device), pattern.columns.on(thin.device)
            pairs = zip(cotangent.unbind(-1), thin.unbind(-1), strict=True)
            by_values = sum(pick(left, rows) * pick(right, columns) for left, right in pairs)
        if not ctx.needs_input_grad[2]:
            return None, by_values, None
        turned = replace(places, turned=not places.turned)
        return None, by_values, _Product.apply(turned, values, cotangent)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], places: _Places, *given: Tensor) -> Any:
        parts = [
            [tensor] * info.batch_size if axis is None else tensor.unbind(axis)
            for tensor, axis in zip(given, in_dims[1:], strict=True)
        ]
        return torch.stack([_Product.apply(places, *one) for one in zip(*parts, strict=True)]), 0


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Matrices (..., n, d) as one CSR matrix, with the rows of each after those of the last."""

    shape: tuple[int, ...]
    offsets: np.ndarray
    columns: np.ndarray
    stored: Tensor
    """The entries, in the dtype that they came in. They may be the user's own memory."""

    @classmethod
    def of(cls, matrix: Array, name: str) -> "SparseRows":
        """From SciPy or torch."""
        shape = tuple(matrix.shape)
        if isinstance(matrix, Tensor) or matrix.format not in ("csr", "csc"):
            index, values = sparse_entries(matrix, name)
            rows = np.ravel_multi_index(tuple(index[:-1]), shape[:-1])
            offsets = np.searchsorted(rows, np.arange(math.prod(shape[:-1]) + 1))
            return cls(shape, offsets, index[-1], values)
        csr = scipy.sparse.csr_array(matrix)
        if not csr.has_canonical_format:
            # Floats first: repeats in a narrow integer type would overflow when summed.
            csr = csr.astype(csr.dtype if csr.dtype.kind in "fc" else np.float64)
            csr.sum_duplicates()
        plain = csr.dtype.kind in "iu" and csr.data.flags.writeable and csr.dtype.isnative
        stored = torch.from_numpy(csr.data) if plain else as_real(csr.data, name)
        return cls(shape, csr.indptr, csr.indices, stored)

    @property
    def values(self) -> Tensor:
        """The entries in their device's widest dtype."""
        return self.stored.to(precise_dtype(self.stored.device))

    def with_values(self, values: Tensor) -> "SparseRows":
        return replace(self, stored=values)

    def copy(self) -> "SparseRows":
        return SparseRows(self.shape, self.offsets.copy(), self.columns.copy(), self.stored.clone())

    def within(self, columns: np.ndarray) -> "SparseRows":
        """Without the entries outside a mask of columns."""
        kept = np.flatnonzero(columns[self.columns])
        values = self.values[torch.from_numpy(kept).to(self.stored.device)]
        offsets = np.searchsorted(kept, self.offsets).astype(self.offsets.dtype)
        return SparseRows(self.shape, offsets, self.columns[kept], values)

    def __matmul__(self, thin: Tensor) -> Tensor:
        """Times (..., d, k). It is differentiable in both, to any order."""
        *own, n, d = self.shape
        if not own and thin.ndim == 2:
            return _Product.apply(_Places(self.offsets, self.columns, d), self.values, thin)
        batch = np.broadcast_shapes(tuple(own), thin.shape[:-2])
        matrices = np.broadcast_to(np.arange(math.prod(own)).reshape(own), batch).ravel()
        thins = thin.expand(*batch, -1, -1).reshape(len(matrices), *thin.shape[-2:])
        parts = [self._matrix(int(at)) @ one for at, one in zip(matrices, thins, strict=True)]
        stacked = torch.stack(parts) if parts else thin.new_empty(0)
        return stacked.reshape(*batch, n, thin.shape[-1])

    def dense(self) -> Tensor:
        places = _Places(self.offsets, self.columns, self.shape[-1])
        return places.pattern().dense(self.values).reshape(self.shape)

    def index(self, entries: np.ndarray) -> tuple[np.ndarray, ...]:
        """The place along each axis of some of `values`."""
        rows = np.searchsorted(self.offsets, entries, side="right") - 1
        return *np.unravel_index(rows, self.shape[:-1]), self.columns[entries].astype(np.int64)

    def _matrix(self, at: int) -> "SparseRows":
        n = self.shape[-2]
        offsets = self.offsets[at * n : (at + 1) * n + 1]
        span = slice(int(offsets[0]), int(offsets[-1]))
        parts = offsets - offsets[0], self.columns[span], self.stored[span]
        return SparseRows(self.shape[-2:], *parts)
