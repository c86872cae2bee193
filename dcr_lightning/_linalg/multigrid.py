"""An aggregation multigrid cycle, for a graph Laplacian plus a term at each node.

A node of degree d, held by its own term g, follows its aggregate by the share d / (d + g), and so
holds it as the two in series would. Without that, a light node that is observed would pin a heavy
cluster to which it is barely attached. The aggregates depend on the edges alone, so they are made
once, and a new face changes only the terms at the nodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property, partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array, host, kernel, unsigned
from dcr_lightning._linalg.device_factor import Elimination
from dcr_lightning._linalg.envelope import Envelope
from dcr_lightning._linalg.lanes import Width, broadcast, runs, width_of
from dcr_lightning._linalg.levels import Coarsening, Level
from dcr_lightning._linalg.memory import anew, into, positive_part
from dcr_lightning._sparse import Multiplier

Smoother = Callable[[Tensor, Tensor | None], Tensor]
"""(r, x) ↦ a better solution of Hx = r on a face: from 0 if x is None, else in reverse order."""
Relaxer = Callable[[Array, float, int, Array], Array | None]
"""(x, ω, count, wanted) ↦ sweeps, in place, that minimise ½ xᵀHx − qᵀx within bounds, node by node.

It divides the degrees by ω < 2. That over-relaxes the pull of the edges, and leaves a node that its
own terms hold exactly where they want it. A negative term is divided too, or a hub would diverge.
It may skip a lane that is not wanted. It may return the squared length of each lane's last move, in
the units of H: about that of the violation it met.
"""

_GROUNDED = 0.1
"""A sweep alone serves an aggregate whose own terms are this share of its nodes' degrees."""
_FEW, _WIDE = 0.1, 3
"""A few slack aggregates cost CG less than a level would, unless they lie so many levels down."""
_FALLING = 0.6
_SHALLOW = 5
"""A V-cycle serves a level from which the edges are softened at most so many times in all."""
CALL = 60_000
"""The overhead of visiting a level, in multiplications."""


class Halves(NamedTuple):
    """A level's part of a cycle, before and after the coarse problem."""

    down: Callable[[Tensor], tuple[Tensor, Tensor]]
    """r ↦ x, and the coarse residual."""
    up: Callable[[Tensor, Tensor, Tensor], Tensor]
    """(r, that x, the coarse correction) ↦ the result."""


