"""L̃† as the preconditioner of conjugate gradients on the constrained problem itself."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from dcr_lightning._experiments.instance import Instance, error
from dcr_lightning._experiments.store import Cell
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._solver.driver import Record, minimize
from dcr_lightning._solver.methods.descent import Descent
from dcr_lightning._solver.methods.krylov import Krylov
from dcr_lightning._solver.methods.spectral import Spectral
from dcr_lightning._solver.plan import Stage
from dcr_lightning._sparse import Multiplier

KINDS = "published", "frame", "exact"
_UNLIMITED = 10**6


class _Unaided(Krylov):
    """With only the diagonal of H, and a check at every iteration, as the others have."""

    block = 1

    def preconditioner(self, free: Tensor) -> Multiplier:
        return (free / self.scale.square()).mul


def _variants(instance: Instance) -> dict[str, Instance]:
    """Problems on one graph. Dividing A and b by 10 is the same as multiplying α by 100."""
    A, b, graph = instance.A, instance.b, instance.graph
    few = max(1, graph.num_nodes // 20)
    return {
        "the paper's": instance,
        "α = 100": Instance(A / 10, b / 10, graph),
        f"{few} rows of A": Instance(A[:few], b[:few], graph),
    }


def iterations(instance: Instance, layer: Callable[[str], PseudoinverseLayer]) -> Cell:
    """For each variant and preconditioner, the iterations on all faces and the error of x."""
    stages = {
        "none": Stage(_Unaided),
        **{kind: Stage(Spectral, (layer(kind), _UNLIMITED)) for kind in KINDS},
        "multigrid": Stage(Krylov),
    }
    cell = {}
    for name, variant in _variants(instance).items():
        reference, _ = variant.certified_solution()
        cell[name] = {kind: _count(variant, stage, reference) for kind, stage in stages.items()}
    return cell


def _count(instance: Instance, stage: Stage, reference: np.ndarray) -> Cell:
    record = Record()
    x = minimize(instance.problem._quadratic.flattened(), stages=[stage], record=record).x
    used = sum(method.iterations for method, _ in record.visits if isinstance(method, Descent))
    return {"iterations": used, "error": error(x, reference)}
