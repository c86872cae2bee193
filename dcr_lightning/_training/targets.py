"""The reference solutions that Adam trains on, and that a report compares with."""

import warnings
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor

from dcr_lightning._io import read_table
from dcr_lightning._io.matching import match_nodes
from dcr_lightning._problem import Problem
from dcr_lightning._tensors import Array, as_real, require_finite
from dcr_lightning._training.instances import count, matrix_of, moved, select

SOLVERS = ("cvxpylayers", "osqp", "scs")


def parse(target: Array | None, problem: Problem) -> tuple[str | None, Tensor | None]:
    """The solver that `target` names, or else the solutions that it holds."""
    if target is None:
        return None, None
    if not isinstance(target, str | PathLike):
        return None, checked_target(target, problem)
    if str(target).lower() in SOLVERS:
        return str(target).lower(), None
    if not Path(target).is_file():
        raise ValueError(
            f"target is {str(target)!r}, which is neither a file nor one of {', '.join(SOLVERS)}"
        )
    return None, read(str(target), problem)


def checked_target(target: Array, problem: Problem) -> Tensor:
    """`target` with a row for each instance."""
    target = as_real(target, "target").detach()
    shape = (*problem.batch_shape, problem.graph.num_nodes)
    rows = (count(problem), shape[-1])
    if target.shape not in (shape, rows):
        raise ValueError(
            f"target has shape {tuple(target.shape)}; it must be {shape}, a solution for each "
            "instance"
        )
    require_finite(target, "target")
    return target.reshape(rows)


def read(path: str, problem: Problem) -> Tensor:
    """The solutions (instances, n) in a file, whose columns are matched to nodes by name."""
    names = problem.graph.names
    table = read_table(path, expected=names)
    values = table.values
    if table.columns is not None:
        _, nodes = match_nodes(path, table, names, len(names))
        if missing := sorted(set(range(len(names))) - set(nodes.tolist())):
            raise ValueError(f"{path} has no column for the node {names[missing[0]]}")
        values = values[:, nodes.argsort()[: len(names)]]
    try:
        return checked_target(values.T if values.shape == (len(names), 1) else values, problem)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def solve(solver: str, problem: Problem, rows: Tensor) -> Tensor:
    """The solutions (rows, n) of some instances, on the host."""
    from dcr_lightning._reference import CvxpyReference, cvxpy_solutions  # Slow to import.

    share = moved(select(problem, rows), torch.device("cpu"), problem._quadratic.b.dtype)
    quadratic, graph = share._quadratic, problem.graph
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no observation reaches")  # The model says so, once.
        if not len(rows):  # In the dtype of the other ranks' shares.
            dtype = quadratic.b.dtype if solver == "cvxpylayers" else problem._dtype
            return quadratic.b.new_zeros(0, graph.num_nodes, dtype=dtype)
        if solver != "cvxpylayers":
            return cvxpy_solutions(share, "OSQP" if solver == "osqp" else "SCS")
        reference = CvxpyReference(graph, quadratic.alpha[..., 0], quadratic.l1[..., 0])
        return reference(matrix_of(quadratic.design), quadratic.b, quadratic.weights)
