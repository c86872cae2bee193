"""Differentiable sparse solves with no bounds, for a batch that shares a sparse A and a graph.

Each is a function of a work and a tolerance that returns `layer(b=, edge_weight=)`. All that
depends on the pattern alone is done beforehand, as in a training loop.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from benchmarks.work import Work

Layer = Callable[..., Tensor]
_SYMMETRIC = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
_PANELS = {"relax": 4, "panel_size": 2}  # A third faster than SuperLU's defaults on a grid.


def _each(function: Callable[..., Any], *batches: Any) -> list[Any]:
    """On torch's number of threads: SuperLU releases the GIL."""
    return list(_pool().map(function, *batches))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(torch.get_num_threads())


class System:
    """H = αL + AᵀA, or with `saddle` the sparser [[αL, Aᵀ], [A, −I]], in a fill-reducing order."""

    def __init__(self, work: Work, saddle: bool) -> None:
        A, (tails, heads) = work.A, work.edges
        blocks = [[None, A.T], [A, -sparse.eye_array(A.shape[0])]]
        fixed = (sparse.block_array(blocks) if saddle else A.T @ A).tocoo()
        rows = np.r_[tails, heads, tails, heads, fixed.row]
        columns = np.r_[tails, heads, heads, tails, fixed.col]
        signs = work.alpha * np.repeat([1.0, 1.0, -1.0, -1.0], len(tails))
        self.size = size = fixed.shape[0]
        sample = sparse.csc_array((np.r_[signs, fixed.data], (rows, columns)))
        place = splu(sample, "MMD_AT_PLUS_A", **_SYMMETRIC).perm_c.astype(int)
        keys, slots = np.unique(place[columns] * size + place[rows], return_inverse=True)
        self.columns, self.rows = (index.astype(np.int32) for index in divmod(keys, size))
        self.offsets = np.searchsorted(self.columns, np.arange(size + 1)).astype(np.int32)
        edges = np.tile(np.arange(len(tails)), 4)
        self.of_weights = sparse.csr_array(
            (signs, (slots[: len(signs)], edges)), (len(keys), len(tails))
        )
        self.fixed = np.bincount(slots[len(signs) :], fixed.data, len(keys))
        self.nodes = place[: work.n]
        self.of_b = sparse.csr_array(sparse.eye_array(size, format="csc")[:, self.nodes] @ A.T)

    def factor(self, values: np.ndarray) -> SuperLU:
        matrix = sparse.csc_array((values, self.rows, self.offsets), (self.size, self.size))
        return splu(matrix, "NATURAL", **_SYMMETRIC, **_PANELS)

    def through(self, solve: Callable[[Tensor, Tensor], Tensor]) -> Layer:
        """For `solve(values, sides)`, which takes a row of each for each instance."""
        fixed, nodes = torch.from_numpy(self.fixed), torch.from_numpy(self.nodes)

        def layer(b: Tensor, edge_weight: Tensor) -> Tensor:
            values = fixed + _Product.apply(self.of_weights, edge_weight)
            return solve(values, _Product.apply(self.of_b, b)).index_select(1, nodes)

        return layer

    def block_diagonal(self, values: Tensor) -> Tensor:
        """The whole batch as one CSR matrix."""
        offsets, columns = _repeated(self, len(values))
        shape = (len(values) * self.size,) * 2
        return _Csr.apply(offsets, columns, values.flatten(), shape)


@cache
def _repeated(system: System, count: int) -> tuple[Tensor, Tensor]:
    shifts = np.arange(count)[:, None]
    offsets = np.r_[0, (system.offsets[1:] + len(system.rows) * shifts).ravel()]
    columns = (system.rows + system.size * shifts).ravel()
    return torch.from_numpy(offsets).int(), torch.from_numpy(columns).int()


class _Product(torch.autograd.Function):
    """A fixed sparse matrix times each row."""

    @staticmethod
    def forward(ctx: Any, matrix: sparse.csr_array, rows: Tensor) -> Tensor:
        ctx.matrix = matrix
        return torch.from_numpy(np.stack([matrix @ row for row in rows.detach().numpy()]))

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[None, Tensor]:
        return None, _Product.apply(ctx.matrix.T, incoming)


