"""What the commands cross-validate on, and what they say of the result."""

import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._data.files import Observations
from dcr_lightning._data.series import Series
from dcr_lightning._data.spot_graph import subgraph
from dcr_lightning._graph import Graph
from dcr_lightning._solver import select_alpha, solve, unmix
from dcr_lightning._solver.held_out import FOLDS, HeldOut, TooFewError
from dcr_lightning._solver.selection import Search, Selection

_ENOUGH_VALUES, _VALUES_FOR_ADVICE, _FEWEST_FOR_ADVICE = 10_000, 2_500, 250
_SHORTEST_RUN, _LONGEST_RUN = 6, 24
_ENOUGH_SPOTS, _PATCHES = 5_000, 8
_MUCH_BETTER, _NO_GAIN = 0.75, 1e-3


def choose_alpha(series: Series, batches: Iterable[Observations], most_rows: int) -> float:
    """From random rows of the whole file. It prints its choice, as `choose_in_time` does."""
    rows = _sample(batches, most_rows)
    given = series.apart(rows)
    try:
        if not len(rows.b):
            raise TooFewError
        chosen = select_alpha(**given, solver=solve, progress=sys.stderr.isatty())
    except TooFewError:
        raise ValueError(
            "--alpha auto needs a graph with an edge, and a row with two observed values; give "
            "--alpha a number"
        ) from None
    scope = f"{int(rows.weights.sum())} values in {len(rows.b)} rows"
    print(_verdict(f"alpha = {chosen.alpha:g}", scope, chosen))
    return chosen.alpha


def choose_in_time(
    series: Series, rows: Observations, alpha: Any, time_alpha: Any
) -> tuple[float, float]:
    """The strengths for joined rows, of which one or both are "auto", from runs of rows."""
    times, free = _runs(rows), (alpha == "auto", time_alpha == "auto")

    def held_out(space: float, time: float) -> HeldOut:
        try:
            held = HeldOut(solve, **series.joined(rows, space, time, times))
        except TooFewError:
            raise ValueError("'auto' needs two observed values; give a number") from None
        if held.balance == math.inf:
            flag, need = ("alpha", "a graph with an edge") if space else ("time-alpha", "two rows")
            raise ValueError(f"--{flag} auto needs {need}; give --{flag} a number")
        return held

    def best(name: str, held: HeldOut, pair: Callable[[float], tuple[float, float]]) -> Selection:
        def vary(value: float) -> dict[str, Any]:
            return series.smoothing(*pair(value), times)

        with Search(held, vary, name, sys.stderr.isatty()) as search:
            return search.around(held.balance)

    in_space = held_out(1.0, 0.0) if free[0] else None
    if free[1]:
        in_time, start = held_out(0.0, 1.0), in_space.balance / 100 if in_space else alpha
        chosen = best("time alpha", in_time, lambda value: (start, value))
        if in_space:  # Good pairs lie along a valley, in which their ratio is about the same.
            ratio = start / chosen.alpha
            chosen = best("time alpha", in_time, lambda value: (ratio * value, value))
        time_alpha = chosen.alpha
    if in_space:
        chosen = best("alpha", in_space, lambda value: (value, time_alpha))
        alpha = chosen.alpha
    names = [f"alpha = {alpha:g}"] * free[0] + [f"time alpha = {time_alpha:g}"] * free[1]
    scope = f"{int(rows.weights[times].sum())} values in {len(times)} rows"
    print(_verdict(" and ".join(names), scope, chosen))
    return alpha, time_alpha


def choose_for_spots(E: Any, Y: Any, graph: Graph | None, problem: dict[str, Any]) -> float:
    """For ``dcr unmix``. A large tissue is judged by patches of it."""
    if graph is None or not graph.num_edges:
        raise ValueError("no two spots are joined; raise --radius, or do without (--alpha 0)")
    scope, weights = f"{graph.num_nodes:,} spots", problem["weights"]
    if graph.num_nodes > _ENOUGH_SPOTS:
        spots = _patches(graph)
        Y, graph, scope = Y[spots], subgraph(graph, spots), f"{len(spots):,} of the {scope}"
        if np.ndim(weights) == 2:
            problem = problem | {"weights": weights[spots]}
    print("choosing alpha", flush=True)
    chosen = select_alpha(E, Y, graph, solver=unmix, progress=sys.stderr.isatty(), **problem)
    print(_verdict(f"alpha = {chosen.alpha:g}", scope, chosen))
    if chosen.errors.min() > (1 - _NO_GAIN) * chosen.errors[0]:
        print("note: smoothing hardly lowers the held-out error; neighbours say little here")
    return chosen.alpha


