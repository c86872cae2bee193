"""A row of the paper's table: one instance, and a stored cell for each method on it."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from torch import Tensor

from dcr_lightning import metrics
from dcr_lightning._data.synthetic import Family
from dcr_lightning._experiments import baselines, preconditioning, published, runs
from dcr_lightning._experiments.instance import Instance, cosine, error
from dcr_lightning._experiments.store import Cell, Store
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._reference import cvxpy_solutions
from dcr_lightning._solver import solve

LAYERS: dict[str, Callable[..., PseudoinverseLayer]] = {
    "identity": partial(PseudoinverseLayer.learn, probes="gaussian", rho=1.0, calibrate=False),
    "published": partial(PseudoinverseLayer.learn, **published.PHASE_ONE),
    "frame": PseudoinverseLayer.learn,
    "exact": PseudoinverseLayer.exact,
}


class Row:
    """``row[method]`` is the cell of one of the `METHODS`, measured if it is not yet stored."""

    def __init__(self, topology: Family, n: int, store: Store) -> None:
        self.topology, self.n, self._store = topology, n, store

    def name(self, method: str) -> str:
        return f"{self.topology}-{self.n}-{method}"

    def __getitem__(self, method: str) -> Cell:
        return self._store.get(self.name(method), partial(METHODS[method], self))

    @cached_property
    def instance(self) -> Instance:
        return Instance.of_paper(self.topology, self.n)

    @cached_property
    def reference(self) -> np.ndarray:
        return np.array(self["reference"]["x"])

    @property
    def cvxpy(self) -> Cell:
        """The reference solve that the published Phase 2 trains on, and is timed against."""
        return self["osqp"]

    def layer(self, kind: str) -> PseudoinverseLayer:
        path = self._store.path(self.name(f"layer-{kind}")).with_suffix(".pt")
        if not path.exists():
            LAYERS[kind](self.instance.graph).save(path)
        return PseudoinverseLayer.load(path, self.instance.graph)

    def scored(self, x: np.ndarray | Tensor, seconds: float, **more: Any) -> Cell:
        """A cell for an answer x, with its errors against the certified reference."""
        return {
            "seconds": seconds,
            "error": error(x, self.reference),
            "gap": self.instance.gap(x, self.reference),
            "max_error": metrics.MaxAbsoluteError()(x, self.reference).item(),
            "mean_error": metrics.MeanAbsoluteError()(x, self.reference).item(),
            **more,
            "x": x.tolist(),
        }


def _reference(row: Row) -> Cell:
    x, bound = row.instance.certified_solution()
    return {"error_bound": bound, "zeros": int((x == 0).sum()), "x": x.tolist()}


def _cvxpy(solver: Literal["OSQP", "SCS"], row: Row) -> Cell:
    return row.scored(*runs.timed(partial(cvxpy_solutions, row.instance.problem, solver)))


def _solve(row: Row) -> Cell:
    instance = row.instance
    solution, seconds = runs.timed(partial(solve, instance.A, instance.b, instance.graph))
    return row.scored(solution.x, seconds, updates=int(solution.iterations))


def _baseline(method: Callable[[Instance], baselines.Iterates], tol: float, row: Row) -> Cell:
    instance = row.instance
    goal = tol * float(np.linalg.norm(instance.b))
    iterates, seconds = runs.timed(lambda: runs.follow(method(instance), goal))
    curve = [(it.number, it.seconds, instance.gap(it.x, row.reference)) for it in iterates]
    last = iterates[-1]
    converged = last.stationarity <= goal
    return row.scored(last.x, seconds, updates=last.number, converged=converged, **_timing(curve))


def _phase_one(kind: str, row: Row) -> Cell:
    graph = row.instance.graph
    layer, seconds = runs.timed(partial(LAYERS[kind], graph))
    alignment = cosine(layer.to_dense(), PseudoinverseLayer.exact(graph).to_dense())
    return {"seconds": seconds, "error": layer.error, "cosine": alignment}


def _phase_two(optimizer: str, kind: str, row: Row) -> Cell:
    """Adam trains on CVXPY's answer, as published. Newton is given no answer."""
    instance, layer = row.instance, row.layer(kind)
    target = np.array(row.cvxpy["x"]) if optimizer == "adam" else None
    fit = partial(runs.fitted, instance.problem, layer, optimizer=optimizer, target=target)
    model, seconds = runs.timed(fit)
    solution = model.solution()
    more: Cell = {}
    if target is not None:
        more = _timing([(point.updates, point.seconds, point.gap) for point in model._history])
        more["last_error"] = error(runs.last_iterate(model), row.reference)
    return row.scored(
        solution.x,
        seconds,
        updates=int(solution.iterations),
        converged=bool(solution.converged),
        multiplier_error=error(model.lam.detach(), instance.A @ row.reference - instance.b),
        **more,
    )


def _timing(curve: list[tuple[int, float, float]]) -> Cell:
    """The curve of (updates, seconds, gap), and when it first reaches the paper's accuracy."""
    metric = metrics.TimeToAccuracy(published.ACCURACY)
    for _, seconds, gap in curve:
        metric.update(gap, seconds)
    reached = metric.compute().item()
    return {"to_accuracy": reached if reached < np.inf else None, "curve": curve}


METHODS: dict[str, Callable[[Row], Cell]] = {
    "reference": _reference,
    "osqp": partial(_cvxpy, "OSQP"),
    "scs": partial(_cvxpy, "SCS"),
    "solve": _solve,
    "projected_gradient": partial(_baseline, baselines.projected_gradient, 1e-10),
    # This one is biased by its filter, so a tighter tolerance would not bring x any nearer.
    "chebyshev": partial(_baseline, baselines.chebyshev_dual, 1e-6),
    "preconditioned": partial(_baseline, baselines.chebyshev_preconditioned, 1e-10),
    "iterations": lambda row: preconditioning.iterations(row.instance, row.layer),
    **{f"phase1-{kind}": partial(_phase_one, kind) for kind in LAYERS},
    **{f"adam-{kind}": partial(_phase_two, "adam", kind) for kind in LAYERS},
    **{f"newton-{kind}": partial(_phase_two, "newton", kind) for kind in LAYERS},
}