class _Csr(torch.autograd.Function):
    """`torch.sparse_csr_tensor`, with a backward pass that knows the gradient's pattern."""

    @staticmethod
    def forward(ctx: Any, *parts: Any) -> Tensor:
        return torch.sparse_csr_tensor(*parts, check_invariants=False)

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, incoming.values(), None


def superlu(work: Work, tol: None, saddle: bool = True) -> Layer:
    """The backward pass reuses the factor: with Hu = incoming, d⟨incoming, x⟩ = ⟨u, dq − dH x⟩."""
    system = System(work, saddle)
    tails, heads = system.nodes[work.edges]

    def forward(b: np.ndarray, weight: np.ndarray) -> tuple[SuperLU, np.ndarray]:
        factor = system.factor(system.fixed + system.of_weights @ weight)
        return factor, factor.solve(system.of_b @ b)

    def backward(factor: SuperLU, x: np.ndarray, incoming: np.ndarray) -> tuple[np.ndarray, ...]:
        side = np.zeros(system.size)
        side[system.nodes] = incoming
        u = factor.solve(side)
        return work.A @ u[system.nodes], work.alpha * (u[heads] - u[tails]) * (x[tails] - x[heads])

    class Solve(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *inputs: Tensor) -> Tensor:
            solved = _each(forward, *(given.detach().numpy() for given in inputs))
            ctx.factors, ctx.xs = zip(*solved, strict=True)
            return torch.from_numpy(np.stack([x[system.nodes] for x in ctx.xs]))

        @staticmethod
        def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor, ...]:
            found = _each(backward, ctx.factors, ctx.xs, incoming.numpy())
            return tuple(torch.from_numpy(np.stack(rows)) for rows in zip(*found, strict=True))

    return lambda b, edge_weight: Solve.apply(b, edge_weight)


def torch_sla(work: Work, tol: None) -> Layer:
    """Its direct solver, which on the CPU is several times faster here than its iterative ones."""
    from torch_sla import spsolve

    system = System(work, saddle=True)
    pattern = (*(torch.from_numpy(i).long() for i in (system.rows, system.columns)),)

    def one(values: Tensor, side: Tensor) -> Tensor:
        return spsolve(values, *pattern, (system.size,) * 2, side, backend="scipy", method="lu")

    return system.through(lambda values, sides: torch.stack(_each(one, values, sides)))


def gradutils_cg(work: Work, tol: float) -> Layer:
    """Its own conjugate gradients, with the diagonal as the preconditioner."""
    from torchsparsegradutils import sparse_generic_solve
    from torchsparsegradutils.utils import linear_cg

    system = System(work, saddle=False)
    on_diagonal = torch.from_numpy(system.rows == system.columns)

    def solve(values: Tensor, sides: Tensor) -> Tensor:
        inverse = 1 / values.detach()[:, on_diagonal].reshape(-1, 1)
        settings = {"tolerance": tol, "max_iter": 20_000, "preconditioner": inverse.mul}
        H = system.block_diagonal(values)
        return sparse_generic_solve(H, sides.reshape(-1, 1), linear_cg, **settings).view_as(sides)

    return system.through(solve)


def gradutils_superlu(work: Work, tol: None) -> Layer:
    """It takes any solver, so it is given the factors of `superlu` for both passes."""
    from torchsparsegradutils import sparse_generic_solve

    system = System(work, saddle=True)

    def solve(values: Tensor, sides: Tensor) -> Tensor:
        factors = _each(system.factor, values.detach().numpy())

        def inverse(_: Tensor, stacked: Tensor) -> Tensor:
            found = _each(SuperLU.solve, factors, stacked.view_as(sides).numpy())
            return torch.from_numpy(np.stack(found)).view_as(stacked)

        matrix = system.block_diagonal(values)
        return sparse_generic_solve(matrix, sides.reshape(-1, 1), inverse).view_as(sides)

    return system.through(solve)
