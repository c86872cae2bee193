"""x*(θ) as an autograd function, by implicit differentiation of the KKT conditions.

On the face F = {x > 0} the gradient g(x, θ) vanishes, so H dx + (∂g/∂θ) dθ = 0 there and dx = 0
elsewhere. For a cotangent v, solve H u = v on F; the gradient is then −∂(uᵀg)/∂θ. That solve is
itself an autograd function with the same kind of backward pass, so derivatives of any order exist.

Both functions take tensors with any broadcasting leading axes, which is all that `vmap` needs.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dcr_lightning._problem import Quadratic, Solution
from dcr_lightning._problem.inputs import filled
from dcr_lightning._solver.adjoint import FaceSystem
from dcr_lightning._tensors import is_transformed, without_autocast

Solver = Callable[[Quadratic, Tensor | None], tuple[Solution, FaceSystem]]


class Link:
    """What a forward pass leaves for its backward passes, beside the saved tensors."""

    system: FaceSystem
    method: str

    def __init__(self, quadratic: Quadratic, solver: Solver) -> None:
        self.solver, self.core_dims = solver, quadratic.core_dims
        # The structure alone: holding the tensors would keep their autograd graph alive.
        self.rebuild = quadratic.map(lambda *_: torch.empty(0)).with_tensors


def implicit_solve(quadratic: Quadratic, x0: Tensor | None, solver: Solver) -> Solution:
    """Run `solver` with no autograd. Of the fields of the result, x alone is differentiable."""
    given = quadratic.tensors if x0 is None else (x0, *quadratic.tensors)
    if not (any(tensor.requires_grad for tensor in given) or is_transformed(*given)):
        return solver(quadratic, x0)[0]
    link = Link(quadratic, solver)
    x, lam, mu, objective, residual, iterations, converged = _Minimizer.apply(
        link, x0, *quadratic.tensors
    )
    return Solution(x, lam, mu, objective, residual, iterations, converged, link.method)


class _Minimizer(torch.autograd.Function):
    @staticmethod
    def forward(link: Link, x0: Tensor | None, *tensors: Tensor) -> tuple[Tensor, ...]:
        s, link.system = link.solver(link.rebuild([t.detach() for t in tensors]), x0)
        link.method = s.method
        return s.x, s.lam, s.mu, s.objective, s.kkt_residual, s.iterations, s.converged

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.link = inputs[0]
        ctx.save_for_backward(output[0], *inputs[2:])
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, v: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
        x, *tensors = ctx.saved_tensors
        if v is None:
            return (None,) * (2 + len(tensors))
        dtype = tensors[1].dtype
        x = x.to(dtype)
        solve = _FaceSolve.forward if _is_outermost(v, x) else _FaceSolve.apply
        u = solve(ctx.link, x.detach(), v.to(dtype), *tensors)
        grads = _pull_back(ctx.link, tensors, ctx.needs_input_grad[2:], u, Quadratic.gradient, x)
        return None, None, *grads

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], link: Link, *tensors: Tensor) -> tuple[Any, ...]:
        x0, *data = _lead_with_mapped_axis(tensors, in_dims[1:], (1, *link.core_dims))
        data[1] = data[1].expand(info.batch_size, *data[1].shape[1:])
        return _Minimizer.apply(link, x0, *data), (0,) * 7


class _FaceSolve(torch.autograd.Function):
    """u = H⁻¹v on the face. `x` gives the forward batch's shape; v may have more rows than it."""

    @staticmethod
    def forward(link: Link, x: Tensor, v: Tensor, *tensors: Tensor) -> Tensor:
        v = torch.broadcast_tensors(v, x)[0]
        own = (1,) * (v.ndim - x.ndim) + x.shape
        extra = [axis for axis in range(v.ndim - 1) if own[axis] != v.shape[axis]]
        front = list(range(len(extra)))
        stacked = v.movedim(extra, front)
        if not stacked.numel():
            return torch.zeros_like(v)
        sides = stacked.reshape(-1, math.prod(own[:-1]), own[-1])
        u = torch.stack([link.system.solve(side) for side in sides])
        return u.reshape(stacked.shape).movedim(front, extra).contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.link, ctx.shape = inputs[0], inputs[2].shape
        ctx.save_for_backward(inputs[1], output, *inputs[3:])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        x, u, *tensors = ctx.saved_tensors
        dv = _FaceSolve.apply(ctx.link, x, cotangent, *tensors)
        grads = _pull_back(ctx.link, tensors, ctx.needs_input_grad[3:], dv, Quadratic.product, u)
        return None, None, dv.sum_to_size(ctx.shape), *grads

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], link: Link, *tensors: Tensor) -> tuple[Any, ...]:
        x, v, *data = _lead_with_mapped_axis(tensors, in_dims[1:], (1, 1, *link.core_dims))
        return _FaceSolve.apply(link, x, v.expand(info.batch_size, *v.shape[1:]), *data), 0


def _pull_back(
    link: Link,
    tensors: Sequence[Tensor],
    needed: Sequence[bool],
    u: Tensor,
    vector: Callable[[Quadratic, Tensor], Tensor],
    at: Tensor,
) -> list[Tensor | None]:
    """−∂(uᵀ vector(at))/∂θ for each of the problem's tensors θ that needs it, with u held fixed."""
    wanted = {i: tensor for i, tensor in enumerate(tensors) if needed[i]}

    def evaluate(chosen: dict[int, Tensor], at: Tensor) -> Tensor:
        merged = [chosen.get(i, tensor) for i, tensor in enumerate(tensors)]
        return vector(filled(link.rebuild(merged)), at).expand_as(u)

    if not wanted:
        return [None] * len(tensors)
    with without_autocast(u.device):
        if _is_outermost(u, at):  # Plain autograd costs half as much as `torch.func`.
            leaves = {i: tensor.detach().requires_grad_() for i, tensor in wanted.items()}
            with torch.enable_grad():
                value = evaluate(leaves, at.detach())
            if not value.requires_grad:  # Hu does not depend on b or l1.
                return [None] * len(tensors)
            found = torch.autograd.grad(value, list(leaves.values()), -u, materialize_grads=True)
            grads = dict(zip(leaves, found, strict=True))
        else:
            (grads,) = torch.func.vjp(partial(evaluate, at=at), wanted)[1](-u)
    return [grads.get(i) for i in range(len(tensors))]


def _is_outermost(*tensors: Tensor) -> bool:
    """Whether this is a plain backward pass, which nothing differentiates or maps over."""
    special = torch.is_grad_enabled() or torch.is_inference_mode_enabled()
    return not (special or is_transformed(*tensors))


def _lead_with_mapped_axis(
    tensors: Sequence[Any], mapped: Sequence[int | None], core_dims: Sequence[int]
) -> list[Any]:
    """Give the tensors equally many batch axes, of which the first is the mapped one."""
    moved = [
        tensor if tensor is None else tensor[None] if axis is None else tensor.movedim(axis, 0)
        for tensor, axis in zip(tensors, mapped, strict=True)
    ]
    pairs = list(zip(moved, core_dims, strict=True))
    rank = max(tensor.ndim - dims for tensor, dims in pairs if tensor is not None)
    return [
        tensor if tensor is None else tensor[:, *[None] * (rank + dims - tensor.ndim)]
        for tensor, dims in pairs
    ]
