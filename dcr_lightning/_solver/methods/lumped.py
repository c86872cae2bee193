"""`cg` for rows that are far fewer than the nodes, and far outweigh the graph.

The preconditioner is the matrix of `sparse-cholesky` without the edges: all of AᵀWA, and the
diagonal of the rest. Once the nodes are eliminated, only a system in the rows is left, whatever the
graph. CG then sees the graph on the null space of A, so a smaller α costs no more iterations.
"""

import numpy as np
import scipy.sparse
from torch import Tensor

from dcr_lightning._linalg.cg import Stopping, conjugate_gradient
from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.face_factor import FaceFactors
from dcr_lightning._linalg.ordering import Ordering
from dcr_lightning._linalg.vectors import dot
from dcr_lightning._solver.methods.descent import Jams
from dcr_lightning._solver.methods.krylov import Krylov
from dcr_lightning._solver.methods.sparse import SparseCholesky
from dcr_lightning._sparse import Multiplier

_ROUGHLY, _MOST_ITERATIONS = 0.3, 30
"""What a solve on the central path leaves of the first step's residual, and what it may take."""
_FULL = 0.1
"""The share of the pairs of rows that must meet, for no order to spare much fill."""


class Lumped(SparseCholesky):
    name = Krylov.name
    exact = final = False
    gain = 1e-10
    """The rows' part goes at once. That is nearly all of a residual, but little of an error."""
    _centred = False

    def _structure(self, pairs: Array, entries: Array) -> tuple[FaceFactors, Array]:
        n, size = self.quadratic.design.shape[1], self._diagonal.shape[1]
        reads = pairs[1] >= n
        nodes, rows = pairs = pairs[:, reads]
        order = n + _row_order(
            scipy.sparse.csr_array((np.ones(len(rows)), (rows - n, nodes)), (size - n, n))
        )
        return FaceFactors(pairs, np.r_[:n, order]), np.ascontiguousarray(entries[:, reads])

    def detour(
        self, jams: Jams, x: Tensor, gradient: Tensor, free: Tensor, goal: Tensor, running: Array
    ) -> Tensor | None:
        """Exchanges after each short step. The first time that they miss, from the central path."""
        if jams.missed and not self._centred:
            self._centred, (x, gradient, free) = True, self._central(x, gradient, free, running)
        return self.exchange(x, gradient, free, goal, running)

    def _shifted(self, free: Tensor, shift: Tensor) -> Multiplier:
        inverse, diagonal = super()._shifted(free, shift), self.quadratic.graph_diagonal + shift
        factors = (free / diagonal.sqrt()).nan_to_num_(0, 0, 0)

        def product(v: Tensor) -> Tensor:
            return self.product(v).addcmul_(shift, v)

        def solve(r: Tensor) -> Tensor:
            left = r - product(first := inverse(r))
            goal = _ROUGHLY**2 * dot(left * factors, left * factors)
            stopping = Stopping(factors, goal, _MOST_ITERATIONS)
            return first.add_(conjugate_gradient(product, inverse, left, stopping)[0])

        return solve


def _row_order(pattern: scipy.sparse.csr_array) -> Array:
    """For the factor of AAᵀ."""
    m, meeting = pattern.shape[0], scipy.sparse.triu(pattern @ pattern.T, 1)
    if not 0 < meeting.nnz < _FULL * m * m / 2:
        return np.arange(m)
    return Ordering(np.stack(meeting.coords), m).pattern[2]
