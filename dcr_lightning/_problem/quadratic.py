"""The objective of a batch of problems, its derivatives and its optimality conditions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from dcr_lightning._graph import Topology
from dcr_lightning._linalg.memory import anew, into, positive_part, repeated
from dcr_lightning._linalg.vectors import inner
from dcr_lightning._problem.design import Design
from dcr_lightning._problem.feasible import Box, Simplices
from dcr_lightning._problem.gauge import Gauge, unit
from dcr_lightning._problem.mixture import Mixing, extreme_eigenvalues
from dcr_lightning._problem.penalty import LAPLACIAN, Coupling, Matrix, Penalty
from dcr_lightning._tensors import Rows, select_rows

FIELDS = ("A", "b", "weights", "alpha", "l1", "edge_weight")
"""The tensors that every problem has."""
_OPTIONAL = ("lower", "upper", "ridge", "prior")


@dataclass(frozen=True, eq=False)
class Quadratic:
    """f(x) = ½ Σ w (Ax − b)² + (α/2) xᵀPx + ½ Σ ridge (x − prior)² + l1 Σx, on a feasible set.

    That is ½ xᵀHx − qᵀx + constant. `b` and `weights` are (..., m), `alpha` and `l1` are (..., 1),
    `edge_weight` is (..., E) and holds the numbers of P, the optional tensors are (..., n), and the
    leading axes broadcast. Nothing here validates, and all of it is differentiable.
    """

    topology: Topology
    design: Design
    b: Tensor
    weights: Tensor
    alpha: Tensor
    l1: Tensor
    edge_weight: Tensor
    penalty: Penalty = LAPLACIAN
    sum_to_one: bool = False
    lower: Tensor | None = None
    upper: Tensor | None = None
    ridge: Tensor | None = None
    prior: Tensor | None = None

    def lam(self, x: Tensor) -> Tensor:
        """λ = w (Ax − b)."""
        return self.weights * (self.design.apply(x) - self.b)

    def gradient(self, x: Tensor, lam: Tensor | None = None) -> Tensor:
        """∇f = Aᵀλ + αPx + ridge (x − prior) + l1. Pass `lam` if it is at hand."""
        fit = self.design.adjoint(self.lam(x) if lam is None else lam)
        gradient = fit + self.smoothing(x) + self.l1
        return gradient if self.ridge is None else gradient + self.ridge * self._departure(x)

    def product(self, v: Tensor) -> Tensor:
        """Hv = AᵀWAv + αPv + ridge v."""
        return self.design.adjoint(self.weights * self.design.apply(v)) + self.coupled(v)

    def coupled(self, v: Tensor) -> Tensor:
        """The `coupling` times v."""
        return self.smoothing(v) if self.ridge is None else self.smoothing(v) + self.ridge * v

    def smoothing(self, x: Tensor) -> Tensor:
        """αPx, in each channel."""
        if self.design.channels == 1:
            image = self.penalty.product(self.topology, self.edge_weight, x)
            return into(image, torch.mul, self.alpha)
        image = self.penalty.product(self.topology, self.edge_weight.unsqueeze(-2), self.split(x))
        return into(image.mT.flatten(-2), torch.mul, self.alpha)

    def objective(self, x: Tensor, misfit: Tensor | None = None) -> Tensor:
        """f(x). Pass `misfit` = Ax − b if it is at hand."""
        misfit = self.design.apply(x) - self.b if misfit is None else misfit
        return (self.weights * misfit.square()).sum(-1) / 2 + self.regularization(x)

    def regularization(self, x: Tensor) -> Tensor:
        """f(x) less the misfit."""
        energy = self.penalty.energy(self.topology, self.edge_weight.unsqueeze(-2), self.split(x))
        total = self.alpha.squeeze(-1) / 2 * energy.sum(-1) + self.l1.squeeze(-1) * x.sum(-1)
        if self.ridge is None:
            return total
        return total + (self.ridge * self._departure(x).square()).sum(-1) / 2

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """λ, the objective and the gradient at x, from one product with each matrix."""
        misfit, lam, pull = self.design.fit(x, self.b, self.weights)
        rest = self.smoothing(x)
        twice = inner(lam, misfit) + inner(x, rest) + 2 * self.l1.squeeze(-1) * x.sum(-1)
        gradient = into(into(rest, torch.add, self.l1), torch.add, pull)
        if self.ridge is not None:
            departure = self._departure(x)
            spring = self.ridge * departure
            twice, gradient = twice + vecdot(spring, departure), gradient + spring
        return lam, twice / 2, gradient

    def _departure(self, x: Tensor) -> Tensor:
        return x if self.prior is None else x - self.prior

    def split(self, x: Tensor) -> Tensor:
        """x as a signal for each channel, (..., channels, nodes)."""
        return x.unflatten(-1, (self.topology.num_nodes, self.design.channels)).mT

    def in_each_channel(self, signal: Tensor) -> Tensor:
        channels = self.design.channels
        return signal if channels == 1 else signal.repeat_interleave(channels, -1)

    @cached_property
    def feasible(self) -> Box:
        if self.sum_to_one:
            return Simplices(self.lower, self.upper, self.design.channels)
        return Box(self.lower, self.upper)

    @cached_property
    def coupling(self) -> Coupling:
        """H − AᵀWA. Its excess has an entry for each of x."""
        topology, weight, excess = self.penalty.coupling(self.topology, self.edge_weight)
        excess = None if excess is None else self.in_each_channel(self.alpha * excess)
        if self.ridge is not None:
            excess = self.ridge if excess is None else excess + self.ridge
        return Coupling(topology, self.alpha * weight, excess)

    @cached_property
    def stretch(self) -> Tensor | None:
        """The penalty's, for each entry of x."""
        stretch = self.penalty.stretch(self.topology, self.edge_weight)
        return None if stretch is None else self.in_each_channel(stretch)

    @cached_property
    def levelled(self) -> Coupling:
        """The `coupling` for x / `stretch`. Its smooth modes are level, as multigrid needs them."""
        if self.stretch is None:
            return self.coupling
        ridge = None if self.ridge is None else self.ridge * self.stretch.square()
        return Coupling(self.topology, self.alpha * self.edge_weight, ridge)

    @cached_property
    def linear_term(self) -> Tensor:
        """q = AᵀWb + ridge prior − l1."""
        q = anew(torch.sub, self.design.adjoint(anew(torch.mul, self.b, self.weights)), self.l1)
        return q if self.ridge is None or self.prior is None else q + self.ridge * self.prior

    @cached_property
    def data_diagonal(self) -> Tensor:
        """The diagonal of AᵀWA."""
        return self.design.column_squares(self.weights)

    @cached_property
    def node_grams(self) -> tuple[Tensor, Tensor]:
        """The blocks of AᵀWA, for a `Mixing`."""
        assert isinstance(self.design, Mixing)
        return self.design.node_grams(self.weights)

    @cached_property
    def node_eigenvalues(self) -> Tensor:
        """The `extreme_eigenvalues` of the grams."""
        return extreme_eigenvalues(self.node_grams[0])

    @cached_property
    def graph_diagonal(self) -> Tensor:
        """The diagonal of the coupling."""
        own = self.penalty.diagonal(self.topology, self.edge_weight)
        diagonal = self.in_each_channel(self.alpha * own)
        return diagonal if self.ridge is None else diagonal + self.ridge

    @cached_property
    def scale(self) -> Tensor:
        """s = √diag(H), the natural unit of each coordinate; 1 where H has a zero row."""
        diagonal = anew(torch.add, self.data_diagonal, self.graph_diagonal)
        diagonal = self.feasible.common_unit(diagonal)
        return diagonal.masked_fill_(diagonal == 0, 1).sqrt_()

    @cached_property
    def holding(self) -> Tensor:
        """What ties each entry to a value: the diagonal of AᵀWA, the ridge, and a pin's edges."""
        holding = self.data_diagonal if self.ridge is None else self.data_diagonal + self.ridge
        if self.upper is None:
            return holding
        pinned = self.feasible.above(self.upper) == 0
        if pinned.ndim == 2 and pinned.is_cpu and len(pinned) and pinned.eq(pinned[0]).all():
            pinned = pinned[0]  # What follows from it is then found once for all.
        return holding + pinned * self.scale.square()

    @cached_property
    def unreached(self) -> Tensor | None:
        """Where no observation, ridge or pin reaches an entry, as a mask; None if nowhere."""
        return None if self.holding.all() else self.out_of_reach(self.holding)

    @cached_property
    def unobserved(self) -> Tensor | None:
        """The `unreached` entries that may stay at the feasible point nearest to 0, and so do.

        Elsewhere uneven bounds pull on the edges, and the solver has to find the balance.
        """
        if self.unreached is None:
            return None
        if self.lower is self.upper is None and (not self.sum_to_one or self.penalty is LAPLACIAN):
            return self.unreached
        rest = self.feasible.restore(torch.zeros_like(self.linear_term))
        return self.out_of_reach(self.smoothing(rest).abs() + ~self.unreached)

    def out_of_reach(self, sources: Tensor) -> Tensor | None:
        """The entries that the penalty joins to none of the positive `sources`, or None."""
        topology, seen = self.topology, self.feasible.common_unit(sources)
        weight = self.coupling.weight if isinstance(self.penalty, Matrix) else self.edge_weight
        reached = topology.joined_sums(weight, self.split(seen)).mT.flatten(-2)
        missed = torch.where(self.alpha > 0, reached == 0, seen == 0)
        return missed if missed.any() else None

    @cached_property
    def gauge(self) -> Gauge:
        if self.lower is None and self.upper is None:
            violation = into(positive_part(self.linear_term), torch.div, self.scale)
        else:
            x = self.feasible.clamp(torch.zeros_like(self.linear_term))
            violation = self.feasible.violation(x, self.gradient(x), self.scale)
        energy = inner(anew(torch.mul, self.b, self.weights), self.b)
        if self.ridge is not None and self.prior is not None:
            energy = energy + vecdot(self.ridge * self.prior, self.prior)
        data = energy.relu().sqrt()  # With a slope of 0 at 0, as a norm has.
        return Gauge(self.scale, vector_norm(violation, dim=-1), data)

    def kkt_residual(
        self, x: Tensor, gradient: Tensor | None = None, dtype: torch.dtype | None = None
    ) -> Tensor:
        """The residual of `Gauge`. `dtype` is the precision that x was rounded to."""
        scale, initial, data = self.gauge
        pull = self.feasible.multiplier(x, self.gradient(x) if gradient is None else gradient)
        violation = vector_norm(self.feasible.violation(x, pull, scale), dim=-1)
        magnitude = vector_norm(scale * x, dim=-1) + data
        return violation / unit(initial, magnitude, dtype or x.dtype, torch.finfo(x.dtype).tiny)

    def hessian(self) -> Tensor:
        """H as a dense matrix, (..., n, n), for one channel."""
        (topology, weight, _), gram = self.coupling, self.design.gram(self.weights)
        entries = torch.cat([-weight, -weight], dim=-1), self.graph_diagonal
        if entries[0].ndim < entries[1].ndim:
            entries = entries[0].expand(*entries[1].shape[:-1], -1), entries[1]
        if gram.ndim == entries[1].ndim == 2:
            gram = repeated(gram, len(entries[1]))
        return topology.pattern.added_to(gram, torch.cat(entries, dim=-1))

    @property
    def is_monotone(self) -> bool:
        """Whether H is a Laplacian plus a diagonal, so that the maximum principle holds."""
        return self.design.has_diagonal_gram and self.penalty is LAPLACIAN

    @property
    def shares_gram(self) -> bool:
        """Whether AᵀWA has no batch axes."""
        return self.weights.ndim == 1 and self.design.values.ndim == self.design.core_dims

    @property
    def shares_hessian(self) -> bool:
        """Whether H has no batch axes."""
        plain = self.shares_gram and self.alpha.ndim == self.edge_weight.ndim == 1
        return plain and (self.ridge is None or self.ridge.ndim == 1)

    @cached_property
    def fields(self) -> tuple[str, ...]:
        """The names of `tensors`."""
        return FIELDS + tuple(name for name in _OPTIONAL if getattr(self, name) is not None)

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """The numbers of the problem."""
        return self.design.values, *(getattr(self, name) for name in self.fields[1:])

    @property
    def core_dims(self) -> tuple[int, ...]:
        """How many trailing axes of each of `tensors` belong to one instance."""
        return self.design.core_dims, *(1,) * (len(self.fields) - 1)

    @cached_property
    def batch_shape(self) -> tuple[int, ...]:
        return broadcast_batch(self.tensors, self.core_dims)

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Quadratic":
        named = dict(zip(self.fields[1:], tensors[1:], strict=True))
        return replace(self, design=self.design.with_values(tensors[0]), **named)  # type: ignore[arg-type]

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
