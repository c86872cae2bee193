"""The program as a cvxpylayers layer, with a backward pass that checks itself."""

import operator
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.linalg import vector_norm

from dcr_lightning._problem import ConvergenceError
from dcr_lightning._reference.program import Stacked, program, size
from dcr_lightning._sparse import Pattern
from dcr_lightning._tensors import outside_transforms

_CHUNK = 1000  # CVXPY compiles `multiply` in memory quadratic in the length of its parameter.
_BACKWARD_PASSES = 5
_BACKWARD_AIM, _BACKWARD_LIMIT = 1e-7, 1e-5


class ConeProgram:
    """The compiled program for one pattern of M, and one row of `Stacked.limits`.

    It is no Module: cvxpylayers registers sparse buffers, which DDP cannot broadcast.
    """

    def __init__(self, pattern: Pattern, limits: np.ndarray) -> None:
        self.pattern, self.limits = pattern, limits
        rows, columns, (height, n) = pattern.rows.array, pattern.columns.array, pattern.shape
        x, target, cost = cp.Variable(n), cp.Parameter(height), cp.Parameter(n)
        chunks, terms = [], []
        for start in range(0, len(rows), _CHUNK):
            part = slice(start, start + _CHUNK)
            chunks.append(cp.Parameter(len(rows[part])))
            row_sums = scipy.sparse.eye_array(height, format="csc")[:, rows[part]]
            terms.append(row_sums @ cp.multiply(chunks[-1], x[columns[part]]))
        bounds, constraints = [], []
        for mask, relation in zip(limits, (operator.ge, operator.le, operator.eq), strict=True):
            if mask.any():
                bounds.append(cp.Parameter(int(mask.sum())))
                constraints.append(relation(x[np.flatnonzero(mask)], bounds[-1]))
        model = program(x, cp.sum(terms), target, cost, constraints)
        with outside_transforms(), torch.device("cpu"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* contains too many subexpressions")
            self._layer = CvxpyLayer(
                model, [*chunks, target, cost, *bounds], [x], canon_backend="COO"
            )

    def fits(self, pattern: Pattern, limits: np.ndarray) -> bool:
        """Whether it was compiled for these."""
        return (
            pattern.shape == self.pattern.shape
            and np.array_equal(limits, self.limits)
            and np.array_equal(pattern.rows.array, self.pattern.rows.array)
            and np.array_equal(pattern.columns.array, self.pattern.columns.array)
        )

    def solve(self, data: Stacked, eps: float, max_iter: int) -> Tensor:
        """What SCS reaches, (batch, n), for the caller to judge."""
        options = {"solve_method": "SCS", "eps": eps, "max_iters": max_iter}
        inputs = data[1:]
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            return _Refined.apply(self, options, *inputs)
        return self.run([tensor.detach() for tensor in inputs], options)

    def run(self, inputs: list[Tensor], options: dict[str, Any]) -> Tensor:
        values, target, cost, lower, upper = inputs
        sides = zip((lower, upper, lower), self.limits, strict=True)
        bounds = [side[:, torch.from_numpy(mask)] for side, mask in sides if mask.any()]
        chunks = values.split(_CHUNK, -1)
        with torch.device("cpu"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solved/Inaccurate")
            warnings.filterwarnings("ignore", "__array__ implementation doesn't accept a copy")
            try:
                return self._layer(*chunks, target, cost, *bounds, solver_args=options)[0]
            except SolverError as error:
                raise ConvergenceError(f"{error}; raise max_iter, or use solve") from error


class _Refined(torch.autograd.Function):
    """cvxpylayers' derivative, rescaled, checked and refined.

    diffcp takes an incoming gradient below 1e-8 for zero, and its LSQR stops at an iteration limit
    without a word. But for an incoming g, the gradient u of c solves (MᵀMu + g) = 0 on the free
    entries. So a residual is at hand, and since all is linear in g, a pass on it corrects the rest.
    """

    @staticmethod
    def forward(ctx: Any, cone: ConeProgram, options: dict[str, Any], *inputs: Tensor) -> Tensor:
        with torch.enable_grad():
            ctx.inputs = [tensor.detach().requires_grad_() for tensor in inputs]
            ctx.x = cone.run(ctx.inputs, options)
        data = Stacked(cone.pattern, *inputs)
        moved = ctx.x - data.gradient(ctx.x)
        ctx.pattern, ctx.free = cone.pattern, (data.lower < moved) & (moved < data.upper)
        return ctx.x.detach().clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        pattern, values = ctx.pattern, ctx.inputs[0]
        if not incoming.isfinite().all():  # As from an overflow, which a gradient scaler looks for.
            return None, None, *(torch.full_like(tensor, torch.nan) for tensor in ctx.inputs)
        residual = incoming = incoming * ctx.free
        totals = [torch.zeros_like(tensor) for tensor in ctx.inputs]
        for _ in range(_BACKWARD_PASSES):
            unit = size(residual)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "__array__ implementation doesn't accept a copy")
                steps = torch.autograd.grad(
                    ctx.x, ctx.inputs, residual / unit, retain_graph=True, materialize_grads=True
                )
            totals = [total + unit * step for total, step in zip(totals, steps, strict=True)]
            product = pattern.transposed.multiply(values, pattern.multiply(values, totals[2]))
            residual = (product + incoming) * ctx.free
            worst = vector_norm(residual / size(incoming), dim=-1).max().item()
            if worst <= _BACKWARD_AIM:
                break
        if not worst <= _BACKWARD_LIMIT:
            raise ConvergenceError(
                f"the backward pass of cvxpylayers left a relative residual of {worst:.1e}: the "
                "solution is not unique, or the problem is too ill conditioned for it; use solve"
            )
        return None, None, *totals
