"""The pattern of a sparse matrix, kept apart from its values."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from dcr_lightning._tensors import csr_matrix, outside_transforms, to_numpy

Multiplier = Callable[[Tensor], Tensor]


class Indices:
    """An integer array on the host, with a copy on each device that asks for it."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = np.ascontiguousarray(array)
        self._copies: dict[torch.device, Tensor] = {}

    def on(self, device: torch.device) -> Tensor:
        if (copy := self._copies.get(device)) is None:
            with outside_transforms():
                copy = torch.from_numpy(self.array).to(device)
            if type(copy) is Tensor:  # A tracer, as in `torch.export`, makes one with no values.
                self._copies[device] = copy
        return copy

    def __reduce__(self) -> tuple[Any, ...]:
        return Indices, (self.array,)


def sum_into(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Add ``values[..., k]`` to place ``index[k]`` of a zero tensor of shape (..., size)."""
    zeros = values.new_zeros(*values.shape[:-1], size)
    return zeros.scatter_add_(-1, index.expand_as(values), values)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """``values[..., index]``, by the faster kernel."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


class Pattern:
    """Where the entries of a sparse matrix are. Values have shape (..., nnz), in this order."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = Indices(rows), Indices(columns), shape

    @cached_property
    def transposed(self) -> "Pattern":
        return Pattern(self.columns.array, self.rows.array, self.shape[::-1])

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        """Mx for x of shape (..., columns). Every transform of torch can pass through this."""
        return self.row_sums(values * pick(x, self.columns.on(x.device)))

    def row_sums(self, values: Tensor) -> Tensor:
        return sum_into(values, self.rows.on(values.device), self.shape[0])

    def require_finite(self, values: Tensor, name: str) -> None:
        if not math.isfinite(values.sum().item()) and not values.isfinite().all():
            *batch, entry = (~values.isfinite()).nonzero()[0].tolist()
            place = ", ".join(map(str, [*batch, self.rows.array[entry], self.columns.array[entry]]))
            value = values[*batch, entry].item()
            raise ValueError(f"{name}[{place}] is {value}; {name} must be finite")

    def multiplier(self, values: Tensor) -> Multiplier:
        """x ↦ Mx for x of shape (batch, columns), for inner loops that need no gradient."""
        if values.ndim > 1 or values.device.type not in ("cpu", "cuda") or not values.numel():
            return lambda x: self.multiply(values, x)
        offsets, columns, order = (part.on(values.device) for part in self.compressed)
        matrix = csr_matrix(offsets, columns, values[order], self.shape)
        return lambda x: (matrix @ x[0])[None] if len(x) == 1 else (matrix @ x.T).T

    def dense(self, values: Tensor) -> Tensor:
        """The matrix, of shape (..., rows, columns)."""
        size = self.shape[0] * self.shape[1]
        return sum_into(values, self._places(values.device), size).unflatten(-1, self.shape)

    def added_to(self, matrix: Tensor, values: Tensor) -> Tensor:
        """The sum with a dense matrix, which the solver may overwrite to spare a copy."""
        fits = values.shape[:-1] in ((), matrix.shape[:-2]) and matrix.is_contiguous()
        if not (fits and torch.is_inference_mode_enabled()):
            return matrix + self.dense(values)
        matrix.flatten(-2).index_add_(
            -1, self._places(values.device), values.expand(*matrix.shape[:-2], -1)
        )
        return matrix

    def _places(self, device: torch.device) -> Tensor:
        return self.rows.on(device) * self.shape[1] + self.columns.on(device)

    def scipy(self, values: Tensor) -> scipy.sparse.csr_array:
        """The matrix on the host, for values of shape (nnz,)."""
        offsets, columns, order = (part.array for part in self.compressed)
        parts = to_numpy(values)[order], columns.copy(), offsets.copy()
        return scipy.sparse.csr_array(parts, shape=self.shape)

    @cached_property
    def compressed(self) -> tuple[Indices, Indices, Indices]:
        """Row offsets, columns, and the order that sorts the values into them."""
        count = len(self.rows.array)
        dtype = np.int32 if max(count, *self.shape) < 2**31 else np.int64
        places = self.rows.array.astype(dtype), self.columns.array.astype(dtype)
        csr = scipy.sparse.csr_array((np.arange(count, dtype=dtype), places), shape=self.shape)
        return Indices(csr.indptr), Indices(csr.indices), Indices(csr.data)
