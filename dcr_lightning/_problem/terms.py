"""What a problem may have beyond the paper's: bounds, a ridge and another penalty."""

import math
import warnings
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._devices import moved_to
from dcr_lightning._graph.gram import Gram
from dcr_lightning._problem.design import Sparse, as_design
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._problem.penalty import NAMED, Matrix
from dcr_lightning._problem.quadratic import Quadratic
from dcr_lightning._sparse import Pattern
from dcr_lightning._tensors import (
    Array,
    as_real,
    is_sparse,
    is_transformed,
    require,
    require_finite,
    require_nonnegative,
)

DEFAULTS = {"lower": 0.0, "upper": math.inf, "ridge": 0.0, "prior": 0.0}
"""The terms that have an entry for each of x, and the value at which each may be left out."""


@dataclass(frozen=True, eq=False)
class Terms:
    """The keywords of `solve`, as a user gave them."""

    lower: Array = 0.0
    upper: Array = math.inf
    ridge: Array = 0.0
    prior: Array | None = None
    penalty: Array = "laplacian"

    def added_to(self, quadratic: Quadratic, dtype: torch.dtype) -> Quadratic:
        """Bounds are rounded to the result's `dtype`, so that x can be exactly on them."""
        if self.lower is None or self.upper is None:
            raise TypeError("a bound is None; for no bound, pass lower=-math.inf or upper=math.inf")
        given = {
            name: _like_x(value, name, quadratic, dtype if name in ("lower", "upper") else None)
            for name, default in DEFAULTS.items()
            if (value := getattr(self, name)) is not None
            and not (isinstance(value, Real) and value == default)
        }
        if "ridge" not in given and given.pop("prior", None) is not None:
            warnings.warn("prior has no effect, as ridge is 0; pass a ridge too", stacklevel=2)
        quadratic = replace(quadratic, **given) if given else quadratic  # type: ignore[arg-type]
        if isinstance(self.penalty, str):
            require_penalty_name(self.penalty)
            penalty = NAMED[self.penalty]
            return (
                quadratic if penalty is quadratic.penalty else replace(quadratic, penalty=penalty)
            )
        D = penalty_matrix(self.penalty, quadratic.topology.num_nodes, quadratic.b)
        topology, values = Gram.of(D.pattern).topology, D.values.to(quadratic.b.dtype)
        return replace(quadratic, topology=topology, edge_weight=values, penalty=Matrix(D.pattern))


PLAIN = Terms()


def terms_for_call(layer: object, *given: Array | None) -> dict[str, Array]:
    """The keywords of `Terms`: as `given`, in its order, or where that is None the layer's own.

    A layer that an earlier release pickled has none of its own.
    """
    return {
        name: getattr(layer, name, default) if value is None else value
        for (name, default), value in zip(vars(PLAIN).items(), given, strict=True)
    }


def require_penalty_name(name: str) -> None:
    if name not in NAMED:
        raise ValueError(f"penalty must be {', '.join(map(repr, NAMED))} or a matrix, not {name!r}")


def penalty_matrix(D: Array, n: int, like: Tensor) -> Sparse:
    """A user's D. The zeros of a dense one are dropped, unless a gradient may be wanted there."""
    if D is None:
        raise TypeError("penalty is None; for no smoothing, pass graph=None or alpha=0")
    if isinstance(D, Sparse):
        return D.with_values(moved_to(D.values, like.device))
    if not is_sparse(D):
        D = as_real(D, "penalty")
        if D.ndim > 1 and not (D.requires_grad or is_transformed(D)):
            D = D.cpu().to_sparse()
    design = as_design(D, n, like, "penalty")
    if isinstance(design, Sparse):
        return design
    rows, columns = np.indices(design.shape).reshape(2, -1)
    return Sparse(design.shape, design.values.flatten(-2), Pattern(rows, columns, design.shape))


def check_terms(quadratic: Quadratic, dtype: torch.dtype) -> None:
    """Refuse values for which there is no solution. `dtype` is the precision of the bounds."""

    def shown(values: Tensor) -> Tensor:
        """In the shape of the user's x."""
        matrices = isinstance(quadratic.design, Mixing)
        return values.unflatten(-1, (-1, quadratic.design.channels)) if matrices else values

    if quadratic.ridge is not None:
        require_nonnegative(shown(quadratic.ridge), "ridge")
    if quadratic.prior is not None:
        require_finite(shown(quadratic.prior), "prior")
    if quadratic.lower is quadratic.upper is None:
        return
    n = quadratic.design.shape[1]
    lower, upper = (
        shown(v.expand(*v.shape[:-1], n)) for v in quadratic.feasible.bounds(quadratic.b)
    )
    if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
        require(lower < math.inf, lower, "lower", "lower must be a number, or -inf for no bound")
        require(upper > -math.inf, upper, "upper", "upper must be a number, or inf for no bound")
        place = tuple((lower > upper).nonzero()[0].tolist())
        low, high = (v[place].item() for v in torch.broadcast_tensors(lower, upper))
        hint = "; lower is 0 unless it is given" if quadratic.lower is None else ""
        raise ValueError(
            f"lower > upper at {list(place)}, where they are {low} and {high}, so no x lies "
            f"between them{hint}"
        )
    if quadratic.lower is not None and quadratic.l1.any() and (lower < 0).any():
        priced = shown((quadratic.l1 > 0).expand(*quadratic.l1.shape[:-1], n))
        loose = quadratic.out_of_reach(quadratic.holding + quadratic.lower.isfinite())
        if not (loose is None or quadratic.sum_to_one or isinstance(quadratic.penalty, Matrix)):
            remedy = (
                "the problem is unbounded, as l1 pulls x down there and no observation, ridge or "
                "pin holds it; give it a lower bound of at least 0, or drop l1"
            )
            require(~(priced & shown(loose)), lower, "lower", remedy)
        remedy = (
            "l1 needs lower ≥ 0: at a negative x, l1 Σx is a reward and no norm, and the problem "
            "may be unbounded; raise lower, or drop l1"
        )
        require(~priced | (lower >= 0), lower, "lower", remedy)
    if quadratic.sum_to_one:
        for name, bound, sign, side in ("lower", lower, 1, "most"), ("upper", upper, -1, "least"):
            total, slack = bound.sum(-1), torch.finfo(dtype).eps * bound.abs().sum(-1)
            slack = slack + bound.shape[-1] * torch.finfo(bound.dtype).eps
            remedy = f"no row that sums to one can meet these bounds, so make it at {side} 1"
            require(sign * (total - 1) <= slack, total, f"the sum of {name}", remedy)


def _like_x(value: Array, name: str, quadratic: Quadratic, dtype: torch.dtype | None) -> Tensor:
    """`value` with an entry for each of x, (..., n), in the problem's dtype."""
    design, like = quadratic.design, quadratic.b
    tensor = moved_to(as_real(value, name), like.device)
    tensor = tensor.to(dtype or tensor.dtype).to(like.dtype)
    n = quadratic.topology.num_nodes
    core = (n, design.channels) if isinstance(design, Mixing) else (n,)
    if any(
        size not in (1, full) for size, full in zip(tensor.shape[::-1], core[::-1], strict=False)
    ):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}; it must broadcast against x, which is "
            f"(..., {', '.join(map(str, core))})"
        )
    return tensor.expand(*tensor.shape[: -len(core)], *core).flatten(-len(core))
