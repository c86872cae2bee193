"""An aggregation multigrid cycle, for a graph Laplacian plus a term at each node.

A node of degree d, held by its own term g, follows its aggregate by the share d / (d + g), and so
holds it as the two in series would. Without that, a light node that is observed would pin a heavy
cluster to which it is barely attached. The aggregates depend on the edges alone, so they are made
once, and a new face changes only the terms at the nodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array, host, kernel, unsigned
from dcr_lightning._linalg.device_factor import Elimination
from dcr_lightning._linalg.levels import Coarsening, Level
from dcr_lightning._linalg.products import FEW, few_lanes
from dcr_lightning._sparse import Multiplier

Smoother = Callable[[Tensor, Tensor | None], Tensor]
"""(r, x) ↦ a better solution of Hx = r on a face: from 0 if x is None, else in reverse order."""
Relaxer = Callable[[Array], None]
"""One sweep, in place, that minimises ½ xᵀHx − qᵀx within bounds at one node after another.

It divides the degrees by a factor ω < 2. That over-relaxes the pull of the edges, and leaves a node
that its own terms hold exactly where they want it.
"""

_GROUNDED = 0.1
"""A sweep alone serves an aggregate whose own terms are this share of its nodes' degrees."""
_FEW = 0.1
_FALLING = 0.6
_CALL = 60_000
"""The overhead of visiting a level, in multiplications."""


class System(ABC):
    """H on one level. Signals are (nodes, channels), and so are faces."""

    level: Level
    work: float
    """The multiplications in a product."""
    floor: Array
    """A lower bound on each node's own term, (nodes, channels) or (nodes, 1)."""
    ground: Tensor | None = None
    """That term itself, if it ties no two channels together."""

    @abstractmethod
    def product(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def smoother(self, free: Tensor) -> Smoother: ...

    @abstractmethod
    def coarsened(self, coarsening: Coarsening, share: Array) -> Self: ...

    def jacobi(self, free: Tensor) -> Multiplier | None:
        """Division by the diagonal on a face, where that is much cheaper than a sweep."""
        return None

    @cached_property
    def direct(self) -> Elimination | None:
        """What solves this level exactly, where that is cheaper than a cycle. It needs `ground`."""
        return None

    @cached_property
    def degree(self) -> Tensor:
        return self.tensor(self.level.degree[:, None])

    @cached_property
    def coarser(self) -> Self | None:
        """The next level with all entries free; None where sweeps do well enough alone."""
        degree = self.level.degree[:, None]
        if not (self.floor < _GROUNDED * degree).any() or not (coarsening := self.level.coarsening):
            return None
        system = self.coarsened(
            coarsening, _share(torch.from_numpy(degree), torch.from_numpy(self.floor)).numpy()
        )
        limit = _GROUNDED * coarsening.sums(degree)
        # A few aggregates that are a little slack cost CG less than a level would.
        floating = (system.floor + system.level.degree[:, None] < limit).any()
        return (
            system if floating or (system.floor < limit).mean() > _FEW or system.coarser else None
        )

    def below(self, free: Tensor) -> tuple[Self, Tensor, Tensor]:
        """The next level for a face, its own face, and the share by which each entry follows it.

        A fixed entry is held without limit. But where blocks tie the channels together, a move
        with one channel cut off at some nodes would cost far more than the coarse block knows. So
        there an aggregate moves only in the channels that are free at all of its nodes.
        """
        assert self.coarser
        if self.ground is None:
            face = self.restrict((~free).to(self.degree.dtype)) == 0
            return self.coarser, face, _share(self.degree, self.tensor(self.floor))
        share, coarse = _share(self.degree, self.ground) * free, copy(self.coarser)
        coarse.ground = self.restrict(torch.where(free, share * self.ground, self.degree))
        return coarse, torch.ones_like(coarse.ground, dtype=torch.bool), share

    def tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array)

    def restrict(self, residual: Tensor) -> Tensor:
        assert self.level.coarsening
        return torch.from_numpy(self.level.coarsening.sums(host(residual)))

    def prolong(self, correction: Tensor, share: Tensor, x: Tensor) -> Tensor:
        """Add each aggregate's correction to x at its nodes."""
        assert self.level.coarsening
        given = self.level.coarsening.parent, host(correction), host(share), x.numpy()
        _prolong.over(len(x), 2 * x.numel(), *given)
        return x


