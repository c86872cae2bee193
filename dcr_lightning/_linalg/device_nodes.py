"""A system's levels in plain torch, for any device. They are made on the host.

Damped Jacobi steps take the place of Gauss–Seidel sweeps, since all nodes can do them at once. A
small level costs a device as many launches as a large one, so the cycle ends early, in a factor.
"""

from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.block_nodes import NUDGE, BlockNodes
from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.device_factor import Elimination, elimination
from dcr_lightning._linalg.levels import Coarsening
from dcr_lightning._linalg.multigrid import Smoother, System
from dcr_lightning._linalg.scalar_nodes import ScalarNodes
from dcr_lightning._sparse import Multiplier

_DAMPING = 0.75
"""The degrees are divided by this. Below 1, a step converges on any graph."""


class DeviceNodes(System):
    def __init__(self, system: ScalarNodes | BlockNodes, like: Tensor) -> None:
        self._system, self._like = system, like
        self.level, self.work = system.level, system.work
        offsets, columns, weights = system.level.graph
        rows = np.repeat(np.arange(self.level.size), np.diff(offsets))
        self._rows, self._columns = self._indices(rows), self._indices(columns)
        self._weights = self.tensor(weights[:, None])
        self.floor = system.floor
        if isinstance(system, ScalarNodes):
            self.ground = self.tensor(system.floor)
        else:
            grams, which, mass, ground = system.blocks
            blocks = self.tensor(grams)[self._indices(which)] * self.tensor(mass[:, None, None])
            self._blocks = blocks + self.tensor(ground).diag_embed()
        # By absolute weights, so that a step converges for a penalty with negative ones too.
        absolute = self.tensor(np.bincount(rows, abs(weights), self.level.size)[:, None])
        self._damped = self.degree + (1 / _DAMPING - 1) * absolute

    def coarsened(self, coarsening: Coarsening, share: Array) -> Self:
        return type(self)(self._system.coarsened(coarsening, share), self._like)

    @cached_property
    def direct(self) -> Elimination | None:
        return None if self.ground is None else elimination(self.level.graph, self.ground)

    def product(self, x: Tensor) -> Tensor:
        flow = self._weights * (x.index_select(0, self._rows) - x.index_select(0, self._columns))
        own = _apply(self._blocks, x) if self.ground is None else self.ground * x
        return own.index_add_(0, self._rows, flow)

    def smoother(self, free: Tensor) -> Smoother:
        inverse = self._inverse(free)

        def step(r: Tensor, x: Tensor) -> Tensor:
            return x.add_(inverse(r - self.product(x)))

        return lambda r, x: step(r, inverse(r) if x is None else step(r, x))

    def restrict(self, residual: Tensor) -> Tensor:
        parent, count = self._parents
        return residual.new_zeros(count + 1, residual.shape[1]).index_add_(0, parent, residual)[1:]

    def prolong(self, correction: Tensor, share: Tensor, x: Tensor) -> Tensor:
        padded = torch.cat([torch.zeros_like(correction[:1]), correction])
        return x.addcmul_(share, padded.index_select(0, self._parents[0]))

    def _inverse(self, free: Tensor) -> Multiplier:
        keep, degree = free.to(self._like.dtype), self._damped
        if self.ground is not None:
            return (keep / (self.ground + degree)).nan_to_num_(0.0, 0.0).mul
        assert isinstance(self._system, BlockNodes)
        blocks = self._blocks + degree.expand_as(keep).diag_embed()
        if self._system.summed:
            blocks = blocks + blocks.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
        blocks = blocks * keep[:, None] * keep[..., None]
        diagonal, nudge = (
            blocks.diagonal(dim1=1, dim2=2),
            max(NUDGE, 100 * torch.finfo(keep.dtype).eps),
        )
        diagonal.copy_(torch.where(diagonal > 0, diagonal * (1 + nudge), 1))
        factor = torch.linalg.cholesky_ex(blocks)[0]
        half = torch.linalg.solve_triangular(factor, keep.diag_embed(), upper=False)
        inverse = half.mT @ half
        if self._system.summed:
            sums = inverse.sum(2, keepdim=True)
            inverse -= sums * (sums / sums.sum(1, keepdim=True)).nan_to_num_(0.0).mT
        return lambda r: _apply(inverse, r)

    @cached_property
    def _parents(self) -> tuple[Tensor, int]:
        """Each node's aggregate, from 1; the nodes with none go to 0."""
        assert self.level.coarsening
        return self._indices(self.level.coarsening.parent + 1), self.level.coarsening.level.size

    def tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self._like.dtype).to(self._like.device)

    def _indices(self, array: Array) -> Tensor:
        return torch.from_numpy(array.astype(np.int64)).to(self._like.device)


def _apply(blocks: Tensor, x: Tensor) -> Tensor:
    return (blocks @ x.unsqueeze(-1)).squeeze(-1)
