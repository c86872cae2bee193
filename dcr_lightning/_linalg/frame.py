"""How a batch of signals is laid out for the kernels on a graph."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.adjacency import Adjacency
from dcr_lightning._linalg.compiled import Array, runs_compiled
from dcr_lightning._linalg.device_nodes import DeviceNodes
from dcr_lightning._linalg.lanes import WIDTH
from dcr_lightning._linalg.levels import Level
from dcr_lightning._linalg.memory import reordered
from dcr_lightning._linalg.multigrid import System, multigrid
from dcr_lightning._linalg.scalar_nodes import ScalarNodes
from dcr_lightning._sparse import Indices, Multiplier


@dataclass(frozen=True)
class Frame:
    """`count` signals of `channels` values at each node, as the rows of a tensor.

    With `lanes` they share one graph and lie side by side at each node, so that one pass over the
    edges serves them all. Otherwise each has a copy of the graph, and the copies make one graph.
    A tensor that has entered the frame keeps its shape, and is a view of the kernels' layout.
    """

    adjacency: Adjacency
    count: int
    channels: int
    lanes: bool

    def enter(self, v: Tensor) -> Tensor:
        return self.laid_out(v, self.adjacency.order)

    def laid_out(self, v: Tensor, order: Indices | None = None) -> Tensor:
        """In the kernels' layout, with the nodes in that `order` or else in their own."""
        v = v if v.ndim > 1 else v[None]
        if order is None and self.count == 1:
            return v.contiguous()
        if self.lanes and self.count < WIDTH and v.is_cpu:  # torch is slow to broadcast on a few.
            v = v.expand(self.count, -1)
        if order is not None and self.lanes:
            return reordered(v.T, order.on(v.device)).T
        if order is not None:
            v = self._by_nodes(v, order.on(v.device))
        return v.T.contiguous().T if self.lanes else v.contiguous()

    def leave(self, v: Tensor) -> Tensor:
        if self.adjacency.place is None:
            return v
        place = self.adjacency.place.on(v.device)
        if self.lanes:
            return reordered(v.T, place).T
        return self._by_nodes(v, place)

    def _by_nodes(self, v: Tensor, order: Tensor) -> Tensor:
        nodes = v.unflatten(1, (-1, self.channels))
        if len(v) == 1:
            return reordered(nodes[0], order).view(1, -1)
        return nodes.index_select(1, order).flatten(1)

    def by_node(self, v: Tensor) -> Tensor:
        """The kernels' (nodes, channels) array of a tensor that has entered."""
        if self.count == 1:
            return v.reshape(-1, self.channels).contiguous()
        v = v.expand(self.count, -1)
        return (v.T if self.lanes else v.reshape(-1, self.channels)).contiguous()

    def by_instance(self, v: Tensor) -> Tensor:
        return v.T if self.lanes else v.view(self.count, -1)

    def on_host(self, v: Tensor) -> Array:
        """`by_node` in float64 on the host, for a tensor that has not entered."""
        return self.by_node(self.enter(v.cpu().double())).numpy()

    def level(self, weight: Tensor) -> Level:
        """The graph, with weights (E,) or (count, E)."""
        weights = np.atleast_2d(weight.cpu().double().numpy())
        copies = 1 if self.lanes else self.count
        return Level(self.adjacency.weighted(np.broadcast_to(weights, (copies, weights.shape[1]))))

    def scalar_system(self, level: Level, ground: Tensor) -> System:
        """L + diag(ground), for the device of `ground`."""
        lanes = self.count if self.lanes else 1
        if not runs_compiled(ground):
            return DeviceNodes(ScalarNodes(level, self.on_host(ground), lanes), ground)
        frame = replace(self, count=1) if self.lanes and _is_shared(ground) else self
        return ScalarNodes(level, frame.on_host(torch.atleast_2d(ground)[: frame.count]), lanes)

    def product(self, system: System) -> Multiplier:
        return lambda v: self.by_instance(system.product(self.by_node(v)))

    def preconditioner(
        self, system: System, free: Tensor, stretch: Tensor | None = None
    ) -> Multiplier:
        """With a `stretch`, the system is for the unknowns over that. It has not entered."""
        if stretch is not None:
            plain, factors = self.preconditioner(system, free), self.enter(stretch)
            return lambda r: plain(r * factors).mul_(factors)
        shared = self.lanes and isinstance(system, ScalarNodes) and _is_shared(free)
        cycle = multigrid(system, free[:1].T.contiguous() if shared else self.by_node(free))
        return lambda r: self.by_instance(cycle(self.by_node(r)))

    def outside(self, function: Multiplier) -> Multiplier:
        """`function`, for tensors that have not entered."""
        return lambda v: self.leave(function(self.enter(v)))


def _is_shared(v: Tensor) -> bool:
    """Whether all the rows are the same, so that a kernel need read only one."""
    return v.ndim == 1 or (v[-1].equal(v[0]) and v.equal(v[0].expand_as(v)))
