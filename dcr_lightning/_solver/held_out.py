"""The observed entries of a problem, dealt into folds that are each predicted from the rest."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor

from dcr_lightning._problem import Quadratic, Solution
from dcr_lightning._problem.inputs import assemble, assemble_with, checked
from dcr_lightning._problem.labels import labelled_matrices, labelled_vectors
from dcr_lightning._problem.scene import Scene
from dcr_lightning._problem.solution import default_tolerance
from dcr_lightning._problem.terms import DEFAULTS, Terms
from dcr_lightning._solver.unmix import unmix
from dcr_lightning._tensors import as_real, without_autocast

Solver = Callable[..., Solution]

FOLDS = 5

_TOLERANCE = 1e-8
_BANDS_TO_SPARE = 4
"""With more bands than this for each column of E, a fold of whole bands can be done without."""


class TooFewError(ValueError):
    """Nothing can be held out."""


@dataclass(frozen=True, eq=False)
class Fold:
    """The arguments that leave some entries out, and how an x is scored on those."""

    kept: Mapping[str, Tensor]
    squares: Callable[[Tensor], Tensor]
    """The weighted squares of the errors."""
    mass: float
    """The sum of their weights."""


class HeldOut:
    """A call of `solver`, which is `solve` or `unmix`, to be made once for each fold."""

    def __init__(
        self, solver: Solver, *args: Any, folds: int = FOLDS, seed: int = 0, **options: Any
    ) -> None:
        self._solver = solver
        self._arguments = given = _plain(solver, *args, **{"strict": False} | options)
        with torch.no_grad():
            deal = partial(_dealt, count=folds, seed=seed)
            split = _split_matrices if solver is unmix else _split_vectors
            quadratic, self.folds, dtype = split(given, deal)
            smoothing = quadratic.graph_diagonal.sum(-1).mean().item()
            data = quadratic.data_diagonal.sum(-1).mean().item()
        self._like = quadratic.b.new_empty(0)
        self.balance = (data or smoothing) / smoothing if smoothing else math.inf
        """tr(AᵀWA) / tr(P): the α at which the data and the penalty weigh the same."""
        if given["tol"] is None:
            given["tol"] = max(_TOLERANCE, default_tolerance(dtype))

    def error(
        self, changes: Mapping[str, Any], starts: Sequence[Tensor] | None = None
    ) -> tuple[float, list[Tensor]] | None:
        """The RMS error with some arguments changed, and each fold's x. None if one fails."""
        squares, points = 0.0, []
        for at, fold in enumerate(self.folds):
            own = {**fold.kept, **({"x0": starts[at]} if starts else {})}
            with torch.no_grad(), without_autocast(self._like.device), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "no observation reaches")
                solution = self._solver(**{**self._arguments, **own, **changes})
                if not solution.converged.all():
                    return None
                squares += fold.squares(solution.x.to(self._like)).sum().item()
            points.append(solution.x)
        return math.sqrt(squares / sum(fold.mass for fold in self.folds)), points


def _plain(solver: Solver, *args: Any, **options: Any) -> dict[str, Any]:
    """All the arguments of a call, by name, with labels and masks applied as `solver` would."""
    signature = inspect.signature(solver)

    @(labelled_matrices if solver is unmix else labelled_vectors)
    @wraps(solver)
    def arguments(*args: Any, **options: Any) -> dict[str, Any]:
        bound = signature.bind(*args, **options)
        bound.apply_defaults()
        return bound.arguments

    return arguments(*args, **options)


_Split = tuple[Quadratic, list[Fold], torch.dtype]
_Deal = Callable[[Tensor], list[Tensor]]


def _split_vectors(given: dict[str, Any], deal: _Deal) -> _Split:
    """Instances that share their weights share their folds too, and so still share H."""
    b = as_real(given["b"], "b")
    rest = 1.0, given["weights"], given["l1"], given["edge_weight"], _terms(given)
    whole = checked(assemble(given["A"], b, given["graph"], *rest))

    def fold(mask: Tensor) -> Fold:
        def squares(x: Tensor) -> Tensor:
            return whole.weights * mask * (whole.design.apply(x) - whole.b).square()

        mass = _total((whole.weights * mask).sum(-1), whole)
        return Fold({"weights": whole.weights * ~mask}, squares, mass)

    return whole, list(map(fold, deal(whole.weights))), b.dtype


def _split_matrices(given: dict[str, Any], deal: _Deal) -> _Split:
    """A fold holds whole bands where there are enough, so that a sparse Y stays sparse."""
    graph = given["graph"]
    scene = Scene.checked(
        given["E"], given["Y"], given["weights"], graph.num_nodes if graph else None
    )
    design, b, flat = scene.vectors()
    rest = given["l1"], given["edge_weight"], _terms(given), scene.dtype
    whole = assemble_with(design, b, graph, 1.0, flat, *rest)
    (d, k), n = scene.E.shape[-2:], scene.Y.shape[-2]
    weights = b.new_ones(1, 1) if scene.weights is None else scene.weights

    def of_bands(mask: Tensor) -> Fold:
        judge, kept = scene.within(mask), {"E": scene.E * ~mask[:, None]}
        mass = (weights.sum(-2) * (n // weights.shape[-2]) * mask).sum(-1)
        return Fold(kept, judge.squares, _total(mass, whole))

    def of_entries(mask: Tensor) -> Fold:
        mask = mask.unflatten(-1, (n, d))
        judge, mass = replace(scene, weights=weights * mask), (weights * mask).sum((-2, -1))
        return Fold({"weights": weights * ~mask}, judge.squares, _total(mass, whole))

    if d > _BANDS_TO_SPARE * k and 1 in weights.shape[-2:]:
        bands = weights.flatten(end_dim=-2).amax(0).expand(d)
        return whole, list(map(of_bands, deal(bands))), scene.dtype
    entries = weights.expand(*weights.shape[:-2], n, d).flatten(-2)
    return whole, list(map(of_entries, deal(entries))), scene.dtype


def _total(mass: Tensor, whole: Quadratic) -> float:
    return mass.expand(whole.batch_shape).sum().item()


def _terms(given: Mapping[str, Any]) -> Terms:
    return Terms(**{name: given[name] for name in (*DEFAULTS, "penalty")})


def _dealt(weights: Tensor, count: int, seed: int) -> list[Tensor]:
    """Masks that share out each row's observed entries evenly. A lone one is never held out."""
    seen = (weights > 0).cpu()
    seen = seen & (seen.sum(-1, keepdim=True) > 1)
    if not seen.any():
        raise TooFewError("nothing can be held out; an instance needs two observed values")
    keys = torch.rand(
        seen.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    )
    fold = (keys - seen.double()).argsort(-1).argsort(-1) % count
    masks = ((fold == at) & seen for at in range(count))
    return [mask.to(weights.device) for mask in masks if mask.any()]
