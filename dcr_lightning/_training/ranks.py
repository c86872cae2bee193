"""What the ranks of a run say to each other."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from dcr_lightning._training import signals

T = TypeVar("T")

_SAMPLES = 64
_PIECE_BYTES = 2**22


class RankError(RuntimeError):
    """Another rank has failed."""


@dataclass(frozen=True)
class Ranks:
    """This process's place in a run. Every rank must make the same calls in the same order.

    Tensors in a result of `work` must be on the host.
    """

    rank: int = 0
    count: int = 1
    device: torch.device | str = "cpu"
    """Where the backend takes its tensors."""

    def share(self, rows: Tensor) -> Tensor:
        """This rank's run of the `rows`. The runs are in rank order, and none is padded."""
        return rows.tensor_split(self.count)[self.rank]

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Each rank's result of `work`. If it fails on one rank, all raise and none waits.

        The ranks are in step here, so this is where they handle a signal that any of them got.
        """
        if self.count == 1:
            return [work()]
        result = failure = None
        try:
            result = work()
        except Exception as error:
            failure = error
        message = None if failure is None else f"{type(failure).__name__}: {failure}"
        replies: list[Any] = [None] * self.count
        with _connected():
            dist.all_gather_object(replies, (result, message, signals.pending()))
        if failure is not None:
            raise failure
        results, messages, received = zip(*replies, strict=True)
        for rank, message in enumerate(messages):
            if message is not None:
                raise RankError(f"rank {rank} failed with {message}")
        signals.handle(set().union(*received))
        return list(results)

    def each(self, work: Callable[[], T]) -> T:
        """This rank's own result of `work`, once it has succeeded on all."""
        box: list[T] = []
        self.gather(lambda: box.append(work()))
        return box[0]

    def once(self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0 alone, and give its result to all."""
        box: list[Any] = [self.each(lambda: work() if self.rank == 0 else None)]
        if self.count > 1:  # `gather` would pad every rank's message to the size of this one.
            with _connected():
                dist.broadcast_object_list(box, src=0)
        return box[0]

    def stream(self, rows: Tensor, length: int, source: int) -> Iterator[tuple[slice, Tensor]]:
        """The `length` rows that rank `source` passes, in pieces that any device has room for.

        Of the other ranks' `rows`, only the dtype and the shape of a row count.
        """
        step = max(1, _PIECE_BYTES // max(1, rows.shape[1:].numel() * rows.itemsize))
        for start in range(0, length, step):
            part = slice(start, min(start + step, length))
            piece = (
                rows[part]
                if self.rank == source
                else rows.new_empty(part.stop - start, *rows.shape[1:])
            )
            if self.count > 1:
                piece = piece.to(self.device).contiguous()
                with _connected():
                    dist.broadcast(piece, source)
            yield part, piece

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


def leave_group() -> None:
    """End gloo's threads. One that frees a tensor while Python shuts down aborts the process."""
    if dist.is_available() and dist.is_initialized():
        dist.destroy_process_group()


@contextmanager
def _connected() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # gloo has no class of its own for this.
        raise RankError(f"lost touch with another rank: {error}") from error


def _sample(tensor: Tensor) -> Tensor:
    entries = tensor.flatten()[:: max(1, tensor.numel() // _SAMPLES)].cpu().double()
    typical = (tensor if tensor.is_floating_point() else tensor.float()).norm().cpu()
    return torch.cat([entries, typical[None] / max(1, tensor.numel()) ** 0.5])


def _close(ours: Tensor, theirs: Tensor) -> bool:
    return ours.shape == theirs.shape and bool((ours - theirs).norm() <= 1e-5 * ours.norm())
