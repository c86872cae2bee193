"""Conjugate gradients on a float16 copy of a large dense A, for one instance. CPU only."""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import normalize

from dcr_lightning._dense import empty, has_fast_half, row_combiner
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Dense
from dcr_lightning._solver.methods.krylov import Krylov
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import Rows

_LARGE = 2**21
_BLOCK = 2**19
_SAMPLED_ROWS = 16


class HalfKrylov(Krylov):
    """A product reads a quarter of the memory, and a round of steps still gains three digits.

    The copy is of √W A with its columns scaled to unit length, and it multiplies unit vectors, so
    the narrow range of float16 does not matter. Sums are in float32.
    """

    name = "half-cg"
    rough = True

    def __init__(self, quadratic: Quadratic, limit: int) -> None:
        super().__init__(quadratic, limit, torch.float32)
        self.precision = torch.finfo(torch.float16).eps / 5

    @staticmethod
    def suits(quadratic: Quadratic) -> bool:
        """Whether the products are bound by memory, and float16 is fast and likely to do."""
        design = quadratic.design
        large = isinstance(design, Dense) and math.prod(design.shape) >= _LARGE
        fast = has_fast_half(quadratic.b.device)
        alone = len(quadratic.b) == 1 and quadratic.shares_hessian
        if not (large and fast and alone) or Krylov.forms_hessian(quadratic):
            return False
        return not _has_dominant_direction(quadratic)

    def gram_multiplier(self, rows: Rows) -> Multiplier:
        quadratic = self.quadratic
        lengths = quadratic.data_diagonal.sqrt().float()
        copy = _unit_columns(quadratic.design.values, quadratic.weights, lengths)
        combine, tiny = row_combiner(copy), torch.finfo(lengths.dtype).tiny

        def product(v: Tensor) -> Tensor:
            v = v.squeeze(0) * lengths
            size = max(vector_norm(v).item(), tiny)
            image = combine(copy.mv(v.div_(size).half()))
            return image.float().mul_(lengths).mul_(size).unsqueeze(0)

        return product


def _has_dominant_direction(quadratic: Quadratic) -> bool:
    """Whether sampled rows are far from orthogonal, as those of a positive A are.

    AᵀA then has a huge eigenvalue, whose rounding in float16 would swamp the others.
    """
    m, n = quadratic.design.shape
    sample = quadratic.design.values[:: math.ceil(m / _SAMPLED_ROWS)] / quadratic.scale
    sample = normalize(sample, dim=-1, eps=torch.finfo(sample.dtype).tiny)
    cosines = (sample @ sample.T).fill_diagonal_(0)
    return bool(cosines.square().mean() > 10 / n)  # Random rows give 1 / n.


def _unit_columns(matrix: Tensor, weights: Tensor, lengths: Tensor) -> Tensor:
    """√W A / lengths in float16, by blocks of rows that stay in the cache."""
    copy, height = empty(matrix.shape, torch.float16), max(1, _BLOCK // len(lengths))
    scratch = lengths.new_empty(height, len(lengths))
    units, roots = (1 / lengths).nan_to_num_(posinf=0), weights.sqrt().float().unsqueeze(-1)
    weighted = not (weights == 1).all()
    for source, root, target in zip(*(t.split(height) for t in (matrix, roots, copy)), strict=True):
        block = scratch[: len(source)].copy_(source).mul_(units)
        target.copy_(block.mul_(root) if weighted else block)
    return copy
