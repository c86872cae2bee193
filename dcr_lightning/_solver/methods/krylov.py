"""Products only: any A, on any device.

The preconditioner knows the graph, and of A only its diagonal. It is the diagonal of H where the
data outweigh the graph, and otherwise a multigrid cycle.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.frame import Frame
from dcr_lightning._linalg.multigrid import System
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Dense, Sparse
from dcr_lightning._solver.methods.descent import Descent
from dcr_lightning._sparse import Multiplier

_STIFF = 0.5
"""The tr(αP) / tr(AᵀWA) from which the graph is worth a cycle."""


class Krylov(Descent):
    name = "cg"
    narrows = True

    def __init__(self, quadratic: Quadratic, budget: int = 2**62) -> None:
        super().__init__(quadratic, budget)
        topology, weight, excess = quadratic.coupling
        self._frame = Frame(topology.adjacency, len(quadratic.b), 1, weight.ndim == 1)
        self._level = self._frame.level(weight)
        self._excess = weight.new_zeros(topology.num_nodes) if excess is None else excess
        system = self._frame.scalar_system(self._level, self._excess)
        self._coupling = self._frame.outside(self._frame.product(system))
        self._gram = quadratic.design.gram_multiplier(quadratic.weights)

    @property
    def block(self) -> int:
        return (4 if self._system is None else 1) * (1 if self.scale.is_cpu else 4)

    def product(self, v: Tensor) -> Tensor:
        return self._coupling(v).add_(self._gram(v))

    def preconditioner(self, free: Tensor) -> Multiplier:
        if self._system is None:
            return (free / self.scale.square()).mul
        return self._frame.outside(
            self._frame.preconditioner(self._system, self._frame.enter(free))
        )

    @cached_property
    def _system(self) -> System | None:
        ground = grounding(self.quadratic)
        if not is_stiff(self.quadratic, ground).any():
            return None
        return self._frame.scalar_system(self._level, ground + self._excess)


def is_stiff(quadratic: Quadratic, ground: Tensor) -> Tensor:
    return quadratic.graph_diagonal.sum(-1) >= _STIFF * ground.sum(-1)


def grounding(quadratic: Quadratic) -> Tensor:
    """The diagonal of AᵀWA, with rows that read much of the graph all but left out, if few.

    Together they have a low rank, so conjugate gradients deal with each in a step or two, while
    their diagonal would hide the graph.
    """
    design, (m, n) = quadratic.design, quadratic.design.shape
    if isinstance(design, Dense):
        long = np.ones(m, bool)
    elif isinstance(design, Sparse):
        long = np.bincount(design.pattern.rows.array, minlength=m) > max(100, np.sqrt(n))
    else:
        return quadratic.data_diagonal
    if not 0 < long.sum() <= n / 8 or not quadratic.graph_diagonal.all():
        return quadratic.data_diagonal
    discount = torch.from_numpy(np.where(long, 1 / n, 1.0)).to(quadratic.weights.dtype)
    return design.column_squares(quadratic.weights * discount.to(quadratic.weights.device))
