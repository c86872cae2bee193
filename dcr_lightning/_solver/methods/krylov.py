"""Products only: any A, on any device.

Where the graph outweighs the data, the preconditioner is a multigrid cycle. Otherwise it is the
diagonal of H, with a product with the Laplacian if A smooths. If each has its region, as under a
blur with a hole in the mask, every node gets its share of the two.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from dcr_lightning._linalg.frame import Frame
from dcr_lightning._linalg.multigrid import System, following
from dcr_lightning._linalg.sharpening import Sharpening, random_signs
from dcr_lightning._linalg.sparse_gram import SparseGram
from dcr_lightning._linalg.vectors import dot
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Dense
from dcr_lightning._solver.costs import shares_matrix
from dcr_lightning._solver.methods.descent import Descent
from dcr_lightning._solver.methods.grounding import gains, grounding, is_stiff
from dcr_lightning._sparse import Multiplier

_ROUGH_RESPONSE = 0.15
"""A Rayleigh quotient of H, scaled to a unit diagonal. It is near 1 for an incoherent A."""
_SCARCE = 3
"""With more unknowns to a row, the null space of A is as slow as a region that it does not read."""
_SHARP = 8
"""The weight of L + sI beside a cycle, for a mean diagonal of 1. Most of what A leaves is small."""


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
        # With a dense A it runs only in the hope of a few iterations, and a factor stands by.
        self._on_trial = isinstance(quadratic.design, Dense) and budget < 2**62
        if self._on_trial and self._gives_way():
            self._budget = 0

    @property
    def block(self) -> int:
        return (4 if self._system is None else 1) * (1 if self.scale.is_cpu else 4)

    def enter(self, v: Tensor) -> Tensor:
        """A batch that shares A stays in the graph's lanes, but in the order of A's columns."""
        lanes = self._frame.lanes and self._frame.count > 1 and shares_matrix(self.quadratic)
        return self._frame.laid_out(v) if lanes else v

    def product(self, v: Tensor) -> Tensor:
        return self._coupling(v).add_(self._gram(v))

    def face_product(self, free: Tensor) -> Multiplier | None:
        gram = self._gram.on(free) if isinstance(self._gram, SparseGram) else None
        if gram is None:
            return None
        narrow = copy(self)
        narrow._gram = gram
        return narrow.product

    def preconditioner(self, free: Tensor) -> Multiplier:
        if self._sharpening is None:
            return self._cycle(self._system, free)
        factors, sharpen = free * self._sharp_factors, self._sharpening.on(free)
        if self._system is None:
            return lambda r: sharpen(r * factors).mul_(factors)
        factors *= (_SHARP / (1 + self._sharpening.shifts[:, None])).sqrt()
        cycle, share = self._cycle(self._system, free), self._share.square()
        return lambda r: sharpen(r * factors).mul_(factors).addcmul_(share, cycle(r * share))

    def _cycle(self, system: System | None, free: Tensor) -> Multiplier:
        """With no system, the diagonal."""
        if system is None:
            return (free / self.scale.square()).mul
        frame, stretch = self._frame, self.quadratic.stretch
        return frame.outside(frame.preconditioner(system, frame.enter(free), stretch))

    def _gives_way(self) -> bool:
        """Whether H damps a rough signal, as under a smooth A. Iterations then lose to a factor."""
        if self._system is not None:
            return False
        topology, scale = self.quadratic.topology, self.scale.expand(self._frame.count, -1)
        rough = topology.laplacian_product(scale.new_ones(topology.num_edges), random_signs(scale))
        response = dot(rough / scale, self.product(rough / scale))
        return bool((response < _ROUGH_RESPONSE * dot(rough, rough)).all())

    @cached_property
    def _sharpening(self) -> Sharpening | None:
        """It goes by the pattern of the graph, since A knows nothing of the weights."""
        topology, scale = self.quadratic.topology, self.scale.expand(self._frame.count, -1)
        if not topology.num_edges or self._on_trial or (self._system and not self._has_regions):
            return None
        frame = replace(self._frame, adjacency=topology.adjacency, lanes=True)
        even = scale.new_full((topology.num_edges,), topology.num_nodes / topology.num_edges / 2)
        (m, n), factors = self.quadratic.design.shape, self._sharp_factors
        return Sharpening.of(
            lambda v: self.product(v * factors) * factors, frame, even, scale, n / max(m, 1)
        )

    @cached_property
    def _sharp_factors(self) -> Tensor:
        """They scale H to a unit diagonal, less the share that a cycle serves."""
        return (1 if self._system is None else (1 - self._share).sqrt()) / self.scale

    @cached_property
    def _share(self) -> Tensor:
        return self.enter(following(self.quadratic.graph_diagonal, self._ground))

    @cached_property
    def _ground(self) -> Tensor:
        return grounding(self.quadratic)

    @cached_property
    def _system(self) -> System | None:
        return self._grounded(self._ground)

    @cached_property
    def _has_regions(self) -> bool:
        """Whether A may rule one part of the graph, and leave another to be the slowest."""
        m, n = self.quadratic.design.shape
        return n <= _SCARCE * m and not isinstance(self.quadratic.design, Dense)

    def _grounded(self, ground: Tensor) -> System | None:
        stiff = is_stiff(self.quadratic, ground).any()
        if not (stiff or self._has_regions):
            return None
        level, (_, weight, excess) = self._level, self.quadratic.levelled
        if (stretch := self.quadratic.stretch) is not None:
            level, ground = self._frame.level(weight), ground * stretch.square()
        system = self._frame.scalar_system(level, ground if excess is None else ground + excess)
        system.gains = gains(self.quadratic, self._gram, self._frame, level)
        return system if stiff or system.has_wide_gap else None