def multigrid(system: System, free: Tensor, allowance: float | None = None) -> Multiplier:
    """r ↦ roughly H⁻¹r on the face. The map is not linear, so it needs flexible CG.

    Constants on aggregates are a crude coarse space, and plain V-cycles on them worsen with every
    level. So a coarse problem gets two steps of CG (the K-cycle), as long as the work of all the
    visits to a level keeps falling from one to the next. `allowance` is the work for one visit.

    On a well-connected level the diagonal is nearly as good as a sweep, and only clusters need the
    coarse problem. There the two corrections are simply added, which reads no edge at all.
    """
    if system.direct is not None and system.ground is not None:
        return system.direct.solver(system.ground, free)
    if system.coarser is None:
        smooth = system.smoother(free)
        return lambda r: smooth(r, smooth(r, None))
    # Before `below` makes a copy that must know them.
    deeper = system.coarser.direct is None and system.coarser.coarser is not None
    coarse, face, share = system.below(free)
    assert system.level.coarsening
    if system.level.coarsening.well_connected and (jacobi := system.jacobi(free)):
        rest = multigrid(coarse, face, 0.0)
        return lambda r: system.prolong(rest(system.restrict(r * share)), share, jacobi(r))
    smooth = system.smoother(free)
    allowance = _FALLING * (system.work + 16 * _CALL if allowance is None else allowance)
    twice = deeper and 2 * (coarse.work + _CALL) < allowance
    once = multigrid(coarse, face, allowance / (1 + twice))
    solve = partial(_two_steps, coarse, once) if twice else once

    def cycle(r: Tensor) -> Tensor:
        x = smooth(r, None)
        image = system.product(x)
        residual = torch.sub(r, image, out=image).mul_(share)
        return smooth(r, system.prolong(solve(system.restrict(residual)), share, x))

    return cycle


def _share(degree: Tensor, ground: Tensor) -> Tensor:
    return (degree / (degree + ground.clamp(min=0))).nan_to_num_(0.0).clamp_(0, 1)


def _two_steps(system: System, solve: Multiplier, r: Tensor) -> Tensor:
    """The best combination of two preconditioned directions. It never waits for a device."""

    def ratio(u: Tensor, v: Tensor, curvature: Tensor) -> Tensor:
        return (torch.dot(u.view(-1), v.view(-1)) / curvature).nan_to_num_(0.0, 0.0, 0.0)

    first = solve(r)
    image = system.product(first)
    curvature = torch.dot(first.view(-1), image.view(-1))
    length = ratio(first, r, curvature)
    second = solve(r.addcmul_(length, image, value=-1))
    second.addcmul_(ratio(second, image, curvature), first, value=-1)
    curvature = torch.dot(second.view(-1), system.product(second).view(-1))
    return first.mul_(length).addcmul_(ratio(second, r, curvature), second)


@kernel
def _prolong(
    start: int, stop: int, parent: Array, correction: Array, share: Array, x: Array
) -> None:
    last = unsigned(share.shape[1] - 1)
    if 1 < x.shape[1] == share.shape[1] <= FEW:
        a, b, c, d = few_lanes(x)
        for i in range(unsigned(start), unsigned(stop)):
            if parent[i] >= 0:
                j = np.uint32(parent[i])
                x[i, a], x[i, b], x[i, c], x[i, d] = (
                    x[i, a] + share[i, a] * correction[j, a],
                    x[i, b] + share[i, b] * correction[j, b],
                    x[i, c] + share[i, c] * correction[j, c],
                    x[i, d] + share[i, d] * correction[j, d],
                )
        return
    for i in range(unsigned(start), unsigned(stop)):
        if parent[i] < 0:
            continue
        if x.shape[1] == 1:
            x[i, 0] += share[i, 0] * correction[np.uint32(parent[i]), 0]
            continue
        for lane in range(unsigned(x.shape[1])):
            x[i, lane] += share[i, min(lane, last)] * correction[np.uint32(parent[i]), lane]
