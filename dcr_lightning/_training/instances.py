"""A `Problem` as a flat list of instances."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from dcr_lightning._graph import Graph
from dcr_lightning._problem import Problem, Quadratic, Solution
from dcr_lightning._problem.design import Design, Identity, Sparse
from dcr_lightning._problem.operator import MatrixFree, Operator


def count(problem: Problem) -> int:
    return math.prod(problem.batch_shape)


def detached(problem: Problem) -> Problem:
    """The same problem outside autograd, so that a model which holds it can be copied."""
    graph = problem.graph
    problem = _with_data(problem, problem._quadratic.map(lambda tensor, _: tensor.detach()))
    problem.graph = Graph(graph._topology, graph.edge_weight.detach(), graph._names)
    return problem


def select(problem: Problem, rows: Tensor | slice) -> Problem:
    """Some instances, numbered in row-major order of the batch axes."""
    return _with_data(problem, problem._quadratic.flattened().select(rows))


def moved(problem: Problem, device: torch.device, dtype: torch.dtype) -> Problem:
    return _with_data(problem, _usable(problem._quadratic, device, dtype).to(device, dtype))


def parts(
    problem: Problem, spans: list[slice], device: torch.device, dtype: torch.dtype
) -> Iterator[Quadratic]:
    """The instances of each span on a device. What they share goes there once, and no others do."""

    def placed(tensor: Tensor) -> Tensor:
        # A product's rounding depends on its operands' alignment, and NumPy's varies by the run.
        tensor = tensor.to(device, dtype)
        return tensor.clone() if tensor.data_ptr() % 64 else tensor

    flat = _usable(problem._quadratic, device, dtype).flattened()
    flat = flat.map(lambda tensor, dims: placed(tensor) if tensor.ndim == dims else tensor)
    return (flat.select(span).map(lambda tensor, _: placed(tensor)) for span in spans)


def reshaped(solution: Solution, batch_shape: tuple[int, ...]) -> Solution:
    """A solution with one batch axis, given the problem's own batch axes."""
    tensors = {
        name: value.reshape((*batch_shape, *value.shape[1:]))
        for name, value in vars(solution).items()
        if isinstance(value, Tensor)
    }
    return Solution(**tensors, method=solution.method)


def matrix_of(design: Design) -> Tensor | Operator | None:
    """A as a user would pass it."""
    if isinstance(design, MatrixFree):
        bare = design.operator.parameter is None
        return replace(design.operator, parameter=None if bare else design.values)
    if isinstance(design, Sparse):
        return sparse_matrices(sparse_index(design), design.values, design.shape)
    return None if isinstance(design, Identity) else design.dense()


def sparse_index(design: Sparse) -> Tensor:
    """The row and column (2, nnz) of each of A's values."""
    device = design.values.device
    return torch.stack([design.pattern.rows.on(device), design.pattern.columns.on(device)])


def sparse_matrices(index: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A COO tensor (..., m, n) from one pattern (2, nnz) and values (..., nnz)."""
    *batch, entry = torch.ones_like(values, dtype=torch.bool).nonzero(as_tuple=True)
    full, size = torch.stack([*batch, *index[:, entry]]), (*values.shape[:-1], *shape)
    return torch.sparse_coo_tensor(full, values.flatten(), size, check_invariants=True)


def _usable(quadratic: Quadratic, device: torch.device, dtype: torch.dtype) -> Quadratic:
    """The same problem with an A that takes tensors of this device and dtype.

    An `Operator` may close over tensors, which nothing can move. Its arguments then go to them.
    """
    design, b = quadratic.design, quadratic.b
    if not isinstance(design, MatrixFree) or (b.device, b.dtype) == (device, dtype):
        return quadratic
    there = design.with_values(design.values.to(device, dtype))
    try:
        there.adjoint(there.apply(there.values.new_zeros(1, design.shape[1])))
    except (RuntimeError, TypeError):
        old, home = design.operator, partial(_called_at, b.device, b.dtype)
        new = replace(old, forward=partial(home, old.forward), adjoint=partial(home, old.adjoint))
        new = new if old.gram is None else replace(new, gram=partial(home, old.gram))
        return replace(quadratic, design=replace(design, operator=new))
    return quadratic


def _called_at(
    device: torch.device, dtype: torch.dtype, function: Callable[..., Tensor], *args: Tensor
) -> Tensor:
    return function(*(tensor.to(device, dtype) for tensor in args)).to(args[0])


def _with_data(problem: Problem, quadratic: Quadratic) -> Problem:
    problem = copy.copy(problem)
    problem._quadratic = quadratic
    return problem
