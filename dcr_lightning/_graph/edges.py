"""From edges as users list them to the edges of a simple undirected graph."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._sparse import sum_into
from dcr_lightning._tensors import Array, as_real, is_sparse, sparse_entries, to_numpy

Symmetrize = Literal["max", "mean", "sum"] | None

MAX_NODES = 2**31 - 1


class ConflictError(ValueError):
    """A pair of nodes has two weights. `listings` holds the positions of the two."""

    listings: list[int]


def checked_size(num_nodes: int) -> int:
    if not isinstance(num_nodes, int | np.integer):
        raise TypeError(f"num_nodes must be an integer, not {num_nodes!r}")
    if not 1 <= num_nodes <= MAX_NODES:
        raise ValueError(
            f"a graph has from 1 to {MAX_NODES} nodes, not {num_nodes}; number the nodes from 0, "
            "and pass num_nodes if there are no edges"
        )
    return int(num_nodes)


def checked_endpoints(edge_index: Array, num_nodes: int | None) -> tuple[np.ndarray, int]:
    """`edge_index` as a (2, E) integer array, and the number of nodes."""
    index = to_numpy(edge_index) if isinstance(edge_index, Tensor) else np.asarray(edge_index)
    if index.size == 0:
        index = np.zeros((2, 0), dtype=np.int64)
    if index.ndim != 2 or len(index) != 2:
        raise ValueError(
            f"edge_index must have shape (2, E), not {index.shape}; transpose a list of pairs"
        )
    if index.dtype.kind not in "iu":
        raise TypeError(f"edge_index must hold integers, but it holds {index.dtype}")
    if num_nodes is None:
        num_nodes = int(index.max(initial=0)) + 1 if index.size else 0
    num_nodes = checked_size(num_nodes)
    if index.min(initial=0) < 0 or index.max(initial=0) >= num_nodes:
        side, edge = np.argwhere((index < 0) | (index >= num_nodes))[0]
        raise ValueError(
            f"edge_index[{side}, {edge}] is {index[side, edge]}; nodes are numbered from 0 to "
            f"num_nodes - 1 = {num_nodes - 1}"
        )
    return index.astype(np.int64, copy=False), num_nodes


def matrix_entries(matrix: Array, name: str) -> tuple[np.ndarray, Tensor, int]:
    """The indices (2, nnz), values and order of a dense or sparse square matrix."""
    if not is_sparse(matrix):
        matrix = as_real(matrix, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but its shape is {tuple(matrix.shape)}")
    if is_sparse(matrix):
        index, values = sparse_entries(matrix, name)
    else:
        index = np.stack(to_numpy(matrix).nonzero())
        values = matrix[tuple(torch.from_numpy(index).to(matrix.device))]
    return index, values, matrix.shape[0]


def simplify(
    index: np.ndarray,
    weight: Tensor,
    symmetrize: Symmetrize,
    names: Sequence[object],
    *,
    both_ways: bool = False,
) -> tuple[np.ndarray, Tensor]:
    """Merge the listings of each pair; drop self-loops and edges of weight zero.

    Edges keep the order and direction of their first listing. With `both_ways`, as in a matrix,
    a pair listed once has weight zero in the other direction.
    """
    if symmetrize not in (None, "max", "mean", "sum"):
        raise ValueError(f"symmetrize must be 'max', 'mean', 'sum' or None, not {symmetrize!r}")

    def describe(listing: int) -> str:
        return f"({names[index[0, listing]]}, {names[index[1, listing]]})"

    values = to_numpy(weight)
    bad = np.flatnonzero(~((values >= 0) & (values < np.inf)))
    if len(bad):
        raise ValueError(
            f"the weight of edge {describe(bad[0])} is {values[bad[0]]}; weights must be finite "
            "and nonnegative (for a Laplacian, use Graph.from_laplacian)"
        )

    leads, pair = _pairs(index, len(names))
    kept = leads & (index[0] != index[1])
    if pair is None and not both_ways:
        kept &= values > 0
        return index.compress(kept, axis=1), weight[torch.from_numpy(kept).to(weight.device)]
    pair = np.arange(len(values)) if pair is None else pair
    count = np.bincount(pair)
    largest = np.zeros(len(count), dtype=values.dtype)
    np.maximum.at(largest, pair, values)

    if symmetrize is None:
        # Weights that differ by rounding alone, as those of a computed kernel do, are one weight.
        differs = values < (largest * (1 - _rounding(values.dtype)))[pair]
        alone = (count == 1)[pair] & (values > 0) if both_ways else np.zeros_like(differs)
        conflicts = np.flatnonzero((differs | alone) & (index[0] != index[1]))
        if len(conflicts):
            listing = conflicts[0]
            other = 0 if alone[listing] else largest[pair[listing]]
            error = ConflictError(
                f"edge {describe(listing)} has two weights, {values[listing]} and {other}; "
                "set symmetrize to 'max', 'mean' or 'sum' to merge them"
            )
            error.listings = [listing, int(np.argmax(np.where(pair == pair[listing], values, -1)))]
            raise error

    kept[leads] &= largest > 0
    groups = torch.from_numpy(pair).to(weight.device)
    if symmetrize == "max":
        merged = weight.new_zeros(len(count)).scatter_reduce(0, groups, weight, "amax")
    else:
        if symmetrize != "sum":  # Dividing first keeps a mean from overflowing.
            weight = weight / (2 if both_ways else torch.from_numpy(count[pair]).to(weight.device))
        merged = sum_into(weight, groups, len(count))
    return index.compress(kept, axis=1), merged[torch.from_numpy(kept[leads]).to(weight.device)]


def _rounding(dtype: np.dtype) -> float:
    """The relative error that a short computation leaves."""
    return min(64 * float(np.finfo(dtype).eps), 1e-5)


def _pairs(index: np.ndarray, num_nodes: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Which listings are the first of their pair, and the number of each listing's pair.

    Pairs are numbered in order of first listing. The numbers are None if no pair repeats.
    """
    keys = np.minimum(*index)
    keys *= num_nodes
    keys += np.maximum(*index)
    ordered = np.sort(keys)  # Far faster than argsort, which only repeats need.
    starts = np.ones(len(keys), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=starts[1:])
    del ordered
    if starts.all():
        return starts, None
    order = np.argsort(keys)
    first = np.minimum.reduceat(order, np.flatnonzero(starts))
    leads = np.zeros_like(starts)
    leads[first] = True
    first = np.cumsum(leads, out=keys)[first] - 1
    runs = np.cumsum(starts, out=keys)
    runs -= 1
    keys[order] = first[runs]
    return leads, keys


