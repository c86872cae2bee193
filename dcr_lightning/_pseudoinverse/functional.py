"""L†v by sparse solves, differentiable in v and in the edge weights."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dcr_lightning._graph import Graph, Topology, require_graph
from dcr_lightning._graph.edges import checked_endpoints
from dcr_lightning._pseudoinverse.solves import is_uneven, laplacian_solver
from dcr_lightning._sparse import Multiplier
from dcr_lightning._tensors import (
    Array,
    as_real,
    outside_transforms,
    over_batched_gradients,
    precise_dtype,
    require_finite,
    uncompiled,
    without_autocast,
)

_NUMBERS_PER_SOLVE = 2**22


@uncompiled
def apply_pseudoinverse(graph: Graph, v: Array) -> Tensor:
    """L†v for v of shape (..., n), differentiable to any order in v and in the edge weights.

    Memory is linear in the edges. Each call prepares its solver anew; `PseudoinverseLayer.exact`
    keeps one for many calls.

    >>> (9 * apply_pseudoinverse(Graph.chain(3), [1.0, 0.0, 0.0])).round().tolist()
    [5.0, -1.0, -4.0]
    """
    require_graph(graph)
    v = as_signal(v, graph.num_nodes)
    require_finite(torch.func.debug_unwrap(v), "v")
    dtype = precise_dtype(v.device)
    weight = graph.edge_weight.to(v.device, dtype)
    return SparseSolves(graph._topology)(weight, v.to(dtype)).to(v.dtype)


@uncompiled
def effective_resistance(graph: Graph, pairs: Array) -> Tensor:
    """(eᵢ − eⱼ)ᵀL†(eᵢ − eⱼ) for each column (i, j) of `pairs`, which is (2, P) like an edge index.

    The result is (P,), infinite between components, and differentiable in the edge weights.

    >>> effective_resistance(Graph.chain(4), [[0, 0, 2], [1, 3, 2]]).round().tolist()
    [1.0, 3.0, 0.0]
    """
    require_graph(graph)
    try:
        index, n = checked_endpoints(pairs, graph.num_nodes)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("edge_index", "pairs")) from None
    device = graph.edge_weight.device
    weight = graph.edge_weight.to(precise_dtype(device))
    solve, ends = partial(SparseSolves(graph._topology), weight), torch.from_numpy(index).to(device)
    nodes, slots = ends.unique(return_inverse=True)
    if len(nodes) < ends.shape[1] and not is_uneven(weight):
        drops = _from_entries(solve, nodes, slots, weight.new_zeros(n))
    else:
        drops = _pair_by_pair(solve, ends, weight.new_zeros(n))
    labels = graph._topology.labels.on(device)[ends]
    return torch.where(labels[0] == labels[1], drops, torch.inf).to(graph.edge_weight.dtype)


def _pair_by_pair(solve: Multiplier, ends: Tensor, zeros: Tensor) -> Tensor:
    drops = []
    for part in ends.T.split(max(1, _NUMBERS_PER_SOLVE // len(zeros))):
        signs = zeros.new_tensor([1.0, -1.0]).expand(part.shape)
        currents = zeros.expand(len(part), -1).scatter_add(1, part, signs)
        drops.append((solve(currents).gather(1, part) * signs).sum(1))
    return torch.cat(drops)


def _from_entries(solve: Multiplier, nodes: Tensor, slots: Tensor, zeros: Tensor) -> Tensor:
    """L†ᵢᵢ + L†ⱼⱼ − 2L†ᵢⱼ, by one solve for each node. The pairs are ``nodes[slots]``."""
    size, diagonal = max(1, _NUMBERS_PER_SOLVE // len(zeros)), []
    across = zeros.new_zeros(slots.shape[1])
    for block, part in enumerate(nodes.unsqueeze(1).split(size)):
        columns = solve(zeros.expand(len(part), -1).scatter(1, part, 1.0))
        diagonal.append(columns.gather(1, part)[:, 0])
        here = (slots[0] // size == block).nonzero()[:, 0]
        across = across.index_add(0, here, columns[slots[0, here] % size, nodes[slots[1, here]]])
    return torch.cat(diagonal)[slots].sum(0) - 2 * across


def as_signal(v: Array, num_nodes: int) -> Tensor:
    v = as_real(v, "v")
    if v.shape[-1:] != (num_nodes,):
        raise ValueError(
            f"v has shape {tuple(v.shape)}; it must be (..., {num_nodes}), an entry for each node"
        )
    return v


class SparseSolves:
    """(weight, v) ↦ L†v for one set of weights. All calls and derivatives share one solver."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self._solver: Callable[[Tensor], Tensor] | None = None

    @uncompiled
    def __call__(self, weight: Tensor, v: Tensor) -> Tensor:
        return over_batched_gradients(partial(_Solve.apply, self, weight), v)

    def solve(self, weight: Tensor, v: Tensor) -> Tensor:
        if not v.numel() or not self.topology.num_edges:
            return torch.zeros_like(v)
        if self._solver is None:
            with outside_transforms():
                self._solver = laplacian_solver(self.topology, weight)
        # The copy makes the result no view, so that the caller may change it in place.
        return self._solver(v.reshape(-1, v.shape[-1])).reshape(v.shape).clone()


class _Solve(torch.autograd.Function):
    """x = L†v. Positive weights leave the null space of L alone, so dx = L†(dv − dL x)."""

    @staticmethod
    def forward(solves: SparseSolves, weight: Tensor, v: Tensor) -> Tensor:
        with without_autocast(v.device):
            return solves.solve(weight, v)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solves, weight, _ = inputs
        ctx.save_for_backward(weight, output if ctx.needs_input_grad[1] else None)
        ctx.save_for_forward(weight, output)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor | None, Tensor]:
        weight, x = ctx.saved_tensors
        adjoint = ctx.solves(weight, cotangent)
        if x is None:
            return None, None, adjoint
        across = ctx.solves.topology.differences
        return None, -(across(adjoint) * across(x)).sum_to_size(weight.shape), adjoint

    @staticmethod
    def jvp(ctx: Any, _: None, d_weight: Tensor, d_v: Tensor) -> Tensor:
        weight, x = ctx.saved_tensors
        return ctx.solves(weight, d_v - ctx.solves.topology.laplacian_product(d_weight, x))

    @staticmethod
    def vmap(
        _: Any, axes: tuple[Any, ...], solves: SparseSolves, weight: Tensor, v: Tensor
    ) -> tuple[Tensor, int]:
        if axes[1] is not None:
            raise ValueError("vmap can map over v but not over edge weights; loop over the graphs")
        return solves(weight, v.movedim(axes[2], 0)), 0
