"""Rough times of the methods, in nanoseconds on one CPU core, from a problem's structure alone.

They decide only the order in which methods are tried, so an error of a factor of two does little
harm. They depend on neither the machine nor its load, so a problem always takes the same route.
"""

import math

import numpy as np

from dcr_lightning._linalg.compiled import Array, runs_compiled
from dcr_lightning._linalg.ordering import factor_cost
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.design import Dense, Sparse
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._problem.penalty import Matrix, Squared
from dcr_lightning._solver.methods.base import MAX_ENTRIES

SET_UP = 3e6
"""What any method but the dense one takes at the least."""
REPAYS_INVERSE = 8
"""The instances from which the inverse of a dense H pays."""
_BLAS = 0.05
"""A multiplication within a product of matrices."""
_LARGEST_DENSE, _LARGEST_CUT = 4096, 3000
_FACES = 5
"""The factors that a search for the face takes."""
_JAMMED_FACES, LUMPED_ITERATIONS = 40, 300
"""What a search that jams takes under `Lumped`."""
_HEAVY = 10
"""The squared length of a row, over the mean diagonal of the graph."""
_SINGULAR = 10
"""How much longer than its estimate a method takes, on faces with more entries than A has rows."""
_NUMERIC = 0.4
"""The share of a first factor's time that is not for its ordering."""


def is_local(quadratic: Quadratic) -> bool:
    """Whether A ties no two nodes together."""
    return isinstance(quadratic.design, Mixing) or quadratic.design.has_diagonal_gram


def shares_matrix(quadratic: Quadratic) -> bool:
    """Whether the batch has one dense or sparse A, on the compiled route."""
    design = quadratic.design
    shared = isinstance(design, Dense | Sparse) and design.values.ndim == design.core_dims
    return shared and runs_compiled(quadratic.b)


def dense(quadratic: Quadratic, free: float = 0.0) -> float:
    """Infinite unless H is small, or not much larger than the dense A that the user holds.

    `free` is the size of the face, if that is known.
    """
    local, n = quadratic.design.has_diagonal_gram, quadratic.design.shape[1]
    # With a mask most entries are free. Otherwise the block of the free or the fixed ones is small.
    solving = 3 * n * n + 2 * _BLAS * (n if local else max(n / 4, free)) ** 3
    return _forming(quadratic) + len(quadratic.b) * solving


def shared_hessian(quadratic: Quadratic) -> float:
    """To form one dense H for the whole batch. Infinite if there is none."""
    return _forming(quadratic) if quadratic.shares_hessian else math.inf


def sparse(quadratic: Quadratic, training: bool = False, inside: bool = False) -> float:
    """Infinite where the factor would fill in, and where there is no compiled route.

    In `training` the ordering is free, since all the steps share it. `inside` is for an x that
    meets no bound.
    """
    design, topology = quadratic.design.thinned, quadratic.coupling.topology
    local, (m, n) = is_local(quadratic), design.shape
    if (
        not runs_compiled(quadratic.b)
        or quadratic.sum_to_one
        or not (local or isinstance(design, Dense | Sparse))
    ):
        return math.inf
    k, depth = design.channels, topology.adjacency.depth
    entries: float
    widths, entries = k * topology.adjacency.widths(), k * topology.num_edges + k * n
    # A graph with too many edges to be planar fills in as a band does.
    band = (topology.num_edges > 3 * topology.num_nodes) * float(widths.max()) ** 2 * n / 4
    if isinstance(design, Sparse) and not local:
        # A row is one more node in each cut that it crosses, unless the whole level holds it.
        crossing, within = _crossing(design, depth)
        widths = np.minimum(widths + within, k * np.bincount(depth)) + crossing
        entries += design.values.shape[-1] * (1 + crossing.max() / 100)
    if widths.max() > _LARGEST_CUT:
        return math.inf
    factor = max(factor_cost(widths, entries), band)
    count, ordering = len(quadratic.b), (1 - _NUMERIC) * factor * (not training)
    if isinstance(design, Dense) and not local:
        border = m * (3.0 * float(widths.max()) ** 2 + n * 5 + _BLAS * m * n)
        faces = _hessians(quadratic) if inside or _is_unbounded(quadratic) else 2 * _FACES * count
        total = ordering + faces * (_NUMERIC * factor + border) + count * (100 * entries + m * n)
        return total if m <= _LARGEST_CUT else math.inf
    once = ordering + (1 + (_hessians(quadratic) - 1) / 3) * _NUMERIC * factor
    if local:  # With a mask and q ≥ 0, the maximum principle keeps x off its bounds.
        plain = quadratic.lower is quadratic.upper is None and design.has_diagonal_gram
        inside = plain and bool(quadratic.linear_term.min() >= 0)
        return once + count * 100 * entries if inside else count * _FACES * factor
    if inside or _is_unbounded(quadratic):
        return once + count * 8 * entries
    # Rows that overlap leave H ill-conditioned, and the search for a face long, unless α is large.
    # The count was measured on blurs. It follows the fourth root of the condition number.
    faces = 1 if 2 * m <= n else np.clip(3.5 * _dominance(quadratic) ** 0.25, 1, 50)
    return ordering + count * faces * _NUMERIC * factor


