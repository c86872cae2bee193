"""Problems of up to 24 unknowns, with every kind of term, against the decimal oracle."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse
import torch
from numpy.random import Generator

import dcr_lightning as dcr
from benchmarks.sweep import graphs, oracle
from benchmarks.sweep.awkward import draw_design
from benchmarks.sweep.verdict import Verdict, attempt
from dcr_lightning._linalg import compiled
from dcr_lightning._solver import costs, single
from dcr_lightning._solver.methods import elimination

LOCAL = ("none", "none", "mask", "unmix", "unmix")
DESIGNS = (*LOCAL, "wide", "tall", "deficient", "kernel", "positive", "scaled", "sparse")
ALPHAS = (0, 1e-16, 1e-12, 1e-8, 1e-6, 1e-4, 1e-2, 1e-2, 1, 1, 1, 1e2, 1e4)


def judge(seed: int, pruned: bool = False) -> Verdict:
    """If `pruned`, some edges weigh nothing, as they do behind a ReLU."""
    rng = np.random.default_rng(seed)
    label, problem, call = draw(rng)
    if pruned:
        kept = rng.random(len(problem.weight)) < rng.choice([0.3, 0.8])
        label, problem = f"{label}, pruned", replace(problem, weight=problem.weight * kept)
    route = rng.choice(["planned", "large", "in torch"], p=[0.6, 0.25, 0.15])
    local = label.startswith(("none", "mask")) and problem.penalty == "laplacian"
    b, weight = (torch.tensor(v, requires_grad=local) for v in (call.pop("b"), problem.weight))
    if problem.penalty != "none":
        call["edge_weight"] = weight
    with _by(route):
        function = dcr.unmix if problem.channels > 1 else dcr.solve
        solution = attempt(
            f"seed {seed}: {label}, {route}", lambda: function(call.pop("A"), b, **call)
        )
        if isinstance(solution, Verdict):
            return solution
        x, v = solution.x.detach().double().numpy().ravel(), rng.random(solution.x.numel())
        exact = oracle.solved(problem, x, v)
        verdict = Verdict(f"seed {seed}: {label}, {route}", solution.method, None)
        verdict = compared(verdict, problem, x, exact.x, rng)
        if verdict.right and verdict.error is not None and local and exact.smooth:
            if refused := attempt(verdict.label, (solution.x * torch.from_numpy(v)).sum().backward):
                return refused
            ours = b.grad.numpy(), (weight.grad * weight.detach()).numpy()
            size = max(np.linalg.norm(exact.by_b[: len(b)]), np.linalg.norm(exact.by_log_weight))
            misses = ours[0] - exact.by_b[: len(b)], ours[1] - exact.by_log_weight
            if not max(map(np.linalg.norm, misses)) <= 1e-6 * max(size, 1):
                return verdict._replace(label=f"{verdict.label}, gradient", right=False)
    return verdict


def compared(
    verdict: Verdict, problem: oracle.Small, x: np.ndarray, exact: np.ndarray, rng: Generator
) -> Verdict:
    if (error := _distance(x, exact)) <= 1e-6 or _is_fixed(problem, exact, rng):
        return verdict._replace(right=error <= 1e-6, error=error)
    return verdict._replace(right=_minimises(problem, x))


def float64_first() -> AbstractContextManager[object]:
    """Elimination's order of routes on all but small problems."""
    return patch.object(elimination, "_CHEAP", 0)


