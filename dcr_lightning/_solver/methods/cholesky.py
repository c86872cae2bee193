"""A dense H on any device: a batch of Cholesky factors of its block on each face."""

from functools import partial

import torch
from torch import Tensor

from dcr_lightning._linalg.cholesky import face_solver, principal_blocks
from dcr_lightning._linalg.products import times
from dcr_lightning._problem import Quadratic
from dcr_lightning._solver.methods.base import MAX_ENTRIES
from dcr_lightning._solver.methods.descent import Descent
from dcr_lightning._sparse import Multiplier


class Cholesky(Descent):
    name = "cholesky"
    exact = True

    def __init__(self, quadratic: Quadratic) -> None:
        super().__init__(quadratic)
        self._hessian = quadratic.hessian()
        self._size: int | None = None

    @classmethod
    def capacity(cls, quadratic: Quadratic) -> int:
        return max(1, MAX_ENTRIES // quadratic.design.shape[1] ** 2)

    def product(self, v: Tensor) -> Tensor:
        return times(v, self._hessian)

    def differs(self, free: Tensor, last: Tensor) -> bool:
        """The same wait brings the size of the next factor."""
        changes, self._size = torch.stack([free != last, free]).sum(-1).amax(-1).tolist()
        return changes > 0

    def preconditioner(self, free: Tensor) -> Multiplier:
        size, self._size = self._size, None
        return face_solver(partial(principal_blocks, self._hessian), free, size)
