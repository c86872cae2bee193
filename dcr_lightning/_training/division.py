"""Which rank keeps which instance's rows during a fit."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcr_lightning._training.ranks import Ranks


@dataclass(frozen=True, eq=False)
class Division:
    """Each batch is cut into a run for each rank, so that all have work in every step.

    The runs pass round by one rank from batch to batch, which evens out those of unequal length.
    """

    ranks: Ranks
    instances: int
    batch_size: int | None

    @cached_property
    def owners(self) -> Tensor:
        numbers = torch.arange(self.instances, device="cpu")
        size = self.batch_size or max(self.instances, 1)
        batch, place = numbers // size, numbers % size
        length = (self.instances - batch * size).clamp(max=size)
        return (place * self.ranks.count // length + batch) % self.ranks.count

    @cached_property
    def mine(self) -> Tensor:
        """This rank's instances, in order."""
        return self._of(self.ranks.rank)

    def share(self, whole: Tensor) -> Tensor:
        """A copy of this rank's rows."""
        return whole[self.mine.to(whole.device)]

    def padded(self, share: Tensor) -> Tensor:
        """This rank's rows in their places, among zeros."""
        zeros = share.new_zeros(self.instances, *share.shape[1:])
        return zeros.index_copy(0, self.mine.to(share.device), share)

    def collected(self, share: Tensor, *, keep: bool = True) -> Tensor:
        """All ranks' rows, on the host. A rank that does not `keep` them gets its own back."""
        shape = share.shape[1:]
        whole = share.new_empty(self.instances, *shape, device="cpu") if keep else share
        for rank in range(self.ranks.count):
            rows = self._of(rank)
            for part, values in self.ranks.stream(share, len(rows), rank):
                if keep:
                    whole[rows[part]] = values.cpu()
        return whole

    def _of(self, rank: int) -> Tensor:
        return (self.owners == rank).nonzero()[:, 0]
