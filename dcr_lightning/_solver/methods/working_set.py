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
from dcr_lightning._linalg.dense_gram import weighted_gram
from dcr_lightning._linalg.updated_factor import DEPENDENT
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Sparse
from dcr_lightning._solver import costs
from dcr_lightning._solver.judge import Judge
from dcr_lightning._solver.methods.active_set import ActiveSet, run_kernel
from dcr_lightning._solver.methods.base import Method

_NEWCOMERS = 64
"""The least number that join the set in a round."""


class WorkingSet(Method):
    """It leaves the rest of the batch once an instance needs more than its share of the `time`.

    So it does once it has spent as much as the whole H would take, if the batch could share that.
    """

    name = ActiveSet.name
    exact = True

    def __init__(self, quadratic: Quadratic, time: float) -> None:
        super().__init__(quadratic)
        self._share, self._spent = time / len(quadratic.b), False
        self._used, self._whole = 0.0, costs.shared_hessian(quadratic)
        self.final = not quadratic.graph_diagonal.any()  # A larger face would be singular.

    @property
    def spent(self) -> bool:
        return self._spent

    def improve(self, judge: Judge, rows: Array, running: Array) -> tuple[Tensor, Array]:
        x, gradient = (v.clone() for v in judge.start(rows))
        limits = judge.steps_left(rows)
        for i in running.nonzero()[0].tolist():
            given = self._instance(i), x[i : i + 1], gradient[i : i + 1], limits[i]
            if (i and self._used > self._whole) or (found := self._descend(*given)) is None:
                self._spent = True
                break
            x[i], rounds, amplification = found
            judge.iterations[rows[i]] += rounds
            judge.observe(rows[i : i + 1], amplification)
            # After an exact fit, rounding alone lets in a column that depends on the others.
            judge.measured[rows[i]] = amplification[0] if amplification * DEPENDENT < 1 else np.nan
        return x, np.zeros_like(running)

    def solve_face(self, free: Tensor, v: Tensor, goal: Tensor, running: Array) -> Tensor:
        u, pivots = self._on_faces(free, host(v), running)
        u[pivots < DEPENDENT] = np.nan
        return torch.from_numpy(u)

    def independent(self, free: Tensor, running: Array) -> Tensor:
        force = np.broadcast_to(np.random.default_rng(0).uniform(1, 2, free.shape[1]), free.shape)
        return torch.from_numpy(self._on_faces(free, force, running)[0] != 0)

    def _on_faces(self, free: Tensor, v: Array, running: Array) -> tuple[Array, Array]:
        """H⁻¹v and the least relative pivots². Both are 0 on a face that would take too long."""
        u, pivots = np.zeros(v.shape), np.ones(len(v))
        for i in running.nonzero()[0].tolist():
            instance, chosen = self._instance(i), np.flatnonzero(host(free[i]))
            if costs.working_round(instance, len(chosen)) > self._share:
                pivots[i] = 0
            elif len(chosen):
                own, upper = u[i, chosen][None], np.full((1, len(chosen)), np.inf)
                given = own, -v[i, chosen][None], -upper, upper, np.ones(1, np.int64)
                pivots[i] = run_kernel(self._block(instance, chosen), *given)[1][0, 0]
                u[i, chosen] = own[0]
        return u, pivots

    def _descend(
        self, own: Quadratic, x: Tensor, gradient: Tensor, limit: int
    ) -> tuple[Tensor, int, Array] | None:
        """The solution, the kernel's rounds and the amplification, for a batch of one."""
        box, x, rounds, amplification = own.feasible, x.clone(), 0, np.ones(1)
        point, (lower, upper) = x.numpy(), (bound.expand_as(x).numpy() for bound in box.bounds(x))
        rounding, chosen, before = (EPS * own.gauge.data.item()) ** 2, np.arange(0), self._used
        while rounds < limit:
            inside, pull = host(box.interior(x)), host(gradient / own.scale)
            urge = np.where(lower == upper, -np.inf, np.where(point == upper, pull, -pull))
            urge[inside] = np.inf
            if not (np.delete(urge, chosen) > 0).any():
                break
            count = int(inside.sum())
            size = min(count + max(count, _NEWCOMERS), urge.size)
            self._used += costs.working_round(own, size)
            if self._used - before > self._share:
                return None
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
