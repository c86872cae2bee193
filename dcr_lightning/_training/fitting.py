"""One run of an optimizer over the instances, on any number of ranks.

Instances are independent, so no gradient is ever averaged and no row travels. Each rank advances
its own rows, and tells the others only how far they have come.
"""

import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dcr_lightning._problem import Problem
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._tensors import without_autocast
from dcr_lightning._training import history, instances, signals
from dcr_lightning._training.adam import Adam
from dcr_lightning._training.blocks import Block, filled
from dcr_lightning._training.division import Division
from dcr_lightning._training.newton import Newton


class Round(NamedTuple):
    """What one rank has done."""

    rows: Tensor
    finished: Tensor
    residual: Tensor
    points: list[history.Point]
    seconds: float


class Fitting:
    """Advances `state`. Like `target`, its tensors have a row for each of this rank's instances."""

    def __init__(
        self,
        method: Adam | Newton,
        problem: Problem,
        pseudoinverse: PseudoinverseLayer,
        target: Tensor | None,
        state: dict[str, Tensor],
        block_size: int,
        division: Division,
    ) -> None:
        self.method, self.state, self.block_size = method, state, block_size
        self.ranks, self._mine = division.ranks, division.mine
        state["finished"].copy_(method.finished(state["updates"], state["residual"]))
        self.running = ~division.collected(state["finished"])
        """Which instances have updates to come, on any rank."""
        self.residual = division.collected(state["residual"])

        numbers, counts = (self._mine // block_size).unique_consecutive(return_counts=True)
        spans = [slice(k * block_size, (k + 1) * block_size) for k in numbers.tolist()]
        like, stop = state["residual"], 0
        quadratics = instances.parts(problem, spans, like.device, like.dtype)
        self._blocks: dict[int, tuple[Block, Tensor]] = {}
        for number, count, quadratic in zip(
            numbers.tolist(), counts.tolist(), quadratics, strict=True
        ):
            held, stop = slice(stop, stop + count), stop + count
            views = {name: tensor[held] for name, tensor in state.items()}
            block = Block(quadratic, pseudoinverse, None if target is None else target[held], views)
            self._blocks[number] = block, (self._mine[held] % block_size).to(like.device)

    def step(self, rows: Tensor, elapsed: float) -> Iterator[tuple[list[history.Point], float]]:
        """Advance the `rows`, each on the rank that holds it. All ranks must give the same ones.

        Yields every rank's points, and the slowest one's seconds. That happens once, unless a
        signal comes: then the ranks meet after the block in hand, and go on when it is handled.
        """
        due = torch.zeros_like(self.running).index_fill(0, rows, True) & self.running
        while due.any():
            rounds = self.ranks.gather(partial(self._advance, due, elapsed))
            for done in rounds:
                self.running[done.rows], self.residual[done.rows] = ~done.finished, done.residual
                due[done.rows] = False
            seconds = max(done.seconds for done in rounds)
            elapsed += seconds
            yield [point for done in rounds for point in done.points], seconds

    def _advance(self, due: Tensor, elapsed: float) -> Round:
        start = time.perf_counter()
        points: list[history.Point] = []
        latest: dict[tuple[int, int], history.Point] = {}
        places = due[self._mine].nonzero()[:, 0]
        rows, device = self._mine[places], self.state["updates"].device
        asked = torch.zeros_like(due).index_fill(0, rows, True)
        masks = asked.to(device).split(self.block_size)

        def observe(block: Block, *figures: Tensor) -> None:
            latest.update(history.measure(block, elapsed + time.perf_counter() - start, *figures))

        with torch.no_grad(), without_autocast(device):
            for number in (rows // self.block_size).unique().tolist():
                with filled(*self._blocks[number]) as block:
                    self.method.step(block, masks[number], partial(observe, block))
                points = history.merged([*points, *latest.values()])
                latest.clear()
                if signals.pending():
                    places = places[rows < (number + 1) * self.block_size]
                    break
        finished, residual = (self.state[name].cpu()[places] for name in ("finished", "residual"))
        return Round(self._mine[places], finished, residual, points, time.perf_counter() - start)
