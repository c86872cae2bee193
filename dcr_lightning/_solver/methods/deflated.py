"""`cg` that takes up a coarse space once a step has shown the problem to be hard."""

from functools import cached_property, partial
from math import inf

from torch import Tensor

from dcr_lightning._linalg.cg import Deflate
from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.deflation import Deflation, Products, Terms
from dcr_lightning._linalg.multigrid import System
from dcr_lightning._linalg.sparse_gram import SparseGram
from dcr_lightning._problem.design import Design
from dcr_lightning._solver import costs
from dcr_lightning._solver.methods.coarse_space import CoarseSpace, coarse_space
from dcr_lightning._solver.methods.krylov import Krylov
from dcr_lightning._sparse import Multiplier


class Deflated(Krylov):
    _deflates = False
    _deflation: Deflation | None = None

    @property
    def block(self) -> int:
        return super().block if self._deflation is None else 1

    @property
    def stint(self) -> int:
        return super().stint if self._deflates or self._space is None else self._space.stint

    def direction(
        self, free: Tensor, rhs: Tensor, goal: Tensor, running: Array, x: Tensor | None = None
    ) -> tuple[Tensor, bool]:
        before = self.iterations
        change, unfinished = super().direction(free, rhs, goal, running, x)
        if unfinished and x is not None and self.iterations - before >= self.stint:
            self._deflates, self._prepared = True, None
        return change, unfinished

    def preconditioner(self, free: Tensor) -> Multiplier:
        self._deflation = None  # Free the old one first.
        if self._deflates and self._space is not None:
            self._budget -= self._space.cost
            self._deflation = Deflation.of(self._terms, self._space.aggregate, free)
            if self._deflation is None:
                self._space = None
        if self._deflation is None:
            return super().preconditioner(free)
        return self._cycle(self._smoothing, free)

    def deflation(self, face: Tensor | None) -> Deflate | None:
        if self._deflation is None:
            return None
        A: Design | SparseGram = self.quadratic.design
        if isinstance(self._gram, SparseGram):
            A = (None if face is None else self._gram.on(face)) or self._gram
        return partial(self._deflation, Products(A.apply, A.adjoint, self._coupling))

    def _gives_way(self) -> bool:
        """A coarse space holds a smooth A for less than a sparse factor, but not a dense one."""
        return super()._gives_way() and (costs.dense(self.quadratic) < inf or self._space is None)

    @cached_property
    def _space(self) -> CoarseSpace | None:
        return coarse_space(self.quadratic, self.product, self._frame, self._level)

    @cached_property
    def _smoothing(self) -> System | None:
        """With the whole diagonal of long rows, since the coarse space holds the smooth modes."""
        return self._grounded(self.quadratic.data_diagonal)

    @property
    def _terms(self) -> Terms:
        (topology, weight, _), gram = self.quadratic.coupling, self._gram
        A = gram.columns if isinstance(gram, SparseGram) else self.quadratic.design.values
        return Terms(A, self.quadratic.weights, topology.edges.array, weight, self._excess)
