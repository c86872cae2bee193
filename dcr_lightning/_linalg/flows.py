"""Products with large signals, in one pass over a graph's edges or a sparse matrix's entries."""

import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import SHARED_WORK, Array, host, kernel, runs_compiled, unsigned
from dcr_lightning._linalg.lanes import Width, runs, width_of
from dcr_lightning._linalg.pages import empty
from dcr_lightning._sparse import Pattern
from dcr_lightning._tensors import is_transformed


def suits_one_pass(weight: Tensor, x: Tensor) -> bool:
    """Whether x (..., n) is large, needs no gradient, and has weights for each row or for all."""
    if x.shape[:-1].numel() * weight.shape[-1] < SHARED_WORK / 8 or weight.ndim > x.ndim:
        return False
    fits = weight.shape[:-1].numel() == 1 or weight.shape[:-1] == x.shape[:-1]
    plain = not (x.requires_grad or weight.requires_grad or is_transformed(x, weight))
    return fits and plain and runs_compiled(x) and runs_compiled(weight)


def net_flows(edges: Array, weight: Tensor, x: Tensor) -> Tensor:
    """Lx, with no array that has an entry for each edge and row."""
    rows, weights = x.reshape(-1, x.shape[-1]), host(weight).reshape(-1, weight.shape[-1])
    side_by_side = len(weights) == 1 and rows.T.is_contiguous()
    signals = host(rows.T)[None] if side_by_side else host(rows)[..., None]
    result, width = empty(*signals.shape), width_of(signals.shape[-1])
    given = edges, weights, signals, result, width
    _add_flows[width].over(len(signals), 4.0 * len(rows) * edges.shape[1], *given)
    return torch.from_numpy(result[0].T if side_by_side else result).reshape(x.shape)


def sparse_product(pattern: Pattern, values: Tensor, x: Tensor) -> Tensor:
    """`pattern.multiply`, with no array that has a number for each entry and row if it can."""
    if not suits_one_pass(values, x):
        return pattern.multiply(values, x)
    rows, matrices = (host(v).reshape(-1, v.shape[-1]) for v in (x, values))
    result = empty(len(rows), pattern.shape[0])
    given = pattern.rows.array, pattern.columns.array, matrices, rows, result
    _add_entries.over(len(rows), 2.0 * len(rows) * values.shape[-1], *given)
    return torch.from_numpy(result).reshape(*x.shape[:-1], -1)


@kernel
def _add_entries(
    start: int, stop: int, rows: Array, columns: Array, matrices: Array, signals: Array,
    results: Array,
) -> None:  # fmt: skip
    for signal in range(start, stop):
        values, x, result = matrices[signal % len(matrices)], signals[signal], results[signal]
        result.fill(0.0)
        total, row = 0.0, rows[0]
        for e in range(len(values)):
            if rows[e] != row:  # A sum that stays in a register need not wait for memory.
                result[unsigned(row)] += total
                total, row = 0.0, rows[e]
            total += values[e] * x[unsigned(columns[e])]
        result[unsigned(row)] += total


@kernel
def _add_flows(
    start: int, stop: int, edges: Array, weights: Array, signals: Array, results: Array,
    width: Width,
) -> None:  # fmt: skip
    for row in range(start, stop):
        weight, x, result = weights[row % len(weights)], signals[row], results[row]
        result.fill(0.0)
        for e in range(len(weight)):
            i, j = unsigned(edges[0, e]), unsigned(edges[1, e])
            for run in runs(width, 0, x.shape[1]):
                flow = weight[e] * (x[i, run] - x[j, run])
                result[i, run] += flow
                result[j, run] -= flow
