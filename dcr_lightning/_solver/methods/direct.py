"""Dense Cholesky factors of H on each face: for small or ill-conditioned problems."""

from functools import cached_property

import torch
from torch import Tensor

from dcr_lightning._dense import times
from dcr_lightning._linalg import cholesky
from dcr_lightning._problem import Quadratic
from dcr_lightning._solver.methods.base import Method, Request, Step
from dcr_lightning._tensors import Rows, select_rows

MAX_ENTRIES = 2**26
"""The most entries in one stack of matrices. A larger batch goes in parts, and keeps no factor."""


class Direct(Method):
    """Keeps each instance's last factor, for refinement and for the backward pass."""

    name = "cholesky"
    exact = True

    def __init__(self, quadratic: Quadratic) -> None:
        super().__init__(quadratic)
        self._part = max(1, MAX_ENTRIES // quadratic.design.shape[1] ** 2)
        self._kept: tuple[Tensor, Tensor] | None = None
        self._shifted: tuple[Tensor, Tensor] | None = None

    def step(self, request: Request) -> Step:
        if len(self.quadratic.b) <= self._part:
            hessian = select_rows(self._hessian, request.rows, 2)
            return self._step(request, hessian, self._remembered_factor(request, hessian))
        rows = self.numbered(request)
        steps = []
        for start in range(0, len(rows), self._part):
            fields = rows, *request[1:]
            cut = slice(start, start + self._part)
            part = Request._make(f[cut] if isinstance(f, Tensor) else f for f in fields)
            shared = self.quadratic.shares_hessian
            hessian = self._hessian if shared else self.quadratic.select(part.rows).hessian()
            steps.append(self._step(part, hessian, self._factor(part, hessian)))
        return Step._make(map(torch.cat, zip(*steps, strict=True)))

    @cached_property
    def _hessian(self) -> Tensor:
        return self.quadratic.hessian()

    def _step(self, request: Request, hessian: Tensor, factor: Tensor) -> Step:
        move, gradient = request.move, request.gradient
        moved = gradient if move is None else gradient + times(move, hessian)
        change = cholesky.substitute(factor, -moved * request.free)
        gradient = moved + times(change, hessian)
        if request.shift is not None:
            gradient = gradient + request.shift * change
        pivots = factor.diagonal(dim1=-2, dim2=-1)
        regular = cholesky.is_regular(pivots, select_rows(self.quadratic.scale, request.rows))
        return Step(change if move is None else change + move, gradient, regular)

    def _factor(self, request: Request, hessian: Tensor, among: Rows = None) -> Tensor:
        diagonal = select_rows(select_rows(self.quadratic.scale, request.rows), among).square()
        free = select_rows(request.free, among)
        hessian, n = select_rows(hessian, among, 2), free.shape[-1]
        if request.shift is None and n > 64 and (size := int(free.sum(-1).max())) < 0.7 * n:
            return _factor_of_small_faces(hessian, free, diagonal.expand(free.shape), size)
        matrix = cholesky.padded(hessian, free, diagonal)
        if request.shift is not None:
            matrix.diagonal(dim1=-2, dim2=-1).add_(request.shift)
        return cholesky.factorize(matrix)

    def _remembered_factor(self, request: Request, hessian: Tensor) -> Tensor:
        if request.shift is not None:  # A predictor and its corrector pass the same tensor.
            if self._shifted is None or self._shifted[0] is not request.shift:
                self._shifted = request.shift, self._factor(request, hessian)
            return self._shifted[1]
        self._shifted = None
        if self._kept is None:
            factor = self._factor(request, hessian)
            if request.rows is None:
                self._kept = request.free.clone(), factor
            return factor
        faces, factors = self._kept
        stale = (select_rows(faces, request.rows) != request.free).any(-1).nonzero().squeeze(-1)
        if len(stale) == len(faces):
            self._kept = request.free.clone(), self._factor(request, hessian)
        elif len(stale):
            rows = self.numbered(request)[stale]
            faces[rows], factors[rows] = request.free[stale], self._factor(request, hessian, stale)
        return select_rows(self._kept[1], request.rows, 2)


def _factor_of_small_faces(hessian: Tensor, free: Tensor, diagonal: Tensor, size: int) -> Tensor:
    """The same factors from blocks of order `size`. Nodes keep their order, so it is triangular."""
    index = (~free).argsort(dim=-1, stable=True)[:, :size]
    blocks = cholesky.principal_blocks(hessian, index)
    blocks = cholesky.padded(blocks, free.gather(-1, index), diagonal.gather(-1, index))
    factor, rows = torch.diag_embed(diagonal.sqrt()), torch.arange(len(free), device=free.device)
    factor[rows[:, None, None], index[:, :, None], index[:, None]] = cholesky.factorize(blocks)
    return factor
