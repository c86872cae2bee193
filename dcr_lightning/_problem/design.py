"""The measurement matrix A in each of its storages."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._sparse import Pattern, sum_into
from dcr_lightning._tensors import Array, as_real, is_sparse, require_finite, sparse_entries


@dataclass(frozen=True, eq=False)
class Design(ABC):
    """A linear map from (..., n) to (..., m).

    All its numbers are in `values`, whose last `core_dims` axes describe one matrix and whose
    leading axes are batch axes.
    """

    shape: tuple[int, int]
    values: Tensor
    core_dims: ClassVar[int]

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """Ax."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀy."""

    @abstractmethod
    def column_squares(self, weights: Tensor) -> Tensor:
        """The diagonal of AᵀWA."""

    @abstractmethod
    def dense(self) -> Tensor:
        """A, of shape (..., m, n)."""

    def check(self) -> None:
        require_finite(self.values, "A")

    def with_values(self, values: Tensor) -> Self:
        return replace(self, values=values)


class Identity(Design):
    """A = I. Its `values` are empty, and only carry a dtype and a device."""

    core_dims = 1

    def apply(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def column_squares(self, weights: Tensor) -> Tensor:
        return weights

    def dense(self) -> Tensor:
        return torch.eye(self.shape[0], dtype=self.values.dtype, device=self.values.device)


class Dense(Design):
    core_dims = 2

    def apply(self, x: Tensor) -> Tensor:
        return times(x, self.values.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return times(y, self.values)

    def column_squares(self, weights: Tensor) -> Tensor:
        return times(weights, self.values.square())

    def dense(self) -> Tensor:
        return self.values


@dataclass(frozen=True, eq=False)
class Sparse(Design):
    """The matrices of a batch share one pattern: the union of their own."""

    pattern: Pattern
    core_dims = 1

    def apply(self, x: Tensor) -> Tensor:
        return self.pattern.multiply(self.values, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.pattern.transposed.multiply(self.values, y)

    def column_squares(self, weights: Tensor) -> Tensor:
        return self.pattern.transposed.multiply(self.values.square(), weights)

    def dense(self) -> Tensor:
        return self.pattern.dense(self.values)

    def check(self) -> None:
        if not self.values.isfinite().all():
            *batch, entry = (~self.values.isfinite()).nonzero()[0].tolist()
            place = [*batch, self.pattern.rows.array[entry], self.pattern.columns.array[entry]]
            value = self.values[*batch, entry].item()
            raise ValueError(f"A[{', '.join(map(str, place))}] is {value}; A must be finite")


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Row vectors (..., p) times one matrix (p, q), or times a matrix each (..., p, q)."""
    if matrix.ndim == 2:
        return rows @ matrix
    return (rows.unsqueeze(-2) @ matrix).squeeze(-2)


def as_design(A: Array | None, n: int, like: Tensor) -> Design:
    """The `Design` for a user's A, on the device of `like`."""
    if A is None:
        return Identity((n, n), like.new_empty(0))
    if not is_sparse(A):
        A = as_real(A, "A")
    if A.ndim < 2 or A.shape[-1] != n:
        raise ValueError(
            f"A has shape {tuple(A.shape)}; it must be (..., m, {n}), a column for each node"
        )
    *batch, m, _ = A.shape
    if not is_sparse(A):
        return Dense((m, n), A.to(like.device))
    index, values = sparse_entries(A, "A")
    values = values.to(like.device)
    if batch:
        places, slot = np.unique(index[-2] * n + index[-1], return_inverse=True)
        slot += np.ravel_multi_index(tuple(index[:-2]), batch) * len(places)
        size = int(np.prod(batch)) * len(places)
        values = sum_into(values, torch.from_numpy(slot).to(like.device), size)
        values, index = values.reshape(*batch, len(places)), np.stack(divmod(places, n))
    return Sparse((m, n), values, Pattern(index[0], index[1], (m, n)))
