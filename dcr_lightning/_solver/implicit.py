"""x*(θ) as an autograd function, by implicit differentiation of the KKT conditions.

On the face F = {x > 0} the gradient g(x, θ) vanishes, so H dx + (∂g/∂θ) dθ = 0 there and dx = 0
elsewhere. For a cotangent v, solve H u = v on F; the gradient is then −∂(uᵀg)/∂θ. That solve is
itself an autograd function with the same kind of backward pass, so derivatives of any order exist.

An entry on a bound follows that bound, whose gradient is what u leaves of the cotangent, v − Hu.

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
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import (
    is_transformed,
    outside_transforms,
    over_batched_gradients,
    without_autocast,
)

Solver = Callable[[Quadratic, Tensor | None], tuple[Solution, Multiplier]]
"""It also returns v ↦ H⁻¹v on the face of the solution, for a flat batch."""
_RESULTS = ("x", "lam", "mu", "objective", "kkt_residual", "iterations", "converged", "error")
_BOUNDS = ("lower", "upper")


class Link:
    """What a forward pass leaves for its backward passes, beside the saved tensors.

    The factors are not here. They hang on an empty tensor, the `keeper`, which autograd saves with
    the others. So they go when those do: at the backward pass, or at once under checkpointing.
    """

    method: str

    def __init__(self, quadratic: Quadratic, solver: Solver) -> None:
        self._solver, self.core_dims, self.fields = solver, quadratic.core_dims, quadratic.fields
        # The structure alone: holding the tensors would keep their autograd graph alive.
        self.rebuild = quadratic.map(lambda *_: torch.empty(0)).with_tensors

    def solve(self, keeper: Tensor, x0: Tensor | None, tensors: Sequence[Tensor]) -> Solution:
        quadratic = self.rebuild([tensor.detach() for tensor in tensors])
        solution, vars(keeper)["system"] = self._solver(quadratic, x0)
        self.method = solution.method
        return solution

    def system(self, keeper: Tensor, x: Tensor, tensors: Sequence[Tensor]) -> Multiplier:
        if "system" not in vars(keeper):  # A hook on the saved tensors has handed back a copy.
            self.solve(keeper, x, tensors)
        return vars(keeper)["system"]


def implicit_solve(quadratic: Quadratic, x0: Tensor | None, solver: Solver) -> Solution:
    """Run `solver` with no autograd. Of the fields of the result, x alone is differentiable."""
    given = quadratic.tensors if x0 is None else (x0, *quadratic.tensors)
    if not is_tracked(*given):
        return solver(quadratic, x0)[0]
    link = Link(quadratic, solver)
    with outside_transforms():
        keeper = torch.empty(0, device="cpu")
    results = _Minimizer.apply(link, keeper, x0, *quadratic.tensors)
    return Solution(**dict(zip(_RESULTS, results, strict=True)), method=link.method)


def is_tracked(*tensors: Tensor) -> bool:
    return any(tensor.requires_grad for tensor in tensors) or is_transformed(*tensors)


class _Minimizer(torch.autograd.Function):
    @staticmethod
    def forward(link: Link, keeper: Tensor, x0: Tensor | None, *tensors: Tensor) -> tuple[Any, ...]:
        solution = link.solve(keeper, x0, tensors)
        return tuple(getattr(solution, name) for name in _RESULTS)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.link = inputs[0]
        ctx.save_for_backward(inputs[1], output[0], *inputs[3:])
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, v: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
        keeper, rounded, *tensors = ctx.saved_tensors
        if v is None:
            return (None,) * (3 + len(tensors))
        link, needed, dtype = ctx.link, ctx.needs_input_grad[3:], tensors[1].dtype
        x, v = rounded.to(dtype), v.to(dtype)
        u = _face_solve(link, keeper, x.detach(), v, tensors)
        grads = _pull_back(link, tensors, needed, u, Quadratic.gradient, x)
        bounds = [i for i, name in enumerate(link.fields) if name in _BOUNDS and needed[i]]
        if bounds:
            shares = _bound_gradients(filled(link.rebuild(tensors)), rounded.detach(), v, u)
            for i in bounds:
                grads[i] = shares[link.fields[i]].sum_to_size(tensors[i].shape)
        return None, None, None, *grads

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], link: Link, keeper: Tensor, *tensors: Tensor
    ) -> tuple[Any, ...]:
        x0, *data = _lead_with_mapped_axis(tensors, in_dims[2:], (1, *link.core_dims))
        data[1] = data[1].expand(info.batch_size, *data[1].shape[1:])
        return _Minimizer.apply(link, keeper, x0, *data), (0,) * len(_RESULTS)


def _face_solve(
    link: Link, keeper: Tensor, x: Tensor, v: Tensor, tensors: Sequence[Tensor]
) -> Tensor:
    solve = _FaceSolve.forward if _is_outermost(v, x) else _FaceSolve.apply
    return over_batched_gradients(lambda sides: solve(link, keeper, x, sides, *tensors), v)


class _FaceSolve(torch.autograd.Function):
    """u = H⁻¹v on the face. `x` gives the forward batch's shape; v may have more rows than it."""

    @staticmethod
    def forward(link: Link, keeper: Tensor, x: Tensor, v: Tensor, *tensors: Tensor) -> Tensor:
        v = torch.broadcast_tensors(v, x)[0]
        own = (1,) * (v.ndim - x.ndim) + x.shape
        extra = [axis for axis in range(v.ndim - 1) if own[axis] != v.shape[axis]]
        front = list(range(len(extra)))
        stacked = v.movedim(extra, front)
        if not stacked.numel():
            return torch.zeros_like(v)
        sides = stacked.reshape(-1, math.prod(own[:-1]), own[-1])
        system = link.system(keeper, x, tensors)
        u = torch.stack([system(side) for side in sides])
        return u.reshape(stacked.shape).movedim(front, extra).contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.link, keeper, x, v, *tensors = inputs
        ctx.shape = v.shape
        ctx.save_for_backward(keeper, x, output, *tensors)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        keeper, x, u, *tensors = ctx.saved_tensors
        dv = _face_solve(ctx.link, keeper, x, cotangent, tensors)
        grads = _pull_back(ctx.link, tensors, ctx.needs_input_grad[4:], dv, Quadratic.product, u)
        return None, None, None, dv.sum_to_size(ctx.shape), *grads

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], link: Link, keeper: Tensor, *tensors: Tensor
    ) -> tuple[Any, ...]:
        x, v, *data = _lead_with_mapped_axis(tensors, in_dims[2:], (1, 1, *link.core_dims))
        v = v.expand(info.batch_size, *v.shape[1:])
        return _FaceSolve.apply(link, keeper, x, v, *data), 0


def _bound_gradients(
    quadratic: Quadratic, rounded: Tensor, v: Tensor, u: Tensor
) -> dict[str, Tensor]:
    """A pinned entry follows the bound that holds it, so that the two shares count it once."""
    feasible, x = quadratic.feasible, rounded.to(u.dtype)
    low, high = (rounded == bound.to(rounded.dtype) for bound in feasible.bounds(x))
    with without_autocast(u.device):
        left = feasible.multiplier(x, v - quadratic.product(u))
        pushed_down = feasible.multiplier(x, quadratic.gradient(x)) >= 0
    low = low & (~high | pushed_down)
    return {"lower": left * low, "upper": left * (high & ~low)}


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
        return vector(filled(link.rebuild(merged)), at).expand(u.shape)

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