def draw(rng: Generator) -> tuple[str, oracle.Small, dict[str, Any]]:
    """A description, the problem for the oracle, and the library's arguments."""
    kind, shape, alpha = rng.choice(DESIGNS), rng.choice(graphs.KINDS), float(rng.choice(ALPHAS))
    k = int(rng.integers(2, 4)) if kind == "unmix" else 1
    nodes = int(rng.integers(3, (25 if rng.random() < 0.1 else 13) // k + 1))
    n, (edges, weight) = nodes * k, graphs.draw(rng, shape, nodes)
    call: dict[str, Any] = {"graph": dcr.Graph.from_edges(edges, weight, nodes), "alpha": alpha}
    edges, weight = call["graph"].edge_index.numpy(), call["graph"].edge_weight.numpy()
    notes = [kind, shape, f"n {n}", f"alpha {alpha:g}"]

    if kind == "unmix":
        E = rng.choice([0, 1]) * np.eye(d := rng.integers(2, 6), k) + rng.random((d, k))
        A, w = np.kron(np.eye(nodes), E), np.outer(rng.random(nodes) < 0.6, np.ones(d))
        call |= {"A": E, "sum_to_one": bool(rng.random() < 0.4)}
        call["weights"] = w = w * rng.uniform(0.1, 1, d) if rng.random() < 0.3 else w[:, :1]
        w = np.broadcast_to(w, (nodes, d)).ravel()
    else:
        A = np.eye(n) if kind == "none" else draw_design(rng, kind, n)
        A = A * (rng.random(A.shape) < 0.25) if kind == "sparse" else A
        w = (rng.random(len(A)) < (0.3 if kind == "none" else 0.9)) * rng.uniform(0.5, 2, len(A))
        if rng.random() < 0.25:
            w[rng.integers(len(w), size=rng.integers(1, 3))] = 10 ** rng.uniform(4, 22)
            notes.append("heavy")
        storage = rng.choice(["dense", "sparse", "operator"], p=[0.5, 0.35, 0.15])
        call |= {"A": None if kind == "none" else _stored(A, storage), "weights": w}
    b = A @ (rng.random(n) * (rng.random(n) < rng.choice([0.3, 1, 1])))
    b += rng.choice([0, 0.01, 1]) * rng.standard_normal(len(b))
    b = b.astype(np.float32 if rng.random() < 0.1 else np.float64)
    call["b"] = b.reshape(nodes, -1) if k > 1 else b

    problem = oracle.Small(
        A, b.astype(float), w, edges, weight, alpha, np.zeros(n), np.full(n, np.inf)
    )
    problem = replace(problem, channels=k, sum_to_one=call.get("sum_to_one", False))
    problem, terms = _with_terms(rng, problem)
    call |= {
        name: v.reshape(nodes, k) if k > 1 and np.ndim(v) == 1 else v for name, v in terms.items()
    }
    return ", ".join(notes + list(terms) + ["sum"] * problem.sum_to_one), problem, call


def _with_terms(rng: Generator, problem: oracle.Small) -> tuple[oracle.Small, dict[str, Any]]:
    n, k, terms = len(problem.lower), problem.channels, {}
    if rng.random() < 0.25:
        ends = (
            ([0, 0, 0.125], [np.inf, 1, 0.75])
            if problem.sum_to_one
            else ([0, -np.inf, -1, 0.25], [np.inf, 0.5, 1])
        )
        lower, upper = (
            rng.choice(end, n if rng.random() < 0.5 else 1) * np.ones(n) for end in ends
        )
        if not problem.sum_to_one:
            pins = rng.random(n) < rng.choice([0, 0.2])
            lower[pins] = upper[pins] = rng.integers(8, size=pins.sum()) / 8
        terms |= {"lower": lower, "upper": upper}
    elif rng.random() < 0.2:
        terms["l1"] = 10 ** rng.uniform(-12, 0)
    problem = replace(problem, **terms)
    if rng.random() < 0.1:
        terms |= {
            "ridge": 10 ** rng.uniform(-14, 0) * (rng.random(n) < 0.5),
            "prior": rng.random(n),
        }
        problem = problem.with_rows(np.eye(n), terms["prior"], terms["ridge"])
    choice = rng.choice(
        ["laplacian", "squared", "normalized", "matrix", "none"], p=[0.8] + [0.05] * 4
    )
    if choice == "matrix":
        D = np.diff(np.eye(n // k), rng.integers(1, 3), axis=0)
        terms["penalty"] = D = D * 2.0 ** -rng.integers(rng.choice([1, 30]), size=(len(D), 1))
        rows = np.kron(D, np.eye(k))
        problem = problem.with_rows(rows, np.zeros(len(rows)), np.full(len(rows), problem.alpha))
    elif choice != "laplacian":
        terms |= {"graph": None} if choice == "none" else {"penalty": str(choice)}
    return replace(problem, penalty="none" if choice == "matrix" else choice), terms


def _stored(A: np.ndarray, storage: str) -> Any:
    if storage != "operator":
        return scipy.sparse.csr_array(A) if storage == "sparse" else A
    matrix = torch.from_numpy(A)
    return dcr.Operator(lambda x: x @ matrix.T, lambda y: y @ matrix, A.shape)


@contextmanager
def _by(route: str) -> Iterator[None]:
    """Send a small problem by the methods of large ones, or by those of other devices."""
    with ExitStack() as stack:
        if route == "large":
            dense = costs.dense
            stack.enter_context(patch.object(costs, "dense", lambda *v: max(dense(*v), 1e15)))
            stack.enter_context(patch.object(single, "_LARGEST", 0))
            stack.enter_context(float64_first())
        elif route == "in torch":
            stack.enter_context(patch.object(compiled, "_DEVICES", ()))
        yield


def _distance(x: np.ndarray, exact: np.ndarray) -> float:
    gap = np.linalg.norm(x - exact)
    return float(gap and gap / max(np.linalg.norm(exact), 1e-30))


def _is_fixed(problem: oracle.Small, x: np.ndarray, rng: Generator) -> bool:
    """Whether x is the only solution, and the inputs' last digits move it by less than 1e-7."""
    other = rng.uniform(0.5, 1, (len(x) // problem.channels, problem.channels))
    # Beside a far larger x, any two starts would be the same, and so would their solutions.
    other *= 1 / other.sum(1, keepdims=True) if problem.sum_to_one else max(1, abs(x).max())
    # A corner of a set of solutions is the nearest to many starts, but not to two opposite ones.
    starts = [other.ravel()] if problem.sum_to_one else [other.ravel(), 2 * x - other.ravel()]
    if any(_distance(oracle.solved(problem, start).x, x) > 1e-7 for start in starts):
        return False
    for _ in range(20):
        shaken = {
            name: value * (1 + np.finfo(float).eps * rng.integers(-1, 2, value.shape))
            for name in ("A", "b", "w", "weight")
            for value in [getattr(problem, name)]
        }
        if _distance(oracle.solved(replace(problem, **shaken), x).x, x) > 1e-7:
            return False
    return True


def _minimises(problem: oracle.Small, x: np.ndarray) -> bool:
    """Beside the minimiser under a ridge at rounding's level, which keeps that one moderate."""
    energies = problem.w * (problem.A**2).sum(1)
    typical = np.quantile(energies[energies > 0], 0.5, method="lower") if energies.any() else 1.0
    n = len(x)
    best = oracle.solved(problem.with_rows(np.eye(n), 0 * x, np.full(n, 1e-13 * typical)), x).x
    eps = np.finfo(np.float32 if (x.astype(np.float32) == x).all() else float).eps
    rounding = (problem.w @ (abs(problem.A) @ abs(best)) ** 2 + problem.alpha * best @ best) * (
        10 * eps
    ) ** 2
    least = problem.objective(best)
    return (
        problem.objective(x)
        <= least + 1e-9 * abs(least) + 1e-12 * typical * (1 + best @ best) + rounding
    )
