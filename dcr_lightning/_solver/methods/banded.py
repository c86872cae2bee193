"""Banded Cholesky factors, for a short kernel on a chain. CPU only."""

import numpy as np
import scipy.sparse
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack
from torch import Tensor

from dcr_lightning._dense import single_blas_thread
from dcr_lightning._linalg import cholesky
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Dense, Sparse
from dcr_lightning._solver.methods.base import Method, Request, Step
from dcr_lightning._solver.methods.kept import KeptFactors
from dcr_lightning._sparse import Pattern
from dcr_lightning._tensors import select_rows


class Banded(Method):
    """Keeps each instance's last factor. H is stored by diagonals, as LAPACK takes it."""

    name = "banded"
    exact = True

    def __init__(self, quadratic: Quadratic, design: Sparse, width: int) -> None:
        super().__init__(quadratic)
        self._design, self._width = design.pattern.scipy(design.values), width
        self._hessians: dict[int, tuple[scipy.sparse.csr_array, np.ndarray]] = {}
        self._kept = KeptFactors[np.ndarray]()

    def step(self, request: Request) -> Step:
        rows = self.numbered(request).tolist()
        move = torch.zeros_like(request.gradient) if request.move is None else request.move
        with single_blas_thread():
            factors = self._kept.of(request, rows, self._factor)
            given = request.gradient.numpy(), move.numpy(), request.free.numpy()
            steps = list(map(self._step, rows, factors, *given))
        change, gradient, pivots = (torch.from_numpy(np.stack(p)) for p in zip(*steps, strict=True))
        if request.shift is not None:
            gradient += request.shift * change
        scale = select_rows(self.quadratic.scale, request.rows)
        return Step(change, gradient, cholesky.is_regular(pivots, scale))

    def _step(
        self, row: int, factor: np.ndarray, gradient: np.ndarray, move: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        hessian = self._hessian(row)[0]
        rhs = -(gradient + hessian @ move if move.any() else gradient) * free
        change = move + lapack.dpbtrs(factor, rhs, lower=True)[0]
        return change, gradient + hessian @ change, factor[0]

    def _factor(self, row: int, free: Tensor, shift: Tensor | None) -> np.ndarray:
        band, inside = self._hessian(row)[1], free.numpy()
        diagonal = np.where(band[0] > 0, band[0], 1) + (0 if shift is None else shift.numpy())
        if not inside.all():
            below = sliding_window_view(np.pad(inside, (0, self._width)), len(band))
            band = band * (below & inside[:, None]).T
        for growth in (0, *cholesky.growths(len(band), self.quadratic.b.dtype)):
            matrix = band.copy("F")
            matrix[0] = diagonal * (1 + growth)
            factor, failed = lapack.dpbtrf(matrix, lower=True, overwrite_ab=True)
            if not failed:
                break
        return factor

    def _hessian(self, row: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """H for products, and its lower band: entry (k, j) is H[j + k, j]."""
        row = 0 if self.quadratic.shares_hessian else row
        if row not in self._hessians:
            own, topology = self.quadratic.select(slice(row, row + 1)), self.quadratic.topology
            weighted = scipy.sparse.diags_array(own.weights.flatten().numpy()) @ self._design
            entries = topology.entries((own.alpha * own.edge_weight).flatten())
            hessian = self._design.T.tocsr() @ weighted + topology.pattern.scipy(entries)
            lower = scipy.sparse.tril(hessian, format="coo")
            band = np.zeros((self._width + 1, hessian.shape[0]), order="F")
            band[lower.row - lower.col, lower.col] = lower.data
            self._hessians[row] = hessian, band
        return self._hessians[row]


def find_band(quadratic: Quadratic) -> tuple[Sparse, int] | None:
    """A in sparse form and the bandwidth of H, if that band is narrow and mostly not zeros."""
    design, (m, n) = quadratic.design, quadratic.design.shape
    if not quadratic.b.is_cpu or design.values.ndim > design.core_dims or not m:
        return None
    tails, heads = quadratic.topology.edges.array
    width = int(abs(tails - heads).max(initial=0))
    if (
        isinstance(design, Dense)
        and max(width, int(design.values[m // 2].count_nonzero())) <= n / 4
    ):
        index = design.values.nonzero(as_tuple=True)
        pattern = Pattern(index[0].numpy(), index[1].numpy(), design.shape)
        design = Sparse(design.shape, design.values[index], pattern)
    if not isinstance(design, Sparse) or design.has_diagonal_gram:
        return None
    rows, columns = design.pattern.rows.array, design.pattern.columns.array
    width = max(width, int((columns - columns[np.searchsorted(rows, rows)]).max()))
    return (design, width) if width <= n / 4 and n * width <= 8 * len(rows) else None
