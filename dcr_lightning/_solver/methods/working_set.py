"""A wide A whose answer has few entries off their bounds: `active-set` on a few columns at a time.

The set holds the entries that are off their bounds, and as many again that pull hardest to leave
them. Only its block of H is formed. Each round costs one product with the whole A, and ends lower.
"""

from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import EPS, Array, host
from dcr_lightning._linalg.products import weighted_gram
from dcr_lightning._linalg.updated_factor import DEPENDENT
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Sparse
from dcr_lightning._solver.judge import Judge
from dcr_lightning._solver.methods.active_set import ActiveSet, run_kernel
from dcr_lightning._solver.methods.base import Method

_NEWCOMERS = 64
"""The least number that join the set in a round."""


class WorkingSet(Method):
    """It has one try. At the first instance whose set outgrows `largest`, it leaves the rest."""

    name = ActiveSet.name

    def __init__(self, quadratic: Quadratic, largest: int) -> None:
        super().__init__(quadratic)
        self._largest, self._tried = largest, False

    @property
    def spent(self) -> bool:
        return self._tried

    def improve(self, judge: Judge, rows: Array, running: Array) -> tuple[Tensor, Array]:
        x, gradient = (v.clone() for v in judge.start(rows))
        self._tried, limits = True, judge.steps_left(rows)
        for i in running.nonzero()[0].tolist():
            found = self._descend(self._instance(i), x[i : i + 1], gradient[i : i + 1], limits[i])
            if found is None:
                break
            x[i], rounds, amplification = found
            judge.iterations[rows[i]] += rounds
            judge.observe(rows[i : i + 1], amplification)
        return x, np.zeros_like(running)

    def solve_face(self, free: Tensor, v: Tensor, goal: Tensor, running: Array) -> Tensor:
        u, endless = np.zeros(v.shape), np.full((1, 1), np.inf)
        for i in running.nonzero()[0].tolist():
            if len(chosen := np.flatnonzero(host(free[i]))) > self._largest:
                u[i] = np.nan
            elif len(chosen):
                own, upper = u[i, chosen][None], endless.repeat(len(chosen), 1)
                block, force = self._block(self._instance(i), chosen), -host(v[i])[chosen][None]
                _, (pivots, _) = run_kernel(block, own, force, -upper, upper, np.ones(1, np.int64))
                u[i, chosen] = np.nan if pivots[0] < DEPENDENT else own[0]
        return torch.from_numpy(u)

    def _descend(
        self, own: Quadratic, x: Tensor, gradient: Tensor, limit: int
    ) -> tuple[Tensor, int, Array] | None:
        """The solution, the kernel's rounds and the amplification, for a batch of one."""
        box, x, rounds, amplification = own.feasible, x.clone(), 0, np.ones(1)
        point, (lower, upper) = x.numpy(), (bound.expand_as(x).numpy() for bound in box.bounds(x))
        rounding, chosen = (EPS * own.gauge.data.item()) ** 2, np.arange(0)
        while rounds < limit:
            inside, pull = host(box.interior(x)), host(gradient / own.scale)
            urge = np.where(lower == upper, -np.inf, np.where(point == upper, pull, -pull))
            urge[inside] = np.inf
            if not (np.delete(urge, chosen) > 0).any():
                break
            if (count := int(inside.sum())) + _NEWCOMERS > self._largest:
                return None
            size = min(count + max(count, _NEWCOMERS), self._largest, urge.size)
            chosen = np.sort(np.argpartition(-urge[0], size - 1)[:size])
            whole = point, host(gradient), lower, upper
            part, slope, low, high = (v.take(chosen, 1) for v in whole)
            allowed = np.array([min(limit - rounds, 100 + 10 * size)])
            used, least = run_kernel(self._block(own, chosen), part, slope, low, high, allowed)
            gain = np.vdot(point[:, chosen] - part, slope + host(gradient)[:, chosen]) / 2
            point[:, chosen], rounds, amplification = part, rounds + used[0], 1 / least.min(0)
            if not gain > rounding * size:
                break
            gradient = own.gradient(x)
        return x[0], rounds, amplification

    def _instance(self, i: int) -> Quadratic:
        return self.quadratic.select(None if len(self.quadratic.b) == 1 else slice(i, i + 1))

    def _block(self, own: Quadratic, chosen: Array) -> Tensor:
        """H on those entries."""
        columns = self._columns[:, chosen]
        columns = columns if isinstance(columns, np.ndarray) else columns.toarray()
        block = weighted_gram(torch.from_numpy(columns), own.weights.flatten())
        topology, weight, _ = own.coupling
        place = np.full(topology.num_nodes, -1)
        place[chosen] = np.arange(len(chosen))
        ends = place[topology.edges.array]
        within = np.flatnonzero(ends.min(0) >= 0)
        for places in ends[:, within], ends[::-1, within]:
            np.subtract.at(block.numpy(), tuple(places), host(weight).ravel()[within])
        block.diagonal().add_(own.graph_diagonal.flatten()[chosen])
        return block

    @cached_property
    def _columns(self) -> Array | scipy.sparse.csc_array:
        design = self.quadratic.design
        if isinstance(design, Sparse):
            return design.pattern.scipy(design.values).tocsc()
        return design.values.numpy()
