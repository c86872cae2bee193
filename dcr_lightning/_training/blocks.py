"""The unit of work: a fixed block of consecutive instances.

A matrix product rounds a row differently when the number of rows changes, and Adam amplifies
the last bit until it is as large as the error. So an instance is always computed in the same
place of the same block, whatever the batch or the rank. Only the rows asked for are written.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcr_lightning._problem import Quadratic
from dcr_lightning._pseudoinverse import PseudoinverseLayer


@dataclass(frozen=True, eq=False)
class Block:
    """Some instances, and views of their rows of the parameters and the optimizer's state."""

    quadratic: Quadratic
    pseudoinverse: PseudoinverseLayer
    target: Tensor | None
    state: dict[str, Tensor]

    def write(self, rows: Tensor, **values: Tensor) -> None:
        """Store `values` in the `rows`, a mask, and leave the other rows as they are."""
        for name, value in values.items():
            old = self.state[name]
            old.copy_(torch.where(rows if old.ndim == 1 else rows[:, None], value, old))


@contextmanager
def filled(block: Block, places: Tensor) -> Iterator[Block]:
    """A block of which this rank holds only the rows at `places`, with zeros for the others."""
    size = len(block.quadratic.b)
    if len(places) == size:
        yield block
        return

    def spread(rows: Tensor) -> Tensor:
        return rows.new_zeros(size, *rows.shape[1:]).index_copy_(0, places, rows)

    state = {name: spread(rows) for name, rows in block.state.items()}
    yield replace(block, state=state, target=None if block.target is None else spread(block.target))
    for name, rows in block.state.items():
        rows.copy_(state[name][places])


Observer = Callable[[Tensor, Tensor, Tensor, Tensor], None]
"""Called with a mask of rows, and the whole block's update counts, feasible x and KKT residuals."""
