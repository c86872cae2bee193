"""Choosing α by cross-validation on the observed entries."""

import math
import warnings
from collections.abc import Iterable

import torch
from torch import Tensor

from dcr_lightning._data.files import Observations
from dcr_lightning._graph import Graph
from dcr_lightning._problem import Problem
from dcr_lightning._solver import solve
from dcr_lightning._tensors import Array

_FOLDS, _ENOUGH_ENTRIES = 5, 10_000
_DECADES = range(3, -5, -1)
_TOLERANCE = 1e-8


def choose_alpha(
    A: Array | None, batches: Iterable[Observations], graph: Graph, l1: float, most_rows: int
) -> tuple[float, str]:
    """The α whose solutions best predict held-out entries, and a sentence that says so.

    Candidates are powers of ten around tr(AᵀWA) / tr(L), where the two terms of the objective
    weigh the same, and then the half powers beside the best.
    """
    generator = torch.Generator().manual_seed(0)
    b, weights = _sample(batches, most_rows, generator)
    if not graph.num_edges or not len(b):
        raise ValueError(
            "--alpha auto needs a graph with an edge, and a row with two observed values; give "
            "--alpha a number"
        )
    held = _folds(weights, generator)
    quadratic = Problem(A, b, graph, weights=weights)._quadratic
    balance = quadratic.data_diagonal.sum().item() / len(b) / (2 * graph.edge_weight.sum().item())
    centre = round(math.log10(balance or 1))
    errors: dict[float, float] = {}

    def score(power: float) -> None:
        squares = 0.0
        for fold in held:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "no observation reaches")
                solution = solve(
                    A, b, graph, _rounded(power), weights * ~fold, l1, tol=_TOLERANCE, strict=False
                )
            if not solution.converged.all():
                warnings.warn(
                    f"alpha = {_rounded(power):g} is left out: no convergence", stacklevel=1
                )
                return
            squares += (quadratic.design.apply(solution.x) - b)[fold].square().sum().item()
        errors[power] = math.sqrt(squares / held.sum().item())

    for decade in _DECADES:
        score(centre + decade)
    if not errors:
        raise ValueError("no candidate for --alpha auto converged; give --alpha a number")
    ends, best = (min(errors), max(errors)), min(errors, key=errors.__getitem__)
    for power in best - 0.5, best + 0.5:
        if ends[0] < power < ends[1]:
            score(power)
    best = min(errors, key=errors.__getitem__)
    verdict = (
        f"chose alpha = {_rounded(best):g} by {_FOLDS}-fold cross-validation on "
        f"{held.sum().item()} values in {len(b)} rows: held-out RMSE {errors[best]:.5g}"
    )
    if best in ends:
        verdict += f" (the {'smallest' if best == ends[0] else 'largest'} alpha tried)"
    return _rounded(best), verdict


def _sample(
    batches: Iterable[Observations], most_rows: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Random rows from the whole file, enough to judge by. Each has two observed values or more."""
    kept: list[Tensor] = []
    for batch in batches:
        keys = torch.rand(len(batch.b), generator=generator, dtype=torch.float64)
        parts = [part[batch.weights.sum(-1) > 1] for part in (keys, batch.b, batch.weights)]
        if kept:
            parts = [torch.cat(pair) for pair in zip(kept, parts, strict=True)]
        order = parts[0].argsort()[:most_rows]
        kept = [part[order] for part in parts]
    _, b, weights = kept
    rows = int((weights.sum(-1).cumsum(0) < _ENOUGH_ENTRIES).sum()) + 1
    return b[:rows], weights[:rows]


def _folds(weights: Tensor, generator: torch.Generator) -> Tensor:
    """Masks (folds, rows, m) that deal each row's observed entries evenly among the folds."""
    keys = torch.rand(weights.shape, generator=generator, dtype=torch.float64) - weights
    fold = keys.argsort(-1).argsort(-1) % _FOLDS
    return (fold == torch.arange(_FOLDS)[:, None, None]) & (weights > 0)


def _rounded(power: float) -> float:
    """10^power to one digit, so that the α which is printed is the one that is used."""
    return float(f"{10.0**power:.0e}")
