"""What the ranks of a run say to each other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

_SAMPLES = 64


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
        """Refuse data that differs between the ranks, judged by its norm and a few entries."""
        if self.count == 1:
            return
        first, *others = self.gather(lambda: [_sample(tensor) for tensor in tensors])
        for rank, samples in enumerate(others, 1):
            if len(samples) != len(first) or not all(map(_close, samples, first)):
                raise ValueError(
                    f"rank {rank} has another {name} than rank 0. Give every rank the same one, "
                    "whole, as the ranks divide the instances themselves; seed any random data"
                )


def _sample(tensor: Tensor) -> Tensor:
    entries = tensor.flatten()[:: max(1, tensor.numel() // _SAMPLES)].cpu().double()
    typical = (tensor if tensor.is_floating_point() else tensor.float()).norm().cpu()
    return torch.cat([entries, typical[None] / max(1, tensor.numel()) ** 0.5])


def _close(ours: Tensor, theirs: Tensor) -> bool:
    return ours.shape == theirs.shape and bool((ours - theirs).norm() <= 1e-5 * ours.norm())