class System(ABC):
    """H on one level. Signals are (nodes, channels), and so are faces."""

    level: Level
    work: float
    """The multiplications in a product."""
    floor: Array
    """A lower bound on each node's own term, (nodes, channels) or (nodes, 1)."""
    ground: Tensor | None = None
    """That term itself, if it ties no two channels together."""
    depth = 0
    """The levels above."""
    gains: Iterator[float] = iter(())
    """For each level below, how much more firmly an aggregate is held than its nodes' terms say."""

    @abstractmethod
    def product(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def smoother(self, free: Tensor) -> Smoother: ...

    @abstractmethod
    def coarsened(self, coarsening: Coarsening, share: Array) -> Self:
        """No aggregate's term is negative, since softened edges might not make up for it."""

    def halves(self, free: Tensor, share: Tensor) -> Halves:
        smooth = self.smoother(free)

        def down(r: Tensor) -> tuple[Tensor, Tensor]:
            image = self.product(x := smooth(r, None))
            return x, self.restrict(torch.sub(r, image, out=image).mul_(share))

        return Halves(down, lambda r, x, correction: smooth(r, self.prolong(correction, share, x)))

    @cached_property
    def direct(self) -> Elimination | Envelope | None:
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
        share = following(torch.from_numpy(degree), torch.from_numpy(self.floor))
        system = self.coarsened(coarsening, share.mul_(self._gain).numpy())
        system.gains, system.depth = self.gains, self.depth + 1
        limit = _GROUNDED * coarsening.sums(degree)
        floating = (system.floor + system.level.degree[:, None] < limit).any()
        slack = (system.floor < limit).mean() > (_FEW if system.depth < _WIDE else 0)
        return system if floating or slack or system.coarser else None

    @property
    def has_wide_gap(self) -> bool:
        """Whether some wide region is held by little but its edges."""
        return self.depth >= _WIDE or (self.coarser is not None and self.coarser.has_wide_gap)

    @cached_property
    def softening(self) -> float:
        """That of all the levels below. It is a guess at each, so V-cycles worsen as it grows."""
        if self.direct is not None or self.coarser is None:
            return 1.0
        assert self.level.coarsening
        return self.level.coarsening.softening * self.coarser.softening

    def below(self, free: Tensor) -> tuple[Self, Tensor, Tensor]:
        """The next level for a face, its own face, and the share by which each entry follows it.

        A fixed entry is held without limit. But where blocks tie the channels together, a move
        with one channel cut off at some nodes would cost far more than the coarse block knows. So
        there an aggregate moves only in the channels that are free at all of its nodes.
        """
        assert self.coarser
        if self.ground is None:
            face = self.restrict((~free).to(self.degree.dtype)) == 0
            return self.coarser, face, following(self.degree, self.tensor(self.floor))
        share = into(following(self.degree, self.ground), torch.mul, free)
        coarse, held = copy(self.coarser), anew(torch.mul, share, self.ground).mul_(self._gain)
        coarse.ground = self.restrict(torch.where(free, held, self.degree, out=held)).clamp_(min=0)
        return coarse, torch.ones_like(coarse.ground, dtype=torch.bool), share

    def tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array)

    def restrict(self, residual: Tensor) -> Tensor:
        assert self.level.coarsening
        return torch.from_numpy(self.level.coarsening.sums(host(residual)))

    def prolong(self, correction: Tensor, share: Tensor, x: Tensor) -> Tensor:
        """Add each aggregate's correction to x at its nodes."""
        assert self.level.coarsening
        width = width_of(x.shape[1])
        given = self.level.coarsening.parent, host(correction), host(share), x.numpy(), width
        _prolong[width].over(len(x), 2 * x.numel(), *given)
        return x

    @cached_property
    def _gain(self) -> float:
        return next(self.gains, 1.0)


def multigrid(system: System, free: Tensor, allowance: float | None = None) -> Multiplier:
    """r ↦ roughly H⁻¹r on the face. The map is not linear, so it needs flexible CG.

    Constants on aggregates are a crude coarse space, and plain V-cycles on them worsen with every
    level. So a coarse problem gets two steps of CG (the K-cycle), as long as the work of all the
    visits to a level keeps falling from one to the next. `allowance` is the work for one visit.
    """
    if system.direct is not None and system.ground is not None:
        return system.direct.solver(system.ground, free)
    if system.coarser is None:
        smooth = system.smoother(free)
        return lambda r: smooth(r, smooth(r, None))
    # Before `below` makes a copy, which must know the levels under it.
    deep = system.coarser.softening > _SHALLOW
    coarse, face, share = system.below(free)
    down, up = system.halves(free, share)
    allowance = _FALLING * (system.work + 16 * CALL if allowance is None else allowance)
    twice = deep and 2 * (coarse.work + CALL) < allowance
    once = multigrid(coarse, face, allowance / (1 + twice))
    solve = partial(_two_steps, coarse, once) if twice else once

    def cycle(r: Tensor) -> Tensor:
        x, residual = down(r)
        return up(r, x, solve(residual))

    return cycle


def following(degree: Tensor, ground: Tensor) -> Tensor:
    """The share by which each node follows a smooth mode."""
    total = into(positive_part(ground), torch.add, degree)
    return torch.div(degree, total, out=total).nan_to_num_(0.0).clamp_(0, 1)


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
    start: int, stop: int, parent: Array, correction: Array, share: Array, x: Array, width: Width
) -> None:
    for i in range(unsigned(start), unsigned(stop)):
        if parent[i] >= 0:
            for run in runs(width, 0, x.shape[1]):
                x[i, run] += broadcast(share, i, run) * correction[parent[i], run]
