"""What the ranks of a run say to each other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


class RankError(RuntimeError):
    """Another rank has failed."""


@dataclass(frozen=True)
class Ranks:
    """This process's place in a run. Every rank must make the same calls in the same order.

    Tensors that travel must be on the host.
    """

    rank: int = 0
    count: int = 1

    def share(self, rows: Tensor) -> Tensor:
        """This rank's run of the `rows`. The runs are in rank order, and none is padded."""
        return rows.tensor_split(self.count)[self.rank]

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Each rank's result of `work`. If it fails on one rank, all raise and none waits."""
        if self.count == 1:
            return [work()]
        result = failure = None
        try:
            result = work()
        except Exception as error:
            failure = error
        message = None if failure is None else f"{type(failure).__name__}: {failure}"
        replies: list[Any] = [None] * self.count
        dist.all_gather_object(replies, (result, message))
        if failure is not None:
            raise failure
        for rank, (_, message) in enumerate(replies):
            if message is not None:
                raise RankError(f"rank {rank} failed with {message}")
        return [result for result, _ in replies]

    def once(self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0 alone, and give its result to all."""
        box: list[Any] = [None]
        self.gather(lambda: box.__setitem__(0, work()) if self.rank == 0 else None)
        if self.count > 1:  # `gather` would pad every rank's message to the size of this one.
            dist.broadcast_object_list(box, src=0)
        return box[0]

    def require_same(self, tensors: list[Tensor], name: str) -> None:
        """Refuse data that differs between the ranks, judged by each tensor's norm."""
        if self.count == 1:
            return
        norms = self.gather(
            lambda: torch.tensor([(1.0 * tensor).norm().item() for tensor in tensors])
        )
        for rank, theirs in enumerate(norms):
            if not torch.allclose(theirs, norms[0], rtol=1e-4, atol=0):
                raise ValueError(
                    f"rank {rank} has another {name} than rank 0. Give every rank the same one, "
                    "whole, as the ranks divide the instances themselves; seed any random data"
                )
