"""The measurement matrix A in each of its storages."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._devices import moved_to
from dcr_lightning._linalg.compiled import host, runs_compiled
from dcr_lightning._linalg.dense_gram import weighted_gram
from dcr_lightning._linalg.flows import sparse_product
from dcr_lightning._linalg.memory import anew
from dcr_lightning._linalg.products import (
    Csr,
    as_indices,
    combine_rows,
    is_one_pass,
    there_and_back,
    times,
)
from dcr_lightning._linalg.sparse_gram import SparseGram
from dcr_lightning._sparse import Multiplier, Pattern, sum_into
from dcr_lightning._tensors import Array, as_real, is_sparse, require_finite, sparse_entries

_BLOCK = 2**17


@dataclass(frozen=True, eq=False)
class Design(ABC):
    """A linear map from (..., n) to (..., m).

    All its numbers are in `values`, whose last `core_dims` axes describe one matrix and whose
    leading axes are batch axes.
    """

    shape: tuple[int, int]
    values: Tensor

    @property
    @abstractmethod
    def core_dims(self) -> int: ...

    @property
    def channels(self) -> int:
        """How many entries of x there are at each node. They lie next to each other."""
        return 1

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """Ax."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀy."""

    @abstractmethod
    def column_squares(self, weights: Tensor) -> Tensor:
        """The diagonal of AᵀWA."""

    def fit(self, x: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """r = Ax − b, λ = Wr and Aᵀλ."""
        misfit = anew(torch.sub, self.apply(x), b)
        lam = anew(torch.mul, misfit, weights)
        return misfit, lam, self.adjoint(lam)

    def dense(self) -> Tensor:
        """A, of shape (..., m, n)."""
        n = self.shape[1]
        return self.apply(torch.eye(n, dtype=self.values.dtype, device=self.values.device)).mT

    def gram(self, weights: Tensor) -> Tensor:
        """AᵀWA, of shape (..., n, n)."""
        matrix = self.dense()
        return weighted_gram(matrix, weights)

    def rows(self, index: Tensor) -> Tensor:
        """Rows `index` (k,) or (batch, k) of A, as a dense (k, n) or (batch, k, n)."""
        picks = self.values.new_zeros(*index.shape, self.shape[0])
        picks = picks.scatter_(-1, index.unsqueeze(-1), 1)
        if self.values.ndim == self.core_dims:
            return self.adjoint(picks)
        return self.with_values(self.values.unsqueeze(1)).adjoint(picks)

    def gram_multiplier(self, weights: Tensor) -> Multiplier:
        """v ↦ AᵀWAv for inner loops: on (batch, n), with no gradient."""
        return lambda v: self.adjoint(weights * self.apply(v))

    @property
    def has_diagonal_gram(self) -> bool:
        """Whether each row of A is known to read at most one node, as those of a mask do."""
        return False

    @property
    def thinned(self) -> "Design":
        """The same A without its zeros, if a sparse factor could use that. For no gradient."""
        return self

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

    def gram(self, weights: Tensor) -> Tensor:
        return torch.diag_embed(weights)

    @property
    def has_diagonal_gram(self) -> bool:
        return True


class Dense(Design):
    core_dims = 2

    def apply(self, x: Tensor) -> Tensor:
        return times(x, self.values.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return times(y, self.values)

    def fit(self, x: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        fitting = {b.shape[:-1], weights.shape[:-1]} <= {(), x.shape[:-1], (1,) * (x.ndim - 1)}
        if not (fitting and is_one_pass(x, self.values)):
            return super().fit(x, b, weights)
        misfit, pull = there_and_back(self.values, x, b, weights)
        return misfit, weights * misfit, pull

    def gram_multiplier(self, weights: Tensor) -> Multiplier:
        zeros = weights.new_zeros(1, self.shape[0])
        return lambda v: self.fit(v, zeros, weights)[2]

    def column_squares(self, weights: Tensor) -> Tensor:
        if self.values.numel() <= _BLOCK:
            return times(weights, self.values * self.values)
        if is_one_pass(weights, self.values):
            return combine_rows(weights, self.values, squared=True)
        # In blocks that stay in the cache, and with no second copy of A.
        rows = max(1, _BLOCK * self.shape[0] // self.values.numel())
        blocks = zip(weights.split(rows, -1), self.values.split(rows, -2), strict=True)
        return reduce(torch.add, (times(part, block * block) for part, block in blocks))

    def dense(self) -> Tensor:
        return self.values

    @cached_property
    def thinned(self) -> Design:
        (m, n), values = self.shape, self.values
        if not (values.is_cpu and values.ndim == 2 and 0 < m <= n / 4):
            return self
        if 4 * values.count_nonzero() > m * n or not values.any():
            return self
        rows, columns = values.nonzero().T
        return Sparse(
            self.shape, values[rows, columns], Pattern(rows.numpy(), columns.numpy(), (m, n))
        )


@dataclass(frozen=True, eq=False)
class Sparse(Design):
    """The matrices of a batch share one pattern: the union of their own, sorted by row."""

    pattern: Pattern
    core_dims = 1

    def apply(self, x: Tensor) -> Tensor:
        return sparse_product(self.pattern, self.values, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return sparse_product(self.pattern.transposed, self.values, y)

    def column_squares(self, weights: Tensor) -> Tensor:
        return sparse_product(self.pattern.transposed, self.values.square(), weights)

    def dense(self) -> Tensor:
        return self.pattern.dense(self.values)

    def gram(self, weights: Tensor) -> Tensor:
        (m, n), total = self.shape, weights.new_zeros(())
        rows, columns = self.pattern.rows.array, self.pattern.columns.array
        height = max(n, _BLOCK // n)  # Dense a block at a time, none much larger than the result.
        for top in range(0, max(m, 1), height):
            first, last = np.searchsorted(rows, [top, top + height])
            shape = min(height, m - top), n
            block = Pattern(rows[first:last] - top, columns[first:last], shape)
            matrix = Dense(shape, block.dense(self.values[..., first:last]))
            total = total + matrix.gram(weights[..., top : top + height])
        return total

    def gram_multiplier(self, weights: Tensor) -> Multiplier:
        if self.values.ndim == 1 and runs_compiled(self.values):
            offsets, columns = map(as_indices, (self.offsets, self.pattern.columns.array))
            return SparseGram(Csr(offsets, columns, host(self.values)), self.shape[1], weights)
        apply, adjoint = (
            pattern.multiplier(self.values) for pattern in (self.pattern, self.pattern.transposed)
        )
        return lambda v: adjoint(apply(v) * weights)

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each row's entries begin, and where the last one's end."""
        return np.searchsorted(self.pattern.rows.array, np.arange(self.shape[0] + 1))

    @cached_property
    def has_diagonal_gram(self) -> bool:
        rows = self.pattern.rows.array
        return len(rows) <= self.shape[0] and bool(np.diff(rows).all())

    def check(self) -> None:
        self.pattern.require_finite(self.values, "A")


def as_design(A: Array | None, n: int, like: Tensor, name: str = "A") -> Design:
    """The `Design` for a user's A, on the device of `like`."""
    if A is None:
        return Identity((n, n), like.new_empty(0))
    if not is_sparse(A):
        A = as_real(A, name)
    if A.ndim < 2 or A.shape[-1] != n:
        raise ValueError(
            f"{name} has shape {tuple(A.shape)}; it must be (..., m, {n}), a column for each node"
        )
    *batch, m, _ = A.shape
    if not is_sparse(A):
        return Dense((m, n), moved_to(A, like.device))
    index, values = sparse_entries(A, name)
    values = moved_to(values, like.device)
    if batch:
        places, slot = np.unique(index[-2] * n + index[-1], return_inverse=True)
        slot += np.ravel_multi_index(tuple(index[:-2]), batch) * len(places)
        size = int(np.prod(batch)) * len(places)
        values = sum_into(values, torch.from_numpy(slot).to(like.device), size)
        values, index = values.reshape(*batch, len(places)), np.stack(divmod(places, n))
    return Sparse((m, n), values, Pattern(index[0], index[1], (m, n)))
