"""The objective of a batch of problems, its derivatives and its optimality conditions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._graph import Topology
from dcr_lightning._problem.design import Design
from dcr_lightning._problem.feasible import Orthant
from dcr_lightning._problem.gauge import Gauge
from dcr_lightning._tensors import Rows, select_rows

FIELDS = ("A", "b", "weights", "alpha", "l1", "edge_weight")
ORTHANT = Orthant()


@dataclass(frozen=True, eq=False)
class Quadratic:
    """f(x) = ½ Σ w (Ax − b)² + (α/2) xᵀLx + l1 Σx = ½ xᵀHx − qᵀx + constant.

    `b` and `weights` are (..., m), `alpha` and `l1` are (..., 1), `edge_weight` is (..., E), and
    the leading axes broadcast. Nothing here validates, and all of it is differentiable.
    """

    topology: Topology
    design: Design
    b: Tensor
    weights: Tensor
    alpha: Tensor
    l1: Tensor
    edge_weight: Tensor
    feasible: Orthant = ORTHANT

    def lam(self, x: Tensor) -> Tensor:
        """λ = w (Ax − b)."""
        return self.weights * (self.design.apply(x) - self.b)

    def gradient(self, x: Tensor, lam: Tensor | None = None) -> Tensor:
        """∇f = Aᵀλ + αLx + l1. Pass `lam` if it is at hand."""
        fit = self.design.adjoint(self.lam(x) if lam is None else lam)
        return fit + self.smoothing(x) + self.l1

    def product(self, v: Tensor) -> Tensor:
        """Hv = AᵀWAv + αLv."""
        return self.design.adjoint(self.weights * self.design.apply(v)) + self.smoothing(v)

    def smoothing(self, x: Tensor) -> Tensor:
        """αLx."""
        return self.alpha * self.topology.laplacian_product(self.edge_weight, x)

    def objective(self, x: Tensor, misfit: Tensor | None = None) -> Tensor:
        """f(x). Pass `misfit` = Ax − b if it is at hand."""
        misfit = self.design.apply(x) - self.b if misfit is None else misfit
        return (self.weights * misfit.square()).sum(-1) / 2 + self.penalty(x)

    def penalty(self, x: Tensor) -> Tensor:
        """(α/2) xᵀLx + l1 Σx."""
        energy = self.topology.energy(self.edge_weight, x)
        return self.alpha.squeeze(-1) / 2 * energy + self.l1.squeeze(-1) * x.sum(-1)

    @cached_property
    def linear_term(self) -> Tensor:
        """q = AᵀWb − l1."""
        return self.design.adjoint(self.weights * self.b) - self.l1

    @cached_property
    def data_diagonal(self) -> Tensor:
        """The diagonal of AᵀWA."""
        return self.design.column_squares(self.weights)

    @cached_property
    def graph_diagonal(self) -> Tensor:
        """The diagonal of αL."""
        return self.alpha * self.topology.degrees(self.edge_weight)

    @cached_property
    def scale(self) -> Tensor:
        """s = √diag(H), the natural unit of each coordinate; 1 where H has a zero row."""
        diagonal = self.feasible.common_unit(self.data_diagonal + self.graph_diagonal)
        return torch.where(diagonal > 0, diagonal, 1).sqrt()

    @cached_property
    def stiffness(self) -> Tensor:
        """tr(αL) / tr(AᵀWA): how much of H is the graph's."""
        return self.graph_diagonal.sum(-1) / self.data_diagonal.sum(-1)

    @cached_property
    def gauge(self) -> Gauge:
        initial = vector_norm(self.linear_term.clamp(min=0) / self.scale, dim=-1)
        return Gauge(self.scale, initial, vector_norm(self.weights.sqrt() * self.b, dim=-1))

    def kkt_residual(
        self, x: Tensor, gradient: Tensor | None = None, dtype: torch.dtype | None = None
    ) -> Tensor:
        """The residual of `Gauge`. `dtype` is the precision that x was rounded to."""
        gradient = self.gradient(x) if gradient is None else gradient
        return self.gauge.residual(x, self.feasible.multiplier(x, gradient), dtype or x.dtype)

    def hessian(self) -> Tensor:
        """H as a dense matrix, (..., n, n)."""
        pattern, entries = self.topology.pattern, self.topology.entries(self.edge_weight)
        return self.design.gram(self.weights) + pattern.dense(self.alpha * entries)

    @property
    def shares_hessian(self) -> bool:
        """Whether only b and l1 have batch axes."""
        plain = self.weights.ndim == self.alpha.ndim == self.edge_weight.ndim == 1
        return plain and self.design.values.ndim == self.design.core_dims

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """The numbers of the problem, in the order of `FIELDS`."""
        return self.design.values, self.b, self.weights, self.alpha, self.l1, self.edge_weight

    @property
    def core_dims(self) -> tuple[int, ...]:
        """How many trailing axes of each of `tensors` belong to one instance."""
        return self.design.core_dims, 1, 1, 1, 1, 1

    @cached_property
    def batch_shape(self) -> tuple[int, ...]:
        return broadcast_batch(self.tensors, self.core_dims)

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Quadratic":
        values, b, weights, alpha, l1, edge_weight = tensors
        design = self.design.with_values(values)
        return Quadratic(self.topology, design, b, weights, alpha, l1, edge_weight, self.feasible)

    def map(self, change: Callable[[Tensor, int], Tensor]) -> "Quadratic":
        """Apply ``change(tensor, core_dims)`` to each of `tensors`."""
        return self.with_tensors(list(map(change, self.tensors, self.core_dims)))

    def to(self, device: torch.device, dtype: torch.dtype) -> "Quadratic":
        return self.map(lambda tensor, _: tensor.to(device, dtype))

    def flattened(self) -> "Quadratic":
        """One batch axis: `b` has it, and every other tensor has it or is shared and has none."""
        batch = self.batch_shape
        flat = [
            flatten_batch(tensor, dims, batch)
            for tensor, dims in zip(self.tensors, self.core_dims, strict=True)
        ]
        flat[1] = flat[1].expand(math.prod(batch), -1)
        return self.with_tensors(flat)

    def select(self, rows: Rows) -> "Quadratic":
        """Some instances of a flattened batch."""
        if rows is None:
            return self
        return self.map(lambda tensor, dims: select_rows(tensor, rows, dims))


def broadcast_batch(tensors: Sequence[Tensor], core_dims: Sequence[int]) -> tuple[int, ...]:
    """The broadcast of the tensors' leading axes."""
    shapes = {t.shape[: t.ndim - dims] for t, dims in zip(tensors, core_dims, strict=True)}
    shapes.discard(torch.Size())
    return tuple(torch.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ()))


def flatten_batch(tensor: Tensor, core_dims: int, batch: tuple[int, ...]) -> Tensor:
    """`tensor` with no batch axis if all instances share it, and otherwise with exactly one."""
    if tensor.ndim == core_dims:
        return tensor
    own, core = tensor.shape[: tensor.ndim - core_dims], tensor.shape[tensor.ndim - core_dims :]
    if math.prod(own) == 1:
        return tensor.reshape(core)
    return tensor.expand(*batch, *core).reshape(math.prod(batch), *core)