def gamble(quadratic: Quadratic, training: bool) -> float:
    """To learn from a sparse factor whether few bounds bind. Infinite where that is unlikely."""
    # A batch that inverts a dense H learns the same from that, and goes on faster.
    inverts = len(quadratic.b) >= REPAYS_INVERSE and shared_hessian(quadratic) < math.inf
    bordered = _is_wide(quadratic) and not inverts
    if is_local(quadratic) or not (bordered or isinstance(quadratic.design.thinned, Sparse)):
        return math.inf
    if quadratic.lower is None and quadratic.linear_term.min() < 0:
        return math.inf
    return SET_UP + sparse(quadratic, training, True)


def lumped(quadratic: Quadratic) -> float:
    """For a search of the face that jams. Infinite unless few rows far outweigh the graph."""
    if not _rows_outweigh(quadratic) or _is_curved(quadratic):
        return math.inf
    design, (m, n) = quadratic.design.thinned, quadratic.design.shape
    if isinstance(design, Sparse):
        readers = np.bincount(design.pattern.columns.array, minlength=n).astype(float)
        cuts = np.add(*_crossing(design, quadratic.coupling.topology.adjacency.depth))
        cut = float(cuts.max()) * (readers.max() > 1)
        fill = min(10 * cut**3, 0.03 * m**3)
        factor, solve = 10 * readers.sum() + readers @ readers / 4 + fill, 4 * readers.sum()
    else:
        cut, factor, solve = m, m * n * (2 + _BLAS / 2 * m), m * n
    each = 1e6 + 30 * n + factor + LUMPED_ITERATIONS / _JAMMED_FACES * (1e5 + 15 * n + solve)
    return len(quadratic.b) * _JAMMED_FACES * each if cut <= _LARGEST_CUT else math.inf


def working_set(quadratic: Quadratic, time: float) -> float:
    """What it may spend before a method of that `time`. 0 unless x should be mostly on bounds."""
    if not _is_wide(quadratic) or _forming(quadratic) < _hessians(quadratic) * SET_UP:
        return 0
    if not quadratic.graph_diagonal.any():  # Some answer then has at most m entries off them.
        return _SINGULAR * time
    return time / 2 * bool((quadratic.l1 > 0).all())


def working_round(quadratic: Quadratic, size: int) -> float:
    """For one instance and a set of that size."""
    m, n = quadratic.design.shape
    block = 3 * m * size + _BLAS * size**2 * (m + 2.0 * size)
    scan = 3e5 + 20 * n + 0.5 * quadratic.design.values.numel()
    return scan + block if size <= _LARGEST_DENSE and m * size <= _LARGEST_DENSE**2 else math.inf


def iterating(quadratic: Quadratic) -> tuple[float, int]:
    """The time of an iteration, and how many it takes if nothing else is ill-conditioned."""
    design, count, (m, n) = quadratic.design, len(quadratic.b), quadratic.design.shape
    k = design.channels
    graph = k * 2 * quadratic.coupling.topology.num_edges + (4 + k) * n
    if is_local(quadratic):
        lanes = count if quadratic.coupling.weight.ndim > 1 or k > 1 else 1 + count / 3
        return 3e5 + 8 * graph * lanes, 40
    overlapping = isinstance(design, Sparse) and shares_matrix(quadratic) and 2 * m > n
    lanes = 1 + (count - 1) / 5 if overlapping else count
    if isinstance(design, Dense):
        gram = m * n * (0.3 * count if design.values.ndim > 2 else 0.3 + 2 * _BLAS * count)
    else:
        gram = lanes * (
            1.5 * design.values.shape[-1] if isinstance(design, Sparse) else 30 * (m + n)
        )
    stiff = (
        not isinstance(design.thinned, Dense)
        and (quadratic.graph_diagonal.sum(-1) > quadratic.data_diagonal.sum(-1) / 2).any()
    )
    # Constants on aggregates are no coarse space for curvature, so a cycle leaves it stiff.
    typical = 400 if stiff and _is_curved(quadratic) else 100
    # A small batch keeps its hope of few, since only a trial shows what a dense factor would cost.
    if _rows_outweigh(quadratic) and (count >= REPAYS_INVERSE or dense(quadratic) == math.inf):
        typical = max(typical, 300)
    if overlapping and count >= REPAYS_INVERSE:
        typical = int(np.clip(15 * _dominance(quadratic) ** 0.5, typical, 1000))
    return 2e5 + gram + (10 if stiff else 2) * graph * lanes, typical


