"""What the data loaders yield."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dcr_lightning._problem import Problem


class Span(NamedTuple):
    """A batch of consecutive instances. Every rank gets the same one, and takes its share."""

    start: int
    stop: int


class Chunk(NamedTuple):
    """A batch of new instances. Every rank gets the same one, and takes its share."""

    problem: Problem
    labels: tuple[str, ...] | None = None


class Spans:
    """The instances in order, `size` at a time. A run that resumes goes on where it was."""

    def __init__(self, instances: int, size: int | None) -> None:
        self.instances, self.size = instances, size or max(instances, 1)
        self._next = self._resume = 0

    def __len__(self) -> int:
        return math.ceil(self.instances / self.size)

    def __iter__(self) -> Iterator[Span]:
        first, self._resume = self._resume, 0
        for number in range(first, len(self)):
            self._next = (number + 1) % len(self)
            yield Span(number * self.size, min((number + 1) * self.size, self.instances))

    def state_dict(self) -> dict[str, int]:
        return {"start": self._next * self.size}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._next = self._resume = state["start"] // self.size


def rows_of(batch: Any, instances: int) -> Tensor:
    """The numbers, on the host, of the instances in a `Span` or in a batch of a user's loader."""
    if isinstance(batch, Span):
        return torch.arange(*batch, device="cpu")
    if isinstance(batch, list | tuple) and len(batch) == 1:  # As a TensorDataset yields.
        batch = batch[0]
    if not isinstance(batch, Tensor) or batch.is_floating_point() or batch.dtype == torch.bool:
        kind = batch.dtype if isinstance(batch, Tensor) else type(batch).__name__
        raise TypeError(
            f"a batch must be a tensor of instance numbers, not {kind}; use "
            f"DataLoader(range({instances})), or no data loader"
        )
    rows = batch.flatten().long().cpu()
    if len(outside := rows[(rows < 0) | (rows >= instances)]):
        raise ValueError(
            f"the batch names instance {outside[0]}; the problem has 0 to {instances - 1}"
        )
    return rows
