"""L + sI as a preconditioner, for a matrix that smooths over the graph.

A blur or a projection damps the rough modes, and the Laplacian raises just those. So their product
has a narrower spectrum than the matrix alone, with nothing known of it but its products.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import Array
from dcr_lightning._linalg.frame import Frame
from dcr_lightning._linalg.levels import Level
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import read

_LEAST, _MOST = 0.03, 1e3
"""A smaller shift would leave the few smoothest modes behind, which the spread does not show."""
_WORTHWHILE = 0.6
"""The spread must fall to this share. A smaller gain is lost at the edges of a face."""
_BORDER = 0.2
"""The share of its weight that an edge to a fixed node keeps."""


@dataclass(frozen=True)
class Sharpening:
    frame: Frame
    level: Level
    laplacian: Multiplier
    shifts: Tensor

    @classmethod
    def of(
        cls, product: Multiplier, frame: Frame, weight: Tensor, like: Tensor, scarcity: float
    ) -> Self | None:
        """For the matrix of `product`, and weights of mean degree 1. None if it would not help.

        With `scarcity` unknowns to a row, that many more smooth modes have only the graph to hold
        them, so the least shift grows with it.
        """
        level = frame.level(weight)
        laplacian = _shifted(frame, level, torch.zeros_like(like))
        shifts = best_shifts(product, laplacian, like, _LEAST * max(scarcity, 1))
        return None if shifts is None else cls(frame, level, laplacian, like.new_tensor(shifts))

    def on(self, free: Tensor) -> Multiplier:
        """For signals that are zero off the face.

        One that is smooth up to the face's border jumps there. The matrix does not damp it for
        that, so L must not raise it for that either.
        """
        border = self.laplacian(free.to(self.shifts)) * free
        return _shifted(self.frame, self.level, self.shifts[:, None] - (1 - _BORDER) * border)


def _shifted(frame: Frame, level: Level, shift: Tensor) -> Multiplier:
    return frame.outside(frame.product(frame.scalar_system(level, shift)))


def best_shifts(
    product: Multiplier, laplacian: Multiplier, like: Tensor, least: float
) -> Array | None:
    """s for each row of `like`, for an L of mean degree 1. None if L helps no row.

    It minimises the spread tr(MHMH) / tr(MH)² for M = L + sI, which one probe estimates.
    """
    z, shifts = random_signs(like), np.geomspace(least, max(least, _MOST), 14)
    image, turned = product(z), product(laplacian(z))
    rough = laplacian(image)
    pairs = (z, image), (z, rough), (image, image), (image, rough + turned), (rough, turned)
    h, lh, hh, mixed, lhlh = read(*((u * v).sum(-1) for u, v in pairs))[..., None]
    spread = (lhlh + shifts * mixed + shifts**2 * hh) / (lh + shifts * h) ** 2
    helps = spread.min(1) < _WORTHWHILE * spread[:, -1]
    return np.where(helps, shifts[spread.argmin(1)], shifts[-1]) if helps.any() else None


def random_signs(like: Tensor) -> Tensor:
    """The same in every row, and at every call."""
    generator = torch.Generator().manual_seed(0)
    signs = torch.randint(2, like.shape[-1:], generator=generator, device="cpu")
    return (2 * signs - 1).to(like).expand_as(like)
