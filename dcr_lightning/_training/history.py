"""How a run got to its answer."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._training.blocks import Block
from dcr_lightning.metrics import _relative


class Point(NamedTuple):
    """The answers that so many updates gave. Each figure is the largest among the instances.

    An instance that has stopped is in no later point. Without a target, `error` and `gap` are NaN.
    """

    updates: int
    seconds: float
    objective: float
    residual: float
    error: float
    gap: float


def measure(
    block: Block, seconds: float, rows: Tensor, updates: Tensor, x: Tensor, residual: Tensor
) -> dict[tuple[int, int], Point]:
    """A point for each row of the block in the mask `rows`, by its row and count of updates."""
    objective = block.quadratic.objective(x)
    error = gap = torch.full_like(objective, torch.nan)
    if block.target is not None:
        optimum = block.quadratic.objective(block.target)
        error = _relative(vector_norm(x - block.target, dim=-1), vector_norm(block.target, dim=-1))
        gap = _relative((objective - optimum).abs(), optimum)
    table = torch.stack([rows, updates, objective, residual, error, gap], -1).tolist()
    return {
        (row, int(count)): Point(int(count), seconds, *figures)
        for row, (wanted, count, *figures) in enumerate(table)
        if wanted
    }


def merged(points: Iterable[Point]) -> list[Point]:
    """One point for each count of updates, in order."""
    worst: dict[int, Point] = {}
    for point in points:
        worst[point.updates] = Point._make(map(max, worst.get(point.updates, point), point))
    ordered, seconds = [], 0.0
    for _, point in sorted(worst.items()):
        seconds = max(seconds, point.seconds)  # A later batch may stop after fewer updates.
        ordered.append(point._replace(seconds=seconds))
    return ordered
