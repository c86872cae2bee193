"""The public `select_alpha`: a search along α for the least error on held-out entries."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from dcr_lightning._graph import Graph, require_graph
from dcr_lightning._problem import ConvergenceError
from dcr_lightning._solver.held_out import FOLDS, HeldOut, Solver, TooFewError
from dcr_lightning._solver.solve import solve
from dcr_lightning._solver.unmix import unmix
from dcr_lightning._tensors import Array, as_real, require_nonnegative, uncompiled

_DECADES = range(3, -5, -1)
_FARTHEST = -14, 10
"""In decades from the balance. Beyond them, rounding swallows the penalty or the data."""
_LEVEL = 1e-4
"""The error has stopped falling once a decade gains less than this share of it."""


@dataclass(frozen=True, eq=False)
class Selection:
    """The best `alpha`, and the held-out RMS `errors` at all the `alphas`, which rise."""

    alpha: float
    alphas: Tensor
    errors: Tensor


@uncompiled
def select_alpha(
    A: Array | None,
    b: Array,
    graph: Graph | None = None,
    weights: Array | None = None,
    *,
    alphas: Array | None = None,
    folds: int = FOLDS,
    seed: int = 0,
    solver: Solver | None = None,
    progress: bool = False,
    **options: Any,
) -> Selection:
    """The α whose solutions best predict held-out observations: one for the whole batch.

    The result has `alpha`, and the curve as two tensors on the CPU: the rising `alphas` that were
    tried, and their `errors`, each the root of the weighted mean of squares over all the folds.

    It tries eight powers of ten around tr(AᵀWA) / tr(L), goes on past either end while the error
    still falls, and ends with the half powers beside the best. Each solve starts from that of the
    nearest α. An α that does not converge is left out, with a warning.

    Args:
        A: As in `solve`; or the E of `unmix`.
        b: As in `solve`; or the Y of `unmix`, whose bands are held out whole if there are more
            than four for each column of E.
        graph: As in `solve`.
        weights: As in `solve` or `unmix`.
        alphas: The only candidates to try.
        folds: The observed entries of each instance are dealt at random into so many parts.
        seed: Of that deal.
        solver: `solve` or `unmix`. By default the shapes decide, with a warning if both fit.
        progress: Show a progress bar.
        options: Any other keywords of the solver, such as `lower`, `penalty` or `sum_to_one`.

    >>> noise = torch.randn(200, generator=torch.Generator().manual_seed(0))
    >>> b = 2 + torch.linspace(0, 6, 200).sin() + 0.3 * noise
    >>> select_alpha(None, b, Graph.chain(200), alphas=[0.01, 30, 1e5]).alpha
    30.0
    """
    if graph is not None:
        require_graph(graph)
    if "alpha" in options:
        raise TypeError("select_alpha chooses alpha; to name the candidates, pass alphas")
    if not (isinstance(folds, Integral) and folds >= 2):
        raise ValueError(f"folds must be an integer of at least 2, not {folds!r}")
    if solver not in (None, solve, unmix):
        raise TypeError(f"solver must be dcr.solve, dcr.unmix or None, not {solver!r}")
    solver = solver or (unmix if "sum_to_one" in options else _by_shapes(A, b, graph))
    held = HeldOut(solver, A, b, graph, weights=weights, folds=folds, seed=seed, **options)
    if held.balance == math.inf:
        raise TooFewError("alpha has no effect; give a graph with an edge, or a matrix as penalty")
    with Search(held, lambda alpha: {"alpha": alpha}, "alpha", progress) as search:
        if alphas is None:
            return search.around(held.balance)
        candidates = as_real(alphas, "alphas").detach().cpu().ravel()
        require_nonnegative(candidates, "alphas")
        if not len(candidates):
            raise ValueError("alphas is empty; give at least one candidate, or None")
        return search.among(candidates.tolist())


class Search:
    """The held-out errors as a function of one strength, which `vary` turns into arguments."""

    def __init__(
        self, held: HeldOut, vary: Callable[[float], Mapping[str, Any]], name: str, progress: bool
    ) -> None:
        self._held, self._vary, self._name = held, vary, name
        self._errors: dict[float, float] = {}
        self._starts: dict[float, list[Tensor]] = {}
        self._bar = tqdm(desc=f"Choosing {name}", unit=" values", leave=False, disable=not progress)

    def __enter__(self) -> "Search":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def among(self, values: Iterable[float]) -> Selection:
        """From the largest down: a smooth solution is quick to find, and a good start."""
        for value in sorted(set(values), reverse=True):
            self._try(value)
        if not self._errors:
            raise ConvergenceError(f"no candidate for {self._name} converged; raise max_iter")
        curve = torch.tensor(sorted(self._errors.items()), dtype=torch.float64, device="cpu")
        return Selection(self._best, *curve.T.contiguous())

    def around(self, balance: float) -> Selection:
        centre = round(math.log10(balance))
        self.among(_rounded(centre + decade) for decade in _DECADES)
        for step, farthest in zip((-1, 1), _FARTHEST, strict=True):
            while self._falls_beyond(step):
                power = round(math.log10(self._best)) + step
                if step * (power - centre - farthest) > 0 or not self._try(_rounded(power)):
                    warnings.warn(
                        f"the held-out error is still falling at {self._name} = {self._best:g}, "
                        f"the {'largest' if step > 0 else 'smallest'} that could be tried",
                        stacklevel=4,
                    )
                    break
        beside = (_rounded(math.log10(self._best) + half) for half in (-0.5, 0.5))
        return self.among(v for v in beside if min(self._errors) < v < max(self._errors))

    @property
    def _best(self) -> float:
        return min(self._errors, key=self._errors.__getitem__)

    def _falls_beyond(self, step: int) -> bool:
        last, *before = sorted(self._errors, reverse=step > 0)
        gains = not before or self._errors[last] < (1 - _LEVEL) * self._errors[before[0]]
        return last == self._best and gains

    def _try(self, value: float) -> bool:
        """Returns whether it converged."""
        nearest = min(self._starts, key=lambda v: max(v, value) / (min(v, value) or 1), default=0)
        result = self._held.error(self._vary(value), self._starts.get(nearest))
        self._bar.update()
        if result is None:
            warnings.warn(f"{self._name} = {value:g} is left out: no convergence", stacklevel=5)
            return False
        self._errors[value], self._starts[value] = result
        # The next candidate lies beside one of these.
        kept = min(self._errors), self._best, max(self._errors)
        self._starts = {v: self._starts[v] for v in kept if v in self._starts}
        return True


def _by_shapes(A: Array | None, b: Array, graph: Graph | None) -> Solver:
    if A is None or graph is None:
        return solve
    design, data = (
        tuple(v.shape if hasattr(v, "shape") else as_real(v, name).shape)
        for v, name in ((A, "A"), (b, "b"))
    )
    if len(design) < 2 or data[-2:] != (graph.num_nodes, design[-2]):
        return solve
    if design[-1] != graph.num_nodes:
        return unmix
    warnings.warn(
        f"b is read as {graph.num_nodes} instances of solve, but it could be the Y of unmix; say "
        "which, with solver=dcr.solve or solver=dcr.unmix",
        stacklevel=4,
    )
    return solve


def _rounded(power: float) -> float:
    """10^power to one digit, so that the value which is printed is the one that was tried."""
    return float(f"{10.0**power:.0e}")
