"""Which methods to try, and in what order."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from dcr_lightning._linalg.compiled import runs_compiled
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.penalty import LAPLACIAN
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._solver import costs
from dcr_lightning._solver.methods.active_set import ActiveSet
from dcr_lightning._solver.methods.base import Method
from dcr_lightning._solver.methods.cholesky import Cholesky
from dcr_lightning._solver.methods.deflated import Deflated
from dcr_lightning._solver.methods.dual import Dual
from dcr_lightning._solver.methods.lumped import Lumped
from dcr_lightning._solver.methods.nodes import Nodes
from dcr_lightning._solver.methods.sparse import Gamble, SparseCholesky
from dcr_lightning._solver.methods.spectral import Spectral
from dcr_lightning._solver.methods.working_set import WorkingSet


class Stage(NamedTuple):
    method: type[Method]
    options: tuple[Any, ...] = ()


def plan(
    quadratic: Quadratic,
    pseudoinverse: PseudoinverseLayer | None,
    training: bool = False,
    free: Callable[[], float] = lambda: 0.0,
) -> Iterator[Stage]:
    """The stages for a flattened problem. An instance leaves at the first that solves it.

    A factor takes a known time whatever the conditioning, and iterating takes an unknown one. So
    where iterating may well be faster it goes first, and is stopped at half the factor's time.
    That time is estimated again from the size of the face, which `free` tells as it then stands.
    """
    if pseudoinverse is not None and _suits_theorem(quadratic, pseudoinverse):
        yield Stage(Dual, (pseudoinverse._matrix(),))
    dense = Stage(ActiveSet if runs_compiled(quadratic.b) else Cholesky)
    iterative = Nodes if costs.is_local(quadratic) else Deflated
    if (dense_time := costs.dense(quadratic)) < costs.SET_UP:
        yield from (dense, Stage(iterative))
        return
    others = [
        (sparse_time := costs.sparse(quadratic, training), Stage(SparseCholesky)),
        (costs.lumped(quadratic), Stage(Lumped, (10 * costs.LUMPED_ITERATIONS,))),
    ]
    factors = _ranked((dense_time, dense), *others)
    iteration, typical = costs.iterating(quadratic)
    iterates = not factors or typical * iteration < factors[0][0]
    least = typical * iteration if iterates else factors[0][0]
    if least < sparse_time < math.inf and 2 * costs.gamble(quadratic, training) < least:
        yield Stage(Gamble)
    if time := costs.working_set(quadratic, least):
        yield Stage(WorkingSet, (time,))
        if free() and costs.shared_hessian(quadratic) < math.inf:  # Its answers show small faces.
            yield dense
    # A compiled cycle is cheap beside a product with P. Elsewhere it is many launches.
    offered = pseudoinverse if iterates and not runs_compiled(quadratic.b) else None
    if offered is not None and Spectral.suits(quadratic, offered):
        yield Stage(Spectral, (offered,))
    if factors and iterates:
        yield Stage(iterative, (budget := int(max(typical, factors[0][0] / 2 / iteration)),))
        factors = _ranked((costs.dense(quadratic, free()), dense), *others)
        if (more := int(factors[0][0] / 2 / iteration) - budget) > typical:
            yield Stage(iterative, (more,))
    yield from (stage for _, stage in factors)
    yield Stage(iterative)


def _ranked(*factors: tuple[float, Stage]) -> list[tuple[float, Stage]]:
    return sorted((f for f in factors if f[0] < math.inf), key=lambda factor: factor[0])


def _suits_theorem(quadratic: Quadratic, pseudoinverse: PseudoinverseLayer) -> bool:
    """Whether L† is at hand as a matrix, and the system in λ and c is small."""
    if pseudoinverse._matrix() is None or quadratic.penalty is not LAPLACIAN:
        return False
    order = int((quadratic.weights > 0).sum(-1).max()) + quadratic.topology.num_components
    few = order <= quadratic.design.shape[1] / 4 and quadratic.coupling.excess is None
    return few and bool((quadratic.alpha > 0).all()) and pseudoinverse.error < 1e-2