def deflating(quadratic: Quadratic, size: int) -> float:
    """The set-up of a face's coarse problem on `size` aggregates, in iterations without one.

    Infinite where it would make each iteration far slower, or take too much memory.
    """
    design, count, (m, n) = quadratic.design, len(quadratic.b), quadratic.design.shape
    entries = design.values.numel()
    if isinstance(design, Dense):
        iteration, merged = iterating(quadratic)[0], float(m * size)
        forming, reading = 0.5 * entries + _BLAS / 2 * merged * size, 0.6 * merged
    else:  # A row meets aggregates as a line meets the squares of a plane.
        length = min(entries / max(m, 1) * (size / n) ** 0.5, size)
        iteration, merged = 2e5 + entries * (0.55 + 0.15 * count) + n * (8 + 12 * count), m * length
        forming, reading = entries + merged * (5 + length / 4), merged
    slow = count * (reading + 0.6 * size**2) > 1.5 * iteration
    if slow or count * (size**2 + merged) > max(entries, _LARGEST_DENSE**2):
        return math.inf
    return count * (3e5 + forming + size**2 * (3 + _BLAS / 6 * size)) / iteration


def _forming(quadratic: Quadratic) -> float:
    """Every dense H. Those in one stack that differ only in their penalty share a product."""
    design, (m, n) = quadratic.design, quadratic.design.shape
    if isinstance(design, Mixing) or (
        n > _LARGEST_DENSE and not (isinstance(design, Dense) and n <= 4 * m)
    ):
        return math.inf
    count = _hessians(quadratic)
    # Under any other A a batch iterates faster than is estimated, so the saving would mislead.
    shared = quadratic.shares_gram and isinstance(design, Dense)
    grams = min(count, math.ceil(count * n * n / MAX_ENTRIES)) if shared else count
    return n * n * (5 * count + (0 if design.has_diagonal_gram else _BLAS * m * grams))


def _is_unbounded(quadratic: Quadratic) -> bool:
    return all(bound.isinf().all() for bound in quadratic.feasible.bounds(quadratic.b))


def _dominance(quadratic: Quadratic) -> float:
    """The trace of AᵀWA over that of the rest of H."""
    ratio = quadratic.data_diagonal.mean() / quadratic.graph_diagonal.mean()
    return ratio.nan_to_num(1.0).item()


def _is_curved(quadratic: Quadratic) -> bool:
    return isinstance(quadratic.penalty, Squared | Matrix)


def _rows_outweigh(quadratic: Quadratic) -> bool:
    """Whether A is wide, and a graph holds its null space far more weakly than it does the rest."""
    if not _is_wide(quadratic) or not quadratic.coupling.weight.any():
        return False
    row = quadratic.data_diagonal.sum(-1) / quadratic.design.shape[0]
    return bool((row >= _HEAVY * quadratic.graph_diagonal.mean(-1)).any())


def _is_wide(quadratic: Quadratic) -> bool:
    m, n = quadratic.design.shape
    return shares_matrix(quadratic) and not is_local(quadratic) and 2 * m <= n


def _crossing(design: Sparse, depth: Array) -> tuple[Array, Array]:
    """For each level, the rows that reach across it, and those within it and the next two."""
    levels, size = depth[design.pattern.columns.array], depth.max() + 1
    starts = design.offsets[:-1][(lengths := np.diff(design.offsets)) > 0]
    first, last = (end.reduceat(levels, starts) for end in (np.minimum, np.maximum))
    far = last > first + 2
    change = np.bincount(first[far], minlength=size) - np.bincount(last[far], minlength=size)
    return change.cumsum(), np.bincount(first[~far & (lengths[lengths > 0] > 1)], minlength=size)


def _hessians(quadratic: Quadratic) -> int:
    return 1 if quadratic.shares_hessian else len(quadratic.b)