def check_laplacian(index: np.ndarray, values: np.ndarray, order: int) -> None:
    """Refuse a matrix that is not diag(W1) − W for a symmetric nonnegative W."""
    rows, columns = index
    bad = np.flatnonzero(~np.isfinite(values) | ((rows != columns) & (values > 0)))
    if len(bad):
        raise ValueError(
            f"L[{rows[bad[0]]}, {columns[bad[0]]}] is {values[bad[0]]}; a Laplacian is finite, and "
            "not positive off its diagonal (for an adjacency matrix, use Graph.from_adjacency)"
        )
    sums = np.bincount(rows, values, order)
    sizes = np.bincount(rows, np.abs(values), order)
    slack = np.sqrt(np.finfo(values.dtype).eps) * sizes
    # A degree that was summed with a self-loop, which was then taken off, has the loop's rounding.
    # A kernel's loops are 1, however weak its edges: they leave degrees that are multiples of ε.
    degrees = values[rows == columns]
    of_kernel = not np.fmod(degrees, np.finfo(values.dtype).eps).any()
    slack += _rounding(values.dtype) * sizes.max(initial=float(of_kernel))
    bad = np.flatnonzero(np.abs(sums) > slack)
    if len(bad):
        raise ValueError(
            f"row {bad[0]} of L sums to {sums[bad[0]]}, not 0; pass the unnormalised Laplacian "
            "diag(W1) - W, or pass W to Graph.from_adjacency"
        )
