"""Node blocks: a mask, or `unmix`, where A ties no two nodes together.

H is then the graph plus a number or a k × k block at each node. On the CPU, sweeps that minimise at
one node after another find the face, and multigrid solves on it. This is truncated nonsmooth Newton
multigrid (Gräser and Sander). Other devices apply the same levels in torch, with Jacobi steps.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.block_nodes import BlockNodes, Blocks
from dcr_lightning._linalg.compiled import Array, runs_compiled
from dcr_lightning._linalg.device_nodes import DeviceNodes
from dcr_lightning._linalg.frame import Frame
from dcr_lightning._linalg.levels import Level
from dcr_lightning._linalg.memory import anew, copied
from dcr_lightning._linalg.multigrid import Relaxer, System
from dcr_lightning._linalg.scalar_nodes import ScalarNodes
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._problem.penalty import LAPLACIAN, Coupling
from dcr_lightning._solver.methods.descent import Descent
from dcr_lightning._sparse import Multiplier

_SWEEPS, _BLOCK_GAIN = 4, 0.5
"""A block of so many sweeps must shrink the next one's change by this, or multigrid is faster."""
_JACOBI_PER_SWEEP = 6
_OMEGA = 1.5
"""The most over-relaxation for sweeps that only look for the face."""


class Nodes(Descent):
    name = "nodes"
    narrows = True

    def __init__(self, quadratic: Quadratic, budget: int = 2**62) -> None:
        super().__init__(quadratic, budget)
        (topology, weight, _), design = quadratic.coupling, quadratic.design
        lanes = weight.ndim == 1 and not isinstance(design, Mixing)
        self._frame = Frame(topology.adjacency, len(quadratic.b), design.channels, lanes)
        self._system = self._levelled = _system(quadratic, self._frame, quadratic.coupling)
        if quadratic.stretch is not None:
            self._levelled = _system(quadratic, self._frame, quadratic.levelled, quadratic.stretch)
        self.exact = self._levelled.direct is not None
        self._omega, self._sweeps_pay = 1.0, False
        if isinstance(self._system, ScalarNodes | BlockNodes):
            omega, scalar = _first_omega(self._levelled), isinstance(self._system, ScalarNodes)
            self._sweeps_pay = scalar and (omega - 1) ** _SWEEPS < _BLOCK_GAIN
            self._omega = omega if self._sweeps_pay else min(omega, _OMEGA)

    @property
    def block(self) -> int:
        return 1 if self.scale.is_cpu or self.exact else 3

    @cached_property
    def knows_face(self) -> bool:
        """With a mask and L, x lies between the least and the largest of the data and the pins."""
        quadratic, q = self.quadratic, self.quadratic.linear_term
        if quadratic.penalty is not LAPLACIAN or not isinstance(self._system, ScalarNodes):
            return False
        if quadratic.lower is quadratic.upper is None:
            return bool(q.min() >= 0)
        lower, upper = quadratic.feasible.bounds(q)
        pinned, ground = lower == upper, quadratic.data_diagonal
        ground = ground if quadratic.ridge is None else ground + quadratic.ridge
        low, high = lower.where(~pinned, -math.inf).max(), upper.where(~pinned, math.inf).min()
        values = torch.where(pinned, lower, q / ground)  # NaN where nothing pulls, and so no test.
        return bool(low <= high and not ((values < low) | (values > high)).any())

    def enter(self, v: Tensor) -> Tensor:
        return self._frame.enter(v)

    def leave(self, v: Tensor) -> Tensor:
        return self._frame.leave(v)

    def product(self, v: Tensor) -> Tensor:
        return self._frame.product(self._system)(v)

    def preconditioner(self, free: Tensor) -> Multiplier:
        return self._frame.preconditioner(self._levelled, free, self.quadratic.stretch)

    def relax(self, x: Tensor, gradient: Tensor, goal: Array) -> tuple[Tensor, Tensor]:
        """Blocks of sweeps, for as long as they gain faster than multigrid would."""
        if not isinstance(self._system, ScalarNodes | BlockNodes):
            return self._jacobi_steps(x, gradient)
        if not self._sweeps_pay and self.knows_face:
            return x, gradient
        moved = copied(self._frame.by_node(x))
        self._sweep_down(moved.numpy(), goal)
        gradient = self._system.product(moved).sub_(self._linear_term)
        return self._frame.by_instance(moved), self._frame.by_instance(gradient)

    def _sweep_down(self, x: Array, goal: Array) -> None:
        """A few slow lanes do not stop the rest, since the driver can take them on alone."""
        # Without lanes the moves come as one sum. A b of zeros has a goal whose square underflows.
        enough = np.fmax(goal**2 if self._frame.lanes else goal @ goal / 100, np.finfo(float).tiny)
        last, wanted = np.full(2, np.inf), np.ones(x.shape[1], bool)
        # A sweep that factors each node's block costs several of CG's, so later ones are fewer.
        costly = self.iterations and isinstance(self._system, BlockNodes)
        count = _SWEEPS // 2 if costly else _SWEEPS
        while True:
            squares = self._sweep(x, self._omega, count, wanted)
            if squares is None or not self._sweeps_pay or (squares <= enough).all():
                return
            wanted, excess = ~(squares <= enough), np.sort(squares / enough)
            most = excess[: len(excess) - len(excess) // 8]
            change = np.sqrt([excess.sum(), most.sum()])
            whole, part = change / last
            gain = whole if whole < _BLOCK_GAIN or most[-1] <= 1 else part
            self._sweeps_pay, last = bool(gain < _BLOCK_GAIN), change
            self._learn(gain ** (1 / _SWEEPS))

    def _jacobi_steps(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Each may move the edge of a region of zeros as far as a Newton step would, for no wait.

        They go downhill where H has no positive entry off its diagonal.
        """
        if self._system.ground is None or self._system.level.graph.values.min(initial=0) < 0:
            return x, gradient
        step, q = -0.9 / self.scale.square(), self.enter(self.quadratic.linear_term)
        for _ in range(_JACOBI_PER_SWEEP * _SWEEPS):
            x = self.feasible.clamp(torch.addcmul(x, step, gradient))
            gradient = self.product(x).sub_(q)
        return x, gradient

    def _learn(self, rate: float) -> None:
        """Raise ω to Young's, for the slowest mode that the `rate` of the last sweeps shows.

        Near the best ω a rate is slow for other reasons, and says nothing (Hageman and Young).
        """
        if not self._sweeps_pay:
            self._omega = min(self._omega, _OMEGA)
        elif (self._omega - 1) ** 0.65 < rate < 1:
            jacobi = (rate + self._omega - 1) ** 2 / (self._omega**2 * rate)
            self._omega = 2 / (1 + math.sqrt(max(1 - jacobi, 0)))

    @cached_property
    def _sweep(self) -> Relaxer:
        assert isinstance(self._system, ScalarNodes | BlockNodes)
        return self._system.relaxer(self._linear_term.numpy(), self._bounds)

    @cached_property
    def _linear_term(self) -> Tensor:
        return self._frame.by_node(self.enter(self.quadratic.linear_term))

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        """A row for each node, or one for all."""
        lower, upper = (
            np.full((1, self._frame.channels), bound.item())
            if bound.numel() == 1
            else self._frame.by_node(bound).numpy()
            for bound in self.feasible.bounds(self.scale)
        )
        return lower, upper


def _first_omega(system: System) -> float:
    """Young's, for the slowest mode that a glance shows, which is the constant."""
    floor, degree = torch.from_numpy(system.floor), system.degree
    in_series = anew(torch.mul, floor, degree).div_(anew(torch.add, floor, degree))
    held = in_series.nan_to_num_(0.0).sum(0).mean() / degree.sum()
    return 2 / (1 + math.sqrt(min(max(2 * held.nan_to_num(1.0).item(), 0.0), 1.0)))


def _system(
    quadratic: Quadratic, frame: Frame, coupling: Coupling, stretch: Tensor | None = None
) -> System:
    """H for the unknowns over `stretch`, whose `coupling` is given."""
    (_, weight, excess), design = coupling, quadratic.design
    ground = weight.new_zeros(design.shape[1]) if excess is None else excess
    level, mixes = frame.level(weight), isinstance(design, Mixing)
    mass = quadratic.node_grams[1] if mixes else quadratic.data_diagonal
    if stretch is not None:
        mass = mass * stretch[..., :: design.channels].square()
    if not mixes:
        return frame.scalar_system(level, anew(torch.add, mass, ground))
    system = _block_system(quadratic, frame, level, mass, frame.on_host(ground))
    return system if runs_compiled(weight) else DeviceNodes(system, weight)


def _block_system(
    quadratic: Quadratic, frame: Frame, level: Level, mass: Tensor, ground: Array
) -> BlockNodes:
    grams, mass = quadratic.node_grams[0].cpu().double(), mass.cpu().double()
    count, n, k = frame.count, mass.shape[-1], frame.channels
    grams, per_node = grams.expand(count, -1, k, k), grams.shape[-3] > 1
    order = np.arange(n) if frame.adjacency.order is None else frame.adjacency.order.array
    masses = mass.expand(count, n).numpy()[:, order].ravel()
    matrices = np.ascontiguousarray(
        (grams.numpy()[:, order] if per_node else grams.numpy()).reshape(-1, k, k)
    )
    which = np.arange(count * n) // (1 if per_node else n)
    least = quadratic.node_eigenvalues[..., 0].expand(count, n).numpy()[:, order].ravel()
    floor = (masses * least + ground.min(1))[:, None]
    return BlockNodes(level, Blocks(matrices, which, masses, ground), floor, quadratic.sum_to_one)
