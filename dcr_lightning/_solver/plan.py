"""Which methods to try, and in what order, from the structure of a problem alone."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dcr_lightning._graph import Graph
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Dense
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._problem.operator import MatrixFree
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._solver.methods.banded import Banded, find_band
from dcr_lightning._solver.methods.base import Method
from dcr_lightning._solver.methods.blocks import BlockKrylov
from dcr_lightning._solver.methods.direct import MAX_ENTRIES, Direct
from dcr_lightning._solver.methods.dual import Dual
from dcr_lightning._solver.methods.half import HalfKrylov
from dcr_lightning._solver.methods.inverse import Inverse
from dcr_lightning._solver.methods.krylov import Krylov
from dcr_lightning._solver.methods.sparse import GraphKrylov, LatticeKrylov

SMALL = 256
"""Up to this many nodes, a factorisation beats the overhead of iterating."""
MEDIUM = 4096
"""Up to this many, a dense H is affordable even for a sparse problem."""
_STIFF = 30
"""The stiffness past which plain CG is too slow."""


class Stage(NamedTuple):
    build: Callable[[Quadratic], Method]
    safeguard: bool = False
    """Whether to run the interior-point method and the descent on it, instead of Newton's."""


def plan(quadratic: Quadratic, pseudoinverse: PseudoinverseLayer | None) -> Iterator[Stage]:
    """The stages for a flattened problem. An instance leaves at the first that solves it."""
    design = quadratic.design
    n = design.shape[1]
    if isinstance(design, Mixing):
        blocks = partial(BlockKrylov, limit=5000)
        yield from (Stage(blocks), Stage(blocks, safeguard=True))
        return
    if n > SMALL // 2 or pseudoinverse is not None:
        yield from _dual(quadratic, pseudoinverse)
    local = design.has_diagonal_gram or n > MEDIUM // 2
    if n > SMALL and len(quadratic.b) < n / 50 and (band := find_band(quadratic)):
        banded = partial(Banded, design=band[0], width=band[1])
        yield from (Stage(banded), Stage(banded, safeguard=True))
    elif n > SMALL and local and not (isinstance(design, Dense) and fits_densely(quadratic)):
        yield from _sparse(quadratic)
    else:
        yield from _dense(quadratic)
    if fits_densely(quadratic):
        yield Stage(Direct, safeguard=True)


def fits_densely(quadratic: Quadratic) -> bool:
    """Whether H is small, or not much larger than the dense A that the user already holds."""
    m, n = quadratic.design.shape
    if isinstance(quadratic.design, Mixing):
        return False
    return n <= MEDIUM or (isinstance(quadratic.design, Dense) and n <= 4 * m)


def _dense(quadratic: Quadratic) -> Iterator[Stage]:
    (m, n), count = quadratic.design.shape, len(quadratic.b)
    if quadratic.shares_hessian:
        factorisations, inverse_pays = 1, count > 1 and (n <= SMALL or count >= n / 50)
    elif quadratic.design.has_diagonal_gram:  # A step or two will do.
        factorisations, inverse_pays = 1, False
    else:
        factorisations, inverse_pays = count, n <= SMALL / 2 and count * n**2 <= MAX_ENTRIES
    if inverse_pays:
        yield Stage(Inverse)
    wide = 2 * m < n and isinstance(quadratic.design, Dense)
    if factorisations * n**3 > SMALL**3 and not wide:
        if HalfKrylov.suits(quadratic):
            yield Stage(partial(HalfKrylov, limit=25))
        yield Stage(_quick_krylov)
    yield Stage(Direct)


def _sparse(quadratic: Quadratic) -> Iterator[Stage]:
    n = quadratic.design.shape[1]
    if (quadratic.stiffness <= _STIFF).any():
        yield Stage(_quick_krylov)
    thorough: Callable[[Quadratic], Method]
    if quadratic.b.is_cpu:
        if quadratic.design.has_diagonal_gram and LatticeKrylov.suits(quadratic):
            yield Stage(partial(LatticeKrylov, limit=80))
        thorough = partial(GraphKrylov, limit=300 if fits_densely(quadratic) else 3000)
    else:
        thorough = partial(Krylov, limit=1000 + 2 * n)
    yield Stage(thorough)
    yield Stage(thorough, safeguard=True)


def _quick_krylov(quadratic: Quadratic) -> Method:
    """Gives up after about the time that the next method takes to set itself up."""
    own_precision = isinstance(quadratic.design, MatrixFree)
    return Krylov(quadratic, limit=80, dtype=None if own_precision else torch.float32)


def _dual(quadratic: Quadratic, pseudoinverse: PseudoinverseLayer | None) -> Iterator[Stage]:
    design, topology = quadratic.design, quadratic.topology
    n = design.shape[1]
    order = int((quadratic.weights > 0).sum(-1).max()) + topology.num_components
    copies = 1 if quadratic.shares_hessian else len(quadratic.b)
    few = order <= n / 4 and copies * order * max(design.shape) <= MAX_ENTRIES
    if not few or quadratic.edge_weight.ndim > 1 or not (quadratic.alpha > 0).all():
        return
    matrix: Tensor | None = None
    if pseudoinverse is not None and pseudoinverse.error < 1e-2:
        matrix = pseudoinverse._matrix()
    if matrix is None and isinstance(design, Dense) and n <= MEDIUM and quadratic.edge_weight.all():
        matrix = PseudoinverseLayer.exact(Graph(topology, quadratic.edge_weight))._matrix()
    if matrix is not None:
        yield Stage(partial(Dual, pseudoinverse=matrix))