def _verdict(choice: str, scope: str, chosen: Selection) -> str:
    text = (
        f"chose {choice} by {FOLDS}-fold cross-validation on {scope}: held-out RMSE "
        f"{chosen.errors.min():.5g}"
    )
    ends = {chosen.alphas[0].item(): "smallest", chosen.alphas[-1].item(): "largest"}
    return text + (f" (the {ends[chosen.alpha]} tried)" if chosen.alpha in ends else "")


def advice_on_time(series: Series, rows: Observations, alpha: float) -> str | None:
    """A remark, if the rows around a held-out value predict it much better than its own row."""
    seen = rows.weights.numpy() > 0
    if len(seen) < _SHORTEST_RUN or seen.sum() < _FEWEST_FOR_ADVICE:
        return None
    order = np.random.default_rng(0).permutation(len(seen))
    times = order[: 1 + np.searchsorted(seen.sum(1)[order].cumsum(), _VALUES_FOR_ADVICE)]
    b, weights = rows.b[times], rows.weights[times]
    try:
        held = HeldOut(solve, **series.apart(Observations(b, weights, None)), alpha=alpha)
    except TooFewError:
        return None
    held.folds = held.folds[:1]
    if (result := held.error({})) is None:
        return None
    places, columns = np.nonzero((weights > held.folds[0].kept["weights"]).numpy())
    values, seen[times[places], columns] = rows.b.numpy(), False
    guesses = np.zeros(len(columns))
    for column in np.intersect1d(columns, np.flatnonzero(seen.any(0))):
        known, own = np.flatnonzero(seen[:, column]), columns == column
        guesses[own] = np.interp(times[places[own]], known, values[known, column])
    error = math.sqrt(np.mean((guesses - values[times[places], columns]) ** 2))
    if error >= _MUCH_BETTER * result[0]:
        return None
    return (
        f"{len(columns)} held-out values have an RMSE of {result[0]:.3g} from their own rows, but "
        f"{error:.3g} from the rows before and after; if the rows are in order of time, try "
        "--time-alpha auto"
    )


def _sample(batches: Iterable[Observations], most_rows: int) -> Observations:
    """Random rows from the whole file, enough to judge by. Each has two observed values or more."""
    generator, kept = torch.Generator().manual_seed(0), list[Tensor]()
    for batch in batches:
        keys = torch.rand(len(batch.b), generator=generator, dtype=torch.float64)
        parts = [part[batch.weights.sum(-1) > 1] for part in (keys, batch.b, batch.weights)]
        if kept:
            parts = [torch.cat(pair) for pair in zip(kept, parts, strict=True)]
        order = parts[0].argsort()[:most_rows]
        kept = [part[order] for part in parts]
    _, b, weights = kept
    rows = int((weights.sum(-1).cumsum(0) < _ENOUGH_VALUES).sum()) + 1
    return Observations(b[:rows], weights[:rows], None)


def _patches(graph: Graph) -> np.ndarray:
    """The nodes around random edges, grown outwards until they are enough."""
    rng, (tails, heads) = np.random.default_rng(0), graph.edge_index.numpy()
    inside, wanted = np.zeros(graph.num_nodes, bool), min(_ENOUGH_SPOTS, len(np.unique(tails)))
    while (count := inside.sum()) < wanted:
        rim = np.flatnonzero(inside[tails] != inside[heads])[: wanted - count]
        if not len(rim):
            rim = rng.choice(np.flatnonzero(~inside[tails]), _PATCHES)
        inside[tails[rim]] = inside[heads[rim]] = True
    return np.flatnonzero(inside)


def _runs(rows: Observations) -> np.ndarray:
    """Evenly spread runs of consecutive rows, with enough values to judge by."""
    count = len(rows.b)
    wanted = math.ceil(_ENOUGH_VALUES * count / max(1, rows.weights.sum().item()))
    length = min(max(wanted // 4, _SHORTEST_RUN), _LONGEST_RUN)
    runs = math.ceil(wanted / length)
    if runs * length >= count:
        return np.arange(count)
    starts = ((np.arange(runs) + 0.5) * count / runs - length / 2).astype(int)
    return (starts[:, None] + np.arange(length)).ravel()
