"""A matrix-free A."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from dcr_lightning._problem.design import Design
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import require_real

_PROBES = {8: 1.15, 32: 1.5}
"""How many to take, and the multiple of their own spread that noise may then explain."""


@dataclass(frozen=True)
class Operator:
    """A linear map A of `shape` (m, n), given by functions, to use in place of a matrix.

    `forward` takes (batch, n) to (batch, m), and `adjoint` takes (batch, m) back. Both get float64
    tensors. If there is a `parameter`, such as a convolution kernel, both get it as a second
    argument in that same dtype, and the solution is differentiable in it.

    `gram` takes x to AᵀAx, if you have a faster way than `forward` and then `adjoint`, as under a
    convolution by FFT. The iterations use it wherever all of an instance's weights are equal.

    >>> from dcr_lightning import Graph, solve
    >>> flip = Operator(lambda x: x.flip(-1), lambda y: y.flip(-1), shape=(2, 2))
    >>> solve(flip, [0.0, 3.0], Graph.chain(2)).x.round(decimals=6).tolist()
    [2.0, 1.0]
    """

    forward: Callable[..., Tensor]
    adjoint: Callable[..., Tensor]
    shape: tuple[int, int]
    parameter: Tensor | None = None
    gram: Callable[..., Tensor] | None = None

    def _design(self, n: int, like: Tensor) -> Design:
        if len(self.shape) != 2 or self.shape[1] != n:
            raise ValueError(
                f"A has shape {self.shape}; it must be (m, {n}), a column for each node"
            )
        if self.parameter is not None:
            require_real(self.parameter, "A.parameter")
        values = like.new_empty(0) if self.parameter is None else self.parameter.to(like)
        design = MatrixFree((self.shape[0], self.shape[1]), values, self)
        if torch.is_grad_enabled():
            constant = design.with_values(values.detach())
            if constant.apply(like.new_zeros(1, self.shape[1])).requires_grad:
                raise ValueError(
                    "A.forward uses a tensor that requires grad, and no gradient would reach it; "
                    "pass it as the Operator's parameter, or detach it"
                )
        return design


@dataclass(frozen=True, eq=False)
class MatrixFree(Design):
    operator: Operator

    @property
    def core_dims(self) -> int:
        return 1 if self.operator.parameter is None else self.operator.parameter.ndim

    def apply(self, x: Tensor) -> Tensor:
        return self._call("forward", x, self.shape[0])

    def adjoint(self, y: Tensor) -> Tensor:
        return self._call("adjoint", y, self.shape[1])

    def gram_multiplier(self, weights: Tensor) -> Multiplier:
        level = weights[..., :1]
        if self.operator.gram is None or not weights.numel() or not weights.eq(level).all():
            return super().gram_multiplier(weights)
        gram = partial(self._call, "gram", size=self.shape[1])
        return gram if level.eq(1).all() else lambda v: gram(v) * level

    def column_squares(self, weights: Tensor) -> Tensor:
        """An estimate, the mean of (Aᵀ√W z)² over Gaussian z. It is 0 only where the truth is.

        Its noise would slow conjugate gradients. So if noise explains all of the spread between the
        columns, as under a convolution, they all get their mean.
        """
        generator, roots = torch.Generator().manual_seed(0), weights.sqrt()
        total, taken = weights.new_zeros(()), 0
        for count, slack in _PROBES.items():
            for _ in range(count - taken):
                probe = torch.randn(self.shape[0], generator=generator, device="cpu").to(roots)
                total = self.adjoint(roots * probe).square() + total
            mean, taken = total.mean(-1, keepdim=True), count
            spread = (total / mean - 1).square().mean(-1, keepdim=True)
            least = total.amin(-1, keepdim=True) / mean
            if (even := (spread < slack * 2 / count) & (least > (count / 175) ** 2)).all():
                break
        return torch.where(even, mean, total) / taken

    def check(self) -> None:
        generator = torch.Generator().manual_seed(0)
        y, x = (torch.randn(size, generator=generator, device="cpu") for size in self.shape)
        y, x = y.to(self.values), x.to(self.values)
        image, back = self.apply(x), self.adjoint(y)
        if not (image.sum() + back.sum()).isfinite():
            raise ValueError("A.forward or A.adjoint returns NaN or inf; A must be finite")
        slack = torch.finfo(x.dtype).eps ** 0.7 * (image.norm() * y.norm() + back.norm() * x.norm())
        if (image @ y - back @ x).abs() > slack:
            raise ValueError(
                f"A.adjoint is not the transpose of A.forward: for random x and y, yᵀ(Ax) is "
                f"{image @ y:.12g} but (Aᵀy)ᵀx is {back @ x:.12g}; check the boundary handling, "
                f"and that both compute in {x.dtype}"
            )
        if self.operator.gram is not None:
            expected = self.adjoint(image)
            gap = (self._call("gram", x, self.shape[1]) - expected).norm()
            if not gap <= torch.finfo(x.dtype).eps ** 0.7 * expected.norm():
                raise ValueError(
                    "A.gram is not A.adjoint after A.forward: for a random x they differ by "
                    f"{gap / expected.norm():.1e}, relatively; check the boundary handling, and "
                    f"that it computes in {x.dtype}"
                )

    def _call(self, name: str, v: Tensor, size: int) -> Tensor:
        rows, parameter = v.reshape(v.shape[:-1].numel(), v.shape[-1]), self.operator.parameter
        if parameter is not None and self.values.numel() != parameter.numel():
            raise ValueError("vmap cannot map over an Operator's parameter; loop over it instead")
        extra = () if parameter is None else (self.values.reshape(parameter.shape),)
        result = getattr(self.operator, name)(rows.contiguous(), *extra)
        require_real(result, f"what A.{name} returns")
        if result.shape != (len(rows), size):
            raise ValueError(
                f"A.{name} took shape {tuple(rows.shape)} to {tuple(result.shape)}; for A of shape "
                f"{self.shape} it must return {(len(rows), size)}"
            )
        return result.reshape(*v.shape[:-1], size)
