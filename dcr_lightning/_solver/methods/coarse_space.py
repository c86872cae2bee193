"""Which aggregates of the graph `cg` should deflate, and from when that repays its set-up."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf, sqrt
from typing import NamedTuple

import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.frame import Frame
from dcr_lightning._linalg.levels import Level
from dcr_lightning._linalg.sharpening import random_signs
from dcr_lightning._linalg.vectors import dot, norm
from dcr_lightning._problem import Quadratic
from dcr_lightning._solver import costs
from dcr_lightning._sparse import Multiplier

_UNSHARED = 0.25
"""A batch shares its passes over A but no coarse solve, so the gain falls by this power of it."""
_LONE = 10
"""An eigenvalue that is further than this above the next costs CG only an iteration or two."""
_MOST_LEFT = 0.8
"""A space must promise to cut the time of the iterations to this share."""
_LONG_STEP = 100
"""The iterations of the step that the size is chosen for."""
_RESTART = 8
"""What changing over costs beside the set-up, in iterations."""


class CoarseSpace(NamedTuple):
    aggregate: Array
    """That of each node, or −1."""
    cost: int
    """Of its set-up for a face, in iterations."""
    stint: int
    """The iterations in one step from which it pays."""


def coarse_space(
    quadratic: Quadratic, product: Multiplier, frame: Frame, level: Level
) -> CoarseSpace | None:
    """The best of multigrid's levels. There is none unless the batch shares a matrix on the CPU."""
    if not costs.shares_matrix(quadratic):
        return None
    m, n = quadratic.design.shape
    slower = frame.count**_UNSHARED
    for top in _top_eigenvalues(quadratic, product):
        least = int(min(n / top * (slower / _MOST_LEFT) ** 2, m / 2 * slower / _MOST_LEFT)) + 1
        if top == 1 or least > n / 3 or costs.deflating(quadratic, least) == inf:
            return None

    def left(size: int) -> float:
        """With a unit diagonal the eigenvalues of H sum to n, so those past the kth are below n/k.

        And a space that is larger than A has rows can cancel all that A reads. These bounds are
        loose by about as much as a deflated iteration of one instance is slower.
        """
        return slower / max(sqrt(size * top / n), 2 * size / max(m, 1))

    frame = replace(frame, count=1)
    if not frame.lanes:
        level = frame.level(quadratic.coupling.weight.mean(0))
    choices = [
        (cost + _LONG_STEP * left(size), cost, size, aggregate)
        for aggregate, size in level.aggregates()
        if size >= least and (cost := costs.deflating(quadratic, size)) < inf
    ]
    if not choices:
        return None
    _, cost, size, aggregate = min(choices, key=lambda choice: choice[0])
    aggregate = frame.leave(torch.from_numpy(aggregate)[None])[0].numpy()
    return CoarseSpace(aggregate, round(cost), round((cost + _RESTART) / (1 - left(size))))


def _top_eigenvalues(quadratic: Quadratic, product: Multiplier) -> Iterator[float]:
    """A cheap estimate for H with a unit diagonal, and then one that discounts a lone eigenvalue.

    The probe is part noise, and part the constant that a positive A reads most strongly. If only
    small ones lie under a lone eigenvalue, as for positive noise, A is not smooth, and that is 1.
    """
    scale = quadratic.scale.expand(len(quadratic.b), -1)
    v = random_signs(scale) + scale / scale.square().mean(-1, keepdim=True).sqrt()
    last, matrix = torch.zeros_like(v), v.new_zeros(len(v), 3, 3)
    for step in range(3):  # Lanczos's, on the lower triangle.
        length = norm(v)[:, None]
        image = product((v := v / length) / scale) / scale
        own = dot(v, image)
        matrix[:, step, step] = own[:, 0]
        if step:
            matrix[:, step, step - 1] = length[:, 0]
        else:
            yield _largest(dot(image, image) / own)
        last, v = v, image - own * v - length * last
    _, second, first = torch.linalg.eigvalsh(matrix.nan_to_num(0, 0, 0)).T
    flat = (second < _LONE) & (first > _LONE * second)
    yield _largest(first.minimum(_LONE * second).masked_fill(flat, 1))


def _largest(values: Tensor) -> float:
    return float(values.nan_to_num(1, 1, 1).max().clamp(min=1))
