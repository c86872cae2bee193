"""One run of an optimizer over the instances, on any number of ranks.

Instances are independent, so no gradient is ever averaged. Each rank holds every row of the
state but advances only some, and the ranks exchange whole rows when somebody needs to read them.
"""

import time
from functools import partial

import torch
from torch import Tensor

from dcr_lightning._problem import Quadratic
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._tensors import without_autocast
from dcr_lightning._training import history
from dcr_lightning._training.adam import Adam
from dcr_lightning._training.blocks import Block
from dcr_lightning._training.newton import Newton
from dcr_lightning._training.ranks import Ranks


class Fitting:
    """Advances `state`, whose tensors have a row for each instance of the flat `quadratic`."""

    def __init__(
        self,
        method: Adam | Newton,
        quadratic: Quadratic,
        pseudoinverse: PseudoinverseLayer,
        target: Tensor | None,
        state: dict[str, Tensor],
        block_size: int,
        ranks: Ranks,
    ) -> None:
        self.method, self.state, self.block_size, self.ranks = method, state, block_size, ranks
        state["finished"].copy_(method.finished(state["updates"], state["residual"]))
        self.running = ~state["finished"].cpu()
        """Which instances have updates to come, on any rank."""
        self.residual = state["residual"].to("cpu", copy=True)
        self._unshared = torch.zeros_like(self.running)
        # A product's rounding depends on its operands' alignment, and NumPy's varies by the run.
        quadratic = quadratic.map(lambda tensor, _: _aligned(tensor))
        self._blocks = []
        for start in range(0, len(quadratic.b), block_size):
            rows = slice(start, start + block_size)
            views = {name: tensor[rows] for name, tensor in state.items()}
            part = None if target is None else target[rows]
            self._blocks.append(Block(quadratic.select(rows), pseudoinverse, part, views))

    def step(self, rows: Tensor, elapsed: float) -> tuple[list[history.Point], float]:
        """Advance this rank's `rows`. Return every rank's points, and the slowest one's seconds."""
        points, seconds = [], 0.0
        for theirs in self.ranks.gather(partial(self._advance, rows, elapsed)):
            moved, finished, residual, new_points, took = theirs
            self.running[moved], self.residual[moved] = ~finished, residual
            points += new_points
            seconds = max(seconds, took)
        return points, seconds

    def share(self) -> None:
        """Give every rank the rows that the others have advanced."""
        if self.ranks.count == 1:
            return
        device = self.state["updates"].device
        mine = self._unshared.nonzero()[:, 0]
        self._unshared.zero_()
        message = mine, {name: value[mine.to(device)].cpu() for name, value in self.state.items()}
        # A padding sampler gives two ranks the same row. Both then compute the same values.
        for rows, values in self.ranks.gather(lambda: message):
            for name, value in values.items():
                self.state[name][rows.to(device)] = value.to(device)

    def _advance(
        self, rows: Tensor, elapsed: float
    ) -> tuple[Tensor, Tensor, Tensor, list[history.Point], float]:
        start = time.perf_counter()
        points: list[history.Point] = []
        latest: dict[tuple[int, int], history.Point] = {}
        rows, device = rows[self.running[rows]], self.state["updates"].device
        asked = torch.zeros_like(self.running).index_fill(0, rows, True)
        self._unshared |= asked
        masks = asked.to(device).split(self.block_size)

        def observe(block: Block, *figures: Tensor) -> None:
            latest.update(history.measure(block, elapsed + time.perf_counter() - start, *figures))

        with torch.no_grad(), without_autocast(device):
            for number in (rows // self.block_size).unique().tolist():
                block = self._blocks[number]
                self.method.step(block, masks[number], partial(observe, block))
                points = history.merged([*points, *latest.values()])
                latest.clear()
        finished, residual = (self.state[name].cpu()[rows] for name in ("finished", "residual"))
        return rows, finished, residual, points, time.perf_counter() - start


def _aligned(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.data_ptr() % 64 else tensor
